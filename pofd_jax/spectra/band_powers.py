"""A map's power spectrum in bands, freed of its mask.

The products of pairs of pixels, over those of their weights, estimate the correlation function
whatever the mask. That is tapered and transformed. The map is used as it is before filtering.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from pofd_jax.maps.extended import extended
from pofd_jax.maps.skymap import Map
from pofd_jax.maps.stretched import stretched
from pofd_jax.maps.window import convolved_beam, windowed_beam
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.spectrum import ARCMIN_PER_RADIAN, beam_power
from pofd_jax.quantities import pixel_area

_BRIGHT = 25.0  # times the rms: the few sources above it would only add noise
_LEAST_PAIRS = 0.1  # of those at zero lag: the taper ends where the mask leaves fewer
_LEAST_BEAM = 1e-3  # of its peak power: bands end there
_LEAST_PASSED = 0.4  # of a high-pass's wavenumber: bands start there
_BAND = 2**0.25  # ratio of a band's ends
_RINGS = 6  # in a band
_LN_STRETCH = 0.08  # either side of the stated width


@dataclass(frozen=True, eq=False)
class BandPowers:
    """A sky of power P(k), with shot noise, gives `power` = Σ `window` P(`k`) + the noise's.

    Attributes:
        power: In each band, in (Jy/beam)² sr, shape (bands,).
        modes: How many independent real numbers each band holds.
        k: Wavenumbers within each band (cycles per arcmin), shape (bands, rings).
        window: The beam's power there (sr²), times each ring's share of its band.
        noise: The mean power that the stated noise gives.
        area: That of the pixels used (deg²).
        noise_shape: Each band's noise power over that mean.
    """

    power: np.ndarray
    modes: np.ndarray
    k: np.ndarray
    window: np.ndarray
    noise: float
    area: float
    noise_shape: np.ndarray | float = 1.0


def band_powers(sky: Map, most_pixels: int) -> BandPowers | None:
    """Of the best part of a map with at most so many pixels; None if it holds too few scales."""
    values, weight, variance = _weighted(sky, _best_part(sky, most_pixels))
    if not weight.any():
        return None
    side = np.sqrt(pixel_area(sky.pixel)) / 60
    correlation, reach = _tapered_correlation(values, weight)
    beam = beam_power(sky.pixel_beam)
    trial = np.linspace(0, min(beam.x[-1], 30 / np.linalg.norm(sky.pixel, 2)), 200)
    aliased = np.interp(60 / np.linalg.norm(sky.pixel, 2) - trial, beam.x, beam(beam.x), right=0)
    clean = (beam(trial) > _LEAST_BEAM * beam(trial).max()) & (beam(trial) > 100 * aliased)
    resolution = 1 / (reach * side)
    edges = [1.5 * resolution]
    if sky.filter and sky.filter.highpass:
        longest = max(sky.filter.highpass, sky.filter.highpass_across or 0)
        edges = [max(edges[0], _LEAST_PASSED * 60 / longest)]
    while (edge := max(_BAND * edges[-1], edges[-1] + resolution)) < trial[clean].max(initial=0):
        edges.append(edge)
    if len(edges) < 6:
        return None

    rows, columns = correlation.shape
    waves = np.linalg.inv(sky.pixel / 60).T
    across, down = fft.rfftfreq(columns), fft.fftfreq(rows)[:, None]
    k = np.sqrt(sum((along * across + up * down).astype(np.float32) ** 2 for along, up in waves))
    inside = (k >= edges[0]) & (k < edges[-1])
    k, power = k[inside], fft.rfft2(correlation).real[inside]
    bands = len(edges) - 1
    ring = np.interp(k, edges, _RINGS * np.arange(bands + 1) * (1 - 1e-9)).astype(int)
    count, power, k = (
        np.bincount(ring, each, bands * _RINGS).reshape(bands, -1) for each in (None, power, k)
    )
    k = np.where(count > 0, k / np.maximum(count, 1), edges[0])
    shape = np.ones(bands)
    if not sky.autocorrelation.white:
        coloured = sky.autocorrelation.power(down.ravel(), across)[inside]
        shape = np.bincount(ring // _RINGS, coloured, bands) / np.maximum(count.sum(axis=1), 1)
    total, solid_angle = np.maximum(count.sum(axis=1), 1), (side / ARCMIN_PER_RADIAN) ** 2
    square = weight.astype(float) ** 2
    pixels = min(each.sum() ** 2 / np.sum(each**2) for each in (square, square * variance))
    modes = np.pi * np.diff(np.square(edges)) * pixels * side**2
    noise = float(np.sum(square * variance) / square.sum() * solid_angle)
    power, window = power.sum(axis=1) / total * solid_angle, beam(k) * count / total[:, None]
    kept = power > 0
    if not kept.any():
        return None
    area = float(np.count_nonzero(weight) * (side / 60) ** 2)
    return BandPowers(power[kept], modes[kept], k[kept], window[kept], noise, area, shape[kept])


@dataclass(frozen=True, eq=False)
class BeamPowerByWidth:
    """How the power of a map's beam follows the beam's width, with or without a filter.

    Attributes:
        terms: Those of ln power in ln width and in its square, at each `k`.
    """

    k: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, sky: Map, bands: BandPowers) -> "BeamPowerByWidth":
        k = np.geomspace(bands.k.min(), bands.k.max(), 200)
        powers = []
        for factor in np.exp([-_LN_STRETCH, 0, _LN_STRETCH]):
            power = beam_power(_wider(sky, factor))
            at_k = power(np.minimum(k, power.x[-1]))
            powers.append(np.log(np.maximum(at_k, 1e-3 * _LEAST_BEAM * at_k.max())))
        less, stated, more = powers
        terms = [(more - less) / _LN_STRETCH, (more + less - 2 * stated) / _LN_STRETCH**2]
        return cls(k, np.array(terms) / 2)

    def __call__(self, k: np.ndarray, ln_width: float) -> np.ndarray:
        """The factor on the power."""
        return np.exp(np.interp(k, self.k, [ln_width, ln_width**2] @ self.terms))


def _wider(sky: Map, factor: float) -> Beam:
    """`Map.pixel_beam` for a wider instrument's beam."""
    beam = extended(stretched(sky.beam, factor), sky._source_size)
    if sky.applied_kernel is None:
        return windowed_beam(beam, sky.pixel)
    return convolved_beam(beam, sky.pixel, sky.applied_kernel.weights)[0]


def _best_part(sky: Map, most_pixels: int) -> tuple[slice, ...]:
    """The rectangle that has the most weight, judged on a thin sample of the pixels."""
    shape = np.array(sky.data.shape)
    size = np.minimum(shape, int(np.sqrt(most_pixels)))
    size = np.minimum(shape, most_pixels // size[::-1])
    stride = max(1, size.min() // 32)
    noise = np.broadcast_to(sky.noise, shape)[::stride, ::stride]
    good = np.isfinite(sky.data[::stride, ::stride]) & (noise > 0)
    typical = np.median(noise[good]) if good.any() else 1.0
    weight = np.where(good, 1 / (1 + (noise / typical) ** 2), 0)
    total = ndimage.uniform_filter(weight, np.maximum(size // stride, 1), mode="constant")
    middle = stride * np.array(np.unravel_index(total.argmax(), total.shape))
    corner = np.clip(middle - size // 2, 0, shape - size)
    return tuple(slice(start, start + length) for start, length in zip(corner, size, strict=True))


def _weighted(sky: Map, part: tuple[slice, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels less their best plane, their weights, and their noise variance; zero where unused."""
    data, noise = sky.data[part], np.broadcast_to(sky.noise, sky.data.shape)[part]
    good = np.isfinite(data) & (noise > 0)
    stride = max(1, int(np.sqrt(good.sum() / 20_000)))
    row, column = (stride * index for index in np.nonzero(good[::stride, ::stride]))
    if len(row) < 100:
        return (np.zeros(1),) * 3
    sample, typical = data[row, column].astype(float), np.median(noise[row, column])
    low, middle, high = np.percentile(sample, [16, 50, 84])
    limit = _BRIGHT * (high - low) / 2
    terms = np.stack([np.ones(len(row)), row, column], axis=1)
    level, down, across = np.linalg.lstsq(terms, np.clip(sample - middle, -limit, limit))[0]
    values = (data - middle).astype(np.float32)
    values -= (level + down * np.arange(len(data)))[:, None] + across * np.arange(data.shape[1])
    if (bright := good & (np.abs(values) > np.maximum(limit, 8 * noise))).any():
        reach = int(np.ceil(1.5 * sky.beam.fwhm / np.sqrt(pixel_area(sky.pixel))))
        good &= ~ndimage.maximum_filter(bright, 2 * reach + 1)
    good &= noise < 30 * typical
    variance = np.where(good, noise, 0).astype(float) ** 2
    weight = (good / (1 + variance / typical**2)).astype(np.float32)
    return np.where(good, values, 0), weight, variance


def _tapered_correlation(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The correlation function on a periodic grid of lags, and where its taper ends (pixels)."""
    reach = min(values.shape) / 2
    shape = [fft.next_fast_len(int(size + reach) + 1, real=True) for size in values.shape]
    unit = float(np.abs(values).max()) or 1.0  # keeps single precision in range
    centred = weight * ((values - float(np.average(values, weights=weight))) / unit)
    products, pairs = (
        fft.irfft2(np.abs(fft.rfft2(each, shape)) ** 2, shape) for each in (centred, weight)
    )
    down, across = (fft.fftfreq(size, 1 / size).astype(np.float32) for size in shape)
    lag = np.sqrt(down[:, None] ** 2 + across**2)
    least = _LEAST_PAIRS * pairs[0, 0]
    reach = float(lag.min(where=pairs < least, initial=reach))
    taper = np.cos(np.minimum(lag / reach, 1) * np.float32(np.pi / 2)) ** 2
    return products * (taper / np.maximum(pairs, least)) * np.float64(unit**2), reach
