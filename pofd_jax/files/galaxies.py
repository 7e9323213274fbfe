"""A catalogue of galaxies, read a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.galaxy_columns import columns_called, unit_of
from pofd_jax.files.long_columns import stream_columns

_ROWS = 2_000_000
_TEXT = (".csv", ".tsv", ".txt", ".dat")
_FITS = (".fits", ".fit", ".fts")


@dataclass(frozen=True, eq=False)
class Galaxies:
    """Iterates over blocks of (ra, dec, flux), in degrees and Jy: the units of bare columns.

    FITS files and plain columns are streamed. Any other table that astropy reads is read whole.
    A column may state its unit in its name, as in "flux (mJy)" or "S250_mJy".

    Attributes:
        source: A file, or a table.
        flux_unit: That of the fluxes, if their column states none and they are not in Jy.
    """

    source: Any
    flux_column: str = "flux"
    flux_unit: str | None = None

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, str | PathLike) else "the catalogue"

    def check(self) -> None:
        """Refuses a file that is missing, and a FITS file or a table that lacks a column."""
        if not isinstance(self.source, str | PathLike | Table):
            raise InputError(
                "a catalogue must be a file or an astropy Table, with the columns ra, dec and "
                f"flux, not a {type(self.source).__name__}."
            )
        if not isinstance(self.source, Table) and not Path(self.source).expanduser().is_file():
            raise InputError(f"there is no catalogue at {self.name}: check the path.")
        if isinstance(self.source, Table) or Path(self.source).suffix.lower() in _FITS:
            self._columns(next(self._tables())[:1], 0)

    def __iter__(self) -> Iterator[tuple[np.ndarray, ...]]:
        return (self._columns(*block) for block in self._blocks())

    def fluxes(self) -> Iterator[np.ndarray]:
        """Those alone, for which it needs no positions."""
        return (self._columns(*block, placed=False)[0] for block in self._blocks())

    def has_positions(self) -> bool:
        """False too for a file that is no catalogue."""
        try:
            table = next(self._tables())
        except InputError:
            return False
        return all(columns_called(table, name) for name in ("ra", "dec"))

    def _blocks(self) -> Iterator[tuple[Table, int]]:
        first = 0
        for table in self._tables():
            for start in range(0, len(table), _ROWS):
                yield table[start : start + _ROWS], first + start
            first += len(table)

    def _tables(self) -> Iterator[Table]:
        if isinstance(self.source, Table):
            yield self.source
            return
        path = Path(self.source).expanduser()
        try:
            if path.suffix.lower() in _TEXT:
                yield from stream_columns(path)
            elif path.suffix.lower() in _FITS:
                with fits.open(path, memmap=True) as file:
                    yield Table.read(file, mask_invalid=False, unit_parse_strict="silent")
            else:
                yield Table.read(path)
        except InputError:
            raise
        except Exception as error:  # astropy's readers raise many kinds
            raise InputError(
                f"{self.name} is not a table that can be read ({str(error).splitlines()[0]}): give "
                "a FITS or CSV table with the columns ra, dec and flux."
            ) from None

    def _columns(self, table: Table, first: int, placed: bool = True) -> tuple[np.ndarray, ...]:
        wanted = (("ra", u.deg, -360, 360), ("dec", u.deg, -90, 90)) if placed else ()
        found = []
        for name, unit, low, high in (*wanted, (self.flux_column, u.Jy, 0, 1e5)):
            values = self._column(table, name, unit)
            if (bad := ~((values >= low) & (values <= high))).any():
                raise InputError(
                    f"{self.name}: {name} is {values[bad][0]:g} {unit} in row "
                    f"{first + bad.argmax() + 1:,}, but must be from {low} to {high:g}: mend or "
                    "remove such rows."
                )
            found.append(values)
        return tuple(found)

    def _column(self, table: Table, name: str, unit: u.UnitBase) -> np.ndarray:
        names = columns_called(table, name)
        if not names:
            hint = "name the first band's with flux_column" if unit == u.Jy else "rename its own"
            others = ", ".join(table.colnames[:30])
            raise InputError(f"{self.name} has no column {name!r}, only {others}: {hint}.")
        if len(names) > 1:
            raise InputError(
                f"{self.name} has {' and '.join(names)}, and {name!r} may be either: keep one, or "
                "give the flux's whole name as flux_column."
            )
        column = table[names[0]]
        values = np.asarray(column)
        if values.ndim != 1 or values.dtype.kind not in "fiu":
            raise InputError(f"{self.name}: {name} must hold one number in each row.")
        own = unit_of(table, names[0], unit, self.flux_unit if unit == u.Jy else None, self.name)
        return own.to(unit, np.where(getattr(column, "mask", False), np.nan, values.astype(float)))
