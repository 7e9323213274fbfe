"""What every kind of result has in common: plain data, and the files that hold it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.folder import atomic_files, refuse_existing
from pofd_jax.results.bands import band_counts_table, colours_table, colours_text
from pofd_jax.results.posterior_file import for_arviz
from pofd_jax.results.summary import FORMAT_VERSION, Summary, plain, to_json, versions
from pofd_jax.results.text import TextTable, counts_table

if TYPE_CHECKING:
    import rich.table
    from xarray import DataTree

COUNTS, POSTERIOR, SUMMARY, REPORT = "counts.ecsv", "posterior.nc", "summary.json", "report.html"
SWEEP, COLOURS, BAND_COUNTS = "sweep.ecsv", "colours.ecsv", "band_counts.ecsv"
RESULT_FILES = (COUNTS, POSTERIOR, SUMMARY, REPORT, SWEEP, COLOURS, BAND_COUNTS)
"""The files that saving a result writes or, if the result has no such part, removes."""

KINDS: dict[str, type["Result"]] = {}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Plain data, which `load_result` gives back whole. A new kind of result sets `kind`.

    Attributes:
        counts: The table of counts.ecsv.
        summary: The contents of summary.json.
        posterior: The draws of posterior.nc, or None if there was no sampling.
    """

    counts: Table
    summary: Summary
    posterior: "DataTree | None" = None

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        KINDS.setdefault(cls.kind, cls)

    def __post_init__(self) -> None:
        if self.posterior is not None:
            object.__setattr__(self, "posterior", for_arviz(self.posterior, self.summary))

    @classmethod
    def _heading(
        cls,
        settings: Mapping[str, Any],
        converged: bool,
        warnings: Sequence[str],
        divergences: int = 0,
    ) -> Summary:
        """The keys that every summary starts with."""
        return {
            "format_version": FORMAT_VERSION,
            "kind": cls.kind,
            "converged": converged,
            "divergences": divergences,
            "warnings": warnings,
            "seed": settings.get("seed"),
            "device": settings.get("device") or jax.devices()[0].device_kind,
            "settings": settings,
            "configuration": None,
            "versions": versions(),
        }

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def divergences(self) -> int:
        return self.summary["divergences"]

    @property
    def colours(self) -> Table | None:
        """The table of colours.ecsv: a row for each node of each colour. None for one band."""
        return colours_table(self.summary["bands"]) if "bands" in self.summary else None

    @property
    def band_counts(self) -> Table | None:
        """The table of band_counts.ecsv: the counts implied in each further band, or None."""
        return band_counts_table(self.summary["bands"]) if "bands" in self.summary else None

    def with_summary(self, *, warnings: Sequence[str] = (), **entries: Any) -> Self:
        """A copy with these entries in its summary, and these warnings after its own."""
        summary = self.summary | plain(entries) | {"warnings": [*self.warnings, *warnings]}
        if "plots" in summary:  # long, so kept last
            summary["plots"] = summary.pop("plots")
        return replace(self, summary=summary)

    def table(self, *, truth: Any = None) -> "rich.table.Table":
        """The counts, for `rich.print`. `truth` is a model, or log10 dN/dS at each node."""
        return self._text(truth).for_terminal()

    def save(
        self,
        directory: str | PathLike,
        *,
        overwrite: bool = False,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the result's files. `config` is the resolved configuration, to be kept with it.

        The numbers are written first, all or none, so that no fault in the report can lose them.
        """
        if not overwrite:
            refuse_existing(directory, RESULT_FILES)
        result = self if config is None else self._configured(config)
        with atomic_files(directory, replaces=RESULT_FILES) as scratch:
            for name, table in result._tables().items():
                table.write(scratch / name)
            if result.posterior is not None:
                result.posterior.to_netcdf(scratch / POSTERIOR, engine="h5netcdf")
            (scratch / SUMMARY).write_text(to_json(result.summary) + "\n", encoding="utf-8")
        try:
            from pofd_jax.report.page import render_page  # the report is built on results

            page = render_page(result)
            with atomic_files(directory) as scratch:
                (scratch / REPORT).write_text(page, encoding="utf-8")
        except Exception as error:
            cause = error.__cause__ if isinstance(error, InputError) and error.__cause__ else error
            warnings.warn(
                f"the numbers are saved in {directory}, but {REPORT} is not ({cause!r}). To draw "
                "it again: pofd_jax.load_result(directory).save(directory, overwrite=True).",
                stacklevel=2,
            )

    def _configured(self, config: Mapping[str, Any]) -> Self:
        return self.with_summary(configuration=config)

    def _tables(self) -> dict[str, Table]:
        """By file. Any but the counts must follow from the summary, since only that is loaded."""
        tables = {COUNTS: self.counts, COLOURS: self.colours, BAND_COUNTS: self.band_counts}
        return {name: table for name, table in tables.items() if table is not None}

    def _text(self, truth: Any = None) -> TextTable:
        """The main table, as the terminal, a notebook and the report show it."""
        return counts_table(self.counts, truth)

    def _texts(self) -> list[TextTable]:
        """The main table, and that of any colours."""
        return [self._text(), *([colours_text(self.summary)] if "bands" in self.summary else [])]

    def __rich__(self) -> "rich.table.Table":
        return self.table()

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        lines = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([f"{type(self).__name__}: {state}", *map(str, self._texts()), *lines])

    def _repr_html_(self) -> str:
        from pofd_jax.report.page import render_brief

        return render_brief(self)
