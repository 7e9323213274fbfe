"""The history that a luminosity function implies, with its errors."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.problem import Problem
from pofd_jax.physics.bandpass import Band
from pofd_jax.physics.luminosity import LuminosityFunction, history
from pofd_jax.physics.luminosity.census import Census
from pofd_jax.physics.luminosity.component import NEAREST
from pofd_jax.physics.luminosity.counts import for_each_row, map_rows
from pofd_jax.programs import Program
from pofd_jax.records.common import Bands
from pofd_jax.records.estimates import Estimates
from pofd_jax.records.evolution import BandHistory
from pofd_jax.records.values import rounded
from pofd_jax.results.constraints import constraints
from pofd_jax.results.estimates import Points

_DRAWS = 500
_REDSHIFTS = np.r_[0.02, 0.05, 0.1:0.95:0.1, 1:2.9:0.2, 3:5.9:0.5, 6:31].round(2)
_SLICES = np.array([0.1, 0.5, 1.0, 2.0, 3.0, 4.0])  # at which the function itself is given
_LOG10_LUMINOSITY = np.linspace(8, 14, 31)
_THRESHOLDS = 3


def evolution_entry(problem: Problem, points: Points) -> Bands:
    """The entry `evolution` of summary.json, if the counts have one."""
    if not isinstance(counts := problem.model.counts, LuminosityFunction):
        return {}
    some = points.thinned(_DRAWS)
    rows = problem.posterior.layout.unpack_rows(some.theta)["counts"]
    ends = np.array([own.redshift for own in counts.components])
    low, high = max(ends.min(), NEAREST), ends.max()
    z, slices = _within(_REDSHIFTS, low, high, 21), _within(_SLICES, low, high, 3)
    z, thresholds = np.union1d(z, [low, high]), _thresholds(counts, rows[0])
    light, functions, bands = for_each_row(_histories, rows, counts, z, slices, thresholds)

    def logarithm(curve: np.ndarray) -> Estimates:
        estimate: Mapping[str, Any] = some.estimate(np.log10(curve + 1e-100))
        return cast(Estimates, {key: rounded(row) for key, row in estimate.items()})

    def of_band(band: Band, fluxes: np.ndarray, found: tuple[np.ndarray, ...]) -> BandHistory:
        moments, background, numbers = found
        each = zip(fluxes, numbers.swapaxes(0, 1), strict=True)
        return {
            "band": band.name,
            "wavelength": band.wavelength,
            "samples": list(band.samples),
            "weights": list(band.weights),
            "background": some.estimate_one(moments[:, 0]),
            "mean_redshift": some.estimate_one(moments[:, 1] / moments[:, 0]),
            "log10_background": logarithm(background),
            "sources": [{"flux": flux, "log10_number": logarithm(own)} for flux, own in each],
        }

    return {
        "evolution": {
            "cosmology": counts.components[0].distances.name,
            "redshift": z,
            "log10_luminosity_density": logarithm(light),
            "log10_star_formation": logarithm(history.STARS_PER_LIGHT * light),
            "log10_luminosity": _LOG10_LUMINOSITY,
            "functions": [
                {"redshift": at, "log10_density": logarithm(own)}
                for at, own in zip(slices, functions.swapaxes(0, 1), strict=True)
            ],
            "bands": [*map(of_band, counts.bands, thresholds, bands)],
            "constraints": constraints(problem, points),
        }
    }


def _within(wanted: np.ndarray, low: float, high: float, fewest: int) -> np.ndarray:
    inside = wanted[(wanted >= low) & (wanted <= high)]
    return inside if 2 * len(inside) > fewest else np.linspace(low, high, fewest + 2)[1:-1]


def _thresholds(counts: LuminosityFunction, values: np.ndarray) -> np.ndarray:
    """Some of the nodes, and round fluxes that are like them in each further band."""
    nodes = np.array(counts.nodes[:-1])
    first = nodes[np.unique(np.linspace(0, len(nodes) - 1, _THRESHOLDS).round().astype(int))]
    if not counts.bands[1:]:
        return first[None]
    colours = Census.of(counts, values).colour_moments(first, 1)[1:]
    return np.array([first, *([float(f"{s:.1g}") for s in first * own] for own in colours)])


@Program
def _histories(
    rows: Array, count: Array, counts: LuminosityFunction, z: Array, slices: Array, fluxes: Array
) -> Any:
    def at(parameters: Array) -> Any:
        def total(function: Any, *others: Any) -> Array:
            each = (function(own, parameters, *others) for own in counts.components)
            return sum(each, jnp.zeros(()))

        def of_band(band: Band, above: Array) -> tuple[Array, ...]:
            numbers = jax.vmap(lambda flux: total(history.redshift_distribution, z, flux, band))
            by_redshift = total(history.background_by_redshift, z, band)
            return total(history.background_moments, band), by_redshift, numbers(above)

        luminosity = jnp.asarray(10**_LOG10_LUMINOSITY)
        functions = total(history.density, luminosity[None], slices[:, None])
        return (
            total(history.luminosity_density, z),
            functions,
            [*map(of_band, counts.bands, fluxes)],
        )

    return map_rows(at, rows, count)


def stored_bands(summary: Bands) -> list[Band]:
    """Those in which a result's luminosity function was seen, if it has one."""
    bands = summary["evolution"]["bands"] if "evolution" in summary else []
    return [
        Band(b["band"], b["wavelength"], tuple(b["samples"]), tuple(b["weights"])) for b in bands
    ]
