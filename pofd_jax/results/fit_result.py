"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pofd_jax.errors import InputError
from pofd_jax.inference.draws import Draws
from pofd_jax.inference.goodness import GoodnessOfFit, goodness_of_fit
from pofd_jax.inference.solve import Solution
from pofd_jax.quantities import Scalar, to_positive
from pofd_jax.records.fit import BestFitEntries, FitSummary, GoodnessEntry
from pofd_jax.records.values import plain
from pofd_jax.results.checks import Check
from pofd_jax.results.clustering import clustering_summary
from pofd_jax.results.comparison import Other, firas_reference, other_counts, with_fraction
from pofd_jax.results.fit_summary import FitParts
from pofd_jax.results.noise import check_spectra
from pofd_jax.results.published import preset_wavelength, published_at, recognised_preset
from pofd_jax.results.result import Result
from pofd_jax.spectra.warnings import not_poisson
from pofd_jax.storage.posterior import posterior_tree

_POOR_FIT = 0.01  # p-value


@dataclass(frozen=True)
class BestFitTests:
    """What is said of a best fit whatever its draws, so it can be found while they are made.

    `warnings` begin with the solution's own.
    """

    entries: BestFitEntries
    warnings: list[str]

    @classmethod
    def of(cls, solution: Solution) -> Self:
        spectra = check_spectra(solution)
        if spectra.mimics_clustering:
            solution = _without_clustering_advice(solution)
        goodness, rejections = _goodness(solution, explained=spectra.mimics_clustering)
        clustering, cautions = clustering_summary(solution)
        test: GoodnessEntry = {
            "statistic": goodness.statistic,
            "degrees_of_freedom": goodness.degrees_of_freedom,
            "p_value": goodness.p_value,
        }
        return cls(
            {"goodness_of_fit": test, "clustering": clustering, "spectrum_checks": spectra.entries},
            [*solution.warnings, *spectra.warnings, *cautions, *rejections],
        )


class FitResult(Result[FitSummary]):
    """The best fit of the counts and, after sampling, their posterior."""

    kind = "fit"

    @classmethod
    def from_fit(
        cls,
        solution: Solution,
        draws: Draws | None,
        settings: Mapping[str, Any],
        tests: BestFitTests | None = None,
    ) -> Self:
        """`settings` are those of the run: sampler, errors, min_ess, seed, device and the like."""
        parts, tests = FitParts(solution, draws), tests or BestFitTests.of(solution)
        heading = cls._heading(
            settings,
            solution.converged and (draws is None or draws.converged),
            [*tests.warnings, *(draws.warnings if draws else ())],
            draws.divergences if draws else 0,
        )
        posterior = None if draws is None else posterior_tree(parts.variables(), draws)
        summary: FitSummary = {**heading, **tests.entries, **parts.entries()}
        result = cls(parts.counts(), plain(summary), posterior)
        first = [field.maps[0] for field in solution.problem.survey.fields]
        wavelength = preset_wavelength([*map(recognised_preset, first)])
        return result.compared_with(*published_at(wavelength), firas=wavelength)

    def compared_with(self, *counts: Other, firas: Scalar | None = None) -> Self:
        """A copy whose report draws these counts beside its own, in place of any others.

        Args:
            counts: Each the name of published counts, such as "glenn2010-250", a table or its
                file, or a model with values.
            firas: The wavelength (a bare number is in µm) at which to give the fraction of the
                FIRAS background that the counts resolve.
        """
        resolved = self.summary["resolved"]
        if firas is not None:
            reference = firas_reference(to_positive(firas, "um", "FIRAS wavelength"))
            resolved = [each for each in resolved if not each["label"].startswith("FIRAS")]
            if all(each["mean"] != reference["mean"] for each in resolved):
                resolved.append(with_fraction(reference, self.summary["background"]))
        return self.with_summary(comparisons=[*map(other_counts, counts)], resolved=resolved)

    def with_checks(self, *checks: Check) -> Self:
        """A copy whose summary and report hold these checks too, and their warnings."""
        for check in checks:
            if not isinstance(check, Check):
                raise InputError(
                    f"with_checks takes what a check such as check_catalogue returns, one to an "
                    f"argument, not a {type(check).__name__}."
                )
        entries = [*self.summary.get("checks", ()), *(check.summary for check in checks)]
        warnings = [warning for check in checks for warning in check.warnings]
        return self.with_summary(checks=entries, warnings=warnings)

    def _configured(self, config: Mapping[str, Any]) -> Self:
        """A table that was checked before the fit may be gone since, which must not lose it."""
        result, report = super()._configured(config), config.get("report") or {}
        try:
            changed = result.compared_with(*report.get("compare", ()), firas=report.get("firas"))
        except InputError as error:
            return result.with_summary(warnings=[f"The report lacks its comparison: {error}"])
        if "compare" in report:
            return changed
        return changed.with_summary(comparisons=result.summary["comparisons"])


def _without_clustering_advice(solution: Solution) -> Solution:
    """Where a fault of the map explains why Poisson sources look clustered."""
    if solution.spectrum is None or solution.problem.model.placement.spectrum is not None:
        return solution
    advice = not_poisson(solution.spectrum)
    kept = tuple(warning for warning in solution.warnings if warning not in advice)
    return replace(solution, warnings=kept, spectrum=None)


def _goodness(solution: Solution, *, explained: bool) -> tuple[GoodnessOfFit, list[str]]:
    """The test and its warning. A test that fails must not lose the fit."""
    try:
        test = goodness_of_fit(solution)
    except (ArithmeticError, MemoryError, ValueError) as error:
        return GoodnessOfFit(0.0, 0, None), [f"Goodness of fit could not be tested: {error!r}."]
    if test.p_value is None or not test.p_value < _POOR_FIT:
        return test, []
    remedy = (
        "The power spectrum shows a likely cause: put that right first."
        if explained
        else "Look at the residuals, check the noise and the beam, and try more nodes, or a "
        "high-pass filter against cirrus and clustering."
    )
    return test, [
        f"The model does not describe the histograms: χ² is {test.statistic:.4g} for "
        f"{test.degrees_of_freedom} degrees of freedom (p = {test.p_value:.2g}), so the counts may "
        f"be further off than their errors say. {remedy}"
    ]
