"""What the surrogate misses of a model whose histograms are far from linear in its features.

It is fitted as a shift of the features that is quadratic in the parameters, so the surrogate and
the coordinates' shear take it as they take any other change.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.sampling.surrogate import features, linear_histograms
from pofd_jax.runtime import outermost_jit

_PATTERNS = 6
_RIDGE = 1e-3  # on each term of a quadratic form, as a share of its mean square
_RESOLVED = 1e-4  # the least singular value of the histograms' slopes that is used, over the most


class Remainder(eqx.Module):
    """A few patterns in the features, each times a quadratic form in θ less `centre`.

    Attributes:
        patterns: Shape (features, patterns).
        forms: Shape (patterns, parameters, parameters).
    """

    centre: np.ndarray
    patterns: np.ndarray
    forms: np.ndarray

    @classmethod
    def zero(cls, centre: np.ndarray, features: int) -> Self:
        forms = np.zeros((_PATTERNS, len(centre), len(centre)))
        return cls(centre, np.zeros((features, _PATTERNS)), forms)

    def __call__(self, theta: Array) -> Array:
        distance = theta - self.centre
        return self.patterns @ (self.forms @ distance @ distance)


def fit_remainder(posterior: Posterior, centre: np.ndarray, points: np.ndarray) -> Remainder:
    """By least squares on the true histograms at rows of `points`, in units of their errors."""
    reference, _, expected, slopes, _ = linear_histograms(posterior, centre)
    found, true = jax.device_get(_features_and_histograms(posterior, points))
    missed = true - expected - (found - reference) @ slopes.T
    finite = np.isfinite(missed).all(axis=1)
    if finite.sum() < len(points) / 2:
        return Remainder.zero(centre, len(reference))
    missed = _over_errors(posterior, expected, missed[finite])
    slopes = _over_errors(posterior, expected, slopes.T).T

    size = np.linalg.norm(missed, axis=1)
    weights = 1 / np.hypot(size, np.median(size) + 1e-9)  # a few far points must not decide
    shapes = np.zeros((_PATTERNS, len(slopes)))
    leading = np.linalg.svd(missed * weights[:, None], full_matrices=False)[2][:_PATTERNS]
    shapes[: len(leading)] = leading
    norms = np.linalg.norm(slopes, axis=0)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    patterns = scale[:, None] * np.linalg.lstsq(slopes * scale, shapes.T, rcond=_RESOLVED)[0]
    forms = quadratic_forms(points[finite] - centre, missed @ shapes.T, weights)
    return Remainder(centre, patterns, forms)


def quadratic_forms(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column of y, the matrix A for which x A x is nearest to it, row by row.

    This ridge regression is solved in its dual form, whose size is the number of rows.
    """
    scale = np.sqrt(np.mean(x**2, axis=0))
    rows = x / scale * np.sqrt(weights)[:, None]
    kernel = (rows @ rows.T) ** 2
    ridge = _RIDGE * np.trace(kernel) / len(scale) ** 2
    amounts = np.linalg.solve(kernel + ridge * np.eye(len(rows)), y * weights[:, None])
    return (rows.T * amounts.T[:, None]) @ rows / np.outer(scale, scale)


def _over_errors(posterior: Posterior, expected: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Rows of changes in the histograms, as the residuals whose squares the posterior adds up."""
    changes = changes / np.sqrt(expected)
    parts = [changes * np.sqrt(np.asarray(posterior.weight))]
    if posterior.correction is not None:
        parts.append(changes @ np.asarray(posterior.correction.projection).T)
    return np.hstack(parts)


@outermost_jit
def _features_and_histograms(posterior: Posterior, points: Array) -> tuple[Array, Array]:
    def at(theta: Array) -> tuple[Array, Array]:
        expected = posterior.model.expected(posterior.layout.unpack(theta))
        return features(posterior, theta), expected

    return jax.lax.map(at, jnp.asarray(points), batch_size=16)
