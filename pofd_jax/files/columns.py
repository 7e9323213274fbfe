"""Plain columns of numbers, split by commas, semicolons, tabs, bars or spaces."""

import csv
import re
import unicodedata
from os import PathLike

import astropy.units as u
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.cells import close_up, decimal_marks, is_number, read_cells
from pofd_jax.files.table_units import table_unit

_COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|[A-Z]+[!?]).*")  # but not a spreadsheet's #NUM!
_WORD = re.compile(r'"[^"]*"|(?:\[[^]]*\]|\((?:[^()]|\([^()]*\))*\)|\S)+')
_SPACED = re.compile(r"[-+\d.eE]+( +[-+\d.eE]+)+")
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+(?:[.·˙⋅][⁰¹²³⁴-⁹]+)?")
_BRACKETED = re.compile(r"(.+?)\s*(\[(?:[^][]|\[[^][]*\])*\]|\((?:[^()]|\([^()]*\))*\))")
_ARGUMENT = re.compile(
    r"[>≥= ]*(?:S(?:_?\w{1,3})?|k(?:_\w+)?|l(?:\+1)?|2 ?(?:pi|π))|dN/dS|5/2|2\.5"
)  # not units
_PHRASE = re.compile(r"(?i)(?:S\^[\d./]+|log(?:10)?)\0(?=d?N|S)|dS\0(?=S\^)|flux\0(?=density)")


def read_columns(path: str | PathLike, lines: list[str]) -> Table:
    """The table in a file's lines. Errors and limits inside cells become columns of their own.

    The line above the numbers names the columns, as in "flux (mJy)" or "flux [mJy]", and may be a
    comment, or have a line of units under it. Without one they are called col1, col2 and so on.
    """
    lines = ["" if line.startswith("```") else _plain(line) for line in lines]
    bare = [_COMMENT.sub("", line) for line in lines]
    start, delimiter = _first_row(path, bare)
    rows = {
        number: cells
        for number, line in enumerate(bare[start:], start + 1)
        if any(cells := split_cells(line, delimiter))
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
    headings = read_headings(path, lines[:start], delimiter, used)
    columns = [{number: cells[index] for number, cells in rows.items()} for index in used]
    table, marks = Table(), decimal_marks(cell for cells in rows.values() for cell in cells)
    for (name, unit), cells_by_line in zip(headings, columns, strict=True):
        if name in table.colnames:
            raise InputError(f"{path} has two columns called {name!r}: rename or remove one.")
        for prefix, values in read_cells(path, cells_by_line, marks).items():
            table[prefix + name] = Column(values, unit=None if prefix else _unit(unit))
    return table


def with_bracketed_units(table: Table) -> Table:
    """A copy in which a column such as "flux (mJy)", if it has no unit, is "flux" in mJy."""
    table = Table(table)
    for heading in table.colnames:
        name, unit = name_and_unit(_plain(heading))
        bare = unit and heading.endswith((")", "]")) and table[heading].unit is None
        if bare and name not in table.colnames:
            table[heading].unit = _unit(unit)
            table.rename_column(heading, name)
    return table


def _unit(text: str | None) -> u.UnitBase | None:
    if not text:
        return None
    unit = table_unit(text)
    return u.Unit(text, parse_strict="silent") if unit is None else unit


def _plain(line: str) -> str:
    """Superscripts, wide digits, typographic minus signs and odd spaces become ASCII."""
    line = _RAISED.sub(lambda raised: "^" + re.sub("[·˙⋅]", ".", raised[0]), line)
    line = re.sub(r"(?<=\d)[\u2009\u202f’](?=\d{3}(?!\d))", "'", line)
    line = unicodedata.normalize("NFKC", line.replace("″", "arcsec").replace("′", "arcmin"))
    return close_up(re.sub("[\u200b-\u200f]", "", re.sub("[−–]", "-", line)).strip(" "))


def _first_row(path: str | PathLike, lines: list[str]) -> tuple[int, str]:
    """The index of the line on which the numbers start, and what separates them."""
    start, delimiter = _first_numbers(path, lines)
    width = len(split_cells(lines[start], delimiter))
    for index in reversed(range(start)):  # a row with a gap or a slip in it is not a title
        cells = split_cells(lines[index], delimiter)
        numeric = [is_number(cell) for cell in cells]
        if any(numeric) and (delimiter != " " or numeric[0] or len(cells) == width):
            start = index
        elif cells:
            break
    return start, delimiter


def _first_numbers(path: str | PathLike, lines: list[str]) -> tuple[int, str]:
    """The first line that holds two numbers, and is not a sentence."""
    for index, line in enumerate(lines):
        for delimiter in ";" if ";" in line else "\t|, ":
            cells = split_cells(line, delimiter)
            if sum(map(is_number, cells)) < 2:
                continue
            spaced = any(map(_SPACED.fullmatch, cells))
            if spaced and delimiter != ",":  # unless every such space parts the thousands
                below = (cell for row in lines[index:] for cell in split_cells(row, delimiter))
                spaced = not all(map(is_number, filter(_SPACED.fullmatch, below)))
            if not spaced and (delimiter != " " or sum(map(str.isalpha, cells)) < 2):
                return index, delimiter
    raise InputError(f"{path} has no rows of numbers: give two or more columns, a row to a line.")


def split_cells(line: str, delimiter: str) -> list[str]:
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


def read_headings(
    path: str | PathLike, above: list[str], delimiter: str, used: list[int]
) -> list[tuple[str, str | None]]:
    """Each column's name and unit, from the lines above the numbers."""
    above = [line for line in above if re.search(r"[^\W\d]", line) and line[:4] != "sep="]
    heads = [_heading_cells(line.lstrip("#% "), delimiter, used) for line in above[-2:]]
    if len(heads) == 2 and heads[0] and heads[1] and any(map(_is_unit, heads[1])):
        units = [re.sub(r"^[\[(]([^][()]*|.*\(.*\))[\])]$", r"\1", cell) for cell in heads[1]]
        return [
            (name, unit) if unit else name_and_unit(name)
            for name, unit in zip(_named(heads[0]), units, strict=True)
        ]
    if heads and heads[-1]:
        return [*map(name_and_unit, _named(heads[-1]))]
    if above:
        raise InputError(
            f"{path}: cannot match the heading {above[-1]!r} to the {len(used)} columns under "
            'it: name each on the line above the numbers, like "flux (mJy)".'
        )
    return [(name, None) for name in _named([""] * len(used))]


def _heading_cells(line: str, delimiter: str, used: list[int]) -> list[str] | None:
    """A cell for each column that is used, or None if the line does not have them."""
    cells = split_cells(line, delimiter)
    readings = [cells]
    if delimiter == " ":  # a unit in brackets belongs to the name before it, and so on
        with_units = re.sub(r"\0(?=[\[(])", " ", "\0".join(cells))
        phrases = _PHRASE.sub(lambda match: match[0].replace("\0", " "), with_units)
        readings = [with_units.split("\0"), cells, phrases.split("\0"), re.split(r"\s\s+", line)]
    elif any(map(_is_unit, cells)):  # the last columns may have no unit
        readings.append(cells + [""] * (used[-1] + 1 - len(cells)))
    fitting = next((each for each in readings if len(each) == used[-1] + 1), None)
    return fitting and [fitting[index] for index in used]


def _is_unit(cell: str) -> bool:
    unit = table_unit(cell)
    return unit is not None and bool(
        set(getattr(unit, "physical_unit", unit).bases) - {u.dex, u.percent}
    )


def _named(cells: list[str]) -> list[str]:
    return [cell or f"col{index + 1}" for index, cell in enumerate(cells)]


def name_and_unit(heading: str) -> tuple[str, str | None]:
    """From "S (mJy)", "S [mJy]", "S/mJy", "S_mJy" or "log10(S/mJy)"."""
    if inner := re.fullmatch(
        r"(?i)(log_?(?:10)?) ?[\[(]((?:[^][()]|\([^()]*\)|\[[^][]*\])*)[\])]", heading
    ):
        name, unit = name_and_unit(inner[2])
        if unit is not None and not _is_unit(inner[2]):
            return f"{inner[1]}({name})", unit
        return (inner[1], inner[2]) if _is_unit(inner[2]) else (heading, None)
    match = _BRACKETED.fullmatch(heading)
    if match and not _ARGUMENT.fullmatch(match[2][1:-1]):
        return match[1], match[2][1:-1]
    for joint in re.finditer(r"\s*/\s*|_|,? in |, ", heading):
        if joint.start() and _is_unit(heading[joint.end() :]):
            return heading[: joint.start()], heading[joint.end() :]
    return heading, None
