"""Reading saved results back."""

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from astropy.table import Table

import pofd_jax.results.fit_result  # each kind is known once it is imported
import pofd_jax.results.sweep_result
import pofd_jax.results.validation_result  # noqa: F401
from pofd_jax.errors import InputError
from pofd_jax.results.result import COUNTS, KINDS, POSTERIOR, SUMMARY, Result
from pofd_jax.results.summary import FORMAT_VERSION

if TYPE_CHECKING:
    from xarray import DataTree

Part = TypeVar("Part")


def load_result(directory: str | PathLike) -> Result:
    """The result that was saved in a folder, by this release or any earlier one."""
    folder = Path(directory)
    if not (folder / SUMMARY).is_file():
        raise InputError(f"there is no {SUMMARY} in {folder}: give the folder of a saved result.")
    summary = _read(folder / SUMMARY, lambda path: json.loads(path.read_bytes()))
    kind = _kind(summary, folder / SUMMARY)
    counts = _read(folder / COUNTS, lambda path: Table.read(path, format="ascii.ecsv"))
    sampled = (folder / POSTERIOR).exists()
    return kind(counts, summary, _read(folder / POSTERIOR, _posterior) if sampled else None)


def _kind(summary: Any, path: Path) -> type[Result]:
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this pofd_jax reads up to "
            f"{FORMAT_VERSION}: upgrade pofd_jax."
        )
    keys = {"kind", "converged", "divergences", "warnings"}
    if type(version) is not int or version < 1 or not keys <= summary.keys():
        raise InputError(f"{path} is not the summary of a pofd_jax result: check the folder.")
    if str(summary["kind"]) not in KINDS:
        raise InputError(
            f"{path} holds a result of the kind {summary['kind']!r}, and this pofd_jax knows only "
            f"{', '.join(KINDS)}: upgrade pofd_jax."
        )
    return KINDS[summary["kind"]]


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
