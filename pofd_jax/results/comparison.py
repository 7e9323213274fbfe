"""Other counts and backgrounds to set beside a fit: published ones, or the user's own table."""

import difflib
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.text import column_values, find_column, log10_values, read_table
from pofd_jax.physics.background import FIRAS_RELATIVE_ERROR, firas_background
from pofd_jax.physics.counts import Counts, dnds_at
from pofd_jax.physics.panels import panel_edges
from pofd_jax.results.published import PUBLISHED
from pofd_jax.results.summary import Summary

Other: TypeAlias = str | PathLike | Table | Counts

_DNDS = "1/(deg2 Jy)"
_LOGARITHMS = ("log10_dnds", "log_dnds", "median", "best")  # the last two are counts.ecsv's


def other_counts(other: Other) -> Summary:
    """`label`, `source`, `flux`, `log10_dnds` and, if known, `lower`, `upper` and `is_limit`."""
    if isinstance(other, Counts):
        flux = np.clip(np.exp(panel_edges(other.nodes, 0.2)), other.nodes[0], other.nodes[-1])
        curve = {"flux": flux, "log10_dnds": np.log10(dnds_at(other, flux) + 1e-100)}
        return {"label": f"{type(other).__name__} model", "source": "A model given."} | curve
    if isinstance(other, Table):
        label = str(other.meta.get("label", "Your table"))
        return {"label": label, "source": "A table given."} | _columns(other, "the table")
    if not isinstance(other, str | PathLike):
        raise InputError(f"compare with a name, a file, a table or a model, not {other!r}.")
    if other in PUBLISHED:
        return PUBLISHED[str(other)]
    path = Path(other)
    if not path.suffix and not path.is_file():
        close = difflib.get_close_matches(path.name.lower(), PUBLISHED, n=1)
        raise InputError(
            f"{path.name!r} is neither a file nor the name of published counts: "
            + (f"did you mean {close[0]!r}? " if close else "")
            + f"The names are {', '.join(PUBLISHED)}."
        )
    table = read_table(path)
    label = str(table.meta.get("label", path.stem))
    return {"label": label, "source": f"The table {path}."} | _columns(table, str(path))


def firas_reference(wavelength: float) -> Summary:
    mean = firas_background(wavelength)
    return {
        "label": f"FIRAS at {wavelength:g} µm",
        "source": "The fit of Fixsen et al. 1998, with the error of its amplitude alone (31%).",
        "mean": mean,
        "sigma": FIRAS_RELATIVE_ERROR * mean,
    }


def with_fraction(reference: Summary, background: Summary) -> Summary:
    """A measured background, with the share of its mean that the counts add up to."""
    share = {key: value and value / reference["mean"] for key, value in background.items()}
    return reference | {"fraction": share}


def _columns(table: Table, where: str) -> Summary:
    """The errors are on the scale of the counts' own column, be it dN/dS or its logarithm."""
    fluxes = find_column(table, ("flux", "s"))
    values = find_column(table, (*_LOGARITHMS, "dnds"))
    if fluxes is None or values is None or not len(table):
        raise InputError(
            f"{where} has the columns {', '.join(map(repr, table.colnames))} and {len(table)} "
            "rows: it needs rows of 'flux', and of 'dnds' or 'log10_dnds', with any unit in "
            "brackets after the name."
        )
    logarithmic = find_column(table, _LOGARITHMS) is not None

    def read(column: Column) -> np.ndarray:
        if logarithmic:
            return log10_values(column, _DNDS, like=values)
        return column_values(Column(column, unit=column.unit or values.unit), _DNDS)

    flux, ends = column_values(fluxes, "Jy"), {"log10_dnds": read(values)}
    if flux.min() <= 0 or (not logarithmic and ends["log10_dnds"].min() <= 0):
        raise InputError(
            f"every flux and dN/dS in {where} must be above zero. If a column holds logarithms of "
            'dN/dS, call it "log10_dnds".'
        )
    lower, upper = (find_column(table, (name,)) for name in ("lower", "upper"))
    if lower is not None and upper is not None:
        ends |= {"lower": read(lower), "upper": read(upper)}
    elif (errors := find_column(table, ("sigma", "error", "err"))) is not None:
        sigma = column_values(Column(errors.data, errors.name), "") if logarithmic else read(errors)
        ends |= {"lower": ends["log10_dnds"] - sigma, "upper": ends["log10_dnds"] + sigma}
    if "lower" in ends and np.any(
        np.diff([ends[k] for k in ("lower", "log10_dnds", "upper")], axis=0) < 0
    ):
        raise InputError(
            f"the counts in {where} lie outside their own intervals: 'lower' and 'upper' are the "
            "ends of an interval, not errors, and 'sigma' is never negative."
        )
    if not logarithmic:
        floor = 1e-10 * ends["log10_dnds"]
        ends = {key: np.log10(np.maximum(each, floor)) for key, each in ends.items()}
    if (limits := find_column(table, ("upper_limit",))) is not None and logarithmic:
        limit: np.ndarray = np.ma.filled(np.ma.asarray(limits.data, float), np.nan)
        ends["is_limit"] = np.isfinite(limit)
        shift = read(Column([0.0], limits.name))
        ends["log10_dnds"] = np.where(ends["is_limit"], limit + shift, ends["log10_dnds"])
    order = np.argsort(flux)
    return {key: each[order] for key, each in ({"flux": flux} | ends).items()}
