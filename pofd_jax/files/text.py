"""Text files and tables of numbers, as editors and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.fits_units import parse_unit

_MAX_BYTES = 20_000_000
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FITS = b"SIMPLE  ="
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
# Brackets straight after N, P or log hold an argument, as in N(>S) and P(k), and not a unit.
_NAME_AND_UNIT = re.compile(
    r"((?:[NP]|log(?:10)?)\(.*?\)|(?![NP]\(|log(?:10)?\().+?)\s*[\[(](.*)[\])]"
)
_COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|[A-Z]+[!?]).*")  # but not a spreadsheet's #NUM!
_WORD = re.compile(r'"[^"]*"|(?:\[[^]]*\]|\((?:[^()]|\([^()]*\))*\)|\S)+')


def read_text(path: str | PathLike) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, with plain newlines and no byte-order mark."""
    return _decode(_read_bytes(path), path)


def read_table(path: str | PathLike) -> Table:
    """An ECSV or FITS table, or columns split by commas, semicolons, tabs, bars or spaces.

    In plain columns, the line above the numbers names them, as in "flux (mJy)" or "flux [mJy]",
    and may be a comment. Without one they are called col1, col2 and so on.
    """
    data = _read_bytes(path)
    if data.startswith(_FITS):
        return _read_with_astropy(path, Path(path), "fits")
    lines = _decode(data, path).split("\n")
    filled = [line for line in lines if line.strip()]
    if filled and "%ECSV" in filled[0]:
        return _read_with_astropy(path, filled, "ascii.ecsv")
    return _read_columns(path, [_plain(line) for line in lines])


def find_column(table: Table, names: Sequence[str]) -> Column | None:
    """The first column called by one of these lower-case names, whatever its case and spacing."""
    by_name = {re.sub(r"[\W_]", "", name.lower()): name for name in table.colnames}
    keys = (re.sub(r"[\W_]", "", name) for name in names)
    return next((table[by_name[key]] for key in keys if key in by_name), None)


def log10_values(column: Column, unit: str, like: Column) -> np.ndarray:
    """Logarithms of values in `unit`. The unit of `like` is that inside the logarithm."""
    stated = getattr(like.unit, "physical_unit", like.unit)
    one = Column([1.0], like.name, unit=None if str(stated) in ("None", "dex", "") else stated)
    return column_values(Column(column.data, column.name), "") + np.log10(column_values(one, unit))


def column_values(column: Column, unit: str) -> np.ndarray:
    """A column as finite numbers in `unit`, which it is taken to have if it states none."""
    if column.ndim != 1 or column.dtype.kind not in "fiu":
        raise InputError(f"the column {column.name!r} must hold one number in each row.")
    values: np.ndarray = np.ma.filled(np.ma.asarray(column.data, float), np.nan)
    if np.any(bad := ~np.isfinite(values)):
        raise InputError(
            f"the column {column.name!r} has no number in row {bad.argmax() + 1}: fill it in, or "
            "remove the row."
        )
    if column.unit is None:
        return values
    spelt = re.sub(r"(?i)\bcycles?\s*(?=/|per\b)", "1 ", str(column.unit))
    stated = parse_unit(spelt) if isinstance(column.unit, u.UnrecognizedUnit) else column.unit
    if stated is None or not stated.is_equivalent(unit):
        raise InputError(
            f"the column {column.name!r} is in {str(column.unit)!r}, which does not convert to "
            f"{unit or 'a pure number'}: convert it, or correct its heading."
        )
    return values * stated.to(unit)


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


def _plain(line: str) -> str:
    """Superscripts, wide digits, typographic minus signs and odd spaces become ASCII."""
    line = unicodedata.normalize("NFKC", line.replace("″", "arcsec").replace("′", "arcmin"))
    return re.sub("[\u200b-\u200f]", "", re.sub("[−–]", "-", line)).strip(" ")


def _read_columns(path: str | PathLike, lines: list[str]) -> Table:
    lines = ["" if line.startswith("```") else line for line in lines]
    bare = [_COMMENT.sub("", line) for line in lines]
    start, delimiter = _first_row(path, bare)
    rows = {
        number: cells
        for number, line in enumerate(bare[start:], start + 1)
        if any(cells := _split(line, delimiter))
    }
    width = max(len(cells) for cells in rows.values())
    for number, cells in rows.items():
        if len(cells) < width and delimiter == " ":
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where another line has {width}: "
                "give every row the same columns, and start a remark with #."
            )
        cells += [""] * (width - len(cells))
    used = [index for index in range(width) if any(cells[index] for cells in rows.values())]
    headings = _headings(path, lines[:start], delimiter, used)
    columns = [{number: cells[index] for number, cells in rows.items()} for index in used]
    table = Table()
    for (name, unit), cells_by_line in zip(headings, columns, strict=True):
        if name in table.colnames:
            raise InputError(f"{path} has two columns called {name!r}: rename or remove one.")
        stated = u.Unit(unit, parse_strict="silent") if unit else None
        table[name] = Column(_values(path, cells_by_line), unit=stated)
    return table


def _first_row(path: str | PathLike, lines: list[str]) -> tuple[int, str]:
    """The index of the line on which the numbers start, and what separates them."""
    start, delimiter = _first_numbers(path, lines)
    width = len(_split(lines[start], delimiter))
    for index in reversed(range(start)):  # a row with a gap or a slip in it is not a title
        cells = _split(lines[index], delimiter)
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if any(numeric) and (delimiter != " " or numeric[0] or len(cells) == width):
            start = index
        elif cells:
            break
    return start, delimiter


def _first_numbers(path: str | PathLike, lines: list[str]) -> tuple[int, str]:
    """The first line that holds two numbers, and is not a sentence."""
    for index, line in enumerate(lines):
        for delimiter in ";" if ";" in line else "\t|, ":
            cells = _split(line, delimiter)
            if sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < 2:
                continue
            spaced = [cell for cell in cells if re.fullmatch(r"[-+\d.eE]+( +[-+\d.eE]+)+", cell)]
            if not spaced and (delimiter != " " or sum(map(str.isalpha, cells)) < 2):
                return index, delimiter
    raise InputError(f"{path} has no rows of numbers: give two or more columns, a row to a line.")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        words = _WORD.findall(line)
    else:
        try:
            words = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            words = []
    cells = [word.strip().strip("\"'“”").strip() for word in words]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _headings(
    path: str | PathLike, above: list[str], delimiter: str, used: list[int]
) -> list[tuple[str, str | None]]:
    """Each column's name and unit, from the lines above the numbers."""
    above = [line for line in above if re.search(r"[^\W\d]", line) and line[:4] != "sep="]
    heads = []
    for line in above[-2:]:
        cells = _split(line.lstrip("#% "), delimiter)
        if delimiter == " ":  # a unit in brackets belongs to the name before it
            cells = re.sub(r"\0(?=[\[(])", " ", "\0".join(cells)).split("\0")
            cells = cells if len(cells) == len(used) else _split(line.lstrip("#% "), delimiter)
        heads.append([cells[index] for index in used] if len(cells) == used[-1] + 1 else None)
    if not heads or heads[-1] is None:
        if above:
            raise InputError(
                f"{path}: cannot match the heading {above[-1]!r} to the {len(used)} columns under "
                'it: name each on the line above the numbers, like "flux (mJy)".'
            )
        return [(f"col{index + 1}", None) for index in range(len(used))]
    units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell) for cell in heads[-1]]
    if len(heads) == 2 and heads[0] and all(map(parse_unit, units)):
        return list(zip(heads[0], units, strict=True))
    return [_name_and_unit(cell or f"col{index + 1}") for index, cell in enumerate(heads[-1])]


def _name_and_unit(heading: str) -> tuple[str, str | None]:
    match = _NAME_AND_UNIT.fullmatch(heading)
    return (match[1], match[2]) if match else (heading, None)


def _values(path: str | PathLike, cells: dict[int, str]) -> np.ndarray:
    """One column: numbers, with NaN for empty cells, or else text if it holds no number."""
    if not any(_NUMBER.fullmatch(cell) for cell in cells.values()):
        return np.array(list(cells.values()))
    commas = [number for number, cell in cells.items() if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cells[number]) for number in commas)
    values = []
    for number, cell in cells.items():
        if cell.lower() in ("", "nan"):
            values.append(np.nan)
            continue
        unclear = commas and ("." in cell or (grouped and "," in cell))
        if unclear or not _NUMBER.fullmatch(cell):
            line = commas[0] if unclear else number
            raise InputError(
                f"{path}, line {line}: cannot read {cells[line]!r} as a number: write it like "
                "1234.5 or 1.2e3, with nothing between the thousands."
            )
        values.append(float(re.sub("[dD]", "e", cell.replace(",", "."))))
    return np.array(values)
