"""The autodiff Fisher matrix, and the Gaussian errors that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from pofd_jax.inference.batch import over
from pofd_jax.inference.joint.model import JointModel
from pofd_jax.inference.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A posterior to first order about one point.

    Attributes:
        expected: Pixels in each bin, shape (bins,).
        jacobian: Their derivatives by the free parameters, shape (bins, n).
        gradient: That of minus the log density, shape (n,).
        fisher: Its expected curvature, with the Gaussian priors but not the bounds, shape (n, n).
    """

    expected: np.ndarray
    jacobian: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray


@jax.jit
def derivatives(posterior: Posterior, theta: Array) -> tuple[tuple[Array, Array], ...]:
    """The Jacobians of `Posterior.terms`, and their values."""

    def twice(theta: Array) -> tuple[tuple[Array, Array], ...]:
        terms = posterior.terms(posterior.layout.unpack(theta))
        return terms, terms

    if isinstance(posterior.model, JointModel):  # a batch of its arrays would not stay in cache
        _, slope, terms = jax.linearize(twice, theta, has_aux=True)
        return jax.tree.map(lambda rows: rows.T, jax.lax.map(slope, np.eye(len(theta)))), terms
    return jax.jacfwd(twice, has_aux=True)(theta)


def linearise(posterior: Posterior, theta: np.ndarray) -> Linearisation:
    return linearise_all([posterior], [theta])[0]


def linearise_all(
    posteriors: Sequence[Posterior], thetas: Sequence[np.ndarray]
) -> list[Linearisation]:
    found = over(derivatives, list(zip(posteriors, thetas, strict=True)))
    return [*map(_assemble, posteriors, found)]


def _assemble(posterior: Posterior, found: tuple[tuple[np.ndarray, ...], ...]) -> Linearisation:
    (jacobian, slopes), (expected, residuals) = found
    weight, observed = jax.device_get((posterior.weight, posterior.observed))
    gradient = (weight * (1 - observed / expected)) @ jacobian + residuals @ slopes
    fisher = (jacobian.T * (weight / expected)) @ jacobian + slopes.T @ slopes
    return Linearisation(expected, jacobian, gradient, fisher)


def covariance(posterior: Posterior, fisher: np.ndarray) -> np.ndarray:
    """The inverse of a Fisher matrix, with each flat prior as a Gaussian of the same variance.

    That keeps the error finite for a parameter that the data leave free.
    """
    width = np.asarray(posterior.layout.upper) - np.asarray(posterior.layout.lower)
    precision = fisher + np.diag(12 / width**2)
    scale = np.outer(*2 * [np.diag(precision) ** -0.5])
    return np.linalg.inv(precision * scale) * scale
