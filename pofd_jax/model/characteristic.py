"""φ(w) of the sources in a pixel: the one place where the parts of a model come together.

    ln φ = placement(population, instrument) + iw mean

With the noise, which each zone's transform adds, that is equation 8 of Patanchon et al. 2009.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from pofd_jax.model.parameters import Values
from pofd_jax.model.placement import Density
from pofd_jax.physics.response import Response


class Sky(NamedTuple):
    """What φ depends on, given outright. ln φ of Poisson sources is linear in the first two.

    Attributes:
        sources: As `Response.sources` gives them.
        mean: That of the pixels in each band (Jy/beam), shape (..., bands).
        brightness: A factor on each band's background, as far as the density moves it.
        contrast: The factor from the intensity's correlation function to the density's.
    """

    sources: Array
    mean: Array
    brightness: Array
    contrast: Array


class Characteristic(eqx.Module):
    """That of the fields which share their beams.

    Attributes:
        responses: One for each of the placement's parts of the beam.
        areas: ∫f d²r over each part (deg²), shape (parts, bands).
        flux: That (Jy) along the first axis of the sources.
        remainders: By instrument effect and band, the slope of the response in its ln factor.
    """

    responses: tuple[Response, ...]
    areas: Array
    density: Density
    flux: Array
    remainders: dict[tuple[str, int], Response] = eqx.field(default_factory=dict)

    def __call__(self, sky: Sky, values: Values) -> Array:
        """Complex, with shape (..., K)."""
        intensity = self.responses[0].intensity[0].reshape(sky.sources.shape)
        members = self.density.members(sky.sources, intensity, self.flux, values)
        centred, rest = self._centred(sky.sources), self._phase(sky.mean)
        for (effect, band), response in self.remainders.items():
            rest += jnp.log(values[effect][band]) * response.log_characteristic(sky.sources)
        if members is not None:
            rest += centred.sum(axis=0)
            centred, sky = self._centred(members), sky._replace(sources=members)
        mean = self._phase(self.levels(sky))
        return self.density.characteristic(centred, mean, rest, sky.contrast, values)

    def levels(self, sky: Sky) -> Array:
        """The mean signal (Jy/beam) of each part of the beam, shape (parts, bands)."""
        return self.areas * sky.brightness * (self.responses[0].intensity @ sky.sources.ravel())

    def _centred(self, sources: Array) -> Array:
        return jnp.stack([each.log_characteristic(sources) for each in self.responses])

    def _phase(self, level: Array) -> Array:
        """iw·level for levels (..., bands), shape (..., 2, K)."""
        return self.responses[0].phase(level)
