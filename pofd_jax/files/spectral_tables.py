"""Files of spectral templates and of bandpasses."""

import re
import warnings
from os import PathLike

import astropy.units as u
import numpy as np
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.columns import read_columns, with_bracketed_units
from pofd_jax.files.text import column_numbers, find_column, read_table, read_text
from pofd_jax.physics.spectral_columns import find_wavelengths, is_axis_unit, spectral_unit


def read_spectral_table(path: str | PathLike) -> Table:
    """A table with a heading, which may have a line of units such as "(um) (W/Hz)" under it."""
    try:
        lines = read_text(path).split("\n")
    except InputError:  # a FITS table, or a file that `read_table` refuses in the same words
        lines = []
    place = next((index for index, line in enumerate(lines[:200]) if _units(line)), None)
    with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):  # of "erg/s/A"
        if place is None:
            table = with_bracketed_units(read_table(path))
        else:
            table = read_columns(path, [*lines[:place], "", *lines[place + 1 :]])
            _give_units(path, table, _units(lines[place]))
    if all(re.fullmatch(r"col\d+", name) for name in table.colnames):
        raise InputError(
            f"{path} has no heading, so its wavelengths have no unit: name the columns on the line "
            'above the numbers, starting like "wavelength (um)".'
        )
    return table


def read_bandpass(path: str | PathLike) -> tuple[u.Quantity, np.ndarray]:
    """The wavelengths or frequencies, and the response at each."""
    table = read_spectral_table(path)
    along, response = find_wavelengths(table), find_column(table, ["response", "transmission"])
    if along is None or response is None:
        raise InputError(
            f"{path} needs the columns wavelength (or frequency) and response, and has "
            f"{', '.join(table.colnames)}: name them."
        )
    return column_numbers(table[along[0]]) * along[1].unit, column_numbers(response)


def _units(line: str) -> list[str]:
    """Those of a line that holds units alone, one of them an axis's; else none."""
    line = line.lstrip("# ")
    if line.startswith("|") or not re.search(r"[^\W\deE]", line):
        return []
    separated = re.search(r"[,;\t]", line)
    cells = re.split(r"[,;\t]", line) if separated else re.findall(r"\(.*?\)|\[.*?\]|\S+", line)
    units = [re.sub(r"^[(\[](.*)[)\]]$|^-+$", r"\1", cell.strip()) for cell in cells]
    known = (
        cell.strip() != unit or spectral_unit(unit) is not None
        for cell, unit in zip(cells, units, strict=True)
    )
    return units if all(known) and any(map(is_axis_unit, units)) else []


def _give_units(path: str | PathLike, table: Table, units: list[str]) -> None:
    if len(units) != len(table.colnames) or any(each.unit for each in table.itercols()):
        raise InputError(
            f"{path}: cannot match the units {', '.join(units)} to the columns "
            f"{', '.join(table.colnames)}: give each column one, once, and - where it has none."
        )
    for column, unit in zip(table.itercols(), units, strict=True):
        column.unit = spectral_unit(unit) or u.UnrecognizedUnit(unit)
