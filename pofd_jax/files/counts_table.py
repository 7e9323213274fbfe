"""Tables of counts as papers print them, converted to log10 dN/dS per deg² per Jy."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.counts_errors import Interval, error_notes, in_dex, interval_columns
from pofd_jax.files.counts_headings import (
    CountsColumn,
    flux_and_counts,
    is_logarithmic,
    physical_unit,
)
from pofd_jax.files.doubts import warn_of
from pofd_jax.files.table_units import refuse_loose_factor, stated_unit
from pofd_jax.files.text import column_numbers, column_values, find_column
from pofd_jax.physics.counts import DEG2_PER_SR

# The highest S^2.5 dN/dS (Jy^1.5/sr) of a table is a few in the radio, and 3e4 in the far infrared.
_PLAUSIBLE = 1e-2, 3e5
_FLATTEST = -0.7  # mean d ln(dN/dS) / d ln S, over a decade or more
_SHARPEST = 0.3  # dex: second difference of counts that are differenced from N(>S)
_LARGEST_LOG = 30  # of a flux or of counts, in any unit
_FLOOR = 1e-10  # of the value, for an interval that reaches zero


@dataclass(frozen=True, eq=False)
class TabulatedCounts:
    """The rows of a table, by rising flux (Jy), as log10 dN/dS per deg² per Jy.

    Attributes:
        lower, upper: The ends of each row's interval, if the table has errors.
        is_limit: Which rows are upper limits, if the table can say.
        notes: How the table was converted, where the user should know.
        doubts: Why its units may not be those that were assumed.
    """

    flux: np.ndarray
    log10_dnds: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    is_limit: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def warn(self) -> None:
        warn_of(self.doubts)


def tabulated_counts(table: Table, where: str, *, as_model: bool = False) -> TabulatedCounts:
    """The counts in a table, whatever their form. `where` names it in messages.

    A model has no use for errors, cannot have limits, and may begin or end with rows of zero.
    """
    table = Table(table, copy=False)  # a QTable's columns have no names
    fluxes, counts = flux_and_counts(table, where, as_model)
    flux = _flux(fluxes, where)
    order = np.argsort(flux)
    values, scale = column_numbers(counts.column)[order], counts.scale()
    table, flux = table[order], flux[order]
    if counts.logarithmic and values.max() > _LARGEST_LOG:
        raise InputError(
            f"{counts.column.name!r} in {where} reaches {values.max():g}, too large to be the "
            'logarithm that its heading implies: head it like "dN/dS (1/deg2/mJy)".'
        )
    if as_model and not counts.logarithmic and not counts.cumulative and values.any():
        first, last = np.flatnonzero(values)[[0, -1]]
        table, flux, values = (each[first : last + 1] for each in (table, flux, values))
    if flux[0] <= 0:
        raise InputError(
            f"every flux in {where} must be above zero, not {flux[0]:g}. If the column holds "
            'logarithms, call it "log10_flux".'
        )
    limits = _limits(table, counts)
    if limits is not None and limits.any() and (as_model or counts.cumulative):
        raise InputError(
            f"{where} has only an upper limit at {flux[limits.argmax()]:g} Jy, from which no "
            "model or slope follows: remove the row."
        )
    if counts.cumulative:
        number = scale * (10**values if counts.logarithmic else values)
        found = _differenced(flux, number, where, as_model)
    else:
        if not counts.logarithmic and values.min() <= 0:
            raise InputError(
                f"{counts.column.name!r} is {values.min():g} at {flux[values.argmin()]:g} Jy in "
                f"{where}: it must be above zero. If the column holds logarithms, call it "
                '"log10_dnds".'
            )
        centre = (values if counts.logarithmic else np.log10(values)) + np.log10(scale)
        weight = counts.power * np.log10(flux)
        found = TabulatedCounts(flux, centre - weight, is_limit=limits)
        if not as_model:
            errors = interval_columns(table, fluxes, counts)
            found = replace(found, notes=error_notes(table, fluxes, counts, errors))
            if errors is not None:
                lower, upper = _interval(errors, counts, centre, where)
                found = replace(found, lower=lower - weight, upper=upper - weight)
        stored = None if as_model else find_column(table, ("upper_limit",))
        if stored is not None and counts.logarithmic:  # as in a fit's counts.ecsv
            limit = column_numbers(stored, gaps=True) + np.log10(scale) - weight
            heights = np.where(np.isnan(limit), found.log10_dnds, limit)
            found = replace(found, log10_dnds=heights, is_limit=np.isfinite(limit))
    if "best" in table.colnames and "log10 dN/dS" in (table["best"].description or ""):
        return found  # a fit's own table, whose units are certain
    return replace(found, doubts=_doubts(found, physical_unit(fluxes), counts, where))


def _flux(column: Column, where: str) -> np.ndarray:
    refuse_loose_factor(column)
    numbers = column_numbers(column)
    if is_logarithmic(column):
        if np.abs(numbers).max() > _LARGEST_LOG:
            raise InputError(
                f"{column.name!r} in {where} is too large to be a logarithm: rename it."
            )
        numbers = 10**numbers
    return column_values(Column(numbers, column.name, unit=physical_unit(column)), "Jy")


def _limits(table: Table, counts: CountsColumn) -> np.ndarray | None:
    name = f"l_{counts.column.name}"
    if name not in table.colnames:
        return None
    flags = np.char.strip(np.ma.filled(np.ma.asarray(table[name].data).astype(str), ""))
    if other := set(flags.tolist()) - {"", "<", "<="}:
        raise InputError(
            f"the column {name!r} marks a row with {min(other)!r}, and only upper limits (<) can "
            "be used: remove the row."
        )
    return flags != ""


def _interval(
    errors: Interval, counts: CountsColumn, centre: np.ndarray, where: str
) -> list[np.ndarray]:
    """log10 of the lower and upper ends, scaled as `centre` is; equal where errors are blank."""
    below, above, are_ends = errors
    ends = []
    for sign, column in ((-1, below), (1, above)):
        numbers, unit = column_numbers(column, gaps=True), stated_unit(column)
        if not are_ends and sign < 0 and below is not above:
            numbers = np.abs(numbers)  # often printed with its sign
        if are_ends and in_dex(column, counts):
            end = numbers + np.log10(counts.scale(column))
        elif in_dex(column, counts):
            end = centre + sign * numbers
        else:
            ratio = (
                numbers / 100 if unit == u.percent else numbers * counts.scale(column) / 10**centre
            )
            end = centre + np.log10(np.maximum(ratio if are_ends else 1 + sign * ratio, _FLOOR))
        ends.append(np.where(np.isnan(end), centre, end))
    if np.any(np.diff([ends[0], centre, ends[1]], axis=0) < -1e-12):
        raise InputError(
            f"the counts in {where} lie outside their own intervals: 'lower' and 'upper' are the "
            "ends of an interval, not errors, and 'sigma' is never negative."
        )
    return [np.minimum(ends[0], centre), np.maximum(ends[1], centre)]


def _differenced(flux: np.ndarray, number: np.ndarray, where: str, ends: bool) -> TabulatedCounts:
    """dN/dS midway between the rows of N(>S) and, with `ends`, at the first and last too.

    Over a step h in ln S where S dN/dS ∝ S^a, the number of sources is its central value times
    h sinh(x) / x, with x = a h / 2.
    """
    rows = np.count_nonzero(number) + 1  # of the zeros at the end, the first closes a bin
    ln_flux, between = np.log(flux[:rows]), -np.diff(number[:rows])
    step, refusal = np.diff(ln_flux), f"{where} holds cumulative counts, N(>S), "
    if len(step) < 3 or step.min() <= 0 or between.min() <= 0:
        raise InputError(
            f"{refusal}which give dN/dS only if they fall from each row to the next, over four or "
            "more rows: give differential counts."
        )
    middle, mean = ln_flux[:-1] + step / 2, np.log(between / step)
    height = mean
    for _ in range(20):
        x = np.clip(np.abs(np.gradient(height, middle)) * step / 2, 1e-8, 300)
        height = mean - np.log(np.sinh(x) / x)
    slopes = np.diff(height) / np.diff(middle)
    bend = np.abs(np.diff(slopes)) * (middle[2:] - middle[:-2]) / 2 / np.log(10)
    if bend.max() > _SHARPEST:
        raise InputError(
            f"{refusal}whose rows near {np.exp(middle[bend.argmax() + 1]):.3g} Jy are too far "
            "apart or too noisy to give dN/dS: give differential counts."
        )
    if ends:
        first = np.polyval(np.polyfit(middle[:3] - ln_flux[0], height[:3], 2), 0)
        last = np.polyval(np.polyfit(middle[-3:] - ln_flux[-1], height[-3:], 2), 0)
        middle, height = np.r_[ln_flux[0], middle, ln_flux[-1]], np.r_[first, height, last]
    note = "Its N(>S) was differenced. Errors of N(>S) are correlated, and give none for dN/dS."
    return TabulatedCounts(np.exp(middle), (height - middle) / np.log(10), notes=(note,))


def _doubts(
    found: TabulatedCounts, flux_unit: u.UnitBase | None, counts: CountsColumn, where: str
) -> tuple[str, ...]:
    """Why the units that the table states, or those assumed for it, may be wrong."""
    stated = flux_unit is not None and counts.unit is not None
    sign = _unlike_the_sky(found, by_slope=not stated)
    remedy = 'Head its columns like "flux (mJy), dN/dS (1/deg2/mJy)"'
    if sign and stated:
        return (
            f"{where} has fluxes in {str(flux_unit)!r} and counts in {str(counts.unit)!r}, and so "
            f"is far from any known sky: {sign}. {remedy}, and tell mJy from MJy.",
        )
    if sign:
        return (
            f"{where} does not state all its units. With Jy, and dN/dS per deg² per Jy, for those "
            f"unsaid, it is far from any known sky: {sign}. {remedy}.",
        )
    if counts.unit is None and counts.power == 0 and flux_unit not in (None, u.Jy):
        return (
            f"{where} has fluxes in {flux_unit} and no unit for {counts.column.name!r}, which was "
            f"read per deg² per Jy, not per {flux_unit}. {remedy}.",
        )
    return ()


def _unlike_the_sky(counts: TabulatedCounts, by_slope: bool) -> str | None:
    log10_flux = np.log10(counts.flux)
    peak = 10 ** min(np.max(counts.log10_dnds + 2.5 * log10_flux), 300) * DEG2_PER_SR
    decades = np.ptp(log10_flux)
    slope = (counts.log10_dnds[-1] - counts.log10_dnds.max()) / max(decades, 1e-9)
    if not _PLAUSIBLE[0] < peak < _PLAUSIBLE[1]:
        return f"S^2.5 dN/dS peaks at {peak:.2g} Jy^1.5/sr, where real counts reach 1 to 30,000"
    if by_slope and decades >= 1 and slope > _FLATTEST:
        return f"dN/dS falls only as S^{slope:.1f}, as logarithms or normalised counts would"
    return None
