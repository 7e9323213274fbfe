"""The best fit of a survey and its Gaussian errors, on grids that have been checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.building import problem_of, problems_of
from pofd_jax.inference.calibration import calibrate_all, uncalibrated
from pofd_jax.inference.checks import fit_warnings
from pofd_jax.inference.fisher import covariance, linearise_all
from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.inference.optimise import BestFit, best_fits
from pofd_jax.inference.posterior import Model
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem, expected_pixels
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import Counts
from pofd_jax.spectra.survey import SpectrumOfMaps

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
        spectrum: The power spectrum of the maps, where it is worth reporting.
    """

    problem: Problem
    best: BestFit
    covariance: np.ndarray
    expected: np.ndarray
    errors: Errors
    accurate: bool = True
    warnings: tuple[str, ...] = ()
    spectrum: SpectrumOfMaps | None = None

    @property
    def converged(self) -> bool:
        return self.best.converged and self.accurate


def check_errors(errors: str) -> None:
    if errors not in get_args(Errors):
        raise InputError(f'errors must be "calibrated" or "beam_area", not {errors!r}.')


def solve(
    counts: Counts, maps: Sequence[PreparedMap], priors: Sequence[Prior], errors: Errors
) -> Solution:
    return solve_all(counts, [maps], priors, errors)[0]


def solve_all(
    counts: Counts,
    surveys: Sequence[Sequence[PreparedMap]],
    priors: Sequence[Prior],
    errors: Errors,
) -> list[Solution]:
    """A separate fit of each survey. Those whose zones correspond share each `vmap`."""
    check_errors(errors)
    problems, bests = _search(problems_of(counts, surveys, priors), errors)
    misses = []
    for index, maps in enumerate(surveys):
        for rebuild in range(_REBUILDS + 1):
            problem, theta = problems[index], bests[index].theta
            miss = grid_error(problem, problem.finer_model(), theta)
            if miss < GRID_TOLERANCE or rebuild == _REBUILDS:
                break
            guide = problem.posterior.layout.unpack(theta)
            problem = problem_of(counts, maps, priors, guide=guide, refine=rebuild)
            [problems[index]], [bests[index]] = _search([problem], errors)
        misses.append(miss)
    return [*map(_with_warnings, _with_errors(problems, bests, errors), misses)]


def with_errors(problem: Problem, best: BestFit, errors: Errors) -> Solution:
    """From the best fit under the beam-area rule to the one under the chosen errors."""
    return _with_errors([problem], [best], errors)[0]


def _search(problems: list[Problem], errors: Errors) -> tuple[list[Problem], list[BestFit]]:
    if not all(problem.posterior.layout.names for problem in problems):
        raise InputError("every parameter is fixed, so there is nothing to fit: free the offset.")
    if errors == "calibrated":
        problems = [replace(each, posterior=uncalibrated(each.posterior)) for each in problems]
    bests = best_fits([each.posterior for each in problems], [each.start for each in problems])
    if not all(np.isfinite(best.log_density) for best in bests):
        raise InputError(
            "the likelihood is not finite at the starting counts: check their values and units "
            "(log10 dN/dS is per deg² per Jy), or leave them out."
        )
    return problems, bests


def _with_errors(problems: list[Problem], bests: list[BestFit], errors: Errors) -> list[Solution]:
    if errors == "calibrated":
        problems = calibrate_all(problems, [best.theta for best in bests])
        centres = [best.centre for best in bests]
        bests = best_fits([each.posterior for each in problems], centres, near=True)
    local = linearise_all([each.posterior for each in problems], [best.theta for best in bests])
    return [
        Solution(problem, best, covariance(problem.posterior, point.fisher), point.expected, errors)
        for problem, best, point in zip(problems, bests, local, strict=True)
    ]


def _with_warnings(solution: Solution, grid_miss: float) -> Solution:
    sigma = np.sqrt(np.diag(solution.covariance))
    notes = [(sky, note) for sky in solution.problem.maps for note in sky.notes]
    warnings = [f"{sky.name}: {note}" for sky, note in notes if note not in sky.routine]
    warnings += fit_warnings(solution.problem, solution.best, solution.expected, sigma)
    if not (accurate := grid_miss < GRID_TOLERANCE):
        warnings.append(
            f"The model changes by {grid_miss:.2g} sigma on finer grids, so it is not accurate at "
            "the best fit: put nodes where the counts bend sharply, and narrow any absurd bounds."
        )
    return replace(solution, accurate=accurate, warnings=tuple(warnings))


def grid_error(problem: Problem, finer: Model, theta: np.ndarray) -> float:
    """The most, in sigma, that a parameter could move if the `finer` model were used instead."""
    posterior = problem.posterior
    values = posterior.layout.unpack(theta)
    own, fine = (np.asarray(expected_pixels(model, values)) for model in (posterior.model, finer))
    if isinstance(problem, JointProblem):  # most changes in its many bins move no parameter
        [local] = linearise_all([posterior], [theta])
        pull = (np.asarray(posterior.weight) * (own - fine) / own) @ local.jacobian
        return float(np.sqrt(pull @ covariance(posterior, local.fisher) @ pull))
    return float(np.sqrt(np.asarray(posterior.weight) @ ((own - fine) ** 2 / (fine + 0.1))))
