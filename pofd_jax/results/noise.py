"""What a result keeps of each map's noise correlation, and of its power spectrum's check."""

from dataclasses import dataclass

import numpy as np

from pofd_jax.inference.solve import Solution
from pofd_jax.maps.noise_correlation import centred
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.model.instrument import BeamWidthPrior
from pofd_jax.records.noise import CorrelationEntry, RatioEntry, SpectrumCheck
from pofd_jax.records.values import rounded
from pofd_jax.spectra.comparison import Estimate, SpectrumComparison, compare_spectrum
from pofd_jax.spectra.diagnosis import Diagnosis, diagnose

_MOST_FIELDS = 4  # whose spectra are checked
_KEPT_LAGS = 9  # along a side


@dataclass(frozen=True)
class SpectrumChecks:
    """The entry `spectrum_checks` of a summary, and its warnings.

    Attributes:
        mimics_clustering: Whether a fault was found that also makes Poisson sources look clustered.
    """

    entries: list[SpectrumCheck]
    warnings: list[str]
    mimics_clustering: bool


def describe_correlation(sky: PreparedMap) -> CorrelationEntry:
    found, kernel = sky.correlation, sky.kernel
    weights = np.ones((1, 1)) if kernel is None or sky.filtered_already else kernel
    return {
        "form": found.form,
        "origin": found.origin,
        "neighbours": list(found.neighbours),
        "lags": centred(found.lags, tuple(np.minimum(found.lags.shape, _KEPT_LAGS))).round(6),
        "uneven": found.uneven,
        "filtered_variance": found.variance(weights) / float(np.sum(weights**2)),
        "variance_error": sky.noise_error,
    }


def check_spectra(solution: Solution) -> SpectrumChecks:
    """A check that fails must not lose the fit."""
    try:
        return _check_spectra(solution)
    except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
        return SpectrumChecks([], [f"The power spectrum could not be checked: {error!r}."], False)


def _check_spectra(solution: Solution) -> SpectrumChecks:
    """Of every band of the fields that count most, those with a beam of their own first."""
    problem, survey = solution.problem, solution.problem.survey
    values = {
        k: np.asarray(v) for k, v in problem.posterior.layout.unpack(solution.best.theta).items()
    }
    worth = [field.pixels.sum() / field.maps[0].zones[0].noise ** 2 for field in survey.fields]
    ranks = {
        index: (rank, -worth[index])
        for alike in survey.by_beam
        for rank, index in enumerate(sorted(alike, key=lambda index: -worth[index]))
    }
    priors = [each for each in problem.model.effects if isinstance(each, BeamWidthPrior)]
    widths = priors[0].sigmas(survey) if priors else np.zeros(survey.bands)
    entries, warnings, mimics = [], [], False
    for index in sorted(sorted(ranks, key=ranks.__getitem__)[:_MOST_FIELDS]):
        field = survey.fields[index]
        for own, (sky, given) in enumerate(zip(field.maps, field.given, strict=True)):
            assert isinstance(given, Map)
            place, band = survey.maps_of(index).start + own, field.bands[own]
            factors = values["noise"][survey.first_zone(place) :][: len(sky.zones)]
            factor = float(np.sqrt(np.average(factors**2, weights=field.pixels)))
            kernel = None if sky.filtered_already else sky.kernel
            sources = problem.model.population.in_band(band, values)
            comparison = compare_spectrum(given, *sources, noise_factor=factor, kernel=kernel)
            if comparison is None:
                continue
            found = diagnose(given, comparison, sky.notes, float(widths[band]))
            entries.append(_entry(place, comparison, found))
            if found is not None:
                mimics |= found.mimics_clustering and band == 0
                warnings += [] if found.noted else [f"{sky.name}: {found.message}"]
    return SpectrumChecks(entries, warnings, mimics)


def _entry(place: int, comparison: SpectrumComparison, found: Diagnosis | None) -> SpectrumCheck:
    return {
        "map": place,
        "cause": None if found is None else found.cause,
        "message": None if found is None else found.message,
        "width": _ratio(comparison.width),
        "shot_noise": _ratio(comparison.shot_noise),
        "noise_power": _ratio(comparison.noise_power),
        "reduced_chi_square": comparison.reduced_chi_square,
        "curves": {
            "k": rounded(comparison.k),
            "power": rounded(comparison.power),
            "error": rounded(comparison.error),
            "sources": rounded(comparison.sources),
            "noise": rounded(comparison.noise),
            "clustering": rounded(comparison.clustering),
        },
    }


def _ratio(estimate: Estimate) -> RatioEntry:
    return {"ratio": estimate.ratio, "error": estimate.error}
