"""What a clustered fit would have found with Poisson sources, with nothing new to compile."""

from dataclasses import replace

import equinox as eqx
import jax

from pofd_jax.inference.calibration import uncalibrated
from pofd_jax.inference.optimise import best_fit
from pofd_jax.inference.problem import beam_area_weight
from pofd_jax.inference.solve import Solution, with_errors
from pofd_jax.inference.systematics import CLUSTERING

_NEGLIGIBLE = 1e-9  # of the clustering power


def without_clustering(solution: Solution) -> Solution:
    problem = solution.problem
    posterior = eqx.tree_at(
        lambda each: [beam.response.covariance for beam in each.model.beams],
        problem.posterior,
        replace_fn=lambda covariance: jax.device_put(_NEGLIGIBLE * jax.device_get(covariance)),
    )
    weight = jax.device_put(beam_area_weight(problem.maps, problem.zones))
    posterior = replace(posterior, weight=weight)
    if solution.errors == "calibrated":
        posterior = uncalibrated(posterior)
    factors = {name: p for name, p in problem.systematics.factors.items() if name != CLUSTERING}
    systematics = replace(problem.systematics, factors=factors)
    problem = replace(problem, posterior=posterior, systematics=systematics)
    return with_errors(problem, best_fit(posterior, solution.best.centre), solution.errors)
