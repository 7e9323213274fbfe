"""Placement: how the sources lie on the sky.

Given a density ρ(r), with a mean of 1, the sources are Poisson. If ψ_s is the exponent of the
paper's equation 7 for the part s of the beam, then φ(w) = E exp Σ_s ρ_s ψ_s(w).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from pofd_jax.maps.skymap import Map
from pofd_jax.maps.survey import Survey
from pofd_jax.model.parameters import Block, Values
from pofd_jax.physics.counts import Counts
from pofd_jax.physics.field_beams import BeamSamples, FieldBeams
from pofd_jax.physics.forward import exp_parts
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.sources import Arrangement, FluxBins
from pofd_jax.spectra import warnings as warn
from pofd_jax.spectra.survey import SpectrumOfMaps, spectrum_of

CLUSTERING = "clustering"
"""The block of the factor on a placement's power spectrum, if it has one."""

_CERTAIN = 30.0  # fall in χ²
_TO_CHECK = (1, 2**18)  # the most maps, and the most pixels in all, whose spectrum is taken


class Density(eqx.Module):
    """The law of the density over the parts of one beam. Here it is uniform.

    Attributes:
        curved: Whether the histograms are far from linear in its parameters, within their errors.
            The sampler then allows for second-order terms.
    """

    curved: ClassVar[bool] = False

    def members(
        self, sources: Array, intensity: Array, flux: Array, values: Values
    ) -> Array | None:
        """The sources as the density weights them, if it moves some fluxes more than others.

        `characteristic` then gets their exponents, and has that of Poisson sources in `rest`.

        Args:
            intensity: What each of `sources` adds to the first band's background.
            flux: That (Jy) along their first axis.
        """
        return None

    def characteristic(
        self, centred: Array, mean: Array, rest: Array, contrast: Array, values: Values
    ) -> Array:
        """exp(`rest`) E exp Σ_s (ρ_s ψ_s - `mean`_s), complex, with shape (..., K).

        Exponents hold their real and imaginary parts along the axis before the last.

        Args:
            centred, mean: ψ_s less iw times its mean signal, and that term: shape (parts, 2, K).
            rest: What else is in ln φ, shape (..., 2, K).
            contrast: The factor from the intensity's correlation function to the density's.
        """
        return exp_parts(centred[0] + rest)


class Placement:
    """The base of placements, whose methods are those of a uniform density.

    Attributes:
        spectrum: That of the first band's intensity, if distant pixels are correlated.
        measured: Whether the spectrum comes from the maps, and so is as wrong as their beam and
            flux scale.
        follows_density: Whether it is therefore high where the field happens to be dense, as the
            histograms' own clustering is, so that the two errors cancel.
        least_density: The share of the sources that a grid may count on to smooth P(D).
    """

    spectrum: Any = None
    measured: ClassVar[bool] = False
    follows_density: ClassVar[bool] = False
    least_density: ClassVar[float] = 1.0

    def for_survey(self, survey: Survey, context: "Context") -> "Placed":
        """The placement to fit these maps with, and what their power spectrum says of it."""
        return Placed(self)

    def blocks(self) -> list[Block]:
        """Its parameters."""
        return []

    def described(self) -> list[dict[str, Any]]:
        """Its priors, as a summary lists them."""
        return []

    def beam_parts(self, beams: FieldBeams) -> list[BeamSamples]:
        """Parts that add up to the beam, over each of which the density has one value."""
        return [beams.samples]

    def density(self, beams: FieldBeams, step: np.ndarray, refine: int) -> Density:
        """For a grid with this step in each band (Jy/beam), made finer `refine` times."""
        return Density()

    def arrange(self, bins: FluxBins, patch: Lattice, rng: np.random.Generator) -> Arrangement:
        """For the simulator: where sources of these counts lie on a patch."""
        return Arrangement(self.draw_density(bins.background, patch, rng))

    def draw_density(
        self, background: float, patch: Lattice, rng: np.random.Generator
    ) -> np.ndarray | None:
        """That of each cell over the mean, or None. `background` is in Jy/deg²."""
        return None


class Estimate(NamedTuple):
    """The best fit of a placement's free parameters, in the order of its blocks."""

    best: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Context:
    """What a placement may use, besides the maps.

    Attributes:
        background: The mean of a prior on it (MJy/sr).
        width: The sigma of a prior on the first band's beam width.
        fit: Fits a placement to a mock map whose counts are known.
    """

    counts: Counts
    background: float | None
    width: float
    fit: Callable[[Counts, Placement, Map], Estimate]


@dataclass(frozen=True, eq=False)
class Placed:
    """A placement for one survey, with the maps' spectrum where that is worth reporting."""

    placement: Placement
    spectrum: SpectrumOfMaps | None = None
    warnings: tuple[str, ...] = ()


class Poisson(Placement):
    """Sources that lie at random, as the paper has them."""

    def for_survey(self, survey: Survey, context: Context) -> Placed:
        found = first_band_spectrum(survey, _TO_CHECK, _CERTAIN, context.width)
        warnings = () if found is None else tuple(warn.not_poisson(found))
        return Placed(self, found if warnings else None, warnings)


def amplitude_block(sigma: float, mean: float = 1.0) -> Block:
    """A factor on the power spectrum, with a Gaussian prior."""
    labels, bounds, free = ["clustering amplitude"], np.array([[1e-6, 10.0]]), np.array([sigma > 0])
    return Block(CLUSTERING, labels, np.array([mean]), bounds, free, np.array([[sigma**2]]))


def first_band_spectrum(survey: Survey, *options: Any, **named: Any) -> SpectrumOfMaps | None:
    """`spectrum_of` a survey's first band; None too if the survey is only planned."""
    if survey.planned:
        return None
    given: list[Any] = survey.given_in(0)
    return spectrum_of(given, survey.first_maps, *options, **named)
