"""A filter made discrete: its kernel on the map's pixels, and the effective beam that results."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from pofd_jax.errors import InputError
from pofd_jax.maps.filters import Filter
from pofd_jax.maps.window import (
    PixelKey,
    beam_on_pixels,
    convolve,
    convolved_beam,
    offsets,
    trim,
)
from pofd_jax.physics.beam import Beam

_SIGMA_PER_WAVELENGTH = float(np.sqrt(np.log(2) / 2) / np.pi)  # of a Gaussian that passes half
_HIGHPASS_SIGMAS = 4.0
_MISSING_SIGNAL = 0.15  # of a filtered pixel's signal rms: the most that masked pixels may hold
_MISSING_WEIGHT = 0.25  # the same, of the weight in the kernel's larger lobe


@dataclass(frozen=True, eq=False)
class Lobe:
    """The positive or the negative part of a kernel.

    Attributes:
        weights: The kernel where it has this sign, and zero elsewhere.
        tolerance: The share of them that may fall on masked pixels for a pixel still to be used.
    """

    weights: np.ndarray
    tolerance: float


@dataclass(frozen=True, eq=False)
class Kernel:
    """What a map is convolved with.

    Attributes:
        weights: Odd-sided, scaled so that a source keeps its peak.
        beam: The effective beam.
        removes_planes: Whether a sloping background filters to zero.
    """

    weights: np.ndarray
    lobes: tuple[Lobe, ...]
    beam: Beam
    removes_planes: bool


@lru_cache(maxsize=16)
def build_kernel(beam: Beam, key: PixelKey, filter: Filter, confusion_to_noise: float) -> Kernel:
    """`confusion_to_noise` is the ratio of the two rms, which only the matched filter uses."""
    pixel = np.reshape(key, (2, 2))
    source = beam_on_pixels(beam, pixel)
    weights = np.ones((1, 1))
    if filter.smooth != "none":
        weights = _matched(source, confusion_to_noise, beam.fwhm / np.hypot(*pixel).min())
    if filter.kernel is not None:
        weights = convolve(weights, filter.kernel / np.abs(filter.kernel).max())
        response = convolve(source, weights)
        if response.max() < -0.5 * response.min():
            raise InputError("the filter kernel turns sources negative: change its sign.")
    if filter.highpass is not None:
        weights = convolve(weights, _highpass(filter, pixel, beam.fwhm))
    weights[np.abs(weights) < 1e-12 * np.abs(weights).max()] = 0  # the transforms' round-off
    effective, gain = convolved_beam(beam, pixel, weights)
    weights = weights * gain
    weights.flags.writeable = False
    return Kernel(weights, _lobes(weights, source), effective, filter.highpass is not None)


def _matched(source: np.ndarray, confusion_to_noise: float, fwhm_pixels: float) -> np.ndarray:
    """B*(k) / (noise² + confusion² |B(k)|² / Σb²): Chapin et al. 2011, appendix A.

    With no confusion it is the beam, mirrored. Faint, far wings are left out of the kernel: they
    would add nothing but lost edges, and the effective beam is exact for the kernel as it is.
    """
    core = trim(source, 1e-3, margin=1.3)
    if confusion_to_noise == 0:
        return core[::-1, ::-1].copy()
    padded = np.pad(core, int(np.ceil(8 * fwhm_pixels)))
    transfer = fft.rfft2(fft.ifftshift(padded))
    power = 1 + confusion_to_noise**2 * np.abs(transfer) ** 2 / np.sum(core**2)
    weights = fft.fftshift(fft.irfft2(transfer.conj() / power, padded.shape))
    return trim(weights, 1e-3, margin=1.3)


def _highpass(filter: Filter, pixel: np.ndarray, fwhm: float) -> np.ndarray:
    """A pixel less the Gaussian mean around it, which is lowered to end at zero."""
    scales = np.array([filter.highpass, filter.highpass_across or filter.highpass])
    if scales.min() < (least := max(2 * fwhm, 4 * np.hypot(*pixel).max())):
        raise InputError(
            f"a high-pass at {scales.min():g} arcsec would remove the sources: it must be at "
            f"least two beams and four pixels, here {least:.3g} arcsec. Check its unit."
        )
    sin, cos = np.sin(np.radians(filter.highpass_angle)), np.cos(np.radians(filter.highpass_angle))
    to_sigmas = [[sin, cos], [cos, -sin]] @ pixel / (_SIGMA_PER_WAVELENGTH * scales[:, None])
    reach = _HIGHPASS_SIGMAS * np.linalg.norm(np.linalg.inv(to_sigmas), axis=1)
    gaussian = np.exp(-np.sum(offsets(to_sigmas, reach) ** 2, axis=0) / 2)
    mean = np.maximum(gaussian - np.exp(-(_HIGHPASS_SIGMAS**2) / 2), 0)
    weights = -mean / mean.sum()
    weights[weights.shape[0] // 2, weights.shape[1] // 2] += 1
    return weights


def _lobes(weights: np.ndarray, source: np.ndarray) -> tuple[Lobe, ...]:
    """The less of the signal a lobe carries, the more of it may be missing."""
    parts = [part for part in (np.maximum(weights, 0), np.minimum(weights, 0)) if part.any()]
    responses = [convolve(part, source) for part in parts]
    signal, heaviest = np.linalg.norm(np.sum(responses, 0)), max(abs(p.sum()) for p in parts)
    lobes = []
    for part, response in zip(parts, responses, strict=True):
        by_signal = _MISSING_SIGNAL * signal / np.linalg.norm(response)
        by_weight = _MISSING_WEIGHT * heaviest / abs(part.sum())
        # A lobe too light to matter may be missing altogether. The odd 1e-4 keeps the limit off
        # the round shares that a box kernel loses, where round-off would decide.
        lobes.append(Lobe(part, float(min(by_signal, by_weight)) + 1e-4))
    return tuple(lobes)
