"""One sky in several bands: the same sources, each with its own colours."""

from collections.abc import Sequence

import numpy as np

from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.colours import ColourModel
from pofd_jax.quantities import pixel_area
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.render import renderer
from pofd_jax.simulation.sources import Haze, Population, Sources, draw_sources


def draw_bands(
    population: Population,
    plans: Sequence[PlannedMap],
    colours: ColourModel,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], list[Sources], Population]:
    """As `draw_sky`, with a noiseless map and the sources' fluxes for each band of one field."""
    renders = [renderer(plan.beam, Lattice.centred(plan.shape, plan.pixel)) for plan in plans]
    patch = _covering([each.patch for each in renders])
    cell_area = patch.area / patch.size
    thinned = population.thinned(min(each.beam_area for each in renders), cell_area)
    # A haze and its stand-ins keep the cross-moments only of sources that share one colour law.
    if all(thinned.faintest <= each.nodes[0] for each in colours.colours if each.nodes[1:]):
        population = thinned

    first = draw_sources(population, patch, rng)
    mean, covariance = colours.at(first.flux, colours.truth, np)
    ln_colour = mean + (_root(covariance) @ rng.standard_normal((*mean.shape, 1)))[..., 0]
    fluxes = [first.flux, *first.flux * np.exp(ln_colour.T)]
    sources = [Sources(first.east, first.north, flux) for flux in fluxes]

    hazes: list[Haze | None] = [None] * len(plans)
    if population.haze_mean:
        (mean,), (covariance,) = colours.at(np.array([population.faintest]), colours.truth, np)
        mean, covariance = np.pad(mean, (1, 0)), np.pad(covariance, (1, 0))
        colour = np.exp(mean + np.diag(covariance) / 2)
        products = np.outer(colour, colour) * np.exp(covariance) * population.haze_variance
        cells = rng.standard_normal((*patch.shape, len(plans))) @ _root(products * cell_area).T
        cells += colour * population.haze_mean * cell_area
        hazes = [Haze(patch, cells[..., band]) for band in range(len(plans))]
    skies = [render(own, haze) for render, own, haze in zip(renders, sources, hazes, strict=True)]
    return skies, sources, population


def _covering(patches: Sequence[Lattice]) -> Lattice:
    """A centred lattice with the finest of these cells that holds them all."""
    cell = min((patch.cell for patch in patches), key=pixel_area)
    corners = [
        patch.offsets(column, row)
        for patch in patches
        for row in (-0.5, patch.shape[0] - 0.5)
        for column in (-0.5, patch.shape[1] - 0.5)
    ]
    columns, rows = np.ceil(2 * np.abs(np.linalg.solve(cell, np.transpose(corners))).max(axis=1))
    return Lattice.centred((int(rows), int(columns)), cell)


def _root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's factor, of matrices that may be singular."""
    size = np.trace(covariance, axis1=-2, axis2=-1)[..., None, None]
    return np.linalg.cholesky(covariance + (1e-12 * size + 1e-300) * np.eye(covariance.shape[-1]))
