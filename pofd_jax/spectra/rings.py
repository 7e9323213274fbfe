"""A map's power in rings of wavenumber, from its largest scales to its finest, and its parts."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from pofd_jax.maps.noise_correlation import NOISE_FLOOR, Autocorrelation
from pofd_jax.maps.periodogram import Periodogram, frequencies, periodogram, source_lags
from pofd_jax.maps.skymap import Map
from pofd_jax.quantities import pixel_area

LN_WIDTHS = np.linspace(-0.9, 0.9, 13)

_MOST_PIXELS = 2**19
_LEAST_BEAMS = 300
_LEAST_MODES = 30  # in a ring
_RING = 1.12  # ratio of a ring's ends, up to a width of
_WIDEST_RING = 0.025  # cycles per pixel
_SLOPES = (-1.0, -2.0, -3.0)  # of clustering
_HALOES = (1.0, 2.0, 4.0, 8.0)  # FWHM of Gaussian groups, in beams


@dataclass(frozen=True, eq=False)
class Rings:
    """Each power is over that of white noise with the map's stated rms. Rings are the last axis.

    Attributes:
        k: Mean wavenumbers (cycles per arcmin).
        modes: How many independent real numbers each ring holds.
        noise, noise_errors: The stated noise's power, and independent 1σ changes of it.
        floor: Power below this says nothing, as rounding and resampling can give it.
        clustering: Shapes whose sums, with positive weights, cover clustered skies.
        passed: The share of each ring's power that the map's own filter will keep.
        area: That of the pixels used (deg²).
        brightest: Sources above this (Jy) were left out.
    """

    k: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    noise: np.ndarray
    noise_errors: np.ndarray
    floor: float
    clustering: np.ndarray
    passed: np.ndarray
    area: float
    brightest: float
    _ln_sources: CubicSpline

    def sources(self, ln_width: float | np.ndarray = 0.0) -> np.ndarray:
        """The power of 1 Jy²/deg² of shot noise, if sources are wider than the beam by so much."""
        return np.exp(self._ln_sources(ln_width))


def rings_of(sky: Map, kernel: np.ndarray | None) -> Rings | None:
    """None if the map is too small. `kernel` is that of a filter which is still to be applied."""
    beam = sky.pixel_beam
    side = float(np.sqrt(pixel_area(sky.pixel)))
    fwhm = sky.beam.fwhm / side
    tile = 2 ** int(np.clip(np.log2(min(50 * fwhm, min(sky.data.shape) / 1.5)), 5, 7 + (fwhm > 8)))
    measured = periodogram(
        sky.data,
        sky.noise,
        tile=tile,
        fwhm=max(fwhm, 2.0),
        background=tile / 4,
        most_pixels=_MOST_PIXELS,
    )
    if measured is None or measured.pixels < _LEAST_BEAMS * max(fwhm, 2.0) ** 2:
        return None
    k = np.hypot(*frequencies(tile))
    members = _members(k, measured.modes)
    white = measured.of_noise(np.ones(measured.passed.shape))

    def averaged(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], -1) @ members / members.sum(axis=0)

    def in_rings(power: np.ndarray) -> np.ndarray:
        return averaged(power / white)

    reach = min(tile - 1, int(2 * np.exp(LN_WIDTHS[-1]) * min(beam.radius / side, 6 * fwhm)))
    lags = (source_lags(beam, sky.pixel, reach, width) for width in np.exp(LN_WIDTHS))
    spectra = np.array([*map(measured.transform, lags)]) * (side / 3600) ** 2
    sources = in_rings(measured.of_sky(spectra))
    shapes = in_rings(measured.of_sky(_clustering(measured, fwhm) * spectra[len(spectra) // 2]))
    noise = in_rings(measured.of_noise(_noise_spectra(measured, sky.autocorrelation)))
    power, passed = in_rings(measured.power), np.ones(members.shape[1])
    if kernel is not None:
        passed = averaged(_transfer(kernel, tile))
    return Rings(
        averaged(k) * 60 / side,
        power,
        members.sum(axis=0),
        np.maximum(noise[0], 0),
        noise[1:],
        NOISE_FLOOR * min(float(np.average(power, weights=members.sum(axis=0))), 1),
        np.maximum(shapes, 0),
        passed,
        measured.pixels * (side / 3600) ** 2,
        measured.brightest,
        CubicSpline(LN_WIDTHS, np.log(np.maximum(sources, 1e-12 * sources.max()))),
    )


def _members(k: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Each frequency's modes in each ring: shape (frequencies, rings)."""
    rings, start = [], 1.9 / len(k)
    while np.sum(modes[k >= start]) > 2 * _LEAST_MODES:
        stop = start + max(min((_RING - 1) * start, _WIDEST_RING), 1.5 / len(k))
        while np.sum(ring := modes * ((k >= start) & (k < stop))) < _LEAST_MODES:
            stop += 0.5 / len(k)
        rings.append(ring.ravel())
        start = stop
    return np.transpose(rings)


def _clustering(measured: Periodogram, fwhm: float) -> np.ndarray:
    k = np.maximum(np.hypot(*frequencies(2 * measured.tile)), 0.5 / measured.tile) * fwhm
    groups = [np.exp(-((np.pi * width * k) ** 2) / np.log(4)) for width in _HALOES]
    return np.array([*(k**slope for slope in _SLOPES), *groups])


def _noise_spectra(measured: Periodogram, correlation: Autocorrelation) -> np.ndarray:
    errors = () if correlation.errors is None else correlation.errors
    return np.array([measured.transform(lags) for lags in (correlation.lags, *errors)])


def _transfer(kernel: np.ndarray, tile: int) -> np.ndarray:
    """A filter's power at a tile's frequencies, over its peak."""
    steps = -(-max(kernel.shape) // tile)
    power = np.abs(np.fft.rfft2(kernel, (steps * tile,) * 2, (0, 1))[::steps, ::steps]) ** 2
    return power / power.max()
