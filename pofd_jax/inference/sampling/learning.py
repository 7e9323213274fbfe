"""Fit the sampler's coordinates to the surrogate posterior, by variational inference."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import expit

from pofd_jax.inference.fisher import linearise
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.sampling.coordinates import KNOTS, Coordinates
from pofd_jax.inference.sampling.surrogate import Surrogate, build_surrogate, features
from pofd_jax.model.parameters import log_volume
from pofd_jax.model.placement import CLUSTERING
from pofd_jax.runtime import outermost_jit

TEMPERATURE = 3.0
"""A variational fit neglects the tails, where NUTS diverges. So it is made to the density raised to
the power 1 / TEMPERATURE, whose bulk reaches those tails."""

# Rounds of training, and the temperatures at its start and from 70% of it on. With clustering the
# plateaus take longer to find, and a hotter fit settles on a side arm of the ridge.
_POISSON, _CLUSTERED = (8, [6.0, TEMPERATURE]), (24, [2.0, 2.0])
_VOLUME_POWER = 0.5  # the same for the logits' own volume, so that it reaches the bounds too
_STEPS, _BATCH = 250, 64
_RATE = 0.02
_LINEAR = 0.11  # dex: the widest error of a node that may count as stiff


def first_coordinates(
    posterior: Posterior, theta: np.ndarray, rng: np.random.Generator
) -> tuple[Coordinates, Surrogate]:
    """Untrained coordinates, from the Gaussian errors about `theta`, and the surrogate there."""
    layout = posterior.layout
    centre = layout.logit(theta)
    share = expit(centre) * expit(-centre)
    slope = share * (np.asarray(layout.upper) - np.asarray(layout.lower))
    precision = linearise(posterior, theta).fisher * np.outer(slope, slope) + np.diag(2 * share)
    scale = np.outer(*2 * [np.diag(precision) ** -0.5])
    sigma = np.sqrt(np.diag(np.linalg.inv(precision * scale) * scale))

    # Counts are stiff if they are nearly the best measured; the rest, if clear of their bounds.
    stiff, counts = sigma < 0.1, layout.span("counts")
    error = (sigma * slope)[counts]
    clustered = CLUSTERING in layout.defaults
    if clustered:  # its amplitude makes up for the variance best of all
        stiff[layout.span(CLUSTERING)] = sigma[layout.span(CLUSTERING)] < 0.3
    stiff[counts] = error < min(_LINEAR, 2.5 * error.min(initial=np.inf))
    root = _triangular_root(precision, stiff)
    surrogate, by_theta = build_surrogate(posterior, theta, slope[:, None] * root)
    gain = np.zeros((len(theta), len(surrogate.reference)))
    pull = (by_theta * slope).T[stiff] @ surrogate.fisher()
    gain[stiff] = -np.linalg.solve(precision[np.ix_(stiff, stiff)], pull)
    root[stiff, : np.sum(~stiff)] = 0  # the gain takes the place of these

    first, second = (_first_network(rates, rng) for rates in _rates(len(theta)))
    first[1][-1, len(theta) :] = -0.5  # start narrow, clear of the walls
    passes = 2 if clustered else 1  # amplitude over background is not linear in either
    coordinates = Coordinates(first, second, centre, root, stiff, gain, surrogate.reference, passes)
    return coordinates, surrogate


def _triangular_root(precision: np.ndarray, stiff: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the covariance, with the least known parameters first, stiff ones last.

    It comes from the factor of the precision in the reverse order, which round-off cannot spoil.
    """
    covariance = np.linalg.inv(precision)
    order: list[int] = []
    for _ in stiff:
        left = np.setdiff1d(np.arange(len(stiff)), order)
        left = left if stiff[left].all() else left[~stiff[left]]
        order.append(left[np.argmax(np.diag(covariance)[left])])
        column = covariance[order[-1]]
        covariance = covariance - np.outer(column, column) / column[order[-1]]
    backwards = order[::-1]
    factor = np.linalg.cholesky(precision[np.ix_(backwards, backwards)])
    root = np.empty_like(precision)
    root[backwards] = np.triu(np.linalg.inv(factor).T)[:, ::-1]
    return root


def _rates(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The relative learning rate of each weight of both networks: zero where it must stay zero."""
    hidden = 32 + 2 * size
    last_seen = np.floor((size - 1) * (np.arange(hidden) / hidden) ** 2)  # most see the first few
    index = np.arange(size)
    inputs = np.vstack([index[:, None] <= last_seen, np.ones(hidden)])
    outputs = np.vstack([0.3 * (last_seen[:, None] < index), np.ones(size)])
    return [
        (inputs, np.tile(outputs, len(KNOTS) + 2)),
        (inputs, np.hstack([3 * outputs, outputs])),
    ]


def _first_network(rates: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> Any:
    inputs, outputs = rates
    weights = inputs * rng.normal(size=inputs.shape)
    weights[:-1] *= 0.7 / np.sqrt(inputs[:-1].sum(axis=0))
    return weights, np.zeros_like(outputs)


def learn(
    coordinates: Coordinates, surrogate: Surrogate, posterior: Posterior, rng: np.random.Generator
) -> Coordinates:
    """Train the networks, in rounds so that only one round's random numbers are held at a time."""
    rounds, ends = _CLUSTERED if CLUSTERING in posterior.layout.defaults else _POISSON
    elapsed = np.linspace(0, 1, rounds * _STEPS, endpoint=False).reshape(rounds, _STEPS)
    rate = _RATE * np.minimum(1, 0.05 + 20 * elapsed) * (1 - elapsed)
    for schedule in zip(rate, np.interp(elapsed, [0, 0.7], ends), strict=True):
        z = rng.normal(size=(_STEPS, _BATCH, len(coordinates.centre)))
        marginal, conditional = jax.device_get(
            train(coordinates, surrogate, posterior, z, *schedule)
        )
        coordinates = replace(coordinates, marginal=marginal, conditional=conditional)
    return coordinates


@outermost_jit
def train(
    coordinates: Coordinates,
    surrogate: Surrogate,
    posterior: Posterior,
    z: Array,
    rate: Array,
    temperature: Array,
) -> Any:
    """Steps of Adam on the reverse Kullback-Leibler divergence. Returns both networks."""
    weights, unravel = ravel_pytree((coordinates.marginal, coordinates.conditional))
    rates = np.concatenate([each.ravel() for each in jax.tree.leaves(_rates(z.shape[-1]))])
    adam = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam(b2=0.99))

    def potential_at(theta: Array) -> Array:
        return surrogate.potential(features(posterior, theta))

    lowest = potential_at(posterior.layout.bounded(jnp.asarray(coordinates.centre)))
    high = 25 + z.shape[-1]

    def loss(networks: Any, z: Array, temperature: Array) -> Array:
        trial = replace(coordinates, marginal=networks[0], conditional=networks[1])
        logit, volume = trial.logit(posterior, z)
        theta = posterior.layout.bounded(logit)
        potential = (potential_at(theta) - lowest) / temperature
        # One draw far up a wall would drown all the others.
        eased = jnp.minimum(potential, high) + high * jnp.log(jnp.maximum(potential / high, 1))
        return eased - volume - _VOLUME_POWER * log_volume(logit)

    def step(carry: tuple[Array, Any], inputs: tuple[Array, ...]) -> tuple[Any, None]:
        (weights, state), (z, rate, temperature) = carry, inputs
        batch = jax.vmap(loss, (None, 0, None))
        slopes = jax.grad(lambda networks: batch(networks, z, temperature).mean())(unravel(weights))
        gradient = ravel_pytree(slopes)[0]
        update, state = adam.update(
            jnp.where((rates > 0) & jnp.isfinite(gradient), gradient, 0), state
        )
        return (weights - rate * rates * update, state), None

    (weights, _), _ = jax.lax.scan(step, (weights, adam.init(weights)), (z, rate, temperature))
    return unravel(weights)
