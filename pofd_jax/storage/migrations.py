"""What a fit must do as earlier releases did, to go on with chains that they began."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pofd_jax.inference.sampling.settings import Settings
from pofd_jax.maps.skymap import Map
from pofd_jax.maps.survey import Survey
from pofd_jax.model.clustering import Clustering
from pofd_jax.model.model import Model
from pofd_jax.model.placement import Context, first_band_spectrum
from pofd_jax.model.spectral import DETECTED, LARGEST_ERROR, TO_MEASURE
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.survey import SpectrumOfMaps

_EARLIER = "These chains were begun by an earlier release, "


def checkpointed_settings(version: int, before: Mapping[str, Any], now: Settings) -> Settings:
    """Before version 4 the default sampler was NUTS, with four chains."""
    if version < 4 and now.sampler == "auto" and before.get("sampler") == "nuts":
        return replace(now, sampler="nuts")
    return now


def has_rounded_bins(version: int) -> bool:
    """Before version 4 the bins ended at the brightest pixel."""
    return version >= 4


def as_checkpointed(version: int, model: Model, maps: Sequence[Map]) -> tuple[Model, list[Map]]:
    """The inputs that give the posterior which a checkpoint of this format version has sampled."""
    placement = model.placement
    if version == 1 and isinstance(placement, Clustering):
        first = _ClusteringOfVersion1(placement.spectrum, amplitude_sigma=placement.amplitude_sigma)
        model = replace(model, placement=first)
    return model, [_white(sky) if version < 3 else sky for sky in maps]


def _white(sky: Map) -> Map:
    if sky.noise_correlation != "auto" or sky.autocorrelation.white:
        return sky
    note = (
        f"{_EARLIER}which took the noise as white. It is correlated, and that biases the faint "
        "counts: fit again without the checkpoint."
    )
    return replace(sky, noise_correlation="none", notes=(*sky.notes, note))


class _ClusteringOfVersion1(Clustering):
    def measure_spectrum(self, survey: Survey, width: float) -> SpectrumOfMaps | None:
        return first_band_spectrum(survey, TO_MEASURE, DETECTED)

    def from_measured(
        self, found: SpectrumOfMaps, survey: Survey, context: Context
    ) -> tuple[Clustering, list[str]]:
        beam, sigma = found.maps[0].beam, self.amplitude_sigma
        if sigma is None:
            sigma = min(found.fit.through(beam).error, LARGEST_ERROR)
        note = (
            f"{_EARLIER}whose measured clustering allowed neither for the beam's width nor for the "
            "field's own density: fit again without the checkpoint for better errors."
        )
        measured = _MeasuredInVersion1(found.fit.for_stated_beam(beam), amplitude_sigma=sigma)
        return measured, [*warn.poorly_measured(found.fit), note]


class _MeasuredInVersion1(Clustering):
    measured = True
