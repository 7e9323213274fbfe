"""The clustering spectrum that maps show, once their beam, noise and shot noise are taken out.

Shot noise is flat, and clustering is told from it by falling with k. The logarithm of its power is
fitted at knots an octave apart, with priors that keep it near a power law.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pofd_jax.maps.power import BandPowers
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.spectrum import ARCMIN_PER_RADIAN, PowerSpectrum, beam_power

_FLOOR = 0.015  # the least error of a band's logarithm, for errors of the beam's shape
_NOISE_SIGMA = 0.3  # of the logarithm of the noise power, about that stated
_BEND = 0.5  # the change of slope from one octave to the next
_LAST_SLOPE = (-1.8, 0.25)  # mean and sigma where the beam takes over, as in halo models
_LOW_SLOPE = -1.0  # beyond the largest scale that is measured


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """A fit to the band powers of some maps.

    Attributes:
        spectrum: None if shot noise and white noise are enough.
        covariance: That of the logarithm of its power at its own wavenumbers.
        gain: How much lower χ² is than without clustering.
        misfit: χ² over its degrees of freedom.
        shot, noise: For each map, in Jy²/sr and as in `BandPowers`.
    """

    bands: Sequence[BandPowers]
    spectrum: PowerSpectrum | None
    covariance: np.ndarray
    gain: float
    misfit: float
    shot: np.ndarray
    noise: np.ndarray

    def through(self, beam: Beam) -> tuple[float, float, float]:
        """In a map with this effective beam: σ_c², its fractional error, and σ_p² per Jy²/sr."""
        assert self.spectrum is not None
        power = beam_power(beam)
        k = np.geomspace(1e-3 * power.x[1], power.x[-1], 2000)
        weight = 2 * np.pi * k**2 * power(k) * np.log(k[1] / k[0]) * ARCMIN_PER_RADIAN**2
        parts = weight * self.spectrum(k)
        slopes = parts @ _hats(k, np.array(self.spectrum.k)) / parts.sum()
        error = np.sqrt(slopes @ self.covariance @ slopes)
        return float(parts.sum()), float(error), float(weight.sum())

    def points(self, index: int) -> dict[str, np.ndarray]:
        """One map's power with the noise and the beam taken out, and shot noise left in."""
        band = self.bands[index]
        window = band.window.sum(axis=1)
        return {
            "k": np.sum(band.k * band.window, axis=1) / window,
            "power": (band.power - self.noise[index]) / window,
            "error": band.power * _errors(band) / window,
        }


def fit_spectrum(bands: Sequence[BandPowers], least_gain: float) -> MeasuredSpectrum:
    """Clustering is kept only if it lowers χ² by `least_gain`."""
    k = np.concatenate([band.k for band in bands])
    window = np.concatenate([band.window for band in bands])
    owner = np.concatenate([np.full(len(band.k), i) for i, band in enumerate(bands)])
    errors = np.concatenate([_errors(band) for band in bands])
    # The logarithm of a mean of few squares is low by 1 / modes.
    observed = np.concatenate([np.log(band.power) + 1 / band.modes for band in bands])
    noise = np.log([band.noise for band in bands])
    knots = np.geomspace(k.min(), k.max(), max(3, round(np.log2(k.max() / k.min())) + 1))
    hats, maps = _hats(k, knots), len(bands)

    def residuals(values: np.ndarray) -> np.ndarray:
        shot, white, heights = np.split(values, [maps, 2 * maps])
        sky, priors = np.exp(shot)[owner, None], [(white - noise) / _NOISE_SIGMA]
        priors.append((shot - start[:maps]) / 5)
        if len(heights):
            sky = sky + np.exp(hats @ heights)
            slope = np.diff(heights) / np.log(knots[1] / knots[0])
            priors += [np.diff(slope) / _BEND, (slope[-1:] - _LAST_SLOPE[0]) / _LAST_SLOPE[1]]
        model = np.sum(window * sky, axis=1) + np.exp(white)[owner]
        return np.concatenate([(np.log(model) - observed) / errors, *priors])

    levels = [np.median(b.power[:5] / b.window[:5].sum(axis=1)) for b in bands]
    start = np.concatenate([np.log(levels), noise])
    found = poisson = least_squares(residuals, start, bounds=(start - 20, start + 20))
    if 2 * poisson.cost > least_gain:
        line = np.log(np.mean(levels)) - 1.2 * np.log(knots / knots[0])
        first = np.concatenate([poisson.x - np.repeat([0.5, 0], maps), line])
        found = least_squares(residuals, first, bounds=(first - 30, first + 30), max_nfev=60)
    gain = 2 * (poisson.cost - found.cost)
    misfit = 2 * found.cost / max(len(found.fun) - len(found.x), 1)
    spectrum, covariance = None, np.zeros((0, 0))
    if gain > least_gain:
        spectrum = PowerSpectrum(knots, np.exp(found.x[2 * maps :]), low_slope=_LOW_SLOPE)
        inverse = np.linalg.pinv(found.jac.T @ found.jac)
        covariance = max(misfit, 1) * inverse[2 * maps :, 2 * maps :]
    else:
        found = poisson
    shot, white = np.exp(found.x[: 2 * maps]).reshape(2, -1)
    return MeasuredSpectrum(bands, spectrum, covariance, float(gain), float(misfit), shot, white)


def _errors(band: BandPowers) -> np.ndarray:
    return np.sqrt(2 / band.modes + _FLOOR**2)


def _hats(k: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights that interpolate in ln k between the knots, along a new last axis."""
    return np.stack([np.interp(np.log(k), np.log(knots), row) for row in np.eye(len(knots))], -1)
