"""The result of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import Table

from pofd_jax.inference.draws import Draws
from pofd_jax.inference.solve import Solution
from pofd_jax.physics.counts import NodeCounts
from pofd_jax.results.estimates import Points
from pofd_jax.results.parameters import block_labels, block_values, log10_counts, mean_levels
from pofd_jax.results.result import RESULT_FILES, Result
from pofd_jax.results.summary import plain

if TYPE_CHECKING:
    from xarray import DataTree

FIT_FILES = RESULT_FILES


class FitResult(Result):
    """The best fit of the counts and, after sampling, their posterior."""

    kind = "fit"

    @classmethod
    def from_fit(cls, solution: Solution, draws: Draws | None, settings: Mapping[str, Any]) -> Self:
        """`settings` are those of the run: sampler, errors, min_ess, seed, device and the like."""
        problem = solution.problem
        counts = problem.posterior.model.counts
        nodes = np.array(counts.nodes)
        points = Points.around(solution.best.theta, solution.covariance, draws and draws.theta)
        values = block_values(problem.posterior.layout, points.theta)
        values["offset"] = mean_levels(problem, points.theta)
        at_nodes = values["counts"]
        if not isinstance(counts, NodeCounts):
            at_nodes = log10_counts(counts, at_nodes, nodes)
        table = Table({"flux": nodes} | points.estimate(at_nodes), units={"flux": "Jy"})
        summary = cls.heading(
            settings,
            solution.converged and (draws is None or draws.converged),
            [*solution.warnings, *(draws.warnings if draws else ())],
            draws.divergences if draws else 0,
        )
        posterior = None
        if draws is not None:
            labels = block_labels(problem) | {"log10_dnds": nodes}
            values["log10_dnds"] = at_nodes
            posterior = _tree({k: v[points.draws] for k, v in values.items()}, labels, draws)
        return cls(table, plain(summary), posterior)


def _tree(values: dict[str, np.ndarray], labels: dict[str, Any], draws: Draws) -> "DataTree":
    import xarray as xr

    chains, length, _ = draws.theta.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(length)}
    stats = xr.Dataset({k: (("chain", "draw"), v) for k, v in draws.stats.items()}, coords)
    shaped = values["log10_dnds"].reshape(chains, length, -1)
    posterior = xr.Dataset(
        {"log10_dnds": (("chain", "draw", "node"), shaped)}, coords | {"node": labels["log10_dnds"]}
    )
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
