"""The clustering spectrum that maps show, once their beam, noise and shot noise are taken out.

Shot noise is flat, and clustering is told from it by falling with k. The logarithm of its power is
fitted at knots an octave apart, with priors that keep it near a power law. The beam falls with k
too, so an error of 1% in its width passes for about 15% of the clustering.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pofd_jax.physics.beam import Beam
from pofd_jax.physics.spectrum import ARCMIN_PER_RADIAN, PowerSpectrum, beam_power
from pofd_jax.spectra.band_powers import BandPowers, BeamPowerByWidth

_NOISE_SIGMA = 0.3  # of the logarithm of the noise power, about that stated
_BEND = 0.5  # the change of slope from one octave to the next
_LOW_SLOPE = -1.0  # beyond the largest scale that is measured
_SMALL_STRETCH = 1e-3

STEEP, SHALLOW = (-1.8, 0.25), (-1.4, 0.3)
"""Priors (mean, sigma) on the slope where the beam takes over: without compact groups, and with."""


class FreeWidth(NamedTuple):
    """A prior on the logarithm of the beams' width, and what that does to each map."""

    sigma: float
    beam_powers: Sequence[BeamPowerByWidth]


class Variance(NamedTuple):
    """What a spectrum adds to one map.

    Attributes:
        clustering: σ_c², in (Jy/beam)², with its fractional `error`.
        per_shot: σ_p² for each Jy²/sr of shot noise.
        by_width: The slope of ln σ_c² in the logarithm of the beam's width, as the fit trades them.
    """

    clustering: float
    error: float
    per_shot: float
    by_width: float


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """A fit to the band powers of some maps.

    Attributes:
        bands: With their windows at the fitted width.
        spectrum: None if shot noise and the instrument's are enough.
        covariance: That of the logarithm of its power at its own wavenumbers, then of `ln_width`.
        gain: How much lower χ² is than without clustering.
        reduced_chi_square: χ² over its degrees of freedom.
        shot, noise: For each map, in Jy²/sr and as in `BandPowers`.
        beam_power: That of the first map, if the width is free.
    """

    bands: Sequence[BandPowers]
    spectrum: PowerSpectrum | None
    covariance: np.ndarray
    gain: float
    reduced_chi_square: float
    shot: np.ndarray
    noise: np.ndarray
    floor: float
    ln_width: float
    beam_power: BeamPowerByWidth | None

    def through(self, beam: Beam) -> Variance:
        """In the first map, whose effective beam is stated to be this."""
        assert self.spectrum is not None
        k, weight = _variance_weights(beam)
        slopes = _hats(k, np.array(self.spectrum.k))
        if self.beam_power is not None:
            weight = weight * self.beam_power(k, self.ln_width)
            ratio = self.beam_power(k, self.ln_width + _SMALL_STRETCH) / self.beam_power(
                k, self.ln_width
            )
            slopes = np.column_stack([slopes, np.log(ratio) / _SMALL_STRETCH])
        parts = weight * self.spectrum(k)
        slopes = parts @ slopes / parts.sum()
        shared = slopes @ self.covariance
        by_width = 0.0 if self.beam_power is None else shared[-1] / self.covariance[-1, -1]
        return Variance(
            *map(float, (parts.sum(), np.sqrt(shared @ slopes), weight.sum(), by_width))
        )

    def leverage(self, beam: Beam) -> np.ndarray:
        """The slope of ln P at each knot in ln σ_c², over the spectra that the fit allows."""
        assert self.spectrum is not None
        knots = np.array(self.spectrum.k)
        covariance = self.covariance[: len(knots), : len(knots)]
        k, weight = _variance_weights(beam)
        parts = weight * self.spectrum(k)
        slopes = parts @ _hats(k, knots) / parts.sum()
        return covariance @ slopes / (slopes @ covariance @ slopes)

    def for_stated_beam(self, beam: Beam) -> PowerSpectrum:
        """The spectrum, scaled to give the first map's variance through its stated beam."""
        assert self.spectrum is not None
        k, weight = _variance_weights(beam)
        scale = self.through(beam).clustering / np.sum(weight * self.spectrum(k))
        return replace(self.spectrum, power=scale * np.array(self.spectrum.power))

    def points(self, index: int) -> dict[str, np.ndarray]:
        """One map's power with the noise and the beam taken out, and shot noise left in."""
        band = self.bands[index]
        window = band.window.sum(axis=1)
        return {
            "k": np.sum(band.k * band.window, axis=1) / window,
            "power": (band.power - self.noise[index] * band.noise_shape) / window,
            "error": band.power * _errors(band, self.floor) / window,
        }


def fit_spectrum(
    bands: Sequence[BandPowers],
    least_gain: float,
    floor: float,
    width: FreeWidth | None = None,
    last_slope: tuple[float, float] = STEEP,
) -> MeasuredSpectrum:
    """Clustering is kept only if it lowers χ² by `least_gain`.

    Args:
        floor: The least error of a band's logarithm.
    """
    k = np.concatenate([band.k for band in bands])
    owner = np.concatenate([np.full(len(band.k), i) for i, band in enumerate(bands)])
    errors = np.concatenate([_errors(band, floor) for band in bands])
    # The logarithm of a mean of few squares is low by 1 / modes.
    observed = np.concatenate([np.log(band.power) + 1 / band.modes for band in bands])
    noise = np.log([band.noise for band in bands])
    shape = np.concatenate([band.noise_shape * np.ones(len(band.k)) for band in bands])
    knots = np.geomspace(k.min(), k.max(), max(3, round(np.log2(k.max() / k.min())) + 1))
    hats, maps, widths = _hats(k, knots), len(bands), int(width is not None)
    cuts = np.cumsum([maps, maps, widths])  # of shot noise, white noise, the width, the heights

    def windows(pull: np.ndarray) -> list[np.ndarray]:
        if width is None:
            return [band.window for band in bands]
        ln_width = float(np.clip(width.sigma * pull[0], -0.5, 0.5))
        pairs = zip(bands, width.beam_powers, strict=True)
        return [band.window * beam_power(band.k, ln_width) for band, beam_power in pairs]

    def residuals(values: np.ndarray) -> np.ndarray:
        shot, white, pull, heights = np.split(values, cuts)
        sky, priors = np.exp(shot)[owner, None], [(white - noise) / _NOISE_SIGMA]
        priors += [(shot - start[:maps]) / 5, pull]
        if len(heights):
            sky = sky + np.exp(hats @ heights)
            slope = np.diff(heights) / np.log(knots[1] / knots[0])
            priors += [np.diff(slope) / _BEND, (slope[-1:] - last_slope[0]) / last_slope[1]]
        model = np.sum(np.concatenate(windows(pull)) * sky, axis=1) + np.exp(white)[owner] * shape
        return np.concatenate([(np.log(model) - observed) / errors, *priors])

    levels = [np.median(b.power[:5] / b.window[:5].sum(axis=1)) for b in bands]
    start = np.concatenate([np.log(levels), noise, np.zeros(widths)])
    found = poisson = least_squares(residuals, start, bounds=(start - 20, start + 20))
    if 2 * poisson.cost > least_gain:
        line = np.log(np.mean(levels)) - 1.2 * np.log(knots / knots[0])
        flat = poisson.x[: 2 * maps] - np.repeat([0.5, 0], maps)
        first = np.concatenate([flat, np.zeros(widths), line])
        found = least_squares(residuals, first, bounds=(first - 30, first + 30), max_nfev=60)
    gain = float(2 * (poisson.cost - found.cost))
    reduced_chi_square = float(2 * found.cost / max(len(found.fun) - len(found.x), 1))
    shot, white, pull, heights = np.split((found if gain > least_gain else poisson).x, cuts)
    spectrum, covariance, sigma = None, np.zeros((0, 0)), width.sigma if width else 0.0
    if gain > least_gain:
        spectrum = PowerSpectrum(knots, np.exp(heights), low_slope=_LOW_SLOPE)
        unit = np.eye(len(found.x))
        kept = np.vstack([unit[cuts[2] :], sigma * unit[cuts[1] : cuts[2]]])
        covariance = (
            max(reduced_chi_square, 1) * kept @ np.linalg.pinv(found.jac.T @ found.jac) @ kept.T
        )
    return MeasuredSpectrum(
        [replace(band, window=each) for band, each in zip(bands, windows(pull), strict=True)],
        spectrum,
        covariance,
        gain,
        reduced_chi_square,
        np.exp(shot),
        np.exp(white),
        floor,
        sigma * float(pull.sum()),
        width.beam_powers[0] if width else None,
    )


def _variance_weights(beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers, and the variance that a unit of power at each adds to a map."""
    power = beam_power(beam)
    k = np.geomspace(1e-3 * power.x[1], power.x[-1], 2000)
    return k, 2 * np.pi * k**2 * power(k) * np.log(k[1] / k[0]) * ARCMIN_PER_RADIAN**2


def _errors(band: BandPowers, floor: float) -> np.ndarray:
    return np.sqrt(2 / band.modes + floor**2)


def _hats(k: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights that interpolate in ln k between the knots, along a new last axis."""
    return np.stack([np.interp(np.log(k), np.log(knots), row) for row in np.eye(len(knots))], -1)
