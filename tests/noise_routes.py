"""Correlated noise with an rms of 1, made as pipelines make it and with none of the package."""

from functools import cache

import numpy as np
from scipy import ndimage, optimize, signal

ZOOM = 3  # samples along a pixel


def drizzled(shape, neighbours, rng):
    """Independent samples, each shared among the pixels that its round drop overlaps."""
    shares = drop_shares(neighbours)
    samples = rng.standard_normal(ZOOM * (np.array(shape) - 1) + shares.shape, np.float32)
    return signal.fftconvolve(samples, shares.astype(np.float32), "valid")[::ZOOM, ::ZOOM]


def drizzled_lags(neighbours):
    """The true autocorrelation of `drizzled`."""
    return _lags(drop_shares(neighbours))


def interferometric(shape, fwhm, rng):
    """With a Gaussian autocorrelation that is `fwhm` pixels wide."""
    sigma = 2 * fwhm / np.sqrt(16 * np.log(2))
    fine = ndimage.gaussian_filter(rng.standard_normal(2 * np.array(shape)), sigma, mode="wrap")
    return 2 * np.sqrt(np.pi) * sigma * fine[::2, ::2]


@cache
def drop_shares(neighbours):
    """Each sample's weight in a pixel, for drops that correlate neighbours by this much."""
    radius = optimize.brentq(lambda r: _lags(_overlaps(r))[4, 5] - neighbours, 0.1, 1.5)
    return _overlaps(radius)


def _overlaps(radius, fine=15):
    steps = np.arange(-(15 * fine // 2), 15 * fine // 2 + 1) / (ZOOM * fine)
    drop = np.clip((radius - np.hypot(steps, steps[:, None])) * ZOOM * fine + 0.5, 0, 1)
    overlaps = ndimage.uniform_filter(drop, ZOOM * fine)[fine // 2 :: fine, fine // 2 :: fine]
    return overlaps / np.linalg.norm(overlaps)


def _lags(shares):
    return signal.correlate(shares, shares)[2::ZOOM, 2::ZOOM]
