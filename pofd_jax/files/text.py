"""Text files and tables of numbers, as editors and spreadsheets save them."""

import codecs
import re
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.columns import read_columns
from pofd_jax.files.latex import is_latex, latex_lines
from pofd_jax.files.table_units import refuse_loose_factor, stated_unit

_MAX_BYTES = 20_000_000
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FITS = b"SIMPLE  ="


def read_text(path: str | PathLike) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, with plain newlines and no byte-order mark."""
    return _decode(_read_bytes(path), path)


def read_table(path: str | PathLike) -> Table:
    """An ECSV, FITS, MRT, IPAC or LaTeX table, or plain columns as `read_columns` takes them."""
    data = _read_bytes(path)
    if data.startswith(_FITS):
        return _read_with_astropy(path, Path(path), "fits")
    text = _decode(data, path)
    lines = text.split("\n")
    filled = [line for line in lines if line.strip()]
    if filled and "%ECSV" in filled[0]:
        return _read_with_astropy(path, filled, "ascii.ecsv")
    if re.search(r"(?im)^\s*Byte-by-byte Description", text):
        return _read_with_astropy(path, filled, "ascii.cds")
    if _is_ipac(filled):
        return _read_with_astropy(path, filled, "ascii.ipac")
    return read_columns(path, latex_lines(path, text) if is_latex(text) else lines)


def find_column(table: Table, names: Sequence[str]) -> Column | None:
    """The first column called by one of these lower-case names, whatever its case and spacing."""
    by_name = {re.sub(r"[\W_]", "", name.lower()): name for name in table.colnames}
    keys = (re.sub(r"[\W_]", "", name) for name in names)
    return next((table[by_name[key]] for key in keys if key in by_name), None)


def column_numbers(column: Column, *, gaps: bool = False) -> np.ndarray:
    """A column's bare numbers. With `gaps` a row that has none is NaN, and otherwise refused."""
    if column.ndim != 1 or column.dtype.kind not in "fiu":
        raise InputError(f"the column {column.name!r} must hold one number in each row.")
    values: np.ndarray = np.ma.filled(np.ma.asarray(column.data, float), np.nan)
    if np.any(bad := ~np.isfinite(values)) and not gaps:
        raise InputError(
            f"the column {column.name!r} has no number in row {bad.argmax() + 1}: fill it in, or "
            "remove the row."
        )
    return np.where(bad, np.nan, values)


def column_values(column: Column, unit: str) -> np.ndarray:
    """A column as finite numbers in `unit`, which it is taken to have if it states none."""
    refuse_loose_factor(column)
    values, stated = column_numbers(column), stated_unit(column)
    if stated is None:
        return values
    if not stated.is_equivalent(unit):
        raise InputError(
            f"the column {column.name!r} is in {str(column.unit)!r}, which does not convert to "
            f"{unit or 'a pure number'}: convert it, or correct its heading."
        )
    return stated.to(unit, values)


def _is_ipac(lines: list[str]) -> bool:
    """Its heading is between bars, and its rows, unlike Markdown's, are not."""
    lines = [line for line in lines if not line.startswith(("\\", "#"))]
    return (
        len(lines) > 1
        and lines[0].startswith("|")
        and not any("|" in line for line in lines[4:] or lines[-1:])
    )


def _read_bytes(path: str | PathLike) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} ({cause}): check the path.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(
            f"{path} is over {_MAX_BYTES // 10**6} MB, too large for a configuration or a table: "
            "check the path."
        )
    return data


def _decode(data: bytes, path: str | PathLike) -> str:
    if data.startswith((_FITS, b"\x1f\x8b", b"PK\x03\x04")):
        kind = "a FITS file" if data.startswith(_FITS) else "compressed or a spreadsheet"
        raise InputError(f"{path} is {kind}, not text: check the path, or save it as plain text.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    even, odd = data[::2].count(0), data[1::2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(data) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02X} is not {encoding.upper()}, "
            "and what it means depends on the code page: save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x00\x1a")


def _read_with_astropy(path: str | PathLike, source: Path | list[str], format: str) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Table.read(source, format=format)
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).strip().split("\n")[0].rstrip(".")
        raise InputError(f"cannot read the table in {path} ({cause}): save it again.") from None
