"""The best fit of a survey and its Gaussian errors, on grids that have been checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.calibration import calibrate, uncalibrated
from pofd_jax.inference.checks import fit_warnings
from pofd_jax.inference.fisher import covariance, linearise
from pofd_jax.inference.model import HistogramModel
from pofd_jax.inference.optimise import BestFit, best_fit
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem, build_problem, expected_pixels
from pofd_jax.inference.score_covariance import sensitivities
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import Counts

Errors: TypeAlias = Literal["calibrated", "beam_area"]

GRID_TOLERANCE = 0.05  # in sigma, by the beam-area rule, of the most affected combination
_REBUILDS = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """A best fit. `problem.posterior` is the density to sample, with its errors calibrated or not.

    Attributes:
        covariance: That of the free parameters, in the order of `problem.posterior.layout.names`.
        expected: The best fit's pixels in each bin.
        accurate: Whether a model on finer grids agreed with this one.
    """

    problem: Problem
    best: BestFit
    covariance: np.ndarray
    expected: np.ndarray
    errors: Errors
    accurate: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.best.converged and self.accurate


def check_errors(errors: str) -> None:
    if errors not in get_args(Errors):
        raise InputError(f'errors must be "calibrated" or "beam_area", not {errors!r}.')


def solve(
    counts: Counts, maps: Sequence[PreparedMap], priors: Sequence[Prior], errors: Errors
) -> Solution:
    check_errors(errors)
    problem = build_problem(counts, maps, priors)
    if not problem.posterior.layout.names:
        raise InputError("every parameter is fixed, so there is nothing to fit: free the offset.")
    for rebuild in range(_REBUILDS + 1):
        if errors == "calibrated":
            problem = replace(problem, posterior=uncalibrated(problem.posterior))
        best = best_fit(problem.posterior, problem.start)
        if not np.isfinite(best.log_density):
            raise InputError(
                "the likelihood is not finite at the starting counts: check their values and "
                "units (log10 dN/dS is per deg² per Jy), or leave them out."
            )
        error = grid_error(problem, problem.finer_model(), best.theta)
        if error < GRID_TOLERANCE or rebuild == _REBUILDS:
            break
        guide = problem.posterior.layout.unpack(best.theta)
        problem = build_problem(counts, maps, priors, guide=guide, refine=rebuild)

    solution = with_errors(problem, best, errors)
    sigma = np.sqrt(np.diag(solution.covariance))
    warnings = [f"{sky.name}: {note}" for sky in maps for note in sky.notes]
    warnings += fit_warnings(solution.problem, solution.best, solution.expected, sigma)
    if not error < GRID_TOLERANCE:
        warnings.append(
            f"The model changes by {error:.2g} sigma on finer grids, so it is not accurate at the "
            "best fit: put nodes where the counts bend sharply, and narrow any absurd bounds."
        )
    return replace(solution, accurate=bool(error < GRID_TOLERANCE), warnings=tuple(warnings))


def with_errors(problem: Problem, best: BestFit, errors: Errors) -> Solution:
    """From the best fit under the beam-area rule to the one under the chosen errors."""
    if errors == "calibrated":
        local = linearise(problem.posterior, best.theta)
        slopes = sensitivities(problem.posterior, best.theta)
        problem = replace(problem, posterior=calibrate(problem, local, slopes))
        best = best_fit(problem.posterior, best.centre, near=True)
    local = linearise(problem.posterior, best.theta)
    return Solution(
        problem, best, covariance(problem.posterior, local.fisher), local.expected, errors
    )


def grid_error(problem: Problem, finer: HistogramModel, theta: np.ndarray) -> float:
    """The most, in sigma, that a parameter could move if the `finer` model were used instead."""
    posterior = problem.posterior
    values = posterior.layout.unpack(theta)
    own, fine = (np.asarray(expected_pixels(model, values)) for model in (posterior.model, finer))
    return float(np.sqrt(np.asarray(posterior.weight) @ ((own - fine) ** 2 / (fine + 0.1))))
