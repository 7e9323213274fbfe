"""A result's folder: summary.json, the tables, posterior.nc, the figure and the report."""

import io
import json
import os
import warnings
from collections.abc import Callable, Collection
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.folder import atomic_file, atomic_files
from pofd_jax.records.common import Summary, has_colours
from pofd_jax.records.data import ResultData
from pofd_jax.records.fit import FitData
from pofd_jax.records.studies import SweepSummary
from pofd_jax.records.values import to_json
from pofd_jax.storage.checksums import BLANK, free_place, is_ours, set_aside, signed
from pofd_jax.storage.evolution import TABLES, evolution_tables
from pofd_jax.storage.painter import painted
from pofd_jax.storage.tables import band_counts_table, colours_table, covariance_table, sweep_rows
from pofd_jax.text.latex import counts_tex

if TYPE_CHECKING:
    from xarray import DataTree

FORMAT_VERSION = 1
"""Raised only when a key changes its meaning. New keys need no new version."""

COUNTS, POSTERIOR, SUMMARY, REPORT = "counts.ecsv", "posterior.nc", "summary.json", "report.html"
SWEEP, COLOURS, BAND_COUNTS = "sweep.ecsv", "colours.ecsv", "band_counts.ecsv"
COVARIANCE, FIGURE, LATEX = "covariance.ecsv", "counts.pdf", "counts.tex"
EVOLUTION = {name: f"evolution_{name}.ecsv" for name in TABLES}
RESULT_FILES = (
    COUNTS,
    POSTERIOR,
    SUMMARY,
    REPORT,
    SWEEP,
    COLOURS,
    BAND_COUNTS,
    *EVOLUTION.values(),
)
"""The files that saving any result writes or, if the result has no such part, removes."""
PAPER_FILES = (COVARIANCE, FIGURE, LATEX)
"""A fit's alone. Users have files of these names too, which are never replaced or removed."""

Part = TypeVar("Part")


def draw_ahead(histograms: list[Any]) -> None:
    """Have the painter draw the zones' histograms, which its report will then find drawn."""
    painted(_draw_histograms, histograms)


def _draw_histograms(histograms: list[Any]) -> None:
    from pofd_jax.report.fit_sections import zone_pictures
    from pofd_jax.report.style import report_style

    with report_style():
        zone_pictures(histograms)


def write_result(result: ResultData[Summary], directory: str | PathLike, overwrite: bool) -> None:
    """The numbers are written first, all or none, so that no fault in a figure can lose them."""
    folder = Path(directory)
    fit = result.summary["kind"] == "fit"
    replacing = fit or os.path.exists(folder / SUMMARY)  # noqa: PTH110
    outdated = [name for name in PAPER_FILES if replacing and is_ours(folder / name)]
    plain = cast(FitData, ResultData(result.counts, result.summary, _arrays(result.posterior)))
    makers: dict[str, Callable[[], bytes | None]] = {}
    if fit:
        makers = {COVARIANCE: partial(_covariance, plain), LATEX: partial(_latex, plain)}
        makers[FIGURE] = painted(_figure, plain)
    makers[REPORT] = painted(_report, plain if fit else result)
    with atomic_files(directory, replaces=[*RESULT_FILES, *outdated]) as scratch:
        for name, table in _tables(result).items():
            table.write(scratch / name)
        if result.posterior is not None:
            result.posterior.to_netcdf(scratch / POSTERIOR, engine="h5netcdf")
        (scratch / SUMMARY).write_text(to_json(result.summary) + "\n", encoding="utf-8")
    for name, make in makers.items():
        try:
            if (data := make()) is not None:
                place = folder / name
                place = free_place(place, overwrite) if name in PAPER_FILES else place
                with atomic_file(place) as path:
                    path.write_bytes(data)
                    if name in PAPER_FILES:
                        set_aside(place)
        except Exception as error:
            cause = error.__cause__ if isinstance(error, InputError) and error.__cause__ else error
            warnings.warn(
                f"the numbers are saved in {directory}, but {name} is not ({cause!r}). To make "
                "it again: pofd_jax.load_result(directory).save(directory, overwrite=True).",
                stacklevel=3,
            )


def _arrays(tree: "DataTree | None") -> Any:
    """The draws by group and name, all that is drawn from, so that the painter needs no xarray."""
    if tree is None:
        return None
    groups = tree.children.items()
    return {key: {name: x.values for name, x in own.data_vars.items()} for key, own in groups}


def _covariance(result: FitData) -> bytes | None:
    if (table := covariance_table(result)) is None:
        return None
    table.meta["checksum"], text = BLANK, io.StringIO()
    table.write(text, format="ascii.ecsv")
    return signed(text.getvalue().encode())


def _latex(result: FitData) -> bytes:
    return signed(f"% For \\input; it needs no package. {BLANK}\n{counts_tex(result)}".encode())


def _figure(result: FitData) -> bytes:
    from pofd_jax.report.counts_figures import counts_pdf  # slow to import

    return signed(counts_pdf(result, keywords=BLANK))


def _report(result: ResultData[Summary]) -> bytes:
    from pofd_jax.report.page import render_page  # slow to import

    return render_page(result).encode()


def read_result(directory: str | PathLike, kinds: Collection[str]) -> ResultData[Summary]:
    """What this release or any earlier one wrote, if it is of one of these kinds."""
    folder = Path(directory)
    if not (folder / SUMMARY).is_file():
        raise InputError(f"there is no {SUMMARY} in {folder}: give the folder of a saved result.")
    summary = _read(folder / SUMMARY, lambda path: json.loads(path.read_bytes()))
    _check_heading(summary, kinds, folder / SUMMARY)
    counts = _read(folder / COUNTS, lambda path: Table.read(path, format="ascii.ecsv"))
    sampled = (folder / POSTERIOR).exists()
    return ResultData(counts, summary, _read(folder / POSTERIOR, _posterior) if sampled else None)


def _tables(result: ResultData[Summary]) -> dict[str, Table]:
    summary, tables = result.summary, {COUNTS: result.counts}
    if has_colours(summary):
        tables[COLOURS] = colours_table(summary["bands"])
    if "bands" in summary:
        tables[BAND_COUNTS] = band_counts_table(summary["bands"])
    if "evolution" in summary:
        tables |= {EVOLUTION[k]: each for k, each in evolution_tables(summary["evolution"]).items()}
    if summary["kind"] == "sweep":
        tables[SWEEP] = sweep_rows(
            cast(SweepSummary, summary)["sweep"], result.counts["flux"].tolist()
        )
    return tables


def _check_heading(summary: Any, kinds: Collection[str], path: Path) -> None:
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this pofd_jax reads up to "
            f"{FORMAT_VERSION}: upgrade pofd_jax."
        )
    keys = {"kind", "converged", "divergences", "warnings"}
    if type(version) is not int or version < 1 or not keys <= summary.keys():
        raise InputError(f"{path} is not the summary of a pofd_jax result: check the folder.")
    if str(summary["kind"]) not in kinds:
        raise InputError(
            f"{path} holds a result of the kind {summary['kind']!r}, and this pofd_jax knows only "
            f"{', '.join(kinds)}: upgrade pofd_jax."
        )


def _posterior(path: Path) -> "DataTree":
    """In memory, with the file closed, so that the result can be saved over it."""
    import xarray as xr

    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load()


def _read(path: Path, reader: Callable[[Path], Part]) -> Part:
    try:
        return reader(path)
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = getattr(error, "strerror", None) or str(error).split("\n")[0]
        raise InputError(f"cannot read {path} ({cause}): restore it, or run again.") from None
