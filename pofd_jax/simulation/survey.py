"""Simulated maps of a planned survey."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.maps.bands import group_fields, group_places
from pofd_jax.maps.planned import whole_plans
from pofd_jax.maps.skymap import Map, PlannedMap, with_source_size
from pofd_jax.maps.wavelengths import seen_by
from pofd_jax.physics.colours import Colour, ColourModel
from pofd_jax.physics.counts import Counts
from pofd_jax.physics.luminosity import LuminosityFunction
from pofd_jax.simulation.galaxies import Cells
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.observation import observe
from pofd_jax.simulation.render import renderer
from pofd_jax.simulation.sky import Arranges, draw_galaxy_sky, draw_sky
from pofd_jax.simulation.sources import FluxBins, Sources

if TYPE_CHECKING:
    from astropy.table import Table

_CATALOGUE_ROWS = 200_000
_UNITS = {"flux": "Jy", "ra": "deg", "dec": "deg", "x": "pix", "y": "pix", "luminosity": "solLum"}


@dataclass(frozen=True, eq=False)
class SimulatedMap:
    """One simulated map, and the sources that went into it.

    Attributes:
        map: Sky and noise, not filtered, with the plan's beam and filter. The sky's mean is in it.
    """

    map: Map
    _sources: Sources = field(repr=False)
    _flux_limit: float = field(repr=False)
    _columns: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @cached_property
    def catalogue(self) -> "Table":
        """The sources on the map, from the brightest down to `meta["flux_limit"]` (Jy).

        The columns are `flux`, `ra`, `dec`, and the column `x` and row `y`, counted from 0.
        With several bands the limit is on the flux in the first. A luminosity function adds each
        galaxy's `redshift` and its 8-1000 µm `luminosity` (L☉).
        """
        from astropy.table import Table

        pixels = Lattice.centred(self.map.data.shape, self.map.pixel)
        x, y = pixels.indices(self._sources.east, self._sources.north)
        order = np.argsort(-self._sources.flux)
        order = order[pixels.holds(x, y)[order]]
        ra, dec = self.map.wcs.pixel_to_world_values(x[order], y[order])
        columns = {"flux": self._sources.flux[order], "ra": ra, "dec": dec}
        columns |= {name: own[order] for name, own in ({"x": x, "y": y} | self._columns).items()}
        units = {name: unit for name, unit in _UNITS.items() if name in columns}
        return Table(columns, units=units, meta={"flux_limit": self._flux_limit})


def simulate(
    counts: Counts,
    maps: PlannedMap | Sequence[PlannedMap],
    *,
    seed: int = 0,
    clustering: Arranges | None = None,
    colours: Sequence[Colour] = (),
) -> list[SimulatedMap]:
    """Draw a map of these counts for each planned map. Each is a separate field.

    With `colours`, or a luminosity function, the bands of one `field` show the same sources.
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
    counts, plans = seen_by(counts, plans)
    return simulate_bands(counts, plans, seed, clustering, ColourModel.of(colours))


def simulate_bands(
    counts: Counts,
    plans: Sequence[PlannedMap],
    seed: int,
    clustering: Arranges | None,
    colours: ColourModel,
) -> list[SimulatedMap]:
    """As `simulate`, where a model with spectra has its bands, and the plans any of them."""
    plans = [with_source_size(plan, counts.source_size) for plan in plans]
    bins = FluxBins.from_counts(counts)
    draw: Callable[..., list[Any]]
    if isinstance(counts, LuminosityFunction):
        counts.refuse_colours(colours.bands)
        groups, draw = group_places(plans), partial(_galaxies, counts, Cells.of(counts))
    else:
        groups, draw = group_fields(plans, colours.bands), partial(_coloured, colours)
    seeds = np.random.SeedSequence(seed).spawn(len(groups))
    maps_at: dict[int, SimulatedMap] = {}
    for index, group in enumerate(groups):
        bands = [plans[place] for place in group]
        sky_rng, noise_rng = map(np.random.default_rng, seeds[index].spawn(2))
        renders = [renderer(p.source_beam, Lattice.centred(p.shape, p.pixel)) for p in bands]
        made = [
            SimulatedMap(observe(plan, sky, noise_rng, field_index=index), *listed)
            for plan, (sky, *listed) in zip(
                bands, draw(bands, bins, clustering, renders, sky_rng), strict=True
            )
        ]
        maps_at.update(zip(group, made, strict=True))
    return [maps_at[place] for place in range(len(plans))]


def _coloured(colours: ColourModel, plans: Sequence[PlannedMap], *drawing: Any) -> list[Any]:
    """For each band its sky, and what `SimulatedMap` lists. `drawing` is as for `draw_sky`."""
    skies, bands, bins = draw_sky(drawing[0], colours, *drawing[1:])
    limit = bins.flux_at(_CATALOGUE_ROWS / plans[0].area)
    listed = bands[0].flux >= limit
    return [
        (sky, Sources(own.east[listed], own.north[listed], own.flux[listed]), limit)
        for sky, own in zip(skies, bands, strict=True)
    ]


def _galaxies(
    counts: LuminosityFunction, cells: list[Cells], plans: Sequence[PlannedMap], *drawing: Any
) -> list[Any]:
    """The same for a luminosity function."""
    names = [band.name for band in counts.bands]
    bands = [names.index(plan.band or "") if names[1:] else 0 for plan in plans]
    skies, places, drawn = draw_galaxy_sky(cells, bands, *drawing)
    limit = drawing[0].flux_at(_CATALOGUE_ROWS / max(plan.area for plan in plans))
    (east, north), drawn = places[:, drawn.flux[0] >= limit], drawn.taken(drawn.flux[0] >= limit)
    columns = {"redshift": drawn.redshift, "luminosity": drawn.luminosity}
    each = zip(skies, bands, strict=True)
    return [(sky, Sources(east, north, drawn.flux[band]), limit, columns) for sky, band in each]


def _check(counts: object, seed: object, clustering: object) -> None:
    if not isinstance(counts, Counts):
        raise InputError(f"simulate needs counts, like BrokenPowerLaw(...), not {counts!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    if not isinstance(clustering, Arranges | None):
        raise InputError(
            f"clustering must be Clustering(spectrum), not a {type(clustering).__name__}."
        )
