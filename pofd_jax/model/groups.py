"""φ of sources in groups: the halo model of a pixel.

Groups lie at random. Each has a Gaussian profile u, of one of a few sizes, and a flux drawn from
an exponential law of mean F; its members are Poisson. With Y(r, w) the exponent that a group at r
gives for each Jy of it, the groups of one size add to the Poisson ln φ

    ½ A ∫ d²r Y² / (1 - F Y),

where A is their power at large scales. The A's add up to the power spectrum, which therefore fixes
the variance. What it leaves open is how rich the groups are, and which fluxes their members have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from pofd_jax.model.parameters import Values
from pofd_jax.model.placement import CLUSTERING, Density
from pofd_jax.model.shells import shell_estimators
from pofd_jax.physics.counts import DEG2_PER_SR
from pofd_jax.physics.field_beams import FieldBeams
from pofd_jax.physics.forward import exp_parts
from pofd_jax.physics.groups import SIZES, group_powers, group_wavenumbers, member_weights
from pofd_jax.physics.spectrum import PowerSpectrum, clustering_variance

GROUPS = "groups"
"""The block of ln richness and of the tilt and the rise in `member_weights`."""

_PLACES = (5, 5, 5, 5, 5, 4, 3, 2)  # of a group about the beam, that stand for all, by size
_MOST_LEVERAGE = 3.0


class GroupDensity(Density):
    """A sum over the sizes of group and their places about the beam.

    Attributes:
        profile: u averaged over each shell (deg⁻²), shape (places, shells).
        power: A (Jy²/deg²), times the area that the place stands for.
        flux: P (Jy²/deg²), which gives F.
        variance: Each place's share of the variance in the first band.
        leverage: The power of the amplitude that it follows, beyond the first.
    """

    curved = True

    profile: Array
    power: Array
    flux: Array
    variance: Array
    leverage: Array

    def members(self, sources: Array, intensity: Array, flux: Array, values: Values) -> Array:
        light = jnp.sum((sources * intensity).reshape(len(flux), -1), axis=1)
        weights = member_weights(light, flux, values[GROUPS][1:], jnp)
        return sources * weights.reshape(-1, *[1] * (sources.ndim - 1))

    def characteristic(
        self, centred: Array, mean: Array, rest: Array, contrast: Array, values: Values
    ) -> Array:
        shape = values[CLUSTERING][0] ** self.leverage
        shape *= contrast / (self.variance @ shape)
        a, b = jnp.split(self.profile @ (centred + mean).reshape(len(mean), -1), 2, axis=1)
        flux = (jnp.exp(values[GROUPS][0]) * shape * self.flux)[:, None]
        square = a * a + b * b
        inverse = 0.5 / (1 + flux * (flux * square - 2 * a))
        parts = (a * a - b * b - flux * square * a) * inverse, (2 * a - flux * square) * b * inverse
        return exp_parts(rest + jnp.stack([(shape * self.power) @ each for each in parts]))


def group_density(
    beams: FieldBeams, spectrum: PowerSpectrum, leverage: Sequence[float]
) -> GroupDensity:
    """`leverage` is the slope of ln P in ln amplitude at each row of the spectrum, or empty."""
    places, fwhm = _places(beams), beams.beams[0].fwhm
    k, beyond = group_wavenumbers(fwhm), np.zeros(len(SIZES))
    if len(leverage):
        beyond = np.interp(np.log(k), np.log(spectrum.k), np.clip(leverage, 0, _MOST_LEVERAGE)) - 1
    power = group_powers(spectrum, fwhm)[places.size] * places.area
    variance = power * places.signal**2
    power *= clustering_variance(spectrum, beams.beams[0]) / variance.sum()
    flux = spectrum(k)[places.size] / DEG2_PER_SR
    arrays = places.profile, power, flux, variance / variance.sum(), beyond[places.size]
    return GroupDensity(*jax.device_put(arrays))


@dataclass(frozen=True, eq=False)
class _Places:
    """Of each: the index of its size, its `profile`, its area (deg²), and the signal of one Jy."""

    size: np.ndarray
    profile: np.ndarray
    area: np.ndarray
    signal: np.ndarray


@lru_cache(maxsize=8)
def _places(beams: FieldBeams) -> _Places:
    parts, estimators, step = shell_estimators(beams)
    first, second = (np.transpose([part.moment(n) for part in parts]) for n in (1, 2))
    sums, found = np.vstack([first, second.mean(axis=0)]), []
    for index, size in enumerate(SIZES * beams.beams[0].fwhm):
        while size > 5 * step:
            estimators, step = _halved(estimators), 2 * step
        margin, cell = int(4 * size / step) + 1, (step / 3600) ** 2
        padded = np.pad(estimators, [(0, 0), (margin, margin), (margin, margin)])
        profile = ndimage.gaussian_filter(padded, size / step, axes=(1, 2)) / cell
        for own, cells in _standing_for(profile.reshape(len(parts), -1), sums, _PLACES[index]):
            found.append((index, own, cells * cell, own @ first[0]))
    return _Places(*map(np.array, zip(*found, strict=True)))


def _halved(images: np.ndarray) -> np.ndarray:
    """On cells twice as wide, with the same sums."""
    images = np.pad(images, [(0, 0), (2, 2), (2, 2)])
    for axis in (1, 2):
        images = ndimage.convolve1d(images, [0.5, 1, 0.5], axis)
    return images[:, ::2, ::2]


def _standing_for(
    profiles: np.ndarray, sums: np.ndarray, count: int
) -> list[tuple[np.ndarray, float]]:
    """A few profiles, and how many of these (shells, n) each stands for.

    Profiles are alike if their `sums` are. Each set of them keeps its second and third moments.
    """
    signals = sums @ profiles
    signals /= np.linalg.norm(signals, axis=1, keepdims=True)
    size = np.linalg.norm(signals, axis=0)
    kept = size > 1e-4 * size.max()
    profiles, signals, size = profiles[:, kept], signals[:, kept], size[kept]
    points = np.vstack([signals / size, size / size.max()])

    def spread(chosen: np.ndarray) -> tuple[float, np.ndarray]:
        weight = size[chosen] ** 2
        offsets = points[:, chosen] - np.average(points[:, chosen], 1, weight)[:, None]
        variances, axes = np.linalg.eigh(offsets * weight @ offsets.T)
        return variances[-1], axes[:, -1] @ offsets > 0

    sets = [np.arange(len(size))]
    while len(sets) < count:
        widest = sets.pop(int(np.argmax([spread(each)[0] for each in sets])))
        side = spread(widest)[1]
        sets += [widest[side], widest[~side]]
    found = []
    for chosen in sets:
        own = size[chosen]
        typical = np.sum(own**3) / np.sum(own**2)
        length = np.linalg.norm(signals[:, chosen] @ own)
        found.append((typical * profiles[:, chosen] @ own / length, np.sum(own**2) / typical**2))
    return found
