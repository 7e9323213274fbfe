"""Small simulated patches of a planned map, on which its pixels' correlations are measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pofd_jax.maps.alignment import prepare_field
from pofd_jax.maps.bands import group_fields
from pofd_jax.maps.prepare import filter_array
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map, PlannedMap
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.clustering import Clustering
from pofd_jax.physics.colours import Colour, ColourModel
from pofd_jax.physics.counts import Counts
from pofd_jax.quantities import pixel_area
from pofd_jax.simulation import simulate
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.observation import draw_noise

_BEAMS_ACROSS = 170  # about 800 independent patches, which give an error bar to 2.5%
_MOST_PIXELS_ACROSS = 2000


class Samples:
    """Patches for one model of the counts. A patch's sky and noise serve every depth and area."""

    def __init__(
        self,
        counts: Counts,
        seed: int,
        clustering: Clustering | None = None,
        colours: Sequence[Colour] = (),
    ) -> None:
        self._counts, self._seed = counts, seed
        self._clustering, self._colours = clustering, ColourModel.of(colours)
        self._last: dict[tuple[Beam, object], tuple[np.ndarray, np.ndarray]] = {}

    def of_survey(
        self, plans: Sequence[PlannedMap], prepared: Sequence[PreparedMap]
    ) -> list[PreparedMap]:
        """For the maps of `prepare_survey`, in their order."""
        if not self._colours.colours:
            return [*map(self.of, plans, prepared)]
        patches = [
            patch
            for group in group_fields(plans, self._colours.bands)
            for patch in self._aligned([plans[index] for index in group])
        ]
        return [_by_zone(sky, *patch) for sky, patch in zip(prepared, patches, strict=True)]

    def of(self, plan: PlannedMap, prepared: PreparedMap) -> PreparedMap:
        """One patch for each zone, side by side with gaps between."""
        key = prepared.beam, plan.large_scale_noise
        if key not in self._last:
            self._last = dict(list(self._last.items())[-3:]) | {key: self._patches([plan])[0][1:]}
        return _by_zone(prepared, *self._last[key])

    def _aligned(self, plans: Sequence[PlannedMap]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The skies and the noises of one field's bands, at their common positions."""
        patches = self._patches(plans)
        skies, noises = (
            prepare_field(
                [replace(patch[0], data=patch[part], filter=None) for patch in patches],
                self._colours.colours,
            )
            for part in (1, 2)
        )
        pairs = zip(skies, noises, strict=True)
        return [(np.asarray(sky.values), np.asarray(noise.values)) for sky, noise in pairs]

    def _patches(self, plans: Sequence[PlannedMap]) -> list[tuple[Map, np.ndarray, np.ndarray]]:
        """Of each band: a map, its filtered sky with a mean of zero, and noise with an rms of 1."""
        side = min(np.sqrt(pixel_area(plan.pixel)) for plan in plans)
        widest = max(side, *(plan.beam.fwhm for plan in plans))
        area = (min(_BEAMS_ACROSS * widest, _MOST_PIXELS_ACROSS * side) / 3600) ** 2
        patches = [replace(plan, area=area, tiers=()) for plan in plans]
        quiet = [replace(each, noise=1e-9 * each.noise, large_scale_noise=None) for each in patches]
        made = simulate(
            self._counts,
            quiet,
            seed=self._seed,
            clustering=self._clustering,
            colours=self._colours.colours,
        )
        rng, found = np.random.default_rng([self._seed, 1]), []
        for plan, patch, each in zip(plans, patches, made, strict=True):
            noise = draw_noise(patch, Lattice.centred(patch.shape, patch.pixel), rng)
            sky, noise = (filter_array(plan, x.astype(np.float32)) for x in (each.map.data, noise))
            noise = (noise - np.nanmean(noise)) / np.nanstd(noise)
            found.append((each.map, sky - np.nanmean(sky), noise))
        return found


def _by_zone(prepared: PreparedMap, sky: np.ndarray, noise: np.ndarray) -> PreparedMap:
    used = np.isfinite(sky)
    gap = [(0, 0), (0, sky.shape[1] // 8)]
    values, labels = [], []
    for index, zone in enumerate(prepared.zones):
        values.append(np.pad(sky + zone.noise * noise, gap))
        labels.append(np.pad(np.where(used, index, -1), gap, constant_values=-1))
    zones = tuple(replace(zone, pixels=int(used.sum())) for zone in prepared.zones)
    return replace(prepared, zones=zones, values=np.hstack(values), labels=np.hstack(labels))
