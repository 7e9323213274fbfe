"""All that R(x) needs of a beam (equation 2): how much sky sees each value of the response."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pofd_jax.physics.beam import Beam

LN_STEP = 0.003
"""Cell in ln f, ln S and ln x. Sharing between cells biases the k-th cumulant by (k step)²/8."""

_DEPTH = 18.0  # e-folds of the response that are kept
_POINTS = 2**17
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True, eq=False)
class BeamProfile:
    """The area (deg²) in which |f| is near `exp(ln_response)`, by the sign of f.

    Attributes:
        ln_response: Rising multiples of `LN_STEP`, shape (cells,).
        area: For each sign that the beam takes, +1 or -1, an array of shape (cells,).
    """

    ln_response: np.ndarray
    area: dict[int, np.ndarray]

    def moment(self, order: int) -> float:
        """∫ f^order d²r, in deg²."""
        power = np.exp(order * self.ln_response)
        return float(sum(sign**order * (area @ power) for sign, area in self.area.items()))

    def extreme(self, sign: int) -> float:
        """The largest response of this sign: zero if the beam has none."""
        if sign not in self.area:
            return 0.0
        return sign * float(np.exp(self.ln_response[np.flatnonzero(self.area[sign])[-1]]))


def beam_points(beam: Beam, count: int = _POINTS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature rule over the beam: east and north (arcsec), and each point's area (deg²).

    The points lie on a golden-angle spiral, evenly in the core and ever more thinly outside it.
    Each has its own radius, so a round beam is integrated as finely as by a radial rule.
    """
    core = (beam.fwhm / 2) ** 2
    span = np.log1p(beam.radius**2 / core)
    index = np.arange(count)
    growth = np.exp(span * (index + 0.5) / count)
    radius, angle = np.sqrt(core * (growth - 1)), _GOLDEN_ANGLE * index
    area = np.pi * core * growth * span / count / 3600**2
    return radius * np.cos(angle), radius * np.sin(angle), area


@lru_cache(maxsize=16)
def sample_beam(beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The response at each of `beam_points`, and their areas (deg²)."""
    east, north, area = beam_points(beam)
    return beam(east, north), area


@lru_cache(maxsize=64)
def beam_profile(beam: Beam) -> BeamProfile:
    return tabulate_profile(*sample_beam(beam))


def tabulate_profile(response: np.ndarray, area: np.ndarray) -> BeamProfile:
    """The profile of a beam that takes these values on patches of these areas (deg²)."""
    top = int(np.ceil(np.log(np.abs(response).max()) / LN_STEP)) + 1
    cells = int(_DEPTH / LN_STEP)
    ln_response = LN_STEP * np.arange(top - cells + 1, top + 1)
    areas = {}
    for sign in (1, -1):
        kept = sign * response > np.exp(ln_response[1])
        if kept.any():
            cell, share = np.divmod((np.log(sign * response[kept]) - ln_response[0]) / LN_STEP, 1)
            below = np.bincount(cell.astype(int), area[kept] * (1 - share), cells)
            areas[sign] = below + np.bincount(cell.astype(int) + 1, area[kept] * share, cells)
    return BeamProfile(ln_response, areas)
