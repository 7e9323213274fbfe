"""Small simulated patches of a planned map, on which its pixels' correlations are measured."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pofd_jax.maps.alignment import prepare_field
from pofd_jax.maps.prepare import filter_array
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.survey import Field, Survey
from pofd_jax.model.model import Model
from pofd_jax.model.placement import Placement
from pofd_jax.quantities import pixel_area
from pofd_jax.simulation import simulate
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.observation import draw_noise

_BEAMS_ACROSS = 170  # about 800 independent patches, which give an error bar to 2.5%
_MOST_PIXELS_ACROSS = 2000


class Samples:
    """Patches for one model. A patch's sky and noise serve every depth and area."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._seed = model, seed
        self._last: dict[Any, list[tuple[Any, Any]]] = {}

    def __call__(self, survey: Survey, placement: Placement) -> Survey:
        """A planned survey with one patch for each zone, side by side with gaps between."""
        return Survey(tuple(self._of(field, placement) for field in survey.fields))

    def _of(self, field: Field, placement: Placement) -> Field:
        plans: Sequence[Any] = field.given
        key = (
            field.beams.beams,
            placement.spectrum,
            *((p.large_scale_noise, p.autocorrelation.lags.tobytes()) for p in plans),
        )
        if key not in self._last:
            self._last = dict(list(self._last.items())[-3:]) | {
                key: self._patches(plans, placement)
            }
        patches = zip(field.maps, self._last[key], strict=True)
        return replace(field, maps=tuple(_by_zone(sky, *patch) for sky, patch in patches))

    def _patches(self, plans: Sequence[Any], placement: Placement) -> list[tuple[Any, Any]]:
        """At a field's positions: each band's filtered sky less its mean, and noise of unit rms."""
        side = min(np.sqrt(pixel_area(plan.pixel)) for plan in plans)
        widest = max(side, *(plan.beam.fwhm for plan in plans))
        area = (min(_BEAMS_ACROSS * widest, _MOST_PIXELS_ACROSS * side) / 3600) ** 2
        patches = [replace(plan, area=area, tiers=(), primary_beam=None) for plan in plans]
        quiet = [replace(each, noise=1e-9 * each.noise, large_scale_noise=None) for each in patches]
        model = self._model
        options: dict[str, Any] = {"clustering": placement, "colours": model.colours.colours}
        made = simulate(model.counts, quiet, seed=self._seed, **options)
        rng, skies, noises = np.random.default_rng([self._seed, 1]), [], []
        for plan, patch, each in zip(plans, patches, made, strict=True):
            noise = draw_noise(patch, Lattice.centred(patch.shape, patch.pixel), rng)
            sky, noise = (filter_array(plan, x.astype(np.float32)) for x in (each.map.data, noise))
            bare = replace(each.map, filter=None, noise_correlation="none")
            skies.append(replace(bare, data=sky - np.nanmean(sky)))
            noises.append(replace(bare, data=(noise - np.nanmean(noise)) / np.nanstd(noise)))
        pairs = zip(prepare_field(skies).maps, prepare_field(noises).maps, strict=True)
        return [(sky.values, noise.values) for sky, noise in pairs]


def _by_zone(prepared: PreparedMap, sky: np.ndarray, noise: np.ndarray) -> PreparedMap:
    used = np.isfinite(sky)
    gap = [(0, 0), (0, sky.shape[1] // 8)]
    values, labels = [], []
    for index, zone in enumerate(prepared.zones):
        values.append(np.pad(sky + zone.noise * noise, gap))
        labels.append(np.pad(np.where(used, index, -1), gap, constant_values=-1))
    zones = tuple(replace(zone, pixels=int(used.sum())) for zone in prepared.zones)
    return replace(prepared, zones=zones, values=np.hstack(values), labels=np.hstack(labels))
