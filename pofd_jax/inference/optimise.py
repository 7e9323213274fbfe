"""The best fit, by Optax's L-BFGS inside a barrier that is taken away in stages.

In log counts, "no sources at this node" is a plateau that a plain descent can fall onto and never
leave. The barrier, the log volume of the logit coordinates, keeps nodes off it until the data have
placed them. Each run of L-BFGS is in coordinates whitened by the Fisher matrix.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import expit

from pofd_jax.inference.fisher import linearise
from pofd_jax.inference.parameters import log_volume
from pofd_jax.inference.posterior import Posterior

_BARRIERS = (100.0, 10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-5)
_RUNS = 12  # at most, with one barrier
_ITERATIONS = 60  # in one run
_TOLERANCE = 1e-4  # in ln posterior: within 0.015 sigma of the maximum


@dataclass(frozen=True, eq=False)
class BestFit:
    """The maximum of a posterior within its bounds.

    Attributes:
        centre: The maximum in logit coordinates with their volume, which is never at a bound.
        shortfall: How much ln posterior a Newton step expects is still to be gained.
    """

    theta: np.ndarray
    centre: np.ndarray
    log_density: float
    shortfall: float

    @property
    def converged(self) -> bool:
        return bool(np.isfinite(self.log_density) and self.shortfall < 10 * _TOLERANCE)


def best_fit(posterior: Posterior, start: np.ndarray, *, near: bool = False) -> BestFit:
    """`near` says that the start is the centre of a posterior much like this one."""
    logit = posterior.layout.logit(start, margin=1e-3)
    centre, shortfall, value = start, np.inf, np.nan
    for barrier in _BARRIERS[2 if near else 0 :]:
        for run in range(_RUNS + 1):
            whitening, shortfall = _whiten(posterior, logit, barrier)
            if not np.isfinite(shortfall):
                return BestFit(_bounded(posterior, logit), centre, np.nan, np.inf)
            tolerance = max(_TOLERANCE / 100, barrier / 100)
            if run == _RUNS or (run and shortfall < tolerance):
                break
            logit, value = jax.device_get(descend(posterior, logit, whitening, barrier, tolerance))
        if barrier == 1:
            centre = _bounded(posterior, logit)
    log_density = -value + barrier * np.sum(np.logaddexp(0, logit) + np.logaddexp(0, -logit))
    return BestFit(_bounded(posterior, logit), centre, float(log_density), shortfall)


def _bounded(posterior: Posterior, logit: np.ndarray) -> np.ndarray:
    lower, upper = jax.device_get((posterior.layout.lower, posterior.layout.upper))
    return lower + (upper - lower) * expit(logit)


def _whiten(posterior: Posterior, logit: np.ndarray, barrier: float) -> tuple[np.ndarray, float]:
    """A matrix that takes unit steps to steps of one sigma, and the gain of a Newton step."""
    local = linearise(posterior, _bounded(posterior, logit))
    share = expit(logit)
    width = np.asarray(posterior.layout.upper) - np.asarray(posterior.layout.lower)
    slope = width * share * expit(-logit)
    pull = slope * local.gradient
    # The Fisher matrix vanishes on a plateau and at a bound, where the gradient sets the scale.
    curvature = local.fisher * np.outer(slope, slope) + np.diag(barrier + np.abs(pull))
    if not np.isfinite(curvature).all():
        return np.eye(len(logit)), np.inf
    scale = np.diag(curvature) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    whitening = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
    return whitening, 0.5 * float(np.sum(((pull + barrier * (2 * share - 1)) @ whitening) ** 2))


@jax.jit
def descend(
    posterior: Posterior, logit: Array, whitening: Array, barrier: Array, tolerance: Array
) -> tuple[Array, Array]:
    """One run of L-BFGS. Returns the new logits and the objective there."""

    def objective(step: Array) -> Array:
        moved = logit + whitening @ step
        value = -posterior.log_density(posterior.layout.bounded(moved))
        return jnp.where(jnp.isfinite(value), value - barrier * log_volume(moved), jnp.inf)

    search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.4, increase_factor=10.0)
    solver = optax.lbfgs(linesearch=search)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, state, _, best, lowest, count = carry
        value, gradient = jax.value_and_grad(objective)(step)
        updates, state = solver.update(
            gradient, state, step, value=value, grad=gradient, value_fn=objective
        )
        better = value < lowest
        going = better & (gradient @ gradient > tolerance / 10) & (count < _ITERATIONS)
        best, lowest = jnp.where(better, step, best), jnp.where(better, value, lowest)
        return step + updates, state, going, best, lowest, count + 1

    zero = jnp.zeros_like(logit)
    first = (zero, solver.init(zero), True, zero, jnp.inf, 0)
    *_, best, lowest, _ = jax.lax.while_loop(lambda carry: carry[2], iterate, first)
    return logit + whitening @ best, lowest
