"""Telling the files that this package wrote from users' own of the same name.

A file holds its own checksum, so one that a user has edited counts as theirs too.
"""

import hashlib
import re
import warnings
from itertools import count
from pathlib import Path

BLANK = "pofd_jax-checksum-" + "0" * 16
"""To be written in a file, where `signed` then fills it in."""

_FILLED = re.compile(rb"pofd_jax-checksum-[0-9a-f]{16}")
_LARGEST = 50_000_000  # bytes: no larger file is one of ours


def signed(data: bytes) -> bytes:
    """With the checksum in place of `BLANK`, and so of the same length."""
    filled = BLANK[:-16] + hashlib.sha256(data).hexdigest()[:16]
    return data.replace(BLANK.encode(), filled.encode(), 1)


def is_ours(path: Path) -> bool:
    """Whether this is a signed file, as it was written."""
    try:
        data = path.read_bytes() if path.is_file() and path.stat().st_size < _LARGEST else b""
    except OSError:
        return False
    blank, found = _FILLED.subn(BLANK.encode(), data, count=1)
    return bool(found) and signed(blank) == data


def free_place(path: Path, overwrite: bool) -> Path:
    """Where to write ours: without `overwrite`, beside any user's own file, with a warning."""
    if overwrite or not path.is_file() or is_ours(path):
        return path
    beside = path.with_stem(f"{path.stem}.new")
    warnings.warn(
        f"{path} was not written by pofd_jax, or was edited since: this result's is {beside.name}.",
        stacklevel=2,
    )
    return beside


def set_aside(path: Path) -> None:
    """Rename a user's own file, with a warning, so that ours can take its place."""
    if not path.is_file() or is_ours(path):
        return
    names = (path.with_stem(f"{path.stem}.kept{f'-{n}' * (n > 1)}") for n in count(1))
    kept = next(each for each in names if not (each.exists() or each.is_symlink()))
    path.rename(kept)
    warnings.warn(
        f"{path} was not written by pofd_jax, or was edited since: it is kept as {kept.name}.",
        stacklevel=2,
    )
