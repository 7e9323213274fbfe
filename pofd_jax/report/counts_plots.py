"""The counts against flux, with their band and the counts they are compared with."""

from collections.abc import Sequence
from itertools import cycle
from typing import cast

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.path import Path

from pofd_jax.records.estimates import Estimates
from pofd_jax.records.fit import OtherCounts
from pofd_jax.records.plots import CountsCurves
from pofd_jax.records.values import Vector, numbers, printable
from pofd_jax.report.style import BLUE, INK, OTHERS, PALE, decade_ticks, new_axes
from pofd_jax.text.table import flux_unit

_MANY = 20  # points of a comparison, beyond which it is drawn as a curve
_DEPTH = 6.0  # dex below Euclidean counts that the axes follow a cut-off
_REACH = 1.5  # dex of an error bar that the axes are sure to hold


def differential(
    counts: Table, curves: CountsCurves, others: Sequence[OtherCounts], power: float
) -> Axes:
    """S^power dN/dS. A node with no lower limit is an arrow, and the curve next to it is dotted."""
    label = f"S^{power:g} dN/dS (Jy^{power - 1:g} deg⁻²)" if power else "dN/dS (deg⁻² Jy⁻¹)"
    axes, shift = flux_axes(curves["flux"], label)
    nodes, flux = np.log10(np.asarray(counts["flux"])), np.log10(numbers(curves["flux"]))
    columns = {name: np.asarray(counts[name]) for name in counts.colnames}
    limit = columns.get("upper_limit", np.full(len(nodes), np.nan)) + power * nodes
    limited = np.isfinite(limit)
    firm = np.interp(flux, nodes, limited) < 1e-4
    _band(axes, flux + shift, curves["log10_dnds"], power * flux, firm)
    centre, low, high = (each + power * nodes for each in spread(cast(Estimates, columns)))
    kept = ~limited
    name = "Median, 68%" if "median" in columns else "Best fit ± σ (Gaussian)"
    if np.array_equal(low, high):
        name = "Nodes, held fixed"
    axes.vlines(nodes[kept] + shift, low[kept], high[kept], BLUE, zorder=4)
    size = 4.5 if len(nodes) < 30 else 2
    axes.plot(nodes[kept] + shift, centre[kept], "o", color=BLUE, ms=size, zorder=5, label=name)
    _arrows(axes, nodes[limited] + shift, limit[limited], BLUE, "99.9% upper limit")
    heights = [np.maximum(low, centre - _REACH)[kept], np.minimum(high, centre + _REACH)[kept]]
    heights.append(limit[limited])
    for other, colour in zip(others, cycle(OTHERS)):
        x, y = _other(axes, other, colour, power, shift)
        heights.append(y[(x >= nodes[0] - 0.01) & (x <= nodes[-1] + 0.01)])
    fit_height(axes, np.concatenate(heights), _DEPTH + (2.5 - power) * np.ptp(nodes))
    if not power:
        axes.legend(loc="lower left", handlelength=1.6)
    return axes


def cumulative(curves: CountsCurves) -> Axes:
    axes, shift = flux_axes(curves["flux"], "N(>S) (deg⁻²)")
    flux = np.log10(numbers(curves["flux"]))[:-1]
    _band(axes, flux + shift, curves["log10_number"], 0 * flux, np.ones(len(flux), bool))
    centre, _, high = spread(curves["log10_number"])
    heights = np.append(centre, min(high[0], centre[0] + _REACH))
    fit_height(axes, heights, max(centre[0] + 4, _DEPTH))  # down to one source in 10,000 deg²
    return axes


def flux_axes(
    flux: Vector, label: str, size: tuple[float, float] = (5.0, 3.9)
) -> tuple[Axes, float]:
    """Axes over the nodes, and what to add to log10(S / Jy) to place a flux on them."""
    ends = numbers([flux[0], flux[-1]])
    scale, unit = flux_unit(np.sqrt(ends.prod()))
    low, high = np.log10(ends * scale) + 0.04 * np.log10(ends[1] / ends[0]) * np.array([-1, 1])
    axes = new_axes(f"S ({unit})", label, size)
    decade_ticks(axes.xaxis, low, high)
    axes.set_xlim(low, high)
    return axes, np.log10(scale)


def spread(estimate: Estimates) -> list[np.ndarray]:
    """The centre and the ends of the 68% interval."""
    if "median" in estimate:
        return [numbers(estimate[key]) for key in ("median", "lower", "upper")]
    best, sigma = numbers(estimate["best"]), np.nan_to_num(numbers(estimate["sigma"]))
    return [best, best - sigma, best + sigma]


def _band(axes: Axes, x: np.ndarray, curve: Estimates, tilt: np.ndarray, firm: np.ndarray) -> None:
    _, low, high = (each + tilt for each in spread(curve))
    best = numbers(curve["best"]) + tilt
    if np.allclose(low, high, rtol=0, atol=1e-9):
        axes.plot(x, best, color=INK, lw=1, label="Model", zorder=3)
        return
    if not firm.all():
        axes.fill_between(x, low, high, color=PALE, alpha=0.3, lw=0)
        axes.plot(x, best, ":", color=INK, lw=1)
    axes.fill_between(x, low, high, where=firm.tolist(), color=PALE, lw=0, label="68% band")
    axes.plot(x, np.where(firm, best, np.nan), color=INK, lw=1, label="Best fit", zorder=3)


def _arrows(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str = "") -> None:
    """Arrows that hang from a bar at each limit."""
    if len(x):
        corners = [(-3, 0), (3, 0), (0, 0), (0, -10), (-2.2, -6.5), (0, -10), (2.2, -6.5)]
        codes = [Path.MOVETO, Path.LINETO] * 3 + [Path.LINETO]
        style = {"ls": "", "ms": 26, "mfc": "none", "mew": 1.3, "zorder": 5}
        axes.plot(x, y, marker=Path(corners, codes), color=colour, **style)  # type: ignore[arg-type]
        if label:
            axes.plot([], [], "v", color=colour, ms=4, mfc="none", label=label)


def _other(
    axes: Axes, other: OtherCounts, colour: str, power: float, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    x = np.log10(numbers(other["flux"]))
    y = numbers(other["log10_dnds"]) + power * x
    limited = np.array(other.get("is_limit", [False] * len(x)))
    kept = ~limited
    label = " " + printable(other["label"])[:48]  # matplotlib hides a label that starts with _
    style = "--" if len(x) > _MANY else "s"
    axes.plot(x[kept] + shift, y[kept], style, color=colour, ms=4.5, mfc="none", label=label)
    if "lower" in other:
        low, high = (numbers(other[key]) + power * x for key in ("lower", "upper"))
        axes.vlines(x[kept] + shift, low[kept], high[kept], colour, lw=0.8)
    _arrows(axes, x[limited] + shift, y[limited], colour)
    return x, y


def fit_height(axes: Axes, heights: np.ndarray, most: float) -> None:
    heights = heights[np.isfinite(heights)]
    low, high = max(heights.min(), heights.max() - most), heights.max()
    margin = max(0.05 * (high - low), 0.1)
    low, high = low - 2 * margin, high + margin
    decade_ticks(axes.yaxis, low, high)
    axes.set_ylim(low, high)
