"""Gaussian priors on quantities that follow from the counts."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.physics.background import FIRAS_RELATIVE_ERROR, firas_background
from pofd_jax.physics.counts import Counts
from pofd_jax.quantities import Scalar, to_positive


class Prior(eqx.Module):
    """The base of priors on the counts: it adds -½ Σ residuals² to the log density.

    Your own declares its numbers as fields, and overrides `residuals` with JAX code.
    """

    def residuals(self, counts: Counts) -> Array:
        """Distances from the prior's mean in units of its width, as a vector."""
        raise NotImplementedError

    def beyond_gaussian(self, counts: Counts) -> Array | float:
        """What a sampler adds to -½ Σ residuals². The best fit and its errors do without it."""
        return 0.0


class BackgroundPrior(Prior):
    """A prior on the intensity that all the sources add up to (bare numbers are in MJy/sr).

    Example:
        >>> round(pofd.BackgroundPrior.firas("250 um").mean, 2)
        0.86
    """

    mean: float
    sigma: float

    def __init__(self, mean: Scalar, sigma: Scalar) -> None:
        self.mean = to_positive(mean, "MJy/sr", "background mean")
        self.sigma = to_positive(sigma, "MJy/sr", "background sigma")

    @classmethod
    def firas(cls, wavelength: Scalar, sigma: Scalar | None = None) -> Self:
        """The FIRAS background at a wavelength (a bare number is in µm), 31% wide by default."""
        mean = firas_background(to_positive(wavelength, "um", "FIRAS wavelength"))
        return cls(mean, FIRAS_RELATIVE_ERROR * mean if sigma is None else sigma)

    def residuals(self, counts: Counts) -> Array:
        return jnp.atleast_1d((counts.background() - self.mean) / self.sigma)


class ShotNoisePrior(Prior):
    """A prior on the Poisson power (Jy²/sr) of the sources fainter than `below` (Jy)."""

    mean: float
    sigma: float
    below: float

    def __init__(self, mean: Scalar, sigma: Scalar, *, below: Scalar | None = None) -> None:
        self.mean = to_positive(mean, "Jy2/sr", "shot-noise mean")
        self.sigma = to_positive(sigma, "Jy2/sr", "shot-noise sigma")
        self.below = np.inf if below is None else to_positive(below, "Jy", "shot-noise `below`")

    def residuals(self, counts: Counts) -> Array:
        return jnp.atleast_1d((counts.shot_noise(self.below) - self.mean) / self.sigma)


class SmoothnessPrior(Prior):
    """A prior of mean zero and width `sigma` on the change of slope at each inner node.

    The slope is d log(dN/dS) / d log S, so `sigma` has no unit.
    """

    sigma: float

    def __init__(self, sigma: float) -> None:
        self.sigma = to_positive(sigma, "", "smoothness sigma")

    def residuals(self, counts: Counts) -> Array:
        return jnp.diff(jnp.diff(counts.log10_dnds) / np.diff(np.log10(counts.nodes))) / self.sigma
