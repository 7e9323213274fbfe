"""The errors that planned surveys would have: autodiff Fisher matrices, many in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pofd_jax.inference.building import problems_of
from pofd_jax.inference.calibration import calibrate_all, uncalibrated
from pofd_jax.inference.clustered import clustering_in
from pofd_jax.inference.fisher import covariance, linearise_all
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.solve import Errors, check_errors
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.colours import Colour
from pofd_jax.physics.counts import Counts
from pofd_jax.studies.plans import checked_plans
from pofd_jax.studies.samples import Samples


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
    colours: Sequence[Colour] = (),
) -> list[Forecast]:
    """A forecast for each survey. `seed` is that of the patches that calibrate the errors."""
    check_errors(errors)
    plans = [checked_plans(counts, maps, colours) for maps in surveys]
    problems = problems_of(counts, [prepare_survey(each, colours) for each in plans], priors)
    truths = [problem.start for problem in problems]
    if errors == "calibrated":
        problems = [replace(each, posterior=uncalibrated(each.posterior)) for each in problems]
        samples = Samples(counts, seed, clustering_in(priors), colours)
        surveyed = zip(plans, problems, strict=True)
        patches = (samples.of_survey(each, problem.maps) for each, problem in surveyed)
        problems = calibrate_all(problems, truths, patches)
    local = linearise_all([problem.posterior for problem in problems], truths)
    return [
        Forecast(tuple(each), problem, covariance(problem.posterior, point.fisher))
        for each, problem, point in zip(plans, problems, local, strict=True)
    ]
