"""Writing results so that a failure never damages what was there before."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike, fsync
from pathlib import Path

from pofd_jax.errors import InputError

_ROOM = 50_000_000  # bytes: several times the usual results of a fit


def refuse_existing(directory: str | PathLike, names: Iterable[str]) -> None:
    existing = [name for name in names if (Path(directory) / name).exists()]
    if existing:
        raise InputError(
            f"{directory} already holds {', '.join(existing)}: choose another place, or replace "
            "what is there with --overwrite (overwrite=True in Python)."
        )


def check_writable(directory: str | PathLike, names: Iterable[str], overwrite: bool) -> None:
    """Find out before the long work that `names` can be written in `directory`. Leaves no trace."""
    names = list(names)
    if not overwrite:
        refuse_existing(directory, names)
    folder = Path(directory).absolute()
    with _reported(directory):
        _refuse_folders(folder / name for name in names)
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"probe")
        free = shutil.disk_usage(nearest).free
    if free < _ROOM:
        raise InputError(
            f"the disk of {directory} has only {free / 1e6:.0f} MB free: make room for at least "
            f"{_ROOM / 1e6:.0f} MB, or choose another place."
        )


@contextmanager
def atomic_files(directory: str | PathLike, *, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `directory` only once all are safely on disk.

    Files named in `replaces` that were not written are removed, so that none outlives its run.
    """
    folder = Path(directory)
    with _reported(directory):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            written = sorted(Path(scratch).iterdir())
            _refuse_folders(folder / path.name for path in written)
            for path in written:
                with path.open("rb+") as file:
                    fsync(file.fileno())
            for path in written:
                path.replace(folder / path.name)
        for name in set(replaces) - {path.name for path in written}:
            (folder / name).unlink(missing_ok=True)


@contextmanager
def atomic_file(path: str | PathLike) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is safely on disk."""
    with atomic_files(Path(path).parent) as scratch:
        yield scratch / Path(path).name


def _refuse_folders(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is to be written: move it away.")


@contextmanager
def _reported(directory: str | PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write in {directory} ({error.strerror or error}): make room or choose another "
            "place. Earlier results there are untouched."
        ) from error
