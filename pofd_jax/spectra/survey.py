"""The spectrum of a survey, from its most telling maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.spectrum import PowerSpectrum, clustering_variance
from pofd_jax.quantities import pixel_area
from pofd_jax.spectra.band_powers import BeamPowerByWidth, band_powers
from pofd_jax.spectra.fit import STEEP, FreeWidth, MeasuredSpectrum, fit_spectrum

_FLOOR = 0.015  # on the error of a band's logarithm, so that a slightly wrong beam detects nothing
_EXACT = 1e-4  # a prior on the width that fixes it, and still gives the slope by it


@dataclass(frozen=True, eq=False)
class SpectrumOfMaps:
    """A measured spectrum, and the maps that it is from, the most telling first."""

    maps: tuple[PreparedMap, ...]
    fit: MeasuredSpectrum

    def share(self, spectrum: PowerSpectrum | None = None) -> float:
        """The variance of the clustering, or of another spectrum, over that of the shot noise."""
        beam = self.maps[0].beam
        variance = self.fit.through(beam)
        added = variance.clustering if spectrum is None else clustering_variance(spectrum, beam)
        return float(added / (variance.per_shot * self.fit.shot[0]))

    def patch_error(self, survey: Sequence[PreparedMap], background: float) -> float:
        """The fractional error of the power from measuring only a part of the survey.

        The power goes as the square of that part's mean density. `background` is in MJy/sr.
        """
        assert self.fit.spectrum is not None
        pixels = [sum(zone.pixels for zone in sky.zones) for sky in survey]
        whole = np.dot(pixels, [pixel_area(sky.pixel) for sky in survey]) / 3600**2
        part, whole = (
            self.fit.spectrum.variance_below(1 / (60 * np.sqrt(np.pi * area)))
            for area in (sum(band.area for band in self.fit.bands), whole)
        )
        return float(2 * np.sqrt(max(part - whole, 0)) / (1e6 * background))


def spectrum_of(
    maps: Sequence[Map],
    prepared: Sequence[PreparedMap],
    most: tuple[int, int],
    least_gain: float,
    width_sigma: float = 0.0,
    *,
    precise: bool = False,
    last_slope: tuple[float, float] = STEEP,
) -> SpectrumOfMaps | None:
    """None if no map holds scales enough.

    Args:
        most: How many maps to use, and how many pixels in all.
        width_sigma: The prior on the beams' width.
        precise: Having detected clustering, fit it again with no floor on the errors, and with
            the prior `last_slope`.
    """

    def worth(index: int) -> float:
        zones = prepared[index].zones
        return min(sum(zone.pixels for zone in zones), most[1]) / zones[0].noise ** 2

    chosen = sorted(range(len(maps)), key=worth, reverse=True)[: most[0]]
    tried = {index: band_powers(maps[index], most[1] // len(chosen)) for index in chosen}
    if not (usable := {index: each for index, each in tried.items() if each is not None}):
        return None
    bands, width = list(usable.values()), None
    if width_sigma or precise:
        beam_powers = [BeamPowerByWidth.of(maps[index], each) for index, each in usable.items()]
        width = FreeWidth(max(width_sigma, _EXACT), beam_powers)
    fit = fit_spectrum(bands, least_gain, _FLOOR, width)
    if precise and fit.spectrum is not None:
        fit = fit_spectrum(bands, least_gain, 0.0, width, last_slope)
    return SpectrumOfMaps(tuple(prepared[index] for index in usable), fit)
