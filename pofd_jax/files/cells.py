"""The numbers in a table's cells: decimal commas, thousands, errors and upper limits."""

import re
from collections.abc import Iterable
from os import PathLike

import numpy as np

from pofd_jax.errors import InputError

_DIGITS = r"(?:[1-9]\d{0,2}(?:[,.' ]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+)"
_SIZE = rf"(?:(?:{_DIGITS}×)?10\^[-+]?\d+|{_DIGITS}(?:[eEdD][-+]?\d+)?)"
_CELL = re.compile(
    rf"(?P<limit><)?(?P<open>\()?(?P<value>[-+]?{_SIZE})"
    rf"(?:±(?P<error>{_SIZE})|\^?\+(?P<plus>{_SIZE})[_/]?-(?P<minus>{_SIZE})"
    rf"|_?-(?P<minus2>{_SIZE})[\^/]?\+(?P<plus2>{_SIZE}))?"
    r"(?(open)\)(?:×10\^|[eE])(?P<exponent>[-+]?\d\d?))(?(limit)(?: ?\(\d ?(?:sigma|σ)\))?)"
)
_PARTS = ("value", "error", "plus", "minus", "plus2", "minus2")
_BLANKS = ("", "nan", "...", "-", "--", "---", "—")
_WITH_DECIMAL = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return bool(_CELL.fullmatch(cell))


def close_up(line: str) -> str:
    """Without the spaces inside "5 ± 1", "2 x 10^3" and "< 4", which would split a cell."""
    line = re.sub(r"(?<=[\d)]) *(?:±|\+/-) *(?=[\d.])", "±", line)
    line = re.sub(r"(?<=[\d)]) *[×x*] *10 ?(?:\^|\*\*)", "×10^", line)
    return re.sub(r"< +(?=[-\d.])", "<", re.sub(r"(?<=\d) +(?=[\^_][-+])", "", line))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those of "." and "," that can be the decimal mark of all these cells."""
    marks = set(_WITH_DECIMAL)
    for digits in (each for cell in cells for each in _digits(cell)):
        marks = {mark for mark in marks if _WITH_DECIMAL[mark].fullmatch(digits)}
    return marks


def read_cells(
    path: str | PathLike, cells: dict[int, str], table_marks: set[str]
) -> dict[str, np.ndarray]:
    """One column, from its cells by line: numbers with NaN for blanks, or text if it has none.

    The keys are the prefixes of a journal's machine-readable tables: "" for the values and, if the
    cells hold them, "e_" and "E_" for the errors below and above, and "l_" for the "<" of a limit.
    `table_marks` are the decimal marks that the whole table allows.
    """
    if not any(map(is_number, cells.values())):
        return {"": np.array(list(cells.values()))}
    mark = _decimal_mark(path, cells, table_marks)
    rows, limits = [], []
    for line, cell in cells.items():
        match = _CELL.fullmatch(cell)
        if match is None and cell.lower() not in _BLANKS:
            raise _unreadable(path, line, cell, "write it like 1234.5 or 1.2e3")
        limits.append("<" if match and match["limit"] else "")
        if match is None:
            rows.append([np.nan] * 3)
            continue
        errors = [match["error"] or match[side] or match[f"{side}2"] for side in ("minus", "plus")]
        if "×" in (errors[0] or "") + (errors[1] or "") and "×" not in match["value"]:
            raise _unreadable(path, line, cell, "put brackets round all that the power multiplies")
        scale = 10.0 ** int(match["exponent"] or 0)
        rows.append([scale * _number(each, mark) for each in (match["value"], *errors)])
    values, below, above = np.transpose(rows)
    _refuse_footnoted_ten(path, cells, values)
    parts = {"": values} | ({"e_": below, "E_": above} if np.isfinite(below).any() else {})
    return parts | ({"l_": np.array(limits)} if any(limits) else {})


def _refuse_footnoted_ten(path: str | PathLike, cells: dict[int, str], values: np.ndarray) -> None:
    """10^2 may be 10 with footnote 2, if only that keeps the column in order."""

    def in_order(numbers: np.ndarray) -> bool:
        return bool(np.all(np.diff(numbers) > 0) or np.all(np.diff(numbers) < 0))

    if in_order(values):
        return
    for row, (line, cell) in enumerate(cells.items()):
        if re.fullmatch(r"10\^[2-9]", cell) and in_order(
            np.r_[values[:row], 10, values[row + 1 :]]
        ):
            remedy = (
                "as a power it puts the rows out of order, so it may be 10 with a footnote. "
                f"Write 10 or 1e{cell[-1]}"
            )
            raise _unreadable(path, line, cell, remedy)


def _digits(cell: str) -> list[str]:
    """Each number in the cell, less its sign and its power of ten."""
    match = _CELL.fullmatch(cell)
    numbers = filter(None, match.group(*_PARTS)) if match else ()
    return [re.split(r"[eEdD]|×?10\^", each.lstrip("+-"))[0] for each in numbers]


def _decimal_mark(path: str | PathLike, cells: dict[int, str], table_marks: set[str]) -> str:
    """1,500 is read as the column or else the table shows. 1.500 is not guessed to be 1500."""
    marks = decimal_marks(cells.values())
    with_mark = {
        mark: [line for line, cell in cells.items() if mark in cell and is_number(cell)]
        for mark in ",."
    }
    if not with_mark[","] and not with_mark["."]:
        return "."
    if len(marks) == 2:
        marks = table_marks if len(table_marks) == 1 or with_mark[","] else {"."}
    grouped = any(
        re.search(r"\.\d{3}[.,]", each) for cell in cells.values() for each in _digits(cell)
    )
    if marks == {"."} or (marks == {","} and (grouped or not with_mark["."])):
        return next(iter(marks))
    line = (with_mark[","] or with_mark["."])[0]
    remedy = "its mark may be a decimal one or part the thousands. Write it like 1234.5 or 1.2e3"
    raise _unreadable(path, line, cells[line], remedy)


def _number(text: str | None, mark: str) -> float:
    if text is None:
        return np.nan
    text = re.sub(r"[,' ]" if mark == "." else r"[.' ]", "", text).replace(",", ".")
    return float(re.sub(r"[dD]|×10\^", "e", re.sub(r"^([-+]?)10\^", r"\g<1>1e", text)))


def _unreadable(path: str | PathLike, line: int, cell: str, remedy: str) -> InputError:
    return InputError(f"{path}, line {line}: cannot read {cell!r} as a number: {remedy}.")
