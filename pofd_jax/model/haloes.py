"""The halo model as a placement: groups with the maps' spectrum, and a prior on the rest."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from pofd_jax.maps.skymap import wavelength_of
from pofd_jax.maps.survey import Survey
from pofd_jax.model.group_prior import GroupPrior, features, learned_prior, measured_features
from pofd_jax.model.groups import GROUPS, group_density
from pofd_jax.model.parameters import Block
from pofd_jax.model.placement import (
    Context,
    Density,
    Placement,
    amplitude_block,
    first_band_spectrum,
)
from pofd_jax.model.spectral import (
    DETECTED,
    TO_MEASURE,
    WithSpectrum,
    amplitude_error,
)
from pofd_jax.physics.field_beams import FieldBeams
from pofd_jax.simulation.groups import arrange_in_groups
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.sources import Arrangement, FluxBins
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.fit import SHALLOW
from pofd_jax.spectra.survey import SpectrumOfMaps

_BOUNDS = np.array([[-4.0, 7.0], [-4.0, 3.0], [-6.0, 10.0]])
_LABELS = ("ln richness of groups", "tilt of members", "rise of members")


@dataclass(frozen=True)
class Haloes(WithSpectrum):
    """Sources in groups, as `model.groups` describes them.

    Attributes:
        prior: By default, that which light cones with such a spectrum have.
        leverage: As for `group_density`.
    """

    _: KW_ONLY
    prior: GroupPrior | None = None
    leverage: tuple[float, ...] = ()

    @property
    def groups(self) -> GroupPrior:
        return self.prior or learned_prior(features(self.given))[0]

    def measure_spectrum(self, survey: Survey, width: float) -> SpectrumOfMaps | None:
        options: dict[str, Any] = {"precise": True, "last_slope": SHALLOW}
        return first_band_spectrum(survey, TO_MEASURE, DETECTED, width, **options)

    def from_measured(
        self, found: SpectrumOfMaps, survey: Survey, context: Context
    ) -> tuple[Placement, list[str]]:
        beam, warnings = found.maps[0].beam, warn.poorly_measured(found.fit)
        spectrum = found.fit.for_stated_beam(beam)
        if (prior := self.prior) is None:
            sky = next(each.given[0] for each in survey.fields if each.maps[0] is found.maps[0])
            own = measured_features(spectrum, found.fit.shot[0], sky)
            prior, unlike = learned_prior(own, sky.wavelength)
            warnings += unlike
        if (sigma := self.amplitude_sigma) is None:
            sigma = max(amplitude_error(found, survey, context), prior.amplitude_sigma)
            warnings += [] if context.width else warn.hangs_on_the_beam(found, sigma)
        leverage = tuple(found.fit.leverage(beam).tolist())
        measured = MeasuredHaloes(spectrum, amplitude_sigma=sigma, prior=prior, leverage=leverage)
        return measured, warnings

    def from_given(
        self, found: SpectrumOfMaps | None, survey: Survey, context: Context
    ) -> tuple[Placement, list[str]]:
        if self.prior:
            return self, []
        wavelength = wavelength_of(survey.fields[0].given[0])
        prior, unlike = learned_prior(features(self.given), wavelength)
        return replace(self, prior=prior), unlike

    def blocks(self) -> list[Block]:
        prior, free = self.groups, np.ones(len(_LABELS), bool)
        return [
            amplitude_block(prior.amplitude * (self.amplitude_sigma or 0.0), prior.amplitude),
            Block(GROUPS, _LABELS, np.array(prior.mean), _BOUNDS, free, np.array(prior.covariance)),
        ]

    def described(self) -> list[dict[str, Any]]:
        prior = self.groups
        sigma = np.sqrt(np.diag(prior.covariance)).tolist()
        groups = {"name": "GroupPrior", "mean": list(prior.mean), "sigma": sigma}
        return [*super().described(), groups]

    def density(self, beams: FieldBeams, step: np.ndarray, refine: int) -> Density:
        return group_density(beams, self.given, self.leverage)

    def arrange(self, bins: FluxBins, patch: Lattice, rng: np.random.Generator) -> Arrangement:
        ln_richness, *shape = self.groups.mean
        return arrange_in_groups(self.given, np.exp(ln_richness), shape, bins, patch, rng)


class MeasuredHaloes(Haloes):
    """Those whose spectrum a fit has found in its own maps."""

    measured = follows_density = True
