"""What every kind of result has in common: plain data, and the files that hold it."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

from astropy.table import Table

from pofd_jax.results.folder import atomic_files, refuse_existing
from pofd_jax.results.summary import FORMAT_VERSION, Summary, plain, to_json, versions

if TYPE_CHECKING:
    from xarray import DataTree

COUNTS, POSTERIOR, SUMMARY, REPORT = "counts.ecsv", "posterior.nc", "summary.json", "report.html"
RESULT_FILES = (COUNTS, POSTERIOR, SUMMARY, REPORT)
"""The files that saving a result writes or, if the result has no such part, removes."""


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

    @classmethod
    def heading(
        cls, settings: Mapping[str, Any], converged: bool, warnings: list[str], divergences: int = 0
    ) -> Summary:
        """The keys that every summary starts with."""
        return {
            "format_version": FORMAT_VERSION,
            "kind": cls.kind,
            "converged": converged,
            "divergences": divergences,
            "warnings": warnings,
            "seed": settings.get("seed"),
            "device": settings.get("device"),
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

    def save(
        self,
        directory: str | PathLike,
        *,
        overwrite: bool = False,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the result's files, all or none. `config` is the resolved configuration."""
        if not overwrite:
            refuse_existing(directory, RESULT_FILES)
        summary = self.summary if config is None else self.summary | {"configuration": config}
        summary = plain(summary)
        with atomic_files(directory, replaces=RESULT_FILES) as scratch:
            self.counts.write(scratch / COUNTS)
            if self.posterior is not None:
                self.posterior.to_netcdf(scratch / POSTERIOR, engine="h5netcdf")
            (scratch / SUMMARY).write_text(to_json(summary) + "\n", encoding="utf-8")
