"""What a fit's summary says of clustering: the spectra, and the counts without the correction."""

from dataclasses import replace
from typing import Any

import numpy as np

from pofd_jax.inference.solve import Solution, poisson_limit
from pofd_jax.model.clustering import Clustering
from pofd_jax.model.group_prior import UNINFORMED
from pofd_jax.model.groups import GROUPS
from pofd_jax.model.haloes import Haloes
from pofd_jax.model.placement import CLUSTERING, Placement
from pofd_jax.model.shells import beam_shells
from pofd_jax.physics.counts import Counts, dnds_at, flux_label
from pofd_jax.physics.spectrum import PowerSpectrum
from pofd_jax.records.clustering import (
    ClusteredMap,
    ClusteringEntry,
    MeasuredSpectra,
    PoissonCounts,
    SpectrumTable,
)
from pofd_jax.records.fit import FitSummary
from pofd_jax.results.estimates import Points
from pofd_jax.spectra.survey import SpectrumOfMaps

_MOST_CONTRAST = 1.5  # rms of the density over a beam
_MOST_PULL = 3.0  # sigma
# On a sky with no groups, about half of the correction for them is a bias.
_MOST_CORRECTION = 0.2  # dex
_WELL_MEASURED = 0.1  # dex, in the Poisson fit


def clustering_summary(solution: Solution) -> tuple[ClusteringEntry | None, list[str]]:
    """The "clustering" entry, None for a Poisson fit with nothing to show, and its warnings.

    Wavenumbers are in cycles per arcmin, powers in Jy²/sr and each `rms` in Jy/beam.
    """
    problem, found = solution.problem, solution.spectrum
    placement = problem.model.placement
    if placement.spectrum is None and found is None:
        return None, []
    entry: ClusteringEntry = {
        "source": None,
        "measured": None if found is None else _measured(found),
    }
    if placement.spectrum is None:
        return entry, []
    values = {
        k: v[0] for k, v in problem.posterior.layout.unpack_rows(solution.best.theta[None]).items()
    }
    basis, amplitude = problem.histograms.basis, values.get(CLUSTERING, [1.0])[0]
    sources = dnds_at(problem.model.counts.with_parameters(values["counts"]), basis.flux)
    ratios = problem.model.population.moments(basis.flux, values, 1)
    backgrounds = ratios @ (basis.flux * basis.weights * sources)
    maps: list[ClusteredMap] = []
    for field in problem.survey.fields:
        shells = beam_shells(field.beams, placement.spectrum)
        contrast = np.sqrt(amplitude) * shells.contrast(1, backgrounds[0])
        rms = np.sqrt(amplitude * shells.variance) * backgrounds[[*field.bands]] / backgrounds[0]
        each = zip(field.maps, rms, strict=True)
        maps += [{"name": sky.name, "rms": own, "contrast": contrast} for sky, own in each]
    entry |= {
        "source": "measured" if placement.measured else "given",
        "model": "halo" if GROUPS in values else "lognormal",
        "error_share": _error_share(solution),
        "spectrum": _table(placement.spectrum),
        "maps": maps,
        "poisson": _poisson_counts(solution),
    }
    if GROUPS in values:
        large = _large_correction(problem.model.counts, values["counts"], entry["poisson"])
        return entry, [*far_from_prior(solution), *large]
    if (most := max(each["contrast"] for each in maps)) < _MOST_CONTRAST:
        return entry, []
    return entry, [
        f"The spectrum over the fitted background gives the sources' density an rms of {most:.2g} "
        "times its mean within a beam, more than the model is meant for. Check the spectrum's "
        "units, and extend the counts faint enough to supply the background."
    ]


def fitted_clustering(summary: FitSummary) -> Placement | None:
    """The clustering of a fit, with any groups at their best, before the factor on its power."""
    if not (entry := summary.get("clustering")) or not (table := entry.get("spectrum")):
        return None
    if not (groups := summary["parameters"].get(GROUPS)):
        return Clustering(PowerSpectrum(**table))
    best: Any = tuple(each["best"] for each in groups)
    return Haloes(PowerSpectrum(**table), prior=replace(UNINFORMED, mean=best))


def _error_share(solution: Solution) -> np.ndarray:
    problem, covariance = solution.problem, solution.covariance
    layout, points = problem.posterior.layout, Points.around(solution.best.theta, covariance, None)
    spans = [layout.span(block.name) for block in problem.model.placement.blocks()]
    own = points.deviations(np.hstack([points.theta[:, span] for span in spans]))
    counts = layout.unpack_rows(points.theta)["counts"]
    nodes = points.deviations(problem.model.counts.log10_dnds_at_nodes(counts))
    if not np.isfinite(nodes).all():
        return np.full(nodes.shape[1], np.nan)
    shared = np.sum((np.linalg.qr(own)[0].T @ nodes) ** 2, axis=0)
    return shared / np.maximum(np.sum(nodes**2, axis=0), 1e-30)


def far_from_prior(solution: Solution) -> list[str]:
    """A warning for a halo fit whose histograms ask for other groups than its prior allows."""
    layout = solution.problem.posterior.layout
    if GROUPS not in layout.defaults:
        return []
    pulls = np.concatenate(
        [
            np.asarray(layout.whitening[name])
            @ np.asarray(layout.unpack(solution.best.theta)[name] - layout.defaults[name])
            for name in (CLUSTERING, GROUPS)
            if name in layout.whitening
        ]
    )
    if (pull := float(np.linalg.norm(pulls))) < _MOST_PULL:
        return []
    return [
        f"The histograms pull the groups {pull:.2g} sigma from the halo model's prior, so this sky "
        "is unlike its light cones, and the counts may be further off than their errors say. Check "
        "the beam and the background prior, or give a `catalogue` of your own."
    ]


def _large_correction(counts: Counts, best: np.ndarray, poisson: PoissonCounts | None) -> list[str]:
    """A warning for a halo fit whose counts hang on there being groups, which it cannot test."""
    if poisson is None:
        return []
    lowered = np.asarray(poisson["best"]) - np.asarray(counts.log10_dnds_at_nodes(best[None]))[0]
    lowered = np.where(np.asarray(poisson["sigma"]) < _WELL_MEASURED, lowered, 0.0)
    node = int(np.argmax(lowered))
    if lowered[node] < _MOST_CORRECTION:
        return []
    return [
        "The correction for groups is large: it lowers the counts at "
        f"{flux_label(counts.nodes[node])} by {lowered[node]:.2f} dex. The errors hold if the "
        "map's small-scale power comes from groups, which a histogram cannot test. If it does not, "
        "about half of that correction is a bias. Quote this fit. For its systematic error, take "
        'its difference from one with [clustering] model = "lognormal", which has no groups and '
        "will warn of them."
    ]


def _measured(found: SpectrumOfMaps) -> MeasuredSpectra:
    fit = found.fit
    points = map(fit.points, range(len(found.maps)))
    return {
        "spectrum": None if fit.spectrum is None else _table(fit.spectrum),
        "chi_square_gain": fit.gain,
        "reduced_chi_square": fit.reduced_chi_square,
        "beam_width": np.exp(fit.ln_width),
        "maps": [
            {
                "name": sky.name,
                "shot_noise": shot,
                "k": own["k"],
                "power": own["power"],
                "error": own["error"],
            }
            for sky, shot, own in zip(found.maps, fit.shot, points, strict=True)
        ],
    }


def _table(spectrum: PowerSpectrum) -> SpectrumTable:
    return {"k": list(spectrum.k), "power": list(spectrum.power), "low_slope": spectrum.low_slope}


def _poisson_counts(solution: Solution) -> PoissonCounts | None:
    """None if that fit fails, which must not lose the real one."""
    try:
        other = poisson_limit(solution)
    except (ArithmeticError, ValueError):
        return None
    points = Points.around(other.best.theta, other.covariance, None)
    parameters = other.problem.posterior.layout.unpack_rows(points.theta)["counts"]
    at_nodes = other.problem.model.counts.log10_dnds_at_nodes(parameters)
    return {"converged": other.best.converged, **points.estimate(at_nodes)}
