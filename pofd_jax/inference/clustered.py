"""From a `clustering` argument to the prior that a problem takes, and what the maps say of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.measured_spectrum import MeasuredSpectrum, fit_spectrum
from pofd_jax.inference.priors import BackgroundPrior, Prior
from pofd_jax.inference.systematics import ClusteringPrior
from pofd_jax.maps.bands import group_fields
from pofd_jax.maps.power import band_powers
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.clustering import Clustering, given_spectrum
from pofd_jax.physics.shells import beam_shells

# The most maps, and the most pixels in all, whose spectrum is taken.
_TO_CHECK, _TO_COMPARE, _TO_MEASURE = (1, 2**18), (4, 2**20), (8, 2**22)
_DETECTED, _CERTAIN = 10.0, 30.0  # falls in χ²
_MATTERS = 0.05  # clustering variance over the Poisson one
_LARGEST_ERROR = 0.5  # of a measured amplitude


@dataclass(frozen=True, eq=False)
class SpectrumOfMaps:
    """A measured spectrum, and the maps that it is from, the most telling first."""

    maps: tuple[PreparedMap, ...]
    fit: MeasuredSpectrum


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
) -> tuple[tuple[Prior, ...], SpectrumOfMaps | None, list[str]]:
    """For a fit: its priors, the spectrum to report, and warnings."""
    if clustering is None:
        found = _measure(maps, prepared, _TO_CHECK, _CERTAIN)
        warnings = [] if found is None else _not_poisson(found)
        return tuple(priors), found if warnings else None, warnings
    if isinstance(clustering, Clustering) and clustering.spectrum == "measure":
        found = _measure(maps, prepared, _TO_MEASURE, _DETECTED)
        if found is None:
            raise InputError(
                "the maps are too small, too narrow or too coarsely sampled to measure their "
                "clustering: give a power spectrum instead."
            )
        if found.fit.spectrum is None:
            note = "The maps' spectrum shows no clustering, so the sources were fitted as Poisson."
            return tuple(priors), found, [note]
        sigma = clustering.amplitude_sigma
        if sigma is None:
            sigma = min(found.fit.through(found.maps[0].beam)[1], _LARGEST_ERROR)
        priors = *priors, ClusteringPrior(found.fit.spectrum, sigma, measured=True)
        warnings = _poorly_measured(found.fit)
    else:
        priors = with_clustering(priors, clustering)
        found = _measure(maps, prepared, _TO_COMPARE, _DETECTED)
        warnings = [] if found is None else _other_spectrum(found, clustering)
    if not any(isinstance(prior, BackgroundPrior) for prior in priors):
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
    found = _measure(first, prepared[:: len(further) + 1], _TO_CHECK, _CERTAIN)
    return [] if found is None else _not_poisson(found, "fit each band alone with")


def _measure(
    maps: Sequence[Map], prepared: Sequence[PreparedMap], most: tuple[int, int], least_gain: float
) -> SpectrumOfMaps | None:
    def worth(index: int) -> float:
        zones = prepared[index].zones
        return min(sum(zone.pixels for zone in zones), most[1]) / zones[0].noise ** 2

    chosen = sorted(range(len(maps)), key=worth, reverse=True)[: most[0]]
    bands = {index: band_powers(maps[index], most[1] // len(chosen)) for index in chosen}
    if not (usable := {index: each for index, each in bands.items() if each is not None}):
        return None
    fit = fit_spectrum(list(usable.values()), least_gain)
    return SpectrumOfMaps(tuple(prepared[index] for index in usable), fit)


def _not_poisson(found: SpectrumOfMaps, remedy: str = "fit with") -> list[str]:
    if found.fit.spectrum is None:
        return []
    variance, _, per_shot = found.fit.through(found.maps[0].beam)
    if (share := variance / (per_shot * found.fit.shot[0])) < _MATTERS:
        return []
    size = np.log10(1 + share)
    return [
        f"{found.maps[0].name}: the power spectrum rises to large scales, which the Poisson "
        f"sources of this fit cannot give. That adds {share:.0%} to their variance, and is likely "
        f"to bias the counts by {size:.2g} to {3 * size:.2g} dex at some nodes. If it is "
        f'clustering, {remedy} [clustering] measure = true, or Clustering("measure"). Cirrus and '
        "large-scale noise need a high-pass filter instead, and a beam's wings must be in the beam."
    ]


def _poorly_measured(fit: MeasuredSpectrum) -> list[str]:
    if fit.misfit < 5:
        return []
    return [
        f"Clustering, shot noise and white noise describe the maps' spectrum poorly (χ² is "
        f"{fit.misfit:.3g} for each degree of freedom), so the measured clustering is doubtful. "
        "Check the beam, and give maps that are neither filtered nor resampled."
    ]


def _other_spectrum(found: SpectrumOfMaps, clustering: Clustering) -> list[str]:
    """A spectrum in the wrong units, or of another band, must not pass unnoticed."""
    sky, fit, spectrum = found.maps[0], found.fit, given_spectrum(clustering)
    assert spectrum is not None
    given = beam_shells(sky.beam, spectrum).variance
    if fit.spectrum is None:
        k, power = (fit.points(0)[key] for key in ("k", "power"))
        if np.mean(spectrum(k)[:6] / (np.abs(power[:6]) + fit.shot[0])) < 1:
            return []
        seen = "none"
    else:
        variance, error, _ = fit.through(sky.beam)
        allowed = 3 * np.sqrt(error**2 + (clustering.amplitude_sigma or 0) ** 2 + 0.1**2)
        if abs(np.log(variance / given)) < allowed:
            return []
        seen = f"{variance / given:.3g} times as much"
    return [
        f"{sky.name}: of the clustering variance that the given spectrum has, the map itself shows "
        f"{seen}. Check that k is in cycles per arcmin and the power in Jy²/sr, for this band and "
        "without shot noise."
    ]
