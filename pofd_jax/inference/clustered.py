"""From a `clustering` argument to the prior that a problem takes, and what the maps say of it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.priors import BackgroundPrior, Prior
from pofd_jax.inference.systematics import BeamWidthPrior, ClusteringPrior
from pofd_jax.maps.bands import group_fields
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.clustering import Clustering, given_spectrum
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.survey import SpectrumOfMaps, spectrum_of

Examined: TypeAlias = tuple[tuple[Prior, ...], SpectrumOfMaps | None, list[str]]
"""The priors of a fit, the spectrum to report, and warnings."""

# The most maps, and the most pixels in all, whose spectrum is taken.
_TO_CHECK, _TO_COMPARE, _TO_MEASURE = (1, 2**18), (4, 2**20), (8, 2**22)
_DETECTED, _CERTAIN = 10.0, 30.0  # falls in χ²
_LARGEST_ERROR = 0.5  # of a measured amplitude


def with_clustering(priors: Sequence[Prior], clustering: Clustering | None) -> tuple[Prior, ...]:
    """The priors, and one that carries a spectrum that is given."""
    if (spectrum := given_spectrum(clustering)) is None or clustering is None:
        return tuple(priors)
    return *priors, ClusteringPrior(spectrum, clustering.amplitude_sigma or 0.0)


def clustering_in(priors: Sequence[Prior]) -> Clustering | None:
    """What `with_clustering` put in, as `simulate` takes it."""
    return next((Clustering(p.spectrum) for p in priors if isinstance(p, ClusteringPrior)), None)


def examine(
    maps: Sequence[Map],
    prepared: Sequence[PreparedMap],
    priors: Sequence[Prior],
    clustering: Clustering | None,
    *,
    rough: bool = False,
) -> Examined:
    """`rough` measures a spectrum as the draws in a checkpoint of format version 1 had it."""
    if clustering is None:
        found = spectrum_of(maps, prepared, _TO_CHECK, _CERTAIN, _width_sigma(priors))
        warnings = [] if found is None else warn.not_poisson(found)
        return tuple(priors), found if warnings else None, warnings
    if isinstance(clustering, Clustering) and clustering.spectrum == "measure":
        priors, found, warnings = _measured(maps, prepared, priors, clustering, rough)
    else:
        priors = with_clustering(priors, clustering)
        found = spectrum_of(maps, prepared, _TO_COMPARE, _DETECTED, _width_sigma(priors))
        warnings = [] if found is None else warn.other_spectrum(found, clustering)
    if clustering_in(priors) and not any(isinstance(each, BackgroundPrior) for each in priors):
        warnings.append(
            "The clustering contrast is the spectrum over the background of the fitted counts, "
            "which a map hardly measures: give a background prior, and a first node faint enough "
            "to supply it."
        )
    return tuple(priors), found, warnings


def examine_bands(
    maps: Sequence[Map], prepared: Sequence[PreparedMap], clustering: Clustering | None
) -> list[str]:
    """For a fit of several bands, which is Poisson: a warning if the first band's maps are not."""
    if clustering is not None:
        raise InputError(
            "clustering cannot be fitted with several bands: leave it out, or fit each band alone."
        )
    further = [*dict.fromkeys(sky.band for sky in prepared)][1:]
    first = [maps[group[0]] for group in group_fields(maps, [*filter(None, further)])]
    found = spectrum_of(first, prepared[:: len(further) + 1], _TO_CHECK, _CERTAIN)
    return [] if found is None else warn.not_poisson(found, "fit each band alone with")


def _measured(
    maps: Sequence[Map],
    prepared: Sequence[PreparedMap],
    priors: Sequence[Prior],
    clustering: Clustering,
    rough: bool,
) -> Examined:
    width = 0.0 if rough else _width_sigma(priors)
    found = spectrum_of(maps, prepared, _TO_MEASURE, _DETECTED, width, precise=not rough)
    if found is None:
        raise InputError(
            "the maps are too small, too narrow or too coarsely sampled to measure their "
            "clustering: give a power spectrum instead."
        )
    if found.fit.spectrum is None:
        note = "The maps' spectrum shows no clustering, so the sources were fitted as Poisson."
        return tuple(priors), found, [note]
    beam, warnings = found.maps[0].beam, warn.poorly_measured(found.fit)
    if (sigma := clustering.amplitude_sigma) is None:
        sigma = found.fit.through(beam).error
        backgrounds = [each.mean for each in priors if isinstance(each, BackgroundPrior)]
        if backgrounds and not rough:
            sigma = float(np.hypot(sigma, found.patch_error(prepared, backgrounds[0])))
        sigma = min(sigma, _LARGEST_ERROR)
        warnings += [] if width else warn.hangs_on_the_beam(found)
    if rough:
        warnings.append(
            "These chains were begun by an earlier release, whose measured clustering allowed "
            "neither for the beam's width nor for the field's own density: fit again without the "
            "checkpoint for better errors."
        )
    prior = ClusteringPrior(
        found.fit.as_seen(beam), sigma, measured=True, follows_density=not rough
    )
    return (*priors, prior), found, warnings


def _width_sigma(priors: Sequence[Prior]) -> float:
    return next((each.sigma for each in priors if isinstance(each, BeamWidthPrior)), 0.0)
