"""What placements with a power spectrum share: it is given, or measured from the maps."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.maps.survey import Survey
from pofd_jax.model.placement import Context, Placed, Placement, Poisson, first_band_spectrum
from pofd_jax.model.shells import beam_shells
from pofd_jax.physics.field_beams import BeamSamples, FieldBeams
from pofd_jax.physics.spectrum import PowerSpectrum
from pofd_jax.quantities import to_value
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.survey import SpectrumOfMaps

# The most maps, and the most pixels in all, whose spectrum is taken.
TO_MEASURE, _TO_COMPARE = (8, 2**22), (4, 2**20)
DETECTED = 10.0  # fall in χ²
LARGEST_ERROR = 0.5  # of a measured amplitude


@dataclass(frozen=True)
class WithSpectrum(Placement):
    """A kind says how to `measure_spectrum`, and what follows `from_measured` and `from_given`."""

    spectrum: PowerSpectrum | Literal["measure"] = field()  # which has no default
    _: KW_ONLY
    amplitude_sigma: float | None = None

    least_density = 0.6  # voids have fewer sources

    def __post_init__(self) -> None:
        measured = isinstance(self.spectrum, str) and self.spectrum == "measure"
        if not (measured or isinstance(self.spectrum, PowerSpectrum)):
            seen = repr(self.spectrum) if isinstance(self.spectrum, str) else None
            raise InputError(
                'clustering needs a PowerSpectrum(k, power) or "measure", not '
                f"{seen or type(self.spectrum).__name__}."
            )
        if self.amplitude_sigma is not None:
            sigma = to_value(self.amplitude_sigma, "", "amplitude_sigma")
            if not 0 <= sigma <= 1:
                raise InputError(
                    f"amplitude_sigma is a fraction of the power, from 0 to 1, not {sigma:g}: "
                    "write 20% as 0.2."
                )
            object.__setattr__(self, "amplitude_sigma", sigma)

    @property
    def given(self) -> PowerSpectrum:
        """The spectrum, where there is no map to measure one from."""
        if not isinstance(self.spectrum, PowerSpectrum):
            raise InputError(
                "only a fit can measure the clustering from its maps: give the power spectrum "
                "itself."
            )
        return self.spectrum

    def for_survey(self, survey: Survey, context: Context) -> Placed:
        if self.spectrum == "measure" and not survey.planned:
            if (placed := self.measured_in(survey, context)) is None:
                raise InputError(
                    "the maps are too small, too narrow or too coarsely sampled to measure their "
                    "clustering: give a power spectrum instead."
                )
            return placed
        given, sigma = self.given, self.amplitude_sigma or 0.0
        found = first_band_spectrum(survey, _TO_COMPARE, DETECTED, context.width)
        placement, warnings = self.from_given(found, survey, context)
        warnings += [] if found is None else warn.other_spectrum(found, given, sigma)
        return Placed(placement, found, (*warnings, *_without_background(survey, context)))

    def measured_in(self, survey: Survey, context: Context) -> Placed | None:
        """None if the maps hold too few scales."""
        if (found := self.measure_spectrum(survey, context.width)) is None:
            return None
        if found.fit.spectrum is None:
            note = "The maps' spectrum shows no clustering, so the sources were fitted as Poisson."
            return Placed(Poisson(), found, (note,))
        placement, warnings = self.from_measured(found, survey, context)
        return Placed(placement, found, (*warnings, *_without_background(survey, context)))

    def measure_spectrum(self, survey: Survey, width: float) -> SpectrumOfMaps | None:
        """The first band's spectrum, where `width` is the fractional error of the beam's width."""
        return first_band_spectrum(survey, TO_MEASURE, DETECTED, width, precise=True)

    def from_measured(
        self, found: SpectrumOfMaps, survey: Survey, context: Context
    ) -> tuple[Placement, list[str]]:
        """The placement that the maps show, with its own error, and any warnings."""
        raise NotImplementedError

    def from_given(
        self, found: SpectrumOfMaps | None, survey: Survey, context: Context
    ) -> tuple[Placement, list[str]]:
        """The same for a given spectrum, where `found` is the maps' own."""
        raise NotImplementedError

    def described(self) -> list[dict[str, Any]]:
        return [{"name": "ClusteringPrior", "sigma": self.amplitude_sigma or 0.0}]

    def beam_parts(self, beams: FieldBeams) -> list[BeamSamples]:
        return list(beam_shells(beams, self.given).parts)


def amplitude_error(found: SpectrumOfMaps, survey: Survey, context: Context) -> float:
    """The fractional error of a measured spectrum's variance, over the whole survey."""
    background, maps = context.background, survey.first_maps
    patch = found.patch_error(maps, background) if background else 0
    return min(float(np.hypot(found.fit.through(found.maps[0].beam).error, patch)), LARGEST_ERROR)


def _without_background(survey: Survey, context: Context) -> list[str]:
    if context.background is not None or survey.planned:
        return []
    return [
        "The clustering contrast is the spectrum over the background of the fitted counts, which a "
        "map hardly measures: give a background prior, and a first node faint enough to supply it."
    ]
