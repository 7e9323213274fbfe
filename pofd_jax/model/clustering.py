"""Log-normal clustering, with a spectrum that is given or measured from the maps."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.maps.survey import Survey
from pofd_jax.model.lognormal import lognormal_density
from pofd_jax.model.parameters import Block
from pofd_jax.model.placement import (
    Density,
    Placed,
    Placement,
    Poisson,
    amplitude_block,
    first_band_spectrum,
)
from pofd_jax.model.shells import beam_shells
from pofd_jax.physics.field_beams import BeamSamples, FieldBeams
from pofd_jax.physics.spectrum import PowerSpectrum
from pofd_jax.quantities import to_value
from pofd_jax.simulation.fields import draw_density
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.survey import SpectrumOfMaps

# The most maps, and the most pixels in all, whose spectrum is taken.
TO_MEASURE, _TO_COMPARE = (8, 2**22), (4, 2**20)
DETECTED = 10.0  # fall in χ²
LARGEST_ERROR = 0.5  # of a measured amplitude


@dataclass(frozen=True)
class Clustering(Placement):
    """Sources of every flux follow one log-normal density field.

    Attributes:
        spectrum: That of the intensity, in the first band if there are several. Over the background
            squared, it is the density contrast's. "measure" has a fit find it from its own maps.
        amplitude_sigma: Width of a Gaussian prior, of mean 1, on a factor on the power; 0 fixes
            it. By default a given spectrum is fixed, and a measured one has its own error.
    """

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

    def for_survey(self, survey: Survey, background: float | None, width: float) -> Placed:
        placement: Clustering = self
        if self.spectrum == "measure" and not survey.planned:
            found = self.measure_spectrum(survey, width)
            if found is None:
                raise InputError(
                    "the maps are too small, too narrow or too coarsely sampled to measure their "
                    "clustering: give a power spectrum instead."
                )
            if found.fit.spectrum is None:
                note = (
                    "The maps' spectrum shows no clustering, so the sources were fitted as Poisson."
                )
                return Placed(Poisson(), found, (note,))
            placement, warnings = self.from_measured(found, survey, background, width)
        else:
            given, sigma = self.given, self.amplitude_sigma or 0.0
            found = first_band_spectrum(survey, _TO_COMPARE, DETECTED, width)
            warnings = [] if found is None else warn.other_spectrum(found, given, sigma)
        if background is None and not survey.planned:
            warnings.append(
                "The clustering contrast is the spectrum over the background of the fitted counts, "
                "which a map hardly measures: give a background prior, and a first node faint "
                "enough to supply it."
            )
        return Placed(placement, found, tuple(warnings))

    def measure_spectrum(self, survey: Survey, width: float) -> SpectrumOfMaps | None:
        return first_band_spectrum(survey, TO_MEASURE, DETECTED, width, precise=True)

    def from_measured(
        self, found: SpectrumOfMaps, survey: Survey, background: float | None, width: float
    ) -> tuple["Clustering", list[str]]:
        """The clustering that the maps show, with its own error, and any warnings."""
        beam, warnings = found.maps[0].beam, warn.poorly_measured(found.fit)
        if (sigma := self.amplitude_sigma) is None:
            patch = found.patch_error(survey.maps[:: survey.bands], background) if background else 0
            sigma = min(float(np.hypot(found.fit.through(beam).error, patch)), LARGEST_ERROR)
            warnings += [] if width else warn.hangs_on_the_beam(found)
        return MeasuredClustering(found.fit.for_stated_beam(beam), amplitude_sigma=sigma), warnings

    def blocks(self) -> list[Block]:
        return [amplitude_block(self.amplitude_sigma or 0.0)]

    def described(self) -> list[dict[str, Any]]:
        return [{"name": "ClusteringPrior", "sigma": self.amplitude_sigma or 0.0}]

    def beam_parts(self, beams: FieldBeams) -> list[BeamSamples]:
        return list(beam_shells(beams, self.given).parts)

    def density(self, beams: FieldBeams, step: np.ndarray, refine: int) -> Density:
        return lognormal_density(beam_shells(beams, self.given), step, refine)

    def draw_density(
        self, background: float, patch: Lattice, rng: np.random.Generator
    ) -> np.ndarray:
        return draw_density(self.given, background, patch, rng)


class MeasuredClustering(Clustering):
    """That which a fit has found in its own maps."""

    measured = follows_density = True


def placement_of(clustering: object) -> Placement:
    """What a `clustering` argument stands for."""
    if clustering is None:
        return Poisson()
    if not isinstance(clustering, Placement):
        raise InputError(
            f"clustering must be Clustering(spectrum), not a {type(clustering).__name__}."
        )
    return clustering
