"""TOML as people type it, and TOML written for people to edit."""

import os
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from pofd_jax.errors import InputError

FILL_IN = "FILL IN"
"""Begins a value that `pofd init` could not find."""

_TOKEN = re.compile(
    r"""(?P<kept>\#.*|"{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|'[^'\n]*')
    |(?P<string>"(?:[^"\\\n]|\\.)*")
    |[“”„«](?P<curly>[^“”"»\n]*)[“”"»]
    |[‘’](?P<single>[^‘’'\n]*)[‘’']
    |(?P<minus>[−–])|(?P<space>[^\S\n\t ]|\u200b)""",
    re.VERBOSE,
)
_WELL_ESCAPED = re.compile(r"""(?:[^\\]|\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}))*""")
_HINTS = {  # by a pattern in the faulty line
    r"^\s*\[\s*maps\s*\]": "begin each map with [[maps]], in double brackets",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"[=,\[]\s*[-+]?(\.\d|\d+\.(?!\d))": "put a digit on both sides of a decimal point",
    r"=\s*[-+]?\d+,\d+\s*$": "write decimals with a point",
    r"[=\[]\s*(?!true|false)([-+\d.]+\s+)?[^\W\d]": 'put text and quantities in quotes: "5 mJy"',
    r"{[^}]*$": "keep all that is between { and } on one line",
}


def parse_toml(text: str, path: str | os.PathLike) -> dict[str, Any]:
    """Read TOML, allowing a word processor's quotes and spaces, and backslashes in paths."""
    text = re.sub(r"(?m)^```.*", "", text)
    try:
        return tomllib.loads(_TOKEN.sub(_mend, text) + "\n")
    except RecursionError:
        raise InputError(f"{path} nests its brackets too deeply to be a configuration.") from None
    except ValueError as error:
        fault, _, place = str(error).partition(" (at ")
        if not (match := re.match(r"line (\d+)", place)):
            raise InputError(
                f"{path} ends too soon ({fault}): close its quote or bracket."
            ) from None
        number = int(match[1])
        line = text.split("\n")[number - 1].strip()
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
        twice = "overwrite" in fault or "twice" in fault or "Duplicate" in fault
        other = "give it only once" if twice else "check its quotes, commas and brackets"
        remedy = next(hints, other) if "maps" in line or not twice else other
        raise InputError(
            f"{path}, line {number}: {line[:200]!r} is not valid TOML ({fault}): {remedy}."
        ) from None


def _mend(token: re.Match[str]) -> str:
    match token.lastgroup:
        case "string" if not _WELL_ESCAPED.fullmatch(token[0]):
            return inline(token[0][1:-1])
        case "curly" | "single":
            return inline(token[token.lastgroup])
        case "minus":
            return "-"
        case "space":
            return " "
    return token[0]


def unfilled(value: Any, key: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple, str]]:
    """The place and the text of every value that is still to be filled in."""
    if isinstance(value, str) and value.startswith(FILL_IN):
        yield key, value.removeprefix(FILL_IN).strip(": ")
    elif isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from unfilled(inner, (*key, part))


def inline(value: Any) -> str:
    """Any value as one line of TOML."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(entries(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline, value)) + "]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")


def entries(table: Mapping[str, Any]) -> list[str]:
    """A "key = value" for each value that is not None."""
    return [
        f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else inline(key)} = {inline(value)}"
        for key, value in table.items()
        if value is not None
    ]


def comment(text: str) -> list[str]:
    """Lines of comment, which nothing in the text can break out of."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(printable, 100, initial_indent="# ", subsequent_indent="# ")


def dump_toml(document: Mapping[str, Any], remark: str) -> str:
    """A configuration under a comment, with each key of each section on one line."""
    lines = comment(remark)
    for name, section in document.items():
        for table in section if isinstance(section, list) else [section]:
            if table and (body := entries(table)):
                lines += ["", f"[[{name}]]" if isinstance(section, list) else f"[{name}]", *body]
    return "\n".join(lines) + "\n"


def path_from(folder: Path | None, file: Path) -> str:
    """How a configuration in `folder` names a file: relatively, if the file is within it."""
    if any("\ud800" <= letter <= "\udfff" for letter in str(file.absolute())):
        raise InputError(f"the path {str(file)!a} is not Unicode, as TOML must be: rename it.")
    whole = Path(os.path.realpath(file.parent)) / file.name
    if folder is not None and whole.is_relative_to(folder.resolve()):
        whole = whole.relative_to(folder.resolve())
    return whole.as_posix()
