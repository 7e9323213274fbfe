"""What follows from the colours: their table, and the counts that they imply in each band."""

from functools import partial

import numpy as np

from pofd_jax.inference.problem import Problem
from pofd_jax.physics.colours import ColourModel
from pofd_jax.physics.counts import Counts
from pofd_jax.physics.panels import FluxBasis, panel_edges
from pofd_jax.records.common import BandEntry, Bands
from pofd_jax.results.derived import Curves
from pofd_jax.results.estimates import Points

_PANEL, _ORDER = 0.08, 3  # of the integral over the first band's flux
_LEAST_SIGMA = 0.025  # that those points resolve
_CURVE_DRAWS = 500


def implied_counts(
    counts: Counts, colours: ColourModel, band: int, values: dict[str, np.ndarray], flux: np.ndarray
) -> np.ndarray:
    """log10 dN/dS at these fluxes in a further band (from 0), for each row of `values`."""
    basis = FluxBasis(panel_edges(counts.nodes, _PANEL), _ORDER)
    sources = 10 ** counts.log10_dnds_at(basis.flux, values["counts"]) * basis.weights
    ln_colour = np.log(flux[:, None] / basis.flux)
    means, sigmas = (each[..., band] for each in colours.curves(basis.flux, values["colours"], np))
    per_e_fold = [
        np.exp(-0.5 * np.minimum(((ln_colour - mean) / sigma) ** 2, 1000)) @ (number / sigma)
        for number, mean, sigma in zip(
            sources, means, np.maximum(sigmas, _LEAST_SIGMA), strict=True
        )
    ]
    return np.log10(np.array(per_e_fold) / (np.sqrt(2 * np.pi) * flux) + 1e-300)


def band_curves(problem: Problem, points: Points) -> dict[str | None, Curves]:
    """Those of each further band, by its name."""
    counts, colours, some = (
        problem.model.counts,
        problem.model.colours,
        points.thinned(_CURVE_DRAWS),
    )
    values, ends = problem.posterior.layout.unpack_rows(some.theta), np.array(counts.nodes)[[0, -1]]
    curves: dict[str | None, Curves] = {}
    for band, name in enumerate(colours.bands):
        mean, sigma = colours.curves(ends, values["colours"][0], np)[..., band]
        reach = ends * np.exp(mean + 4 * np.array([-1, 1]) * (sigma + _LEAST_SIGMA))
        implied = partial(implied_counts, counts, colours, band, values)
        curves[name] = Curves.between(sorted(reach), some, implied)
    return curves


def band_entries(problem: Problem, points: Points, curves: dict[str | None, Curves]) -> Bands:
    """The entry `bands` of summary.json, if there are several: one for each but the first."""
    if not curves:
        return {}
    counts, colours = problem.model.counts, problem.model.colours
    values = problem.posterior.layout.unpack_rows(points.theta)
    estimates = dict(zip(colours.entries, points.estimate_each(values["colours"]), strict=True))
    flux = np.array(counts.nodes)
    bands: list[BandEntry] = []
    for band, colour in enumerate(colours.colours):
        implied = points.estimate_each(implied_counts(counts, colours, band, values, flux))
        own = curves[colour.band]
        bands.append(
            {
                "band": colour.band,
                "colour": [
                    {
                        "flux": at,
                        "mean": estimates[colour, "mean", node],
                        "sigma": estimates[colour, "sigma", node],
                    }
                    for node, at in enumerate(colour.nodes)
                ],
                "correlation": estimates.get((colour, "correlation", 0)),
                "counts": [{"flux": at, **row} for at, row in zip(flux, implied, strict=True)],
                "background": own.summary()["background"],
                "curves": own.to_draw(),
            }
        )
    return {"first_band": str(problem.survey.maps[0].band), "bands": bands}
