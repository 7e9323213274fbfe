"""Filtering a map that has edges and holes, tile by tile.

Each lobe of the kernel, the positive and the negative, takes its weighted mean over the pixels that
exist. That fills a hole with the local mean at the lobe's own scale, so a zero level never shows at
an edge and nothing masked can leak. The weights stay linear and the lobes disjoint, so the noise
variance is exact. A pixel is dropped where too much of a lobe is missing.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
from scipy import fft

from pofd_jax.maps.kernel import Kernel

_TILE = 1024
_BLOCK = 1 << 18  # pixels that fit in a processor's cache
_LEAST_COVER = 0.05  # no lobe is scaled up by more than one over this


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs of rows, for passes over a map that need no map-sized scratch arrays."""
    rows = max(_BLOCK // max(shape[1], 1), 1)
    return (slice(start, start + rows) for start in range(0, shape[0], rows))


def filter_masked(
    data: np.ndarray, good: np.ndarray, kernel: Kernel, noise: np.ndarray | None, unit: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The filtered `data` and its noise variance in `unit`², both NaN in pixels not to use.

    Args:
        good: Which pixels exist.
        noise: Each pixel's rms, or None if it is `unit` everywhere.
    """
    reach = [side // 2 for side in kernel.weights.shape]
    (row_tiles, rows), (column_tiles, columns) = map(_tiles, data.shape, reach)
    size = rows, columns
    transfers = [
        (_transfer(lobe.weights / lobe.weights.sum(), size), _transfer(lobe.weights**2, size))
        for lobe in kernel.lobes
    ]
    level, down, across = _background(data, good, kernel.removes_planes)
    values, variance = (np.full(data.shape, np.nan, data.dtype) for _ in range(2))
    for tile in product(row_tiles, column_tiles):
        source, target, inner = zip(*tile, strict=True)
        exists = good[source]
        if not exists.any():
            continue
        flat = data[source] - (level + down[source[0], None]) - across[source[1]]
        signal = fft.rfft2(np.where(exists, flat, 0).astype(data.dtype, copy=False), size)
        present = power = fft.rfft2(exists.astype(float), size)
        if noise is not None:
            power = fft.rfft2((np.where(exists, noise[source], 0) / np.float64(unit)) ** 2, size)
        keep = exists[inner].copy()
        total, total_variance = np.zeros(keep.shape), np.zeros(keep.shape)
        for lobe, (mean, squared) in zip(kernel.lobes, transfers, strict=True):
            cover = _invert(present * mean, size, inner)
            keep &= cover >= 1 - lobe.tolerance
            boost = 1 / np.maximum(cover, _LEAST_COVER)
            local = _invert(signal * mean.astype(signal.dtype, copy=False), size, inner)
            total += lobe.weights.sum() * boost * local
            total_variance += boost**2 * _invert(power * squared, size, inner)
        if not kernel.removes_planes:
            total += level * kernel.weights.sum()
        np.copyto(values[target], total, where=keep)
        np.copyto(variance[target], total_variance, where=keep)
    return values, variance


def _tiles(length: int, reach: int) -> tuple[list[tuple[slice, slice, slice]], int]:
    """Along one axis: the (read, written, written within read) ranges, and the FFT's length."""
    count = max(round(length / max(_TILE, 4 * reach)), 1)
    tiles, size = [], 2 * reach + 1
    for start, stop in pairwise(length * index // count for index in range(count + 1)):
        low, high = max(start - reach, 0), min(stop + reach, length)
        tiles.append((slice(low, high), slice(start, stop), slice(start - low, stop - low)))
        size = max(size, high - start + reach, stop - low + reach)  # so that nothing wraps round
    return tiles, fft.next_fast_len(size, real=True)


def _transfer(weights: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The transform of a kernel whose middle is put at the origin."""
    rows, columns = (np.arange(side) - side // 2 for side in weights.shape)
    band = np.zeros((len(rows), size[1]))
    band[:, columns] = weights
    spectrum = np.zeros((size[0], size[1] // 2 + 1), complex)
    spectrum[rows] = fft.rfft(band)
    return fft.fft(spectrum, axis=0, overwrite_x=True)


def _invert(spectrum: np.ndarray, size: tuple[int, int], part: tuple[slice, ...]) -> np.ndarray:
    rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[part[0]]
    return fft.irfft(rows, size[1])[:, part[1]]


def _background(
    data: np.ndarray, good: np.ndarray, sloping: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The map's mean or its best plane: a level, and what each row and each column adds to it.

    Taking it out first keeps single precision enough, and a gradient from showing at the edges.
    """
    row, column = (np.linspace(-1, 1, side) for side in data.shape)
    powers = column[:, None] ** np.arange(3)
    count, total = np.zeros((3, 3)), np.zeros((3, 3))  # sums of row^i column^j, and times the data
    for block in row_blocks(data.shape):
        left = row[block] ** np.arange(3)[:, None]
        count += left @ good[block].astype(float) @ powers
        total += left @ np.where(good[block], data[block], 0).astype(float, copy=False) @ powers
    if not sloping:
        return total[0, 0] / max(count[0, 0], 1), 0 * row, 0 * column
    i, j = np.array([0, 1, 0]), np.array([0, 0, 1])
    level, down, across = np.linalg.lstsq(count[i[:, None] + i, j[:, None] + j], total[i, j])[0]
    return level, down * row, across * column
