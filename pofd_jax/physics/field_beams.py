"""The beams through which the bands of one field see the sky."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pofd_jax.physics.beam import Beam
from pofd_jax.physics.profile import beam_points, sample_beam

OFFSETS = 31
"""How many sets of offsets stand for all those between the bands' pixel centres."""


@dataclass(frozen=True, eq=False)
class BeamSamples:
    """The response f of every band, shape (bands, points), on patches of sky of `area` deg².

    ln φ is linear in `area`, so a part of a beam, or a difference of two, is one of these too.
    """

    response: np.ndarray
    area: np.ndarray

    def weighted(self, weight: np.ndarray) -> "BeamSamples":
        """With a factor on each patch's area, less the patches that are left with none."""
        return BeamSamples(self.response[:, weight != 0], (self.area * weight)[weight != 0])

    def moment(self, order: int) -> np.ndarray:
        """∫ f^order d²r of each band, in deg²."""
        return self.response**order @ self.area


@dataclass(frozen=True)
class FieldBeams:
    """An effective beam for each band. Equal ones hash alike.

    Attributes:
        offsets: Those of each band's pixel centre (arcsec), flattened from (bands, 2, OFFSETS);
            empty if the bands were not brought to common positions.
        turns: From the common east and north to each band's own, flattened from (bands, 2, 2).
    """

    beams: tuple[Beam, ...]
    offsets: tuple[float, ...] = ()
    turns: tuple[float, ...] = ()

    @property
    def samples(self) -> BeamSamples:
        return _samples(self)

    def with_beam(self, band: int, beam: Beam) -> "FieldBeams":
        return replace(self, beams=(*self.beams[:band], beam, *self.beams[band + 1 :]))


@lru_cache(maxsize=8)
def _samples(field: FieldBeams) -> BeamSamples:
    if not field.offsets:
        response, area = sample_beam(*field.beams)
        return BeamSamples(response[None], area)
    east, north, area = beam_points(max(field.beams, key=lambda beam: beam.radius))
    offsets = np.reshape(field.offsets, (-1, 2, OFFSETS))[:, :, np.arange(len(area)) % OFFSETS]
    places = np.reshape(field.turns, (-1, 2, 2)) @ np.array([east, north]) + offsets
    each = zip(field.beams, places, strict=True)
    return BeamSamples(np.array([beam(*at) for beam, at in each]), area)
