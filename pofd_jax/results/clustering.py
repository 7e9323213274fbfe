"""What a fit's summary says of clustering: the spectra, and the counts without the correction."""

import numpy as np

from pofd_jax.inference.solve import Solution
from pofd_jax.inference.unclustered import without_clustering
from pofd_jax.physics.clustering import Clustering
from pofd_jax.physics.shells import beam_shells
from pofd_jax.physics.spectrum import PowerSpectrum
from pofd_jax.results.estimates import Points
from pofd_jax.results.parameters import block_values, log10_counts
from pofd_jax.results.summary import Summary
from pofd_jax.spectra.survey import SpectrumOfMaps

_MOST_CONTRAST = 1.5  # rms of the density over a beam


def clustering_summary(solution: Solution) -> tuple[Summary | None, list[str]]:
    """The "clustering" entry, None for a Poisson fit with nothing to show, and its warnings.

    Wavenumbers are in cycles per arcmin, powers in Jy²/sr and each `rms` in Jy/beam.
    """
    prior, found = solution.problem.systematics.clustering, solution.spectrum
    if prior is None and found is None:
        return None, []
    entry: Summary = {"source": None, "measured": None if found is None else _measured(found)}
    if prior is None:
        return entry, []
    posterior = solution.problem.posterior
    values = block_values(posterior.layout, solution.best.theta[None])
    counts = posterior.model.counts.with_parameters(values["counts"][0])
    amplitude, background = values["clustering"][0, 0], float(counts.moment(1))
    maps = []
    for sky in solution.problem.maps:
        shells = beam_shells(sky.beam, prior.spectrum)
        lobe = np.maximum(shells.moments(1), 0)
        contrast = np.sqrt(amplitude * lobe @ shells.covariance @ lobe) / (lobe.sum() * background)
        rms = np.sqrt(amplitude * shells.variance)
        maps.append({"name": sky.name, "rms": rms, "contrast": contrast})
    entry |= {
        "source": "measured" if prior.measured else "given",
        "spectrum": _table(prior.spectrum),
        "maps": maps,
        "poisson": _poisson_counts(solution),
    }
    if (most := max(each["contrast"] for each in maps)) < _MOST_CONTRAST:
        return entry, []
    return entry, [
        f"The spectrum over the fitted background gives the sources' density an rms of {most:.2g} "
        "times its mean within a beam, more than the model is meant for. Check the spectrum's "
        "units, and extend the counts faint enough to supply the background."
    ]


def fitted_clustering(summary: Summary) -> Clustering | None:
    """The clustering of a fit, at its best amplitude."""
    if not (table := (summary.get("clustering") or {}).get("spectrum")):
        return None
    power = summary["parameters"]["clustering"][0]["best"] * np.array(table["power"])
    return Clustering(PowerSpectrum(table["k"], power, low_slope=table["low_slope"]))


def _measured(found: SpectrumOfMaps) -> Summary:
    fit = found.fit
    return {
        "spectrum": None if fit.spectrum is None else _table(fit.spectrum),
        "chi_square_gain": fit.gain,
        "reduced_chi_square": fit.misfit,
        "beam_width": np.exp(fit.ln_width),
        "maps": [
            {"name": sky.name, "shot_noise": fit.shot[index]} | fit.points(index)
            for index, sky in enumerate(found.maps)
        ],
    }


def _table(spectrum: PowerSpectrum) -> Summary:
    return {"k": spectrum.k, "power": spectrum.power, "low_slope": spectrum.low_slope}


def _poisson_counts(solution: Solution) -> Summary | None:
    """None if that fit fails, which must not lose the real one."""
    try:
        other = without_clustering(solution)
    except (ArithmeticError, ValueError):
        return None
    posterior = other.problem.posterior
    points, counts = Points.around(other.best.theta, other.covariance, None), posterior.model.counts
    parameters = block_values(posterior.layout, points.theta)["counts"]
    at_nodes = log10_counts(counts, parameters, np.array(counts.nodes))
    return {"converged": other.best.converged} | points.estimate(at_nodes)
