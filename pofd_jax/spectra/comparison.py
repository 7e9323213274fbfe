"""A map's power spectrum against the one that its fit predicts.

The prediction is the shot noise of the fitted counts through the beam, the noise, and clustering.
To say how the map differs, that is fitted again with the sources' width, a loss of large scales and
the heights of all the parts free. Clustering may add any power on scales beyond the beam, so a
clustered sky is no mismatch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pofd_jax.maps.skymap import Map
from pofd_jax.spectra.rings import LN_WIDTHS, Rings, rings_of

_SKY_ERROR, _NOISE_ERROR = 0.03, 0.015  # of each one's power in a ring, beyond chance
_TRIAL_WIDTHS = np.linspace(LN_WIDTHS[0], LN_WIDTHS[-1], 181)
_CUTS = np.geomspace(3, 40, 9)  # beam widths: wavelengths at which half the amplitude may be lost
_CUT_EVIDENCE = 25.0  # the fall in χ² at which such a loss is believed
_SHOT_ERROR = 0.15  # of the logarithm of the fitted shot noise, beyond chance


class Estimate(NamedTuple):
    """A ratio of what is seen to what is predicted, and the 1σ error of its logarithm."""

    ratio: float
    error: float

    def differs(self, least: float, sigmas: float) -> bool:
        """Whether its logarithm is off by `least`, and by that many errors."""
        return bool(abs(np.log(max(self.ratio, 1e-9))) > max(least, sigmas * self.error))


@dataclass(frozen=True, eq=False)
class SpectrumComparison:
    """Powers are in rings, over that of white noise with the map's stated rms.

    Attributes:
        k: Cycles per arcmin.
        sources, noise: As the fit predicts them.
        clustering: What the map adds to them on large scales.
        width, shot_noise, noise_power: Those of the sources and the noise, over the predicted.
            The noise's is over the stated one instead, if that is nearer.
        cut: The wavelength (arcsec) beyond which the map lacks power, if it does.
        lost: The share of the variance of the pixels that are fitted which that takes away.
        noise_share: The predicted noise's share of that variance.
        reduced_chi_square: χ² for each degree of freedom, with all of those free.
    """

    k: np.ndarray
    power: np.ndarray
    error: np.ndarray
    sources: np.ndarray
    noise: np.ndarray
    clustering: np.ndarray
    width: Estimate
    shot_noise: Estimate
    noise_power: Estimate
    cut: float | None
    lost: float
    noise_share: float
    reduced_chi_square: float


def compare_spectrum(
    sky: Map,
    flux: np.ndarray,
    sources: np.ndarray,
    *,
    noise_factor: float = 1.0,
    kernel: np.ndarray | None = None,
) -> SpectrumComparison | None:
    """None if the map is too small.

    Args:
        flux, sources: Fluxes (Jy), and how many of the fitted sources per deg² each stands for.
        noise_factor: The fitted noise's rms over the stated.
        kernel: That of a filter which the fit applied to the map.
    """
    rings = rings_of(sky, kernel)
    if rings is None or len(rings.k) < 10 or not (rings.power > 0).all():
        return None
    faint = sources * (flux < rings.brightest)
    shot = max(float(faint @ flux**2), 1e-300)
    chance = float(np.sqrt(faint @ flux**4 / rings.area)) / shot

    # With a high-pass, clustering can take any shape: so the power must fall to the largest scale.
    falls = rings.power[0] < 0.9 * rings.power[1:].max()
    cuts = [None, *(_CUTS * sky.beam.fwhm if falls else ())]
    errors = _errors(rings, rings.power, np.minimum(rings.noise, rings.power))
    rough = [_best(rings, errors, cut, _TRIAL_WIDTHS[::5]) for cut in cuts]
    best = min(rough, key=lambda each: each.chi_square + _CUT_EVIDENCE * (each.cut is not None))
    errors = _errors(rings, np.maximum(best.model, rings.power / 2), best.parts[1])
    profile = [_fit(rings, errors, best.cut, width) for width in _TRIAL_WIDTHS]
    chi_square = np.array([each.chi_square for each in profile])
    best = profile[int(np.argmin(chi_square + 1e-3 * np.abs(_TRIAL_WIDTHS)))]
    reduced_chi_square = best.chi_square / (len(rings.k) - 4)
    # The error that puts the stated width as many σ away as its χ² does.
    step, gain = np.diff(_TRIAL_WIDTHS)[0], chi_square[len(profile) // 2] - best.chi_square
    near = np.count_nonzero(chi_square < best.chi_square + 1) * step / 2
    width_error = abs(best.ln_width) / np.sqrt(gain) if gain > 1 else near
    heights, spread = best.heights, _height_errors(rings, errors, best)
    noises = heights[1] / noise_factor**2, heights[1]
    kept = rings.modes * rings.passed
    whole = best.model / _left_by(rings, best.cut)
    return SpectrumComparison(
        rings.k,
        rings.power,
        rings.power * np.sqrt(2 / rings.modes),
        shot * rings.sources(),
        noise_factor**2 * rings.noise,
        best.parts[2:].sum(axis=0),
        Estimate(float(np.exp(best.ln_width)), float(width_error)),
        Estimate(heights[0] / shot, float(np.linalg.norm([spread[0], chance, _SHOT_ERROR]))),
        Estimate(min(noises, key=lambda ratio: abs(ratio - 1)), float(spread[1])),
        best.cut,
        float(1 - kept @ best.model / (kept @ whole)),
        float(noise_factor**2 * (kept @ rings.noise) / (kept @ rings.power)),
        float(reduced_chi_square),
    )


class _Fit(NamedTuple):
    """`heights` and `parts` are those of the sources, the noise, and each shape of clustering."""

    chi_square: float
    ln_width: float
    cut: float | None
    heights: np.ndarray
    parts: np.ndarray
    model: np.ndarray


def _errors(rings: Rings, power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    allowed = np.hypot(_SKY_ERROR * np.maximum(power - noise, 0), _NOISE_ERROR * noise)
    unknown = np.sum(rings.noise_errors**2, axis=0)
    return np.sqrt(2 * power**2 / rings.modes + allowed**2 + rings.floor**2 + unknown)


def _left_by(rings: Rings, cut: float | None) -> np.ndarray:
    """The share of each ring's power that a high-pass at this wavelength leaves."""
    if cut is None:
        return np.ones(len(rings.k))
    return (1 - np.exp2(-((rings.k * cut / 60) ** 2))) ** 2


def _best(rings: Rings, errors: np.ndarray, cut: float | None, widths: np.ndarray) -> _Fit:
    return min((_fit(rings, errors, cut, each) for each in widths), key=lambda f: f.chi_square)


def _fit(rings: Rings, errors: np.ndarray, cut: float | None, ln_width: float) -> _Fit:
    shapes = np.vstack([rings.sources(ln_width), rings.noise, rings.clustering])
    shapes = shapes * _left_by(rings, cut)
    sizes = np.linalg.norm(shapes / errors, axis=1) + 1e-300
    scaled, distance = nnls((shapes / errors).T / sizes, rings.power / errors, maxiter=500)
    parts = shapes * (scaled / sizes)[:, None]
    return _Fit(distance**2, ln_width, cut, scaled / sizes, parts, parts.sum(axis=0))


def _height_errors(rings: Rings, errors: np.ndarray, fit: _Fit) -> np.ndarray:
    """Those of the logarithms of the sources' power and the noise's, with the rest free."""
    wider = np.log(rings.sources(fit.ln_width + 1e-3) / rings.sources(fit.ln_width)) / 1e-3
    slopes = np.vstack([fit.parts, fit.parts[0] * wider]) / errors
    return np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T + 1e-4 * np.eye(len(slopes)))))[:2]
