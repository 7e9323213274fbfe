"""Galaxies with a luminosity function that evolves, and spectra: the counts in every band."""

from pofd_jax.physics.luminosity.counts import GalaxyCounts
from pofd_jax.physics.luminosity.templates import Templates

__all__ = ["GalaxyCounts", "Templates"]
