"""Forecasts for many variants of one survey."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from astropy.table import Table

from pofd_jax.physics.counts import flux_label
from pofd_jax.results.forecast_result import ForecastResult, gap_warning, rough_flux
from pofd_jax.results.outlook import LOOSE, Outlook
from pofd_jax.results.result import SWEEP
from pofd_jax.results.summary import Summary, numbers
from pofd_jax.results.text import BLANK, TextTable, number

AXES: dict[str, tuple[str | None, str]] = {
    "area": ("deg2", "Area"),
    "depth": ("Jy", "Depth of the deepest part"),
    "noise": ("Jy/beam", "Pixel noise of the deepest part"),
    "fwhm": ("arcsec", "Beam FWHM"),
    "highpass": ("arcsec", "High-pass scale"),
    "deep_share": ("", "Share of the time in the deepest part"),
    "filter": (None, "Filter"),
}
"""What can be swept: the unit of its values, if they are numbers, and its title."""


class SweepResult(ForecastResult):
    """The forecast for a survey as it was given, and in `sweep` those for its variants."""

    kind = "sweep"

    def with_variants(
        self,
        over: str,
        values: Sequence[float | str],
        outlooks: Sequence[Outlook],
        faintest: Sequence[float],
    ) -> Self:
        nodes = len(self.counts)
        sigma = np.array([each.sigma[:nodes] for each in outlooks])
        bounded = np.array([each.bounded[:nodes] for each in outlooks])
        measured = np.where(bounded | (sigma == 0), np.inf, sigma).min(axis=0) < LOOSE
        counted = measured if measured.any() else sigma.min(axis=0) > 0
        mean = np.exp(np.log(sigma[:, counted]).mean(axis=1))
        overall = int(np.argmin(mean))
        variants = {
            "over": over,
            "unit": AXES[over][0],
            "values": list(values),
            "best": values[overall],
            "best_by_node": [
                values[int(np.argmin(column))] if column.any() else None for column in sigma.T
            ],
            "nodes_in_mean": np.flatnonzero(counted),
            "mean_sigma": mean,
            "faintest_flux": list(faintest),
            "confusion_noise": [each.maps[0]["confusion_noise"]["clipped"] for each in outlooks],
            "sigma": sigma,
            "parameters": {
                name: [each.sigma[place] for each in outlooks]
                for place, name in enumerate(outlooks[0].names, nodes)
            },
        }
        said = [each for each in gap_warning(outlooks[0], faintest) if each not in self.warnings]
        if remarked := [place for place, each in enumerate(outlooks) if each.notes]:
            said.append(
                f"At {len(remarked)} of the values, such as "
                f"{value_label(over, values[remarked[0]])}: {outlooks[remarked[0]].notes[0]}"
            )
        if over == "deep_share" and values[overall] in (min(values), max(values)):
            said.append("The best share is at an end of the sweep, so a better one may lie beyond.")
        return self.with_summary(sweep=variants, warnings=said)

    @property
    def best(self) -> float | str:
        """The value with the least `mean_sigma`."""
        return self.summary["sweep"]["best"]

    @property
    def sweep(self) -> Table:
        """The table of sweep.ecsv: a row for each value."""
        stored = self.summary["sweep"]
        columns = {
            "mean_sigma": (None, "Geometric mean of sigma over the nodes that can be measured"),
            "faintest_flux": ("Jy", "Faintest flux measured to the precision; NaN if none is"),
            "confusion_noise": ("Jy/beam", "Of the first map, after filtering, clipped at 5 sigma"),
            "sigma": (None, "Error of log10 dN/dS at each node, whose fluxes (Jy) are in meta"),
        }
        table = Table(
            {stored["over"]: stored["values"]}, meta={"flux": self.counts["flux"].tolist()}
        )
        table[stored["over"]].unit = stored["unit"] or None
        for name, (unit, description) in columns.items():
            table[name] = Table.Column(numbers(stored[name]), unit=unit, description=description)
        return table

    def _tables(self) -> dict[str, Table]:
        return super()._tables() | {SWEEP: self.sweep}

    def _text(self, truth: Any = None) -> TextTable:
        stored = self.summary["sweep"]
        over, sigma = stored["over"], numbers(stored["sigma"])
        overall = stored["values"].index(self.best)
        rows = [
            [
                flux_label(flux),
                *(number(each or None, ".3f") for each in (given, column[overall], column.min())),
                value_label(over, best),
            ]
            for flux, given, column, best in zip(
                self.counts["flux"], self.counts["sigma"], sigma.T, stored["best_by_node"],
                strict=True,
            )
        ]  # fmt: skip
        header = ["Flux", "σ as given", "σ at the best", "Least σ", "Which is at"]
        title = f"Errors of log10 dN/dS, over {len(sigma)} values of {over}"
        return TextTable(header, rows, title, f"Best overall: {value_label(over, self.best)}.")


def value_label(over: str, value: Any) -> str:
    """One of a sweep's values, with its unit."""
    unit = AXES[over][0]
    if value is None or unit is None:
        return value or BLANK
    if unit.startswith("Jy"):
        return rough_flux(value) + unit.removeprefix("Jy")
    return f"{float(f'{value:.3g}'):g} {unit.replace('2', '²')}".strip()


def variants_table(stored: Summary, nodes: Sequence[float]) -> TextTable:
    columns = zip(stored["values"], stored["mean_sigma"], stored["faintest_flux"], strict=True)
    rows = [
        [value_label(stored["over"], value), number(mean, ".3f"), rough_flux(faintest)]
        for value, mean, faintest in columns
    ]
    for row, sigma in zip(rows, stored["sigma"], strict=True):
        row += [number(each or None, ".3f") for each in sigma]
    header = [AXES[stored["over"]][1], "Mean σ", "Faintest flux", *map(flux_label, nodes)]
    return TextTable(header, rows, "σ at each node")
