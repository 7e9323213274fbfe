"""A survey: fields, each seen in the same bands. One band is no special case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.maps.bands import group_fields
from pofd_jax.maps.overlap import without_overlaps
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.radial_rms import radial_rms_notes
from pofd_jax.maps.skymap import Map, PlannedMap
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.field_beams import FieldBeams


@dataclass(frozen=True, eq=False)
class Field:
    """A prepared map in each band, with the same `pixel`, `labels` and zones' sizes.

    Attributes:
        given: The maps as the user gave them.
        noise_covariance: In each zone, that of the bands' noise variances from pixel to pixel,
            over their means: shape (zones, bands, bands).
    """

    maps: tuple[PreparedMap, ...]
    given: tuple[Map | PlannedMap, ...]
    beams: FieldBeams
    noise_covariance: np.ndarray

    @property
    def pixels(self) -> np.ndarray:
        """How many positions each zone has."""
        return np.array([zone.pixels for zone in self.maps[0].zones], float)

    @property
    def beam_pixels(self) -> float:
        """The area of the widest unfiltered beam, in positions."""
        return max(sky.beam_pixels for sky in self.maps)


@dataclass(frozen=True, eq=False)
class Survey:
    """Fields that share no sky. Its maps are numbered field by field, the first band first."""

    fields: tuple[Field, ...]

    @property
    def maps(self) -> tuple[PreparedMap, ...]:
        return tuple(sky for field in self.fields for sky in field.maps)

    @property
    def bands(self) -> int:
        return len(self.fields[0].maps)

    @property
    def planned(self) -> bool:
        """Whether it has no pixels."""
        return self.fields[0].maps[0].values is None

    @property
    def free_noise(self) -> np.ndarray:
        """Whether each zone's noise is fitted: by default all but each band's deepest are."""
        zones = [(sky, zone) for sky in self.maps for zone in sky.zones]
        deepest = [
            np.argmin([zone.noise if sky.band == first.band else np.inf for sky, zone in zones])
            for first in self.fields[0].maps
        ]
        chosen = [sky.fit_noise for sky, _ in zones]
        return np.array(
            [i not in deepest if free is None else free for i, free in enumerate(chosen)]
        )

    @property
    def by_beam(self) -> list[list[int]]:
        """The indices of the fields that have each set of effective beams."""
        found: dict[tuple[Beam, ...], list[int]] = {}
        for index, field in enumerate(self.fields):
            found.setdefault(field.beams.beams, []).append(index)
        return list(found.values())

    def maps_of(self, field: int) -> slice:
        """Where a field's maps are among `maps`."""
        return slice(field * self.bands, (field + 1) * self.bands)

    def first_zone(self, map: int) -> int:
        """Where a map's zones start among those of all the maps."""
        return sum(len(sky.zones) for sky in self.maps[:map])


def observed_maps(maps: Map | Sequence[Map]) -> list[Map]:
    """As a list, with sky that they share used once, and a note of any unstated primary beam."""
    listed = list(maps) if isinstance(maps, Sequence) else [maps]
    for sky in listed:
        if not isinstance(sky, Map):
            raise InputError(
                f"a fit needs observed maps, but {getattr(sky, 'name', sky)!r} has no data: give "
                "it a file, or simulate it first."
            )
    # A field that is given twice, or lacks a band, has its own message.
    group_fields(listed, [*dict.fromkeys(sky.band for sky in listed if sky.band)][1:])
    return [
        replace(sky, notes=(*sky.notes, *notes)) if (notes := radial_rms_notes(sky)) else sky
        for sky in without_overlaps(listed)
    ]
