"""A LaTeX tabular or deluxetable, as plain lines with a tab between cells."""

import re
from os import PathLike

from pofd_jax.errors import InputError
from pofd_jax.files.cells import is_number

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\})*\})*\}"
_BODY = re.compile(
    rf"\\begin\{{(?:tabular[x*]?|longtable)\}}(?:\[\w*\])?(?:{_GROUP}){{1,2}}(.*?)"
    r"\\end\{(?:tabular|longtable)|\\startdata(.*?)\\enddata",
    re.DOTALL,
)
_PLAIN = {  # in this order
    rf"\\(?:tablenotemark|footnote|tnote|label|caption){_GROUP}": "",
    rf"\\(?:phantom|cline|noalign|[hv]space)\*?{_GROUP}": "",
    rf"\\cmidrule(?:\[[^]]*\])?(?:\([^)]*\))?{_GROUP}|\\addlinespace(?:\[[^]]*\])?": "",
    r"\\textsuperscript": "^",
    r"\\(?:hline|(?:top|mid|bottom)rule|tableline|end(?:first)?head|ph[nds]|[TB])(?![a-zA-Z])": "",
    r"\\(?:nodata|[lc]?dots)(?![a-zA-Z])": "",
    r"\\(?:(?:math|text)?(?:rm|it|bf)|text|[mh]box|colhead|left|right)(?![a-zA-Z])\s*": "",
    r"(?<=\d)\\,(?=\d{3}(?!\d))": "'",
    rf"\\[dt]?frac({_GROUP})({_GROUP})": r"\1/\2",
    r"\\pm(?![a-zA-Z])": "±",
    r"\\(?:times|cdot)(?![a-zA-Z])": "×",
    r"\\(?:up|text)?mu(?![a-zA-Z])[\s$]*(?:\\,)?": "u",
    r"\\ell(?![a-zA-Z])": "l",
    r"\\(?:leq?|lesssim|lt|langle)(?![a-zA-Z])": "<",
    r"\\(?:geq?|gt|rangle)(?![a-zA-Z])": ">",
    r"\\[,;: ]|~|\\q?quad": " ",
    r"\\!|[${}\\]": "",
    r"\s+": " ",
    r"(?<=[\d)\]]) ?\^(?:[a-z](?:, ?[a-z])*|d?dag(?:ger)?|ast|star|[*†‡]+)(?!\w)": "",  # footnotes
}
_BAND = re.compile(r"[A-Za-z -]*(?:-2 )?[\d.]+ ?(?:[uµμm]m|microns?|[GM]Hz)")


def is_latex(text: str) -> bool:
    return bool(
        re.search(r"(?m)^[^#\n]*(\\begin\{tabular|\\startdata|&.*\\(\\|tabularnewline))", text)
    )


def latex_lines(path: str | PathLike, text: str) -> list[str]:
    """The heading and the rows, each on the line where it starts if no other does."""
    text = re.sub(r"(?<!\\)%.*", "", text).replace(r"\tabularnewline", r"\\")
    bodies = [body.span(body.lastindex or 0) for body in _BODY.finditer(text)]
    if len(bodies) > 1:
        raise InputError(f"{path} holds {len(bodies)} LaTeX tables: keep the one to be read.")
    heads = [head.span(1) for head in re.finditer(rf"\\tablehead\s*({_GROUP})", text)]
    lines: list[str] = []
    for start, end in heads + (bodies or [(0, len(text))]):
        for row in re.finditer(
            r"(?s)\s*(.*?)(?:\\\\(?:\[[^]]*(?:pt|ex|em|mm)\])?|\Z)", text[start:end]
        ):
            cells = [each for cell in re.split(r"(?<!\\)&", row[1]) for each in _cells(cell)]
            if lines and len(cells) > 1 and "&" not in row[1]:
                _check_spanning_row(path, cells[0], lines)
                continue
            column_numbers = all(re.fullmatch(r"\(\d+\)", cell) for cell in cells)
            if len(cells) > 1 and not column_numbers:
                first = start + row.start(1) + row[1].index("&") if "&" in row[1] else start
                lines += [""] * (text.count("\n", 0, first) - len(lines))
                lines.append("\t".join(cells))
    return lines


def _check_spanning_row(path: str | PathLike, label: str, above: list[str]) -> None:
    """One cell across the table may name the band of all its rows, and nothing else."""
    after_numbers = any(is_number(cell) for cell in above[-1].split("\t"))
    if label and (after_numbers or not _BAND.fullmatch(label)):
        raise InputError(
            f"{path} has a \\multicolumn row, {label!r}, that may change what the rows around it "
            "mean: remove it, and keep the rows of one band."
        )


def _cells(cell: str) -> list[str]:
    """The cell's text, once for each column that it spans."""
    span = re.search(rf"\\multicolumn\{{(\d\d?)\}}{_GROUP}", cell)
    cell = cell.replace(span[0], "") if span else cell
    for pattern, plain in _PLAIN.items():
        cell = re.sub(pattern, plain, cell)
    return [cell.strip()] * (int(span[1]) if span else 1)
