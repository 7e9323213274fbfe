"""The density of sources across one beam, reduced to its values at a few levels of the response.

The density is taken as piecewise linear in the response f, and is fitted to the true one with
weight f. That keeps ∫ρf and ∫ρf² exact, and with them the variance that clustering adds and the
skewness that it shares with single sources.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from pofd_jax.physics.beam import Beam
from pofd_jax.physics.profile import BeamProfile, beam_profile
from pofd_jax.physics.spectrum import PowerSpectrum, sampled_beam

_LEVELS = (0.0, 0.25, 1.0)  # of the positive lobe's peak
_SLIGHT = 1e-3  # a negative lobe with less of the positive one's integral joins its outskirts
_DEEP = 0.2  # a negative lobe that reaches this share of the peak gets two levels


@dataclass(frozen=True, eq=False)
class Shells:
    """Overlapping parts of a beam that add up to it.

    Attributes:
        profiles: One for each shell.
        covariance: That of the clustered intensity in the shells, in (Jy/deg²)².
    """

    profiles: tuple[BeamProfile, ...]
    covariance: np.ndarray

    def moments(self, order: int) -> np.ndarray:
        """∫ f^order d²r over each shell, in deg²."""
        return np.array([profile.moment(order) for profile in self.profiles])

    @property
    def variance(self) -> float:
        """σ_c², in (Jy/beam)²."""
        return float(self.moments(1) @ self.covariance @ self.moments(1))

    def reach(self, sign: int, background: float) -> float:
        """About the furthest (Jy/beam) that the density moves a pixel's mean: six sigma of it.

        `background` is the sources' mean intensity, in Jy/deg².
        """
        own, other = (np.maximum(each * self.moments(1), 0) for each in (sign, -sign))
        level = background * own.sum()
        width = np.sqrt(np.log1p(own @ self.covariance @ own / level**2)) if level else 0.0
        return sign * float(level * np.expm1(6 * width) + background * other.sum())


@lru_cache(maxsize=16)
def beam_shells(beam: Beam, spectrum: PowerSpectrum) -> Shells:
    whole = beam_profile(beam)
    response = np.exp(whole.ln_response)
    by_sign = {sign: _shares(sign * response, whole) * area for sign, area in whole.area.items()}
    profiles = tuple(
        BeamProfile(whole.ln_response, {s: a[i] for s, a in by_sign.items() if a[i].any()})
        for i in range(len(by_sign[1]))
    )
    pairs, radius, step = _pair_weights(beam)
    return Shells(profiles, pairs @ spectrum.correlation(radius, resolution=step))


@lru_cache(maxsize=16)
def _pair_weights(beam: Beam) -> tuple[np.ndarray, np.ndarray, float]:
    """What the correlation at each radius (arcsec) adds to each covariance, and the grid's step."""
    samples, step = sampled_beam(beam, 5)
    shares = _shares(samples.ravel(), beam_profile(beam))
    weighted = shares * samples.ravel()
    estimators = np.linalg.solve(weighted @ shares.T, weighted).reshape(-1, *samples.shape)
    size = fft.next_fast_len(2 * len(samples), real=True)
    transforms = fft.rfft2(estimators, (size, size))
    lags = fft.fftfreq(size, 1 / size)
    # Rings are close where the correlation bends, and further apart outside the core.
    ring, outward = np.divmod(200 * np.arcsinh(np.hypot(lags[:, None], lags).ravel() / 4), 1)
    ring = ring.astype(int)
    rings = ring.max() + 2
    pairs = np.zeros((len(shares), len(shares), rings))
    for i, j in zip(*np.triu_indices(len(shares)), strict=True):
        overlap = fft.irfft2(transforms[i] * transforms[j].conj(), (size, size)).ravel()
        inner = np.bincount(ring, overlap * (1 - outward), rings)
        pairs[i, j] = pairs[j, i] = inner + np.bincount(ring + 1, overlap * outward, rings)
    return pairs, 4 * step * np.sinh(np.arange(rings) / 200), step


def _shares(response: np.ndarray, whole: BeamProfile) -> np.ndarray:
    """Each shell's share of the sky that has these responses: shape (shells, responses)."""
    peak, trough = whole.extreme(1), whole.extreme(-1)
    positive = [np.interp(response / peak, _LEVELS, row) for row in np.eye(len(_LEVELS))]
    lobes = {sign: area @ np.exp(whole.ln_response) for sign, area in whole.area.items()}
    if lobes.get(-1, 0) < _SLIGHT * lobes[1]:
        return np.array(positive)
    depth = np.clip(response / trough, 0, 1)
    negative = [1 - depth, depth] if -trough > _DEEP * peak else [np.ones_like(depth)]
    return np.vstack([np.array(positive) * (response >= 0), np.array(negative) * (response < 0)])
