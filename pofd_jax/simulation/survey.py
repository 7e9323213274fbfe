"""Simulated maps of a planned survey."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.maps.bands import group_fields
from pofd_jax.maps.planned import whole_plans
from pofd_jax.maps.skymap import Map, PlannedMap, with_source_size
from pofd_jax.physics.colours import Colour, ColourModel
from pofd_jax.physics.counts import Counts
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.observation import observe
from pofd_jax.simulation.render import renderer
from pofd_jax.simulation.sky import Arranges, draw_sky
from pofd_jax.simulation.sources import FluxBins, Sources

if TYPE_CHECKING:
    from astropy.table import Table

_CATALOGUE_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class SimulatedMap:
    """One simulated map, and the sources that went into it.

    Attributes:
        map: Sky and noise, not filtered, with the plan's beam and filter. The sky's mean is in it.
    """

    map: Map
    _sources: Sources = field(repr=False)
    _flux_limit: float = field(repr=False)

    @cached_property
    def catalogue(self) -> "Table":
        """The sources on the map, from the brightest down to `meta["flux_limit"]` (Jy).

        The columns are `flux`, `ra`, `dec`, and the column `x` and row `y`, counted from 0.
        With several bands the limit is on the flux in the first.
        """
        from astropy.table import Table

        pixels = Lattice.centred(self.map.data.shape, self.map.pixel)
        x, y = pixels.indices(self._sources.east, self._sources.north)
        order = np.argsort(-self._sources.flux)
        order = order[pixels.holds(x, y)[order]]
        ra, dec = self.map.wcs.pixel_to_world_values(x[order], y[order])
        return Table(
            {"flux": self._sources.flux[order], "ra": ra, "dec": dec, "x": x[order], "y": y[order]},
            units={"flux": "Jy", "ra": "deg", "dec": "deg", "x": "pix", "y": "pix"},
            meta={"flux_limit": self._flux_limit},
        )


def simulate(
    counts: Counts,
    maps: PlannedMap | Sequence[PlannedMap],
    *,
    seed: int = 0,
    clustering: Arranges | None = None,
    colours: Sequence[Colour] = (),
) -> list[SimulatedMap]:
    """Draw a map of these counts for each planned map. Each is a separate field.

    With `colours`, the bands of one `field` show the same sources.
    The same seed gives the same maps, and the same sky whatever the noise and the filter.

    Returns:
        For each planned map, its `map` (Jy/beam) and a `catalogue` of its sources (Jy).

    Example:
        >>> counts = pofd.BrokenPowerLaw(["4 mJy", "20 mJy", "100 mJy"], [6.6, 5.1, 2.6])
        >>> beam = pofd.GaussianBeam("18 arcsec")
        >>> plan = pofd.PlannedMap(beam=beam, pixel="6 arcsec", area="1 deg2", noise="5 mJy/beam")
        >>> [made] = pofd.simulate(counts, plan, seed=0)
        >>> made.map.data.shape
        (600, 600)
    """
    plans = whole_plans(maps)
    _check(counts, seed, clustering)
    plans = [with_source_size(plan, counts.source_size) for plan in plans]
    bins = FluxBins.from_counts(counts)
    model = ColourModel.of(colours)
    groups = group_fields(plans, model.bands)
    seeds = np.random.SeedSequence(seed).spawn(len(groups))
    maps_at: dict[int, SimulatedMap] = {}
    for index, group in enumerate(groups):
        bands = [plans[place] for place in group]
        made = _simulate_field(bins, bands, model, clustering, seeds[index], index)
        maps_at.update(zip(group, made, strict=True))
    return [maps_at[place] for place in range(len(plans))]


def _simulate_field(
    bins: FluxBins,
    plans: Sequence[PlannedMap],
    colours: ColourModel,
    clustering: Arranges | None,
    seed: np.random.SeedSequence,
    index: int,
) -> list[SimulatedMap]:
    sky_rng, noise_rng = map(np.random.default_rng, seed.spawn(2))
    renders = [
        renderer(plan.source_beam, Lattice.centred(plan.shape, plan.pixel)) for plan in plans
    ]
    skies, bands, bins = draw_sky(bins, colours, clustering, renders, sky_rng)
    limit = bins.flux_at(_CATALOGUE_ROWS / plans[0].area)
    listed = bands[0].flux >= limit
    return [
        SimulatedMap(
            observe(plan, sky, noise_rng, field_index=index),
            Sources(sources.east[listed], sources.north[listed], sources.flux[listed]),
            limit,
        )
        for plan, sky, sources in zip(plans, skies, bands, strict=True)
    ]


def _check(counts: object, seed: object, clustering: object) -> None:
    if not isinstance(counts, Counts):
        raise InputError(f"simulate needs counts, like BrokenPowerLaw(...), not {counts!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    if not isinstance(clustering, Arranges | None):
        raise InputError(
            f"clustering must be Clustering(spectrum), not a {type(clustering).__name__}."
        )
