"""The log density: multinomial in each zone, scaled for correlated pixels, times the priors."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pofd_jax.inference.joint.model import JointModel
from pofd_jax.inference.model import HistogramModel
from pofd_jax.inference.parameters import Layout, Values
from pofd_jax.inference.priors import Prior

Model: TypeAlias = HistogramModel | JointModel


class Correction(eqx.Module):
    """Gaussian terms that bring the scaled likelihood's curvature up to the sandwich's.

    They are projections of each bin's change from `reference`, as the signed root of its Poisson
    deviance. That is the change over its error where it is small, and far above or below the
    reference it gives a Poisson likelihood's penalty, so that limits keep their meaning.
    """

    reference: Array  # expected pixels, shape (bins,)
    projection: Array  # shape (terms, bins)
    target: Array  # shape (terms,)

    def residuals(self, expected: Array) -> Array:
        ratio = expected / self.reference
        ln = jnp.log(ratio)
        small = jnp.abs(ln) < 0.01
        series = 1 + ln / 3 * (1 + ln / 4 * (1 + ln / 5 * (1 + ln / 6)))
        shape = jnp.where(small, series, 2 * (ratio - 1 - ln) / jnp.where(small, 1, ln) ** 2)
        change = ln * jnp.sqrt(self.reference * shape)
        return self.projection @ change - self.target


class Posterior(eqx.Module):
    """A pytree of arrays whose methods are pure: `jit`, `grad` and `vmap` them freely.

    Attributes:
        observed: Pixels in each bin.
        weight: The factor on each bin's log likelihood, for the correlation between pixels.
    """

    model: Model
    layout: Layout
    observed: Array
    weight: Array
    priors: tuple[Prior, ...] = ()
    correction: Correction | None = None

    def terms(self, values: Values) -> tuple[Array, Array]:
        """The expected pixels, and the Gaussian residuals of the correction and the priors."""
        expected = self.model.expected(values)
        counts = self.model.counts.with_parameters(values["counts"])
        residuals = [prior.residuals(counts) for prior in self.priors]
        residuals += self.model.factor_residuals(values)
        if self.correction is not None:
            residuals.append(self.correction.residuals(expected))
        return expected, jnp.concatenate([jnp.zeros(0), *residuals])

    def misfit(self, expected: Array) -> Array:
        """Half the scaled deviance: the paper's Φ, less its value for a perfect match.

        Each zone's expected pixels add up to its observed ones, so adding their difference changes
        nothing but keeps every term small.
        """
        ratio = expected / jnp.where(self.observed > 0, self.observed, 1)
        return self.weight @ (expected - self.observed - self.observed * jnp.log(ratio))

    def log_density(self, theta: ArrayLike) -> Array:
        """ln posterior of the free parameters, up to a constant, taking them to be in bounds."""
        return self.log_density_at(self.layout.unpack(jnp.asarray(theta)))

    def log_density_at(self, values: Values) -> Array:
        expected, residuals = self.terms(values)
        return -self.misfit(expected) - 0.5 * residuals @ residuals
