"""What the spectrum of some maps says against the assumptions of their fit."""

import numpy as np

from pofd_jax.physics.groups import two_halo
from pofd_jax.physics.spectrum import PowerSpectrum, clustering_variance
from pofd_jax.spectra.fit import MeasuredSpectrum
from pofd_jax.spectra.survey import SpectrumOfMaps

_MATTERS = 0.05  # clustering variance over the Poisson one
_AS_HALOES = (
    'fit with [clustering] measure = true and model = "halo", or '
    'Clustering("measure", model="halo")'
)


def not_poisson(found: SpectrumOfMaps) -> list[str]:
    if found.fit.spectrum is None:
        return []
    if (share := found.share()) < _MATTERS:
        return []
    size = np.log10(1 + share)
    return [
        f"{found.maps[0].name}: the power spectrum rises to large scales, which the Poisson "
        f"sources of this fit cannot give. That adds {share:.0%} to their variance, and is likely "
        f"to bias the counts by {size:.2g} to {3 * size:.2g} dex at some nodes. If it is "
        f"clustering, {_AS_HALOES}. Cirrus and large-scale noise need a high-pass filter instead, "
        "and a beam's wings must be in the beam."
    ]


def poorly_measured(fit: MeasuredSpectrum) -> list[str]:
    if fit.reduced_chi_square < 5:
        return []
    return [
        f"Clustering, shot noise and noise describe the maps' spectrum poorly (χ² is "
        f"{fit.reduced_chi_square:.3g} for each degree of freedom), so the measured clustering is "
        "doubtful. Check the beam, and state any filter that the maps have been through."
    ]


def other_spectrum(
    found: SpectrumOfMaps, spectrum: PowerSpectrum, amplitude_sigma: float
) -> list[str]:
    """A spectrum in the wrong units, or of another band, must not pass unnoticed."""
    sky, fit = found.maps[0], found.fit
    given = clustering_variance(spectrum, sky.beam)
    if fit.spectrum is None:
        k, power = (fit.points(0)[key] for key in ("k", "power"))
        if np.mean(spectrum(k)[:6] / (np.abs(power[:6]) + fit.shot[0])) < 1:
            return []
        shown = "none"
    else:
        variance, error, *_ = fit.through(sky.beam)
        allowed = 3 * np.sqrt(error**2 + amplitude_sigma**2 + 0.1**2)
        if abs(np.log(variance / given)) < allowed:
            return []
        shown = f"{variance / given:.3g} times as much"
    return [
        f"{sky.name}: of the clustering variance that the given spectrum has, the map itself shows "
        f"{shown}. Check that k is in cycles per arcmin and the power in Jy²/sr, for this band and "
        "without shot noise."
    ]


def has_groups(found: SpectrumOfMaps) -> list[str]:
    """For a log-normal fit."""
    if found.fit.spectrum is None:
        return []
    if (share := found.share() - found.share(two_halo(found.fit.spectrum))) < _MATTERS:
        return []
    size = np.log10(1 + share)
    return [
        f"{found.maps[0].name}: the power spectrum shows groups, whose one-halo part adds "
        f"{share:.0%} to the sources' variance. A log-normal fit takes a group within one beam for "
        f"a brighter source, which is likely to bias the counts by {size:.2g} to {4 * size:.2g} "
        f"dex at some nodes. To allow for groups, {_AS_HALOES}."
    ]


def hangs_on_the_beam(found: SpectrumOfMaps, error: float | None = None) -> list[str]:
    """For a beam taken as exact, if an error of 1% in its width would be the larger one."""
    variance = found.fit.through(found.maps[0].beam)
    if abs(variance.by_width) / 100 < (error := error or variance.error):
        return []
    return [
        f"The measured clustering is known to {error:.0%} only if the beam is exact: each "
        f"1% of error in the beam's width changes it by {abs(variance.by_width):.0f}%. Say how "
        "well the width is known, with [priors] beam_width = { sigma = 0.01 }, or "
        "BeamWidthPrior(0.01)."
    ]
