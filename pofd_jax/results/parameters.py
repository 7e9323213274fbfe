"""Every parameter of a fit, free or fixed, at many points at once."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.joint.model import JointModel
from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.inference.parameters import Layout
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.problem import Problem
from pofd_jax.physics.counts import Counts, NodeCounts

_BATCH = 1024  # points evaluated together: one compiled shape serves any number of draws


def block_values(layout: Layout, theta: np.ndarray) -> dict[str, np.ndarray]:
    """`Layout.unpack` for each row of `theta`."""
    values = {}
    for name, free in layout.free:
        values[name] = np.tile(np.asarray(layout.defaults[name], float), (len(theta), 1))
        values[name][:, list(free)] = theta[:, layout.span(name)]
    return values


def block_labels(problem: Problem) -> dict[str, list[str]]:
    """The label of every parameter, by block. The layout knows only those of the free ones."""
    layout, maps = problem.posterior.layout, problem.maps
    known = {
        "counts": list(problem.posterior.model.counts.names),
        "noise": [f"noise of {sky.name}, zone {i}" for sky in maps for i in range(len(sky.zones))],
        "offset": [f"offset of {sky.name}" for sky in maps],
    } | {name: [prior.label] for name, prior in problem.systematics.factors.items()}
    if isinstance(problem, JointProblem):
        known["colours"] = problem.model.colours.labels
    labels = {}
    for name, free in layout.free:
        size = len(layout.defaults[name])
        labels[name] = known.get(
            name, [name] if size == 1 else [f"{name} {i}" for i in range(size)]
        )
        for index, label in zip(free, layout.names[layout.span(name)], strict=True):
            labels[name][index] = label
    return labels


def log10_counts(counts: Counts, parameters: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """log10 dN/dS at fluxes between the end nodes, for each row of `parameters`."""
    if isinstance(counts, NodeCounts):
        return parameters @ counts.interpolation()(np.log(flux)).T
    return _in_batches(_shapes, parameters, counts, flux)


def mean_levels(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The mean (Jy/beam) that the model gives each map, for each row of `theta`."""
    levels = np.tile([extent.centre for extent in problem.extents], (len(theta), 1))
    means = _in_batches(_means, theta, problem.posterior)
    if isinstance(model := problem.posterior.model, JointModel):
        return levels + means
    owners = [
        index
        for beam in model.beams
        for index in (beam.offsets if max(beam.offsets) >= 0 else (-1,))
    ]
    for index, mean in zip(owners, means.T, strict=True):
        if index >= 0:
            levels[:, index] += mean
    return levels


@eqx.filter_jit
def _shapes(parameters: Array, counts: Counts, flux: Array) -> Array:
    return jax.vmap(lambda each: counts.log10_shape(flux, each))(parameters)


@eqx.filter_jit
def _means(theta: Array, posterior: Posterior) -> Array:
    def means(theta: Array) -> Array:
        values, model = posterior.layout.unpack(theta), posterior.model
        return jnp.concatenate(model.means(model.seen(values), values))

    return jax.lax.map(means, theta, batch_size=128)


def _in_batches(function: Callable[..., Array], points: np.ndarray, *others: object) -> np.ndarray:
    padded = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), mode="edge")
    batches = padded.reshape(-1, _BATCH, points.shape[1])
    return np.concatenate([np.asarray(function(each, *others)) for each in batches])[: len(points)]
