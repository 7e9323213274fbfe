"""The halo model's prior: what groups are like in light cones that have a given spectrum.

group_prior.json holds a linear regression on the `features`, its scatter, and their ranges.
benchmarks/learn_group_prior.py makes it.
"""

import json
import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Self

import numpy as np

from pofd_jax.maps.planned_map import PlannedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.spectrum import PowerSpectrum

_HIGHPASS = 480.0  # arcsec, in the light cones
_WAVELENGTHS = 230.0, 550.0  # µm
_MARGIN = 0.15  # of a feature's range: so far beyond it still counts as inside
_OUTSIDE = 1.5  # the factor on the prior's width beyond that
_WORDS = {
    "slope": "spectrum's slope from 0.06 to 0.2 cycles per arcmin",
    "inner_slope": "spectrum's slope from 0.2 to 0.6 cycles per arcmin",
    "ln_strength": "ratio of clustering to shot noise",
    "ln_fwhm": "beam's width",
}


@dataclass(frozen=True)
class GroupPrior:
    """A Gaussian in ln richness, tilt and rise, and another in the factor on a measured spectrum.

    Attributes:
        amplitude, amplitude_sigma: That factor's mean, and its least fractional error.
    """

    mean: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]
    amplitude: float = 1.0
    amplitude_sigma: float = 0.0

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> Self:
        """From a Gaussian in ln amplitude and those three."""
        rows = tuple(map(tuple, covariance[1:, 1:].tolist()))
        return cls(tuple(mean[1:].tolist()), rows, math.exp(mean[0]), math.sqrt(covariance[0, 0]))


UNINFORMED = GroupPrior.of(np.array([0, 1.5, -0.5, 2]), np.diag([0.5, 1.5, 1, 2.5]) ** 2)
"""For mocks whose counts are known."""


def features(spectrum: PowerSpectrum) -> dict[str, float]:
    """What any spectrum says of its groups."""
    k = np.array([0.06, 0.2, 0.6])
    slope, inner = np.diff(np.log(spectrum(k))) / np.diff(np.log(k))
    return {"slope": slope, "inner_slope": inner}


def measured_features(
    spectrum: PowerSpectrum, shot_noise: float, sky: Map | PlannedMap
) -> dict[str, float]:
    """The same for a spectrum that was measured in a map."""
    highpass = sky.filter and sky.filter.highpass
    return features(spectrum) | {
        "ln_strength": np.log(spectrum(0.3) / shot_noise),
        "ln_fwhm": np.log(sky.beam.fwhm),
        "highpass": min(_HIGHPASS / highpass, 1.0) if highpass else 0.0,
        "smoothed": float(sky.filter is not None and sky.filter.smooth != "none"),
    }


def learned_prior(
    found: dict[str, float], wavelength: float | None = None
) -> tuple[GroupPrior, list[str]]:
    """The prior for either kind of features, and a warning if they are unlike the cones'."""
    table = _tables()["measured" if "ln_strength" in found else "given"]
    values, (low, high) = np.array([found[name] for name in table["features"]]), table["range"]
    held = np.clip(values, low, high)
    mean, covariance = np.array(table["weights"]) @ [1, *held], np.array(table["covariance"])
    if "ln_strength" not in found:
        mean[0] = 0  # a given spectrum is the true one
    beyond = np.abs(values - held) > _MARGIN * np.subtract(high, low)
    unlike = [_WORDS[name] for name in np.array(table["features"])[beyond]]
    if wavelength and not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
        unlike.append("wavelength")
    if not unlike:
        return GroupPrior.of(mean, covariance), []
    return GroupPrior.of(mean, _OUTSIDE**2 * covariance), [
        "The halo model's prior was learned on light cones seen by SPIRE at 250 and 500 µm, and "
        f"the {' and the '.join(unlike)} here is outside their range. It has been made "
        f"{_OUTSIDE:g} times as wide, but the errors may still be too small. Exclude any extended "
        "source, and check the beam. A `catalogue` of your own, for this band, replaces the prior."
    ]


def learned_scatter() -> np.ndarray:
    """The covariance of ln amplitude, ln richness, tilt and rise about the regression."""
    return np.array(_tables()["measured"]["covariance"])


@cache
def _tables() -> dict[str, Any]:
    return json.loads((files("pofd_jax.model") / "group_prior.json").read_text())
