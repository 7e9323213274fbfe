"""The bins of each zone, the grid that they lie on, and the pixels counted into them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pofd_jax.inference.extent import Extent, histogram_origin
from pofd_jax.maps.prepared import PreparedMap, Zone
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.grid import Grid, choose_grid, largest_step
from pofd_jax.physics.observed import SignalTable

_MOST_POINTS = 16_384  # beyond them, bright pixels are counted but not binned
_TAIL_WIDTH = 0.06  # of a bin in the tail, over its deflection
_COARSEST = 8
_CHUNK = 2_000_000  # pixels binned at a time


@dataclass(frozen=True, eq=False)
class ZoneBins:
    """The bins of one zone: one between each pair of `edges`, then one for all outside them.

    Attributes:
        map, zone: The map's index in the survey, and the zone's in the map.
        coarseness: How many of the grid's steps make one step of this zone's transform.
        steps: The edges as whole numbers of that step.
        step: That step (Jy/beam).
        start: Where the zone begins in the vector of all bins.
    """

    map: int
    zone: int
    coarseness: int
    steps: np.ndarray
    step: float
    start: int

    @property
    def edges(self) -> np.ndarray:
        """In Jy/beam, about the map's `histogram_origin`."""
        return self.steps * self.step

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.steps))


@dataclass(frozen=True, eq=False)
class BeamBins:
    """The zones of all the maps that share an effective beam, in the order of their bins.

    `rms` is the width of the deepest zone's core (Jy/beam).
    """

    beam: Beam
    grid: Grid
    rms: float
    zones: tuple[ZoneBins, ...]

    def finer(self) -> "BeamBins":
        """The same bins on a grid with half the step and twice the period."""
        grid = replace(self.grid, step=self.grid.step / 2, size=4 * self.grid.size)
        zones = tuple(replace(z, steps=2 * z.steps, step=z.step / 2) for z in self.zones)
        return replace(self, grid=grid, zones=zones)


@dataclass(frozen=True, eq=False)
class Needs:
    """What the maps with one beam need of a grid. Lengths after `rms` are in units of `step`.

    Attributes:
        low, high, core: As for `choose_grid`.
        coarseness: For each (map, zone), how many steps its own step may be.
        origins: For each map, where its bins are narrowest.
    """

    beam: Beam
    step: float
    rms: float
    low: float
    high: float
    core: float
    coarseness: dict[tuple[int, int], int]
    origins: dict[int, float]

    def bins(self, start: int, widening: int = 1) -> BeamBins:
        """The bins, from place `start` in the vector, on a period `widening` times the usual."""
        unit = choose_grid(1.0, self.low, self.high, self.core, _MOST_POINTS)
        zones = []
        for key, width in sorted(self.coarseness.items(), key=lambda item: item[::-1]):
            origin = round(self.origins[key[0]] / width)
            below = _widening(origin - int(np.ceil(unit.low / width)))
            above = _widening(int(unit.high / width) - origin)
            edges = origin + np.concatenate([-below[:0:-1], above])
            zones.append(ZoneBins(*key, width, edges, width * self.step, start))
            start += len(edges)
        grid = Grid(self.step, widening * unit.size, unit.low * self.step, unit.high * self.step)
        return BeamBins(self.beam, grid, self.rms, tuple(zones))

    def shared_with(self, others: Sequence["Needs"]) -> "Needs":
        """Needs that cover the others' too, so that all their models have arrays of one shape."""
        return replace(
            self,
            low=min(each.low for each in others),
            high=max(each.high for each in others),
            core=max(each.core for each in others),
            coarseness={
                key: min(each.coarseness[key] for each in others) for key in self.coarseness
            },
            origins=others[0].origins,
        )


def grid_needs(
    maps: dict[int, PreparedMap],
    extents: Sequence[Extent],
    table: SignalTable,
    noise_scale: dict[tuple[int, int], float],
) -> Needs:
    """For maps (by index) with one beam, whose sources are about those of `table`.

    Each zone's step is the one at which its φ has died, about half the width of its sharpest
    feature. `noise_scale` is the least factor expected on the noise of each (map, zone).
    """

    def step_for(zone: Zone, scale: float) -> float:
        tolerance = float(np.clip(1e-4 / zone.pixels, 1e-14, 1e-8))
        noise = zone.noise * scale * np.sqrt(1 - min(zone.spread, 0.9))
        return largest_step(table, noise, tolerance, trust=0.6)

    steps = {
        (index, place): step_for(zone, noise_scale[index, place])
        for index, sky in maps.items()
        for place, zone in enumerate(sky.zones)
    }
    step = float(2 ** (np.floor(8 * np.log2(min(steps.values()))) / 8))  # one for like maps
    own = [extents[index] for index in maps]
    widest = max(max(extent.rms) for extent in own)
    low = min(min(extent.low, extent.core - 5 * widest) for extent in own)
    high = max(max(extent.high, extent.core + 5 * widest) for extent in own)
    return Needs(
        beam=next(iter(maps.values())).beam,
        step=step,
        rms=min(min(extent.rms) for extent in own),
        low=(low - widest) / step,
        high=(1.02 * high + widest) / step,
        core=(6 * widest + max(abs(extent.core) for extent in own)) / step,
        coarseness={k: min(_COARSEST, 2 ** int(np.log2(each / step))) for k, each in steps.items()},
        origins={index: extents[index].core / step for index in maps},
    )


def _widening(last: int) -> np.ndarray:
    """Whole numbers from 0 to `last`, one apart at first and then in a geometric series."""
    edges = [0]
    while edges[-1] < last:
        edges.append(min(last, edges[-1] + max(1, int(_TAIL_WIDTH * edges[-1]))))
    return np.array(edges)


def bin_indices(sky: PreparedMap, zones: Sequence[ZoneBins], rows: int = 1) -> Iterator[np.ndarray]:
    """Each pixel's place in the vector of all bins, or -1 if unused, in strips of the map.

    `zones` are this map's. Each strip but the last has a multiple of `rows` rows.
    """
    assert sky.values is not None and sky.labels is not None
    zones = sorted(zones, key=lambda each: each.zone)
    step = min(zone.step for zone in zones)
    edges = [zone.steps * round(zone.step / step) for zone in zones]
    first, last = min(each[0] for each in edges) - 1, max(each[-1] for each in edges)
    lookup = np.full((len(zones) + 1, last - first + 1), -1, np.int32)
    for row, zone, each in zip(lookup, zones, edges, strict=False):
        place = np.searchsorted(each, np.arange(first, last + 1), "right") - 1
        row[:] = zone.start + place % len(each)
    origin = histogram_origin(sky)
    height = rows * max(1, _CHUNK // (rows * sky.values.shape[1]))
    for top in range(0, len(sky.values), height):
        labels = sky.labels[top : top + height]
        values = np.where(labels >= 0, sky.values[top : top + height], 0).astype(float)
        cell = np.clip(np.floor((values - origin) / step), first, last).astype(np.int32)
        yield lookup[labels, cell - first]


def count_pixels(maps: Sequence[PreparedMap], zones: Sequence[ZoneBins]) -> np.ndarray:
    """The histograms of all zones, as one vector."""
    observed = np.zeros(zones[-1].span.stop)
    for index, sky in enumerate(maps):
        for strip in bin_indices(sky, [zone for zone in zones if zone.map == index]):
            observed += np.bincount(strip.ravel() + 1, minlength=len(observed) + 1)[1:]
    return observed
