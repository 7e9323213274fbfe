"""One realisation of a planned survey: simulate it and fit it, with nothing new to compile."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.building import problem_of
from pofd_jax.inference.calibration import uncalibrated
from pofd_jax.inference.clustered import clustering_in
from pofd_jax.inference.goodness import goodness_of_fit
from pofd_jax.inference.optimise import best_fit
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.sampling import sample
from pofd_jax.inference.sampling.settings import Sampler
from pofd_jax.inference.solve import GRID_TOLERANCE, Errors, grid_error, with_errors
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.colours import Colour
from pofd_jax.physics.counts import Counts
from pofd_jax.results.summary import Summary, plain
from pofd_jax.simulation import simulate
from pofd_jax.studies.reported import reported_estimate

_REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class Experiment:
    """Everything that a realisation depends on but its index.

    The fields that are compared identify a checkpoint.
    """

    counts: Counts
    maps: tuple[PlannedMap, ...]
    priors: tuple[Prior, ...]
    sampler: Sampler
    errors: Errors
    min_ess: int
    seed: int
    goodness_of_fit: bool
    colours: tuple[Colour, ...] = ()
    device: str | None = field(default=None, compare=False)

    def seed_of(self, index: int) -> int:
        """The seed that `simulate` and the sampler get for this realisation."""
        return int(np.random.SeedSequence([self.seed, index]).generate_state(1, np.uint64)[0] >> 1)

    def observe(self, index: int) -> list[PreparedMap]:
        seed, clustering = self.seed_of(index), clustering_in(self.priors)
        maps = simulate(
            self.counts, self.maps, seed=seed, clustering=clustering, colours=self.colours
        )
        return prepare_survey([each.map for each in maps], self.colours)

    @cached_property
    def template(self) -> tuple[Problem, float]:
        """The bins that suit the true counts in a simulation's zones, and their grid error."""
        zones = [replace(sky, values=None, labels=None) for sky in self.observe(0)]
        for refine in range(_REFINEMENTS + 1):
            problem = problem_of(self.counts, zones, self.priors, refine=refine)
            error = grid_error(problem, problem.finer_model(), problem.start)
            if error < GRID_TOLERANCE:
                break
        if self.errors == "calibrated":
            problem = replace(problem, posterior=uncalibrated(problem.posterior))
        return problem, error

    def run(self, index: int) -> Summary:
        """A realisation's record, as JSON holds it. A fit that breaks down has a `failure`."""
        record = {"index": index, "seed": self.seed_of(index), "converged": False}
        problem = self.template[0].with_maps(self.observe(index))
        try:
            return plain(record | self._fit(problem, self.seed_of(index)))
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            return record | {"failure": repr(error)}

    def _fit(self, problem: Problem, seed: int) -> Summary:
        best = best_fit(problem.posterior, problem.start)
        if not np.isfinite(best.log_density):
            raise FloatingPointError("the likelihood is not finite")
        paper = with_errors(problem, best, "beam_area")
        solution = paper if self.errors == "beam_area" else with_errors(problem, best, self.errors)
        record: Summary = {"converged": best.converged and solution.converged}
        theta = None
        if self.sampler != "none":
            draws = sample(solution, sampler=self.sampler, min_ess=self.min_ess, seed=seed)
            theta, record["divergences"] = draws.theta, draws.divergences
            record["converged"] = record["converged"] and draws.converged
        values = reported_estimate(problem, solution.best.theta, solution.covariance, theta)
        by_area = reported_estimate(problem, best.theta, paper.covariance)
        values |= {f"beam_area_{key}": value for key, value in by_area.items()}
        if not np.isfinite(list(values.values())).all():
            raise FloatingPointError("the errors are not finite")
        if self.goodness_of_fit:
            record["p_value"] = goodness_of_fit(solution).p_value
        return record | values
