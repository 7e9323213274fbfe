"""The tables that a configuration names: counts, and a power spectrum."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.text import column_values, find_column, log10_values, read_table
from pofd_jax.limits import MAX_NODES
from pofd_jax.physics.counts import BrokenPowerLaw
from pofd_jax.physics.spectrum import PowerSpectrum

_DNDS = "1/(deg2 Jy)"
_LOGARITHMS = ("log10_dnds", "log_dnds", "best")  # "best" is that of a fit's counts.ecsv
_LEAST_STEP = 0.0101  # in ln S, between nodes
_AIM, _WORST = 0.001, 0.01  # dex between a long table and the nodes that stand for it


def read_counts(path: str | Path) -> BrokenPowerLaw:
    """Power laws joining the rows of a table, all fixed, so that a fit tests them against a map.

    The columns are `flux` and `dnds` or `log10_dnds`. A long table keeps the rows that it needs.
    """
    fluxes, values = _two_columns(path, ("flux", "s"), ("dnds", *_LOGARITHMS))
    flux = column_values(fluxes, "Jy")
    if values.name.lower().startswith(("log", "best")):
        log10_dnds = log10_values(values, _DNDS, like=values)
    else:
        dnds = column_values(values, _DNDS)
        order = np.argsort(flux)
        inside = np.flatnonzero(dnds[order])
        kept = order[inside[0] : inside[-1] + 1] if len(inside) else order  # zeros at the ends
        flux, dnds = flux[kept], dnds[kept]
        if np.any(dnds <= 0):
            raise InputError(
                f"dN/dS is {dnds.min():g} at {flux[dnds.argmin()]:g} Jy in {path}: it must be "
                'above zero. If the column holds logarithms, call it "log10_dnds".'
            )
        log10_dnds = np.log10(dnds)
    order = np.argsort(flux)
    flux, log10_dnds = flux[order], log10_dnds[order]
    if len(flux) < 2 or flux[0] <= 0 or not np.diff(flux).all():
        raise InputError(f"{path} needs two or more rows, with different fluxes above zero.")
    rows = _needed_rows(np.log(flux), log10_dnds, path)
    nodes, fixed = flux[rows].tolist(), range(len(rows))
    return BrokenPowerLaw(nodes, log10_dnds[rows], fixed=fixed)


def tabulated_spectrum(path: str | Path, low_slope: float) -> PowerSpectrum:
    k, power = _two_columns(path, ("k",), ("power", "p", "pk"))
    wavenumbers, powers = column_values(k, "1/arcmin"), column_values(power, "Jy2/sr")
    order = slice(None, None, -1 if np.all(np.diff(wavenumbers) < 0) else 1)
    return PowerSpectrum(wavenumbers[order], powers[order], low_slope=low_slope)


def write_spectrum(spectrum: PowerSpectrum, path: Path) -> None:
    """As `tabulated_spectrum` reads it."""
    columns = {"k": spectrum.k, "power": spectrum.power}
    Table(columns, units={"k": "1/arcmin", "power": "Jy2/sr"}).write(path, format="ascii.ecsv")


def _two_columns(path: str | Path, first: Sequence[str], second: Sequence[str]) -> list[Column]:
    table = read_table(path)
    if table.colnames == ["col1", "col2"]:
        return list(table.itercols())
    found = [find_column(table, names) for names in (first, second)]
    if any(column is None for column in found):
        raise InputError(
            f"{path} has the columns {', '.join(map(repr, table.colnames))}: call the two to be "
            f"used {first[0]!r} and {second[0]!r}, with any unit in brackets after the name."
        )
    return found


def _needed_rows(ln_flux: np.ndarray, height: np.ndarray, path: str | Path) -> list[int]:
    """All the rows if they can be nodes; else the ends, and then the worst-missed row in turn."""
    if len(ln_flux) <= MAX_NODES and np.diff(ln_flux).min() >= _LEAST_STEP:
        return list(range(len(ln_flux)))
    rows = [0, len(ln_flux) - 1]
    while True:
        miss = np.abs(np.interp(ln_flux, ln_flux[rows], height[rows]) - height)
        apart = np.abs(ln_flux[:, None] - ln_flux[rows]).min(axis=1) >= _LEAST_STEP
        if len(rows) == MAX_NODES or (miss * apart).max() < _AIM:
            break
        rows = sorted([*rows, int((miss * apart).argmax())])
    if miss.max() > _WORST:
        raise InputError(
            f"{path} is too ragged for {MAX_NODES} nodes to follow: they miss it by "
            f"{miss.max():.2g} dex at {np.exp(ln_flux[miss.argmax()]):.3g} Jy. Smooth it or bin it."
        )
    return rows
