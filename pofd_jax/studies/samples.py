"""Small simulated patches of a planned map, on which its pixels' correlations are measured."""

from dataclasses import replace

import numpy as np

from pofd_jax.maps.prepare import filter_array
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.clustering import Clustering
from pofd_jax.physics.counts import Counts
from pofd_jax.quantities import pixel_area
from pofd_jax.simulation import simulate
from pofd_jax.simulation.fields import draw_noise
from pofd_jax.simulation.lattice import Lattice

_BEAMS_ACROSS = 170  # about 800 independent patches, which give an error bar to 2.5%
_MOST_PIXELS_ACROSS = 2000


class Samples:
    """Patches for one model of the counts. A patch's sky and noise serve every depth and area."""

    def __init__(self, counts: Counts, seed: int, clustering: Clustering | None = None) -> None:
        self._counts, self._seed = counts, seed
        self._clustering = clustering
        self._last: dict[tuple[Beam, object], tuple[np.ndarray, np.ndarray]] = {}

    def of(self, plan: PlannedMap, prepared: PreparedMap) -> PreparedMap:
        """One patch for each zone, side by side with gaps between."""
        key = prepared.beam, plan.large_scale_noise
        if key not in self._last:
            self._last = dict(list(self._last.items())[-3:]) | {key: self._patch(plan)}
        sky, noise = self._last[key]
        used = np.isfinite(sky)
        gap = [(0, 0), (0, sky.shape[1] // 8)]
        values, labels = [], []
        for index, zone in enumerate(prepared.zones):
            values.append(np.pad(sky + zone.noise * noise, gap))
            labels.append(np.pad(np.where(used, index, -1), gap, constant_values=-1))
        zones = tuple(replace(zone, pixels=int(used.sum())) for zone in prepared.zones)
        return replace(prepared, zones=zones, values=np.hstack(values), labels=np.hstack(labels))

    def _patch(self, plan: PlannedMap) -> tuple[np.ndarray, np.ndarray]:
        """The filtered sky with a mean of zero, and filtered noise with an rms of one."""
        area = pixel_area(plan.pixel)
        across = min(_BEAMS_ACROSS * max(plan.beam.fwhm / np.sqrt(area), 1), _MOST_PIXELS_ACROSS)
        patch = replace(plan, area=across**2 * area / 3600**2, tiers=())
        quiet = replace(patch, noise=1e-9 * plan.noise, large_scale_noise=None)
        sky = simulate(self._counts, quiet, seed=self._seed, clustering=self._clustering)[
            0
        ].map.data
        rng = np.random.default_rng([self._seed, 1])
        noise = draw_noise(patch, Lattice.centred(patch.shape, patch.pixel), rng)
        sky, noise = (filter_array(plan, each.astype(np.float32)) for each in (sky, noise))
        return sky - np.nanmean(sky), (noise - np.nanmean(noise)) / np.nanstd(noise)
