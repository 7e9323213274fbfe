"""Whether the maps call for more parameters: one power law against nodes, and one more node."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.fitting import prepare_observed
from pofd_jax.inference.clustered import examine
from pofd_jax.inference.nested import ModelComparison, compare_nested
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.solve import Errors
from pofd_jax.maps.bands import refuse_bands
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.clustering import Clustering
from pofd_jax.physics.counts import Counts, NodeCounts, dnds_at, flux_label
from pofd_jax.results.checks import Check

_LEAST_GAP = 0.02  # in ln S, between a new node and the others


@dataclass(frozen=True, eq=False, repr=False)
class NestedCheck(Check, ModelComparison):
    """A `ModelComparison` that a result can hold and a notebook can show."""

    kind = "nested"


def compare_models(
    simple: Counts,
    general: Counts,
    maps: Map | Sequence[Map],
    *,
    priors: Sequence[Prior] = (),
    clustering: Clustering | None = None,
    errors: Errors = "calibrated",
) -> NestedCheck:
    """Fit two models, one a special case of the other, and test the gain by the likelihood ratio.

    They need the same first and last nodes, and no values.
    """
    for name, counts in (("simple", simple), ("general", general)):
        if not isinstance(counts, Counts):
            raise InputError(f"{name} must be a model such as PowerLaw(nodes), not {counts!r}.")
    refuse_bands(maps, "a comparison of models")
    prepared = prepare_observed(maps)
    if clustering is not None:
        skies = list(maps) if isinstance(maps, Sequence) else [maps]
        priors = examine(skies, prepared, priors, clustering)[0]
    found = compare_nested(simple, general, prepared, priors, errors)
    warnings = [
        "A fit in the comparison of models did not converge: do not use its p-value, and try "
        "other nodes or starting values."
    ] * (not found.converged)
    return replace(NestedCheck(**vars(found)), warnings=tuple(warnings))


def with_node(counts: NodeCounts, flux: float) -> NodeCounts:
    """The same curve with one more node, which is free and may take any value the others can."""
    distances = np.log(flux / np.array(counts.nodes))
    if distances[0] < 0 or distances[-1] > 0 or np.abs(distances).min() < _LEAST_GAP:
        raise InputError(
            f"a node at {flux_label(flux)} must lie between two of {', '.join(counts.names)}, and "
            "2% or more from both."
        )
    place = int(np.count_nonzero(distances > 0))
    nodes = np.insert(counts.nodes, place, flux)
    values = None
    if counts.parameters is not None:
        values = np.insert(counts.values, place, np.log10(dnds_at(counts, np.array(flux))))
    bounds = {name: pair for name, pair in zip(counts.names, counts.bounds, strict=True) if pair}
    fixed = [counts.names[index] for index in counts.fixed]
    return type(counts)(nodes.tolist(), values, bounds=bounds, fixed=fixed)


def roomiest_gap(nodes: Sequence[float], sigma: np.ndarray) -> float:
    """The middle of the gap that is widest for the errors of the two nodes around it."""
    room = np.diff(np.log(nodes)) / (np.hypot(sigma[1:], sigma[:-1]) + 0.01)
    gap = int(np.argmax(room))
    return float(f"{np.sqrt(nodes[gap] * nodes[gap + 1]):.3g}")
