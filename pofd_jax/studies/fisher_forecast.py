"""The errors that planned surveys would have: autodiff Fisher matrices, many in one batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from pofd_jax.inference.calibration import calibrate, uncalibrated
from pofd_jax.inference.fisher import assemble, covariance, derivatives
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem, build_alike
from pofd_jax.inference.score_covariance import sensitivities
from pofd_jax.inference.solve import Errors, check_errors
from pofd_jax.maps.prepare import prepare
from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.counts import Counts
from pofd_jax.studies.plans import checked_plans
from pofd_jax.studies.samples import Samples

_BATCH = 10  # surveys in one vectorised call


@dataclass(frozen=True, eq=False)
class Forecast:
    """The covariance of the free parameters of `problem`, about the truth, `problem.start`."""

    plans: tuple[PlannedMap, ...]
    problem: Problem
    covariance: np.ndarray


def forecast_surveys(
    counts: Counts,
    surveys: Sequence[PlannedMap | Sequence[PlannedMap]],
    priors: Sequence[Prior],
    errors: Errors,
    seed: int,
) -> list[Forecast]:
    """A forecast for each survey. `seed` is that of the patches that calibrate the errors."""
    check_errors(errors)
    plans = [checked_plans(counts, maps) for maps in surveys]
    problems = build_alike(counts, [[prepare(plan) for plan in each] for each in plans], priors)
    if errors == "calibrated":
        problems = [replace(each, posterior=uncalibrated(each.posterior)) for each in problems]
        samples = Samples(counts, seed)
        found = zip(_over(derivatives, problems), _over(sensitivities, problems), strict=True)
        for index, (jacobians, slopes) in enumerate(found):
            problem = problems[index]
            patches = [*map(samples.of, plans[index], problem.maps)]
            local = assemble(problem.posterior, jacobians)
            problems[index] = replace(problem, posterior=calibrate(problem, local, slopes, patches))
    forecasts = []
    for each, problem, found in zip(plans, problems, _over(derivatives, problems), strict=True):
        fisher = assemble(problem.posterior, found).fisher
        forecasts.append(Forecast(tuple(each), problem, covariance(problem.posterior, fisher)))
    return forecasts


def _over(function: Callable[..., Any], problems: Sequence[Problem]) -> list[Any]:
    """`function(posterior, truth)` of each problem, vectorised over those of one shape."""
    arguments = [(problem.posterior, problem.start) for problem in problems]
    alike: dict[object, list[int]] = {}
    for index, each in enumerate(arguments):
        leaves, structure = jax.tree.flatten(each)
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(index)
    results: list[Any] = [None] * len(problems)
    for indices in alike.values():
        size = min(len(indices), _BATCH)
        for first in range(0, len(indices), size):
            batch = np.resize(indices[first : first + size], size)  # the last is filled by repeats
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(arguments[i] for i in batch))
            found = jax.device_get(_vectorised(function, *stacked))
            for row, index in enumerate(batch):
                results[index] = jax.tree.map(lambda leaf, row=row: leaf[row], found)
    return results


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.vmap(function)(*arguments)
