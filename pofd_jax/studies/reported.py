"""What a study reports: log10 dN/dS at every node, then the other parameters of the sky."""

import numpy as np

from pofd_jax.inference.problem import Problem
from pofd_jax.physics.counts import NodeCounts
from pofd_jax.results.estimates import Points
from pofd_jax.results.parameters import block_labels, block_values, log10_counts
from pofd_jax.results.summary import Summary

_NUISANCES = ("noise", "offset")


def named_parameters(problem: Problem) -> list[str]:
    """The names of the reported values that follow the nodes."""
    labels = block_labels(problem)
    return [labels[block][index] for block, index in _named(problem)]


def reported_values(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A row of reported values for each row of free parameters."""
    counts, values = problem.posterior.model.counts, block_values(problem.posterior.layout, theta)
    at_nodes = values["counts"]
    if not isinstance(counts, NodeCounts):
        at_nodes = log10_counts(counts, at_nodes, np.array(counts.nodes))
    return np.column_stack([at_nodes, *(values[block][:, i] for block, i in _named(problem))])


def reported_estimate(
    problem: Problem, theta: np.ndarray, covariance: np.ndarray, draws: np.ndarray | None = None
) -> Summary:
    """`best` and `sigma` of the reported values; with draws, `median`, `lower` and `upper` too."""
    points = Points.around(theta, covariance, draws)
    return points.estimate(reported_values(problem, points.theta))


def _named(problem: Problem) -> list[tuple[str, int]]:
    by_node = isinstance(problem.posterior.model.counts, NodeCounts)
    skipped = (*_NUISANCES, "counts") if by_node else _NUISANCES
    blocks = problem.posterior.layout.free
    return [(block, index) for block, free in blocks if block not in skipped for index in free]
