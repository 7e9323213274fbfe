"""The figure of a fit's counts: in the report, for a journal, and on a user's own axes."""

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.markers import TICKDOWN, TICKLEFT, TICKRIGHT, TICKUP
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from pofd_jax.errors import InputError
from pofd_jax.records.fit import FitData, OtherCounts
from pofd_jax.report import labels
from pofd_jax.report.counts_curves import EUCLIDEAN, Curve, Marks, window
from pofd_jax.report.counts_drawing import BAND_COLOURS, Drawing
from pofd_jax.report.style import decade_ticks, new_axes, report_style
from pofd_jax.text.table import FLUX_SCALES, flux_unit

COLUMN = 3.32
"""Inches: 84 mm, which is a column of MNRAS and just within one of ApJ or A&A."""

_LEFT, _RIGHT, _BOTTOM, _HEIGHT = 0.5, 0.04, 0.38, 2.25  # inches, around and of the axes
_LEGEND_ROW = 0.142  # inches
_DIGIT = 0.065  # inches, for each of a tick's beyond the four that `_LEFT` holds
_HALF_ROW = 30  # letters that fit in one of a legend's two columns
_CHOSEN: WeakKeyDictionary[Axes, np.ndarray] = WeakKeyDictionary()
"""The limits given here to a user's axes: a further fit may widen these, but not the user's."""
_JOURNAL: Any = {
    "pdf.fonttype": 42,
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "text.color": "black",
    "axes.labelcolor": "black",
    "axes.edgecolor": "black",
    "axes.linewidth": 0.6,
    "axes.spines.top": True,
    "axes.spines.right": True,
    "xtick.color": "black",
    "ytick.color": "black",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


def differential(
    result: FitData, power: float, others: Sequence[OtherCounts] | None = None
) -> Axes:
    """S^power dN/dS in the first band, for the report. `others` replace its comparisons."""
    axes = new_axes("", labels.counts(power))
    drawing = _on_plain_axes(axes, result, [Curve.of(result, None, power)], power, others)
    drawing.legend(loc="best" if power else "lower left", handlelength=1.8)
    return axes


def every_band(result: FitData) -> Axes:
    """Every band's Euclidean-normalised counts, with the legend beside them, for a notebook."""
    axes = new_axes("", labels.counts(EUCLIDEAN), (5.0, 3.4))
    drawing = _on_plain_axes(axes, result, _curves(result, EUCLIDEAN), EUCLIDEAN)
    left, bottom, width, height = axes.get_position().bounds
    axes.figure.set_figwidth(8.0)  # type: ignore[union-attr]
    axes.set_position((left * 5 / 8, bottom, width * 5 / 8, height))
    drawing.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.8)
    return axes


def journal_figure(result: FitData) -> Figure:
    """Every band's Euclidean-normalised counts, one column wide, under their legend."""
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_ylabel(labels.counts(EUCLIDEAN), parse_math=True)
    drawing = _on_plain_axes(axes, result, _curves(result, EUCLIDEAN), EUCLIDEAN, size=0.8)
    columns = 2 if max(map(len, drawing.entries)) <= _HALF_ROW else 1
    rows = -(-len(drawing.entries) // columns)
    longest = max((len(text.get_text()) for text in axes.get_yticklabels()), default=0)
    left = _LEFT + _DIGIT * max(longest - 4, 0)
    width, height = COLUMN - left - _RIGHT, _BOTTOM + _HEIGHT + _LEGEND_ROW * rows + 0.08
    figure.set_size_inches(COLUMN, height)
    axes.set_position((left / COLUMN, _BOTTOM / height, width / COLUMN, _HEIGHT / height))
    axes.xaxis.set_label_coords(0.5, -0.2 / _HEIGHT)
    axes.yaxis.set_label_coords((0.19 - left) / width, 0.5)
    spacing = {"labelspacing": 0.25, "columnspacing": 1, "handletextpad": 0.5, "handlelength": 1.7}
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1.015), "borderpad": 0, "borderaxespad": 0}
    drawing.legend(ncols=columns, **spacing, **place)
    _journal_ticks(axes)
    return figure


def counts_pdf(result: FitData, keywords: str = "") -> bytes:
    """`journal_figure` with its fonts embedded. It holds no date, so its bytes repeat."""
    buffer = io.BytesIO()
    metadata = {"Creator": "pofd_jax", "CreationDate": None, "Keywords": keywords}
    with report_style(), mpl.rc_context(_JOURNAL), _quiet("fontTools"):
        journal_figure(result).savefig(buffer, format="pdf", metadata=metadata)
    return buffer.getvalue()


def plot_counts(
    axes: Axes | None,
    result: FitData,
    *,
    band: str | None,
    power: float,
    unit: str,
    colour: Any,
    label: str | None,
    legend: bool,
) -> Axes:
    """On logarithmic axes, in the user's own style. Their labels and limits are kept."""
    if colour is not None and not is_color_like(colour):
        raise InputError(f"color must be one that matplotlib knows, like 'C1', not {colour!r}.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(axes, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(axes).__name__}.")
    curves = [each for each in _curves(result, power) if band in (None, each.band)]
    data, earlier = axes.dataLim.get_points().copy(), axes.get_legend_handles_labels()
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    free = [axes.get_autoscalex_on(), axes.get_autoscaley_on()]
    drawing = Drawing(axes, power, FLUX_SCALES[unit], logarithmic=True)
    drawing.entries.update(zip(earlier[1], earlier[0], strict=True))
    across, up = _draw(drawing, result, curves, colour=colour, label=label)
    axes.set_autoscale_on(False)
    chosen = np.array([drawing.across(across), drawing.up(up)])
    for index, axis in enumerate((axes.xaxis, axes.yaxis)):
        again = axes in _CHOSEN and np.array_equal(_CHOSEN[axes][index], limits[index])
        if again or free[index] or limits[index].min() <= 0:
            held = limits[index] if again else data[:, index]
            ends = np.append(chosen[index], held[np.isfinite(held) & (held > 0)])
            limits[index] = chosen[index] = ends.min(), ends.max()
        else:
            chosen[index] = np.nan
        if axis.get_scale() != "log":
            axes.set(**{"xy"[index] + "scale": "log"})
            if np.ptp(np.log10(limits[index])) < 2:  # where matplotlib's own labels collide
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
    axes.set(xlim=limits[0], ylim=limits[1])
    _CHOSEN[axes] = chosen
    for axis, text in ((axes.xaxis, labels.flux(unit)), (axes.yaxis, labels.counts(power))):
        if not axis.get_label_text():
            axis.set_label_text(text, parse_math=True)
    if legend:
        drawing.legend(fontsize="small", frameon=False)
    return axes


def _curves(result: FitData, power: float) -> list[Curve]:
    return [Curve.of(result, band, power) for band in (None, *result.summary.get("bands", ()))]


def _nodes(result: FitData, curves: list[Curve], power: float) -> Marks | None:
    """Those of the first band, if it is drawn."""
    first = curves[0].band == result.summary.get("first_band")
    return Marks.at_nodes(result, power) if first else None


def _draw(
    drawing: Drawing,
    result: FitData,
    curves: list[Curve],
    others: Sequence[OtherCounts] | None = None,
    *,
    colour: Any = None,
    label: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the ends of the axes, as `window` does. Comparisons belong to the first band."""
    summary = result.summary
    names = [summary.get("first_band"), *(band["band"] for band in summary.get("bands", ()))]
    usual = dict(zip(names, cycle(BAND_COLOURS)))
    colours = [usual[curve.band] if colour is None else colour for curve in curves]
    nodes = _nodes(result, curves, drawing.power)
    drawing.fit(result, curves, nodes, colours, label)
    compared = [*(summary["comparisons"] if others is None else others)]
    drawn = [] if nodes is None else drawing.others(result, compared)
    return window(curves, nodes, drawn, drawing.power)


def _on_plain_axes(
    axes: Axes,
    result: FitData,
    curves: list[Curve],
    power: float,
    others: Sequence[OtherCounts] | None = None,
    size: float = 1.0,
) -> Drawing:
    """On linear axes that hold logarithms, with the flux in the unit that suits it."""
    across, _ = window(curves, _nodes(result, curves, power), [], power)
    scale, unit = flux_unit(10 ** across.mean())
    drawing = Drawing(axes, power, scale, size=size)
    across, up = _draw(drawing, result, curves, others)
    axes.set_xlabel(labels.flux(unit), parse_math=True)
    decade_ticks(axes.xaxis, *drawing.across(across))
    decade_ticks(axes.yaxis, *up)
    axes.set(xlim=drawing.across(across), ylim=up)
    return drawing


def _journal_ticks(axes: Axes) -> None:
    """Those of log scales on all four sides, as markers: ticks proper are slow to make."""
    sides = (
        (axes.xaxis, axes.get_xaxis_transform(), (TICKUP, TICKDOWN), 1),
        (axes.yaxis, axes.get_yaxis_transform(), (TICKRIGHT, TICKLEFT), -1),
    )
    for axis, transform, markers, order in sides:
        low, high = axis.get_view_interval()
        if not all(text.get_text().isascii() for text in axis.get_ticklabels()):
            powers = axis.get_majorticklocs()  # typeset, as the font lacks a raised minus
            axis.set_ticks(powers, [f"$10^{{{each:g}}}$" for each in powers], parse_math=True)
        minor = np.add.outer(np.arange(np.floor(low), high), np.log10(np.arange(1, 10))).ravel()
        for places, length in ((minor, 2), (axis.get_majorticklocs(), 4)):
            for edge, marker in enumerate(markers):
                inside = places[(places >= low) & (places <= high)]
                points = (inside, np.full(len(inside), edge))[::order]
                style: Any = {"ls": "", "c": "black", "mew": 0.5, "ms": length, "marker": marker}
                axes.plot(*points, transform=transform, scalex=False, scaley=False, **style)


@contextmanager
def _quiet(library: str) -> Iterator[None]:
    """Without what it logs of each font that it embeds."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
