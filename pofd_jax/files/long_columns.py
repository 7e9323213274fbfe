"""Plain columns that may be too long to read whole, under headings as `read_columns` takes them."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
from astropy.io import ascii
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.cells import is_number
from pofd_jax.files.columns import read_headings, split_cells

_BYTES = 50_000_000
_HEADING_LINES = 1000


def stream_columns(path: Path) -> Iterator[Table]:
    """Blocks of rows. A column's unit stays in its name, as in "flux (mJy)"."""
    with path.open("rb") as raw:
        wide = raw.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if wide else "utf-8-sig") as file:
        above, row = _top(path, file)
        if "%ECSV" in above[0]:
            yield Table.read(path, format="ascii.ecsv")
            return
        delimiter = _delimiter(row, above[-1])
        names = _names(path, above, row, delimiter)
        lines = [row, *file.readlines(_BYTES)]
        while lines:
            if any(line.strip() and not line.lstrip().startswith("#") for line in lines):
                block = _block(path, lines, delimiter, names)
                block.meta["comments"] = above[:-1]
                yield block
            lines = file.readlines(_BYTES)


def _top(path: Path, file: TextIO) -> tuple[list[str], str]:
    """The lines above the first row of numbers, and that row."""
    above: list[str] = []
    while len(above) < _HEADING_LINES and (line := file.readline()):
        text = line.strip(" \n")
        cells = [] if text.startswith("#") else split_cells(text, _delimiter(text, text))
        if any(map(is_number, cells)) and not {"ra", "flux"} & {cell.lower() for cell in cells}:
            if not above:
                raise InputError(
                    f"{path} has no heading: name its columns on the line above the numbers, "
                    'like "ra (deg), dec (deg), flux (mJy)".'
                )
            return above, line
        if text:
            above.append(text)
    raise InputError(f"{path} has no rows of numbers under its heading: check the file.")


def _delimiter(row: str, heading: str) -> str:
    return next((mark for mark in ";\t|," if mark in row and mark in heading), " ")


def _names(path: Path, above: list[str], row: str, delimiter: str) -> list[str]:
    width = len(split_cells(row, delimiter))
    if delimiter != " ":  # the row's last cells may be empty
        width = max(width, len(split_cells(above[-1], delimiter)))
    names = [
        f"{name} ({unit})" if unit else name
        for name, unit in read_headings(path, above, delimiter, list(range(width)))
    ]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]!r}: rename or remove one.")
    return names


def _block(path: Path, lines: list[str], delimiter: str, names: list[str]) -> Table:
    text = "".join([*lines, "\n"])
    text = text.replace("\t", " ") if delimiter == " " else text
    table = ascii.read(text, format="no_header", delimiter=delimiter, guess=False)
    columns = list(table.itercols())
    while len(columns) > len(names) and np.ma.getmaskarray(columns[-1]).all():
        columns.pop()  # after a separator that ends each line
    if len(columns) != len(names):
        raise InputError(
            f"{path} has rows of {len(columns)} values under {len(names)} names: give every row "
            "the columns of the heading."
        )
    return Table(columns, names=names, copy=False)
