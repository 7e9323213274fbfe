"""Numbers as people read them, in tables that the terminal and the report both show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.physics.counts import Counts, dnds_at, flux_label
from pofd_jax.results.summary import Summary, numbers, printable

if TYPE_CHECKING:
    import rich.table

BLANK = "–"


@dataclass(frozen=True)
class TextTable:
    """Cells of plain text, which is never read as markup."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""

    def for_terminal(self) -> "rich.table.Table":
        from rich import box, table
        from rich.text import Text

        shown = table.Table(
            title=Text(printable(self.title)),
            caption=Text(printable(self.note), style="dim"),
            box=box.SIMPLE_HEAD,
            title_justify="left",
            caption_justify="left",
        )
        for name in self.header:
            shown.add_column(Text(printable(name)), justify="right", overflow="fold")
        for row in self.rows:
            shown.add_row(*(Text(printable(cell)) for cell in row))
        return shown

    def __str__(self) -> str:
        grid = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in grid]
        return printable("\n".join(filter(None, [self.title, *lines, self.note])))


def number(value: float | None, form: str = ".4g") -> str:
    return format(value, form) if value is not None and np.isfinite(value) else BLANK


def interval(estimate: Summary, scale: float = 1.0) -> str:
    """The median with its 68% interval, or the best fit with its error, to that error's digits."""
    keys = ("median", "lower", "upper") if "median" in estimate else ("best", "sigma")
    centre, *others = scale * numbers([estimate[key] for key in keys])
    errors = [others[1] - centre, centre - others[0]] if len(others) == 2 else others
    if not np.isfinite([centre, *errors]).all() or max(errors) <= 0:
        return number(centre)
    size = int(np.floor(np.log10(max(abs(centre), *errors))))
    power = size if abs(size) > 4 else 0
    least = max(min(errors), max(errors) / 100, abs(centre) / 1e7)
    decimals = max(0, 1 - int(np.floor(np.log10(least))) + power)
    texts = [f"{each / 10.0**power:.{decimals}f}" for each in (centre, *errors)]
    text = ("{} +{} -{}" if len(errors) == 2 else "{} ± {}").format(*texts)
    return f"({text})e{power}" if power else text


def flux_unit(flux: float) -> tuple[float, str]:
    """The factor from Jy to the unit that suits this flux, and that unit."""
    unit = flux_label(flux).split()[1]
    return {"Jy": 1.0, "mJy": 1e3, "µJy": 1e6, "nJy": 1e9}[unit], unit


def counts_table(counts: Table, truth: Any = None) -> TextTable:
    """The columns of counts.ecsv that are there, and optionally the truth."""
    titles = {"best": "Best fit", "sigma": "σ", "median": "Median", "lower": "16%", "upper": "84%"}
    columns = {"Flux": [flux_label(flux) for flux in counts["flux"]]}
    if truth is not None:
        columns["Truth"] = [number(value, ".3f") for value in _truth_at(truth, counts["flux"])]
    for name in filter(counts.colnames.__contains__, titles):
        columns[titles[name]] = [number(value, ".3f") for value in counts[name]]
    for row in np.flatnonzero(counts["sigma"] == 0) if "σ" in columns else ():
        columns["σ"][row] = "fixed"
    note = "" if "Median" in columns else "σ is the Gaussian error: the posterior was not sampled."
    if "upper_limit" in counts.colnames and np.isfinite(counts["upper_limit"]).any():
        limits = counts["upper_limit"]
        columns["99.9% limit"] = [f"< {each:.2f}" if np.isfinite(each) else "" for each in limits]
        note = "A node with a limit has no lower one: its median and interval depend on its bounds."
    rows = list(zip(*columns.values(), strict=True))
    return TextTable(list(columns), rows, "log10 dN/dS, per deg² per Jy", note)


def _truth_at(truth: Any, flux: np.ndarray) -> np.ndarray:
    flux = np.asarray(flux)
    if isinstance(truth, Counts):
        inside = np.clip(flux, truth.nodes[0], truth.nodes[-1])
        with np.errstate(divide="ignore"):
            return np.where(flux == inside, np.log10(dnds_at(truth, inside)), np.nan)
    if np.shape(truth) != flux.shape:
        raise InputError(
            f"truth must be a model of the counts, or log10 dN/dS at each of the {len(flux)} "
            f"nodes, not {truth!r}."
        )
    return np.asarray(truth, float)
