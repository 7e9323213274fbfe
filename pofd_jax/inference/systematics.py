"""Nuisance factors with Gaussian priors: the beam's width, the calibration, the clustering power.

A map cannot tell an error of calibration from counts at other fluxes, nor a wider Gaussian beam
from more sources. So both are applied to the counts, as n(S) → A n(S / g) / g, which costs nothing
and lets no artefact of the nodes measure them. What a wider beam does beyond that, to a filter's
rings or to a second map, is a response of its own, linear in the logarithm of the width.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.errors import InputError
from pofd_jax.inference.parameters import Block, Values
from pofd_jax.inference.priors import Prior
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.stretched import stretched_response
from pofd_jax.physics.counts import Counts, NodeCounts
from pofd_jax.physics.grid import Grid
from pofd_jax.physics.panels import FluxBasis
from pofd_jax.physics.profile import beam_points, tabulate_profile
from pofd_jax.physics.response import build_response
from pofd_jax.physics.shells import beam_shells
from pofd_jax.physics.spectrum import PowerSpectrum, clustering_variance
from pofd_jax.quantities import to_positive

WIDTH, CALIBRATION, CLUSTERING = "beam_width", "calibration", "clustering"

_LN_STRETCH = 0.04  # either side of the stated width, for derivatives
_WIDEST = 0.2  # prior on the beam's width or the calibration


class FactorPrior(Prior):
    """A Gaussian prior of mean 1 on a factor that it adds to the parameters, as block `block`."""

    sigma: float

    block: ClassVar[str]
    label: ClassVar[str]
    bounds: ClassVar[tuple[float, float]] = (1 / 3, 3.0)

    def __init__(self, sigma: float) -> None:
        self.sigma = to_positive(sigma, "", f"the sigma of the {self.label}")
        if self.sigma > _WIDEST:
            raise InputError(
                f"the sigma of the {self.label} is a fraction, of at most {_WIDEST}, not "
                f"{self.sigma:g}: write 5% as 0.05."
            )

    def residuals(self, counts: Counts) -> Array:
        """Reached only by a model that has no such factor: see `Systematics.split`."""
        raise InputError(f"this kind of fit has no {self.label}: remove that prior or setting.")


class BeamWidthPrior(FactorPrior):
    """Marginalises over the true width of the beams over the stated one, known to `sigma`."""

    block, label = WIDTH, "beam width factor"


class CalibrationPrior(FactorPrior):
    """Marginalises over the maps' flux scale over the true one, known to `sigma`."""

    block, label = CALIBRATION, "calibration factor"


class ClusteringPrior(FactorPrior):
    """The sources' power spectrum, and a factor on it; a `sigma` of zero fixes that.

    `measured` says that it comes from the maps, so that it is as wrong as their beam and scale.
    `follows_density` says that it is therefore high where the field happens to be dense, as the
    histograms' own clustering is, so that the two errors cancel.
    """

    spectrum: PowerSpectrum = eqx.field(static=True)
    measured: bool = eqx.field(static=True)
    follows_density: bool | None = eqx.field(static=True)

    block, label, bounds = CLUSTERING, "clustering amplitude", (1e-6, 10.0)

    def __init__(
        self,
        spectrum: PowerSpectrum,
        sigma: float,
        *,
        measured: bool = False,
        follows_density: bool = False,
    ) -> None:
        self.spectrum, self.sigma, self.measured = spectrum, sigma, measured
        self.follows_density = follows_density or None  # which stored digests leave out


class Rescaling(eqx.Module):
    """From the true counts to those that the stated beam and calibration would need.

    Attributes:
        powers: Those of the width in the factors g on fluxes and A on numbers.
        slopes: For counts at nodes, the matrix that gives their slope in ln S at each node.
    """

    powers: Array
    slopes: Array | None

    def logarithms(self, values: Values) -> tuple[Array, Array]:
        """ln g and ln A."""
        gain, area = self.powers * ln_factor(values, WIDTH)
        return gain + ln_factor(values, CALIBRATION), area


class Stretch(NamedTuple):
    """One map's effective beam at a slightly smaller and a slightly larger width."""

    responses: list[np.ndarray]
    areas: list[np.ndarray]
    variances: list[float]

    @classmethod
    def of(cls, sky: PreparedMap, spectrum: PowerSpectrum | None = None) -> "Stretch":
        found = cls([], [], [])
        for sign in (-1, 1):
            beam, scale = stretched_response(sky, float(np.exp(sign * _LN_STRETCH)))
            east, north, area = beam_points(beam)
            found.responses.append(scale * beam(east, north))
            found.areas.append(area)
            found.variances.append(
                scale**2 * clustering_variance(spectrum, beam) if spectrum else 1
            )
        return found

    def powers(self) -> np.ndarray:
        """As in `Rescaling`: they keep ∫f² and ∫f⁴."""
        second, fourth = (
            _power([area @ f**order for f, area in zip(self.responses, self.areas, strict=True)])
            for order in (2, 4)
        )
        return np.array([(fourth - second) / 2, 2 * second - fourth])

    def remainder(self, basis: FluxBasis, grid: Grid, powers: np.ndarray) -> np.ndarray:
        """The slope of the response matrix in ln width, less what rescaled counts give."""
        matrices = []
        for sign, response, area in zip((-1, 1), self.responses, self.areas, strict=True):
            gain, number = np.exp(sign * _LN_STRETCH * powers)
            profile = tabulate_profile(response / gain, area / number)
            matrices.append(np.asarray(build_response(basis, profile, grid).matrix))
        return (matrices[1] - matrices[0]) / (2 * _LN_STRETCH)


@dataclass(frozen=True, eq=False)
class Systematics:
    """The factors that a problem has, by block, and how often its quadratures were doubled."""

    factors: dict[str, FactorPrior]
    refine: int = 0

    @classmethod
    def split(cls, priors: Sequence[Prior], refine: int = 0) -> tuple[Self, tuple[Prior, ...]]:
        """These, and the priors on the counts."""
        factors: dict[str, FactorPrior] = {}
        for prior in priors:
            if isinstance(prior, FactorPrior):
                if prior.block in factors:
                    raise InputError(f"there are two priors on the {prior.label}: keep one.")
                factors[prior.block] = prior
        rest = tuple(each for each in priors if not isinstance(each, FactorPrior))
        return cls(factors, refine), rest

    @property
    def clustering(self) -> ClusteringPrior | None:
        prior = self.factors.get(CLUSTERING)
        return prior if isinstance(prior, ClusteringPrior) else None

    def described(self) -> list[dict[str, object]]:
        """The priors, as a summary lists them."""
        return [{"name": type(p).__name__, "sigma": p.sigma} for p in self.factors.values()]

    def finer(self) -> Self:
        return replace(self, refine=self.refine + 1)

    @property
    def thinning(self) -> float:
        """The share of the sources that a grid may count on to smooth P(D): voids have fewer."""
        return 1.0 if self.clustering is None else 0.6

    def rms(self, sky: PreparedMap) -> float:
        """What clustering adds to a map, in Jy/beam."""
        if self.clustering is None:
            return 0.0
        return float(np.sqrt(beam_shells(sky.beam, self.clustering.spectrum).variance))

    def blocks(self) -> list[Block]:
        return [
            Block(
                name, [each.label], np.ones(1), np.array([each.bounds]), np.array([each.sigma > 0])
            )
            for name, each in self.factors.items()
        ]

    def sigmas(self) -> dict[str, Array]:
        free = {name: np.array(each.sigma) for name, each in self.factors.items() if each.sigma}
        return jax.device_put(free)

    def rescaling(self, counts: Counts, maps: Sequence[PreparedMap]) -> Rescaling | None:
        if not self.factors.keys() & {WIDTH, CALIBRATION}:
            return None
        deepest = min(maps, key=lambda sky: sky.zones[0].noise)
        powers = Stretch.of(deepest).powers() if WIDTH in self.factors else np.zeros(2)
        slopes = None
        if isinstance(counts, NodeCounts):
            slope, knots = counts.interpolation().derivative(), np.log(counts.nodes)
            slopes = (slope(knots - 1e-9) + slope(knots + 1e-9)) / 2
        return Rescaling(*jax.device_put((powers, slopes)))

    def for_beam(
        self, sky: PreparedMap, basis: FluxBasis, grid: Grid, rescaling: Rescaling | None
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """`Stretch.remainder`, and the powers of the width and the calibration in σ_c²."""
        clustering = self.clustering
        spectrum = clustering.spectrum if clustering and not clustering.measured else None
        remainder, width_power = None, 0.0
        if rescaling is not None and WIDTH in self.factors:
            stretch = Stretch.of(sky, spectrum)
            remainder = stretch.remainder(basis, grid, np.asarray(rescaling.powers))
            width_power = _power(stretch.variances)
        return remainder, np.array([width_power, 2.0]) if spectrum and rescaling else None


def ln_factor(values: Values, block: str) -> Array:
    return jnp.log(values[block][0]) if block in values else jnp.zeros(())


def _power(ends: Sequence[float]) -> float:
    return float(np.log(ends[1] / ends[0]) / (2 * _LN_STRETCH))
