"""A result as plain data: all that is stored, and all that its report is drawn from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

from astropy.table import Table

from pofd_jax.records.common import Summary

if TYPE_CHECKING:
    from xarray import DataTree

AnySummary = TypeVar("AnySummary", bound=Summary, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class ResultData(Generic[AnySummary]):
    """The contents of counts.ecsv, summary.json and, after sampling, posterior.nc."""

    counts: Table
    summary: AnySummary
    posterior: "DataTree | None" = None

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def divergences(self) -> int:
        return self.summary["divergences"]
