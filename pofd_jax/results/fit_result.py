"""The result of a fit."""

from collections.abc import Mapping
from typing import Any, Self

from pofd_jax.errors import InputError
from pofd_jax.inference.draws import Draws
from pofd_jax.inference.solve import Solution
from pofd_jax.quantities import Scalar, to_positive
from pofd_jax.results.comparison import Other, firas_reference, other_counts, with_fraction
from pofd_jax.results.fit_summary import FitSummary
from pofd_jax.results.posterior_file import posterior_tree
from pofd_jax.results.published import preset_wavelength, published_at, recognised_preset
from pofd_jax.results.result import RESULT_FILES, Result
from pofd_jax.results.summary import plain

FIT_FILES = RESULT_FILES


class FitResult(Result):
    """The best fit of the counts and, after sampling, their posterior."""

    kind = "fit"

    @classmethod
    def from_fit(cls, solution: Solution, draws: Draws | None, settings: Mapping[str, Any]) -> Self:
        """`settings` are those of the run: sampler, errors, min_ess, seed, device and the like."""
        parts = FitSummary(solution, draws)
        heading = cls._heading(
            settings,
            solution.converged and (draws is None or draws.converged),
            [*solution.warnings, *(draws.warnings if draws else ())],
            draws.divergences if draws else 0,
        )
        posterior = None if draws is None else posterior_tree(parts.variables(), draws)
        result = cls(parts.counts(), plain(heading | parts.entries()), posterior)
        wavelength = preset_wavelength([recognised_preset(sky) for sky in solution.problem.maps])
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
