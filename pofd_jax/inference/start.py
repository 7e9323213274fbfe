"""Starting values and flat priors for the counts, found from the maps."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from pofd_jax.errors import InputError
from pofd_jax.inference.extent import Extent
from pofd_jax.inference.parameters import Block
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import Counts, CustomCounts, NodeCounts, PowerLaw
from pofd_jax.physics.observed import SignalTable
from pofd_jax.physics.panels import FluxBasis
from pofd_jax.physics.profile import beam_profile
from pofd_jax.quantities import pixel_area

Curve = Callable[[np.ndarray], np.ndarray]
"""dN/dS at an array of fluxes."""


class Scales:
    """The scales that a survey sets, from its deepest map and its whole area."""

    def __init__(self, maps: Sequence[PreparedMap], extents: Sequence[Extent]) -> None:
        deepest = int(np.argmin([sky.zones[0].noise for sky in maps]))
        self.profile = beam_profile(maps[deepest].beam)
        self.noise = maps[deepest].zones[0].noise
        self.rms = extents[deepest].rms[0]
        self.variance = extents[deepest].variance
        self.brightest = max(extent.high for extent in extents)
        areas = [zone.pixels * pixel_area(sky.pixel) for sky in maps for zone in sky.zones]
        self.area = sum(areas) / 3600**2

    def rough_counts(self, basis: FluxBasis) -> Curve:
        """A bent power law that gives the deepest zone its width and meets the brightest pixel."""

        def shape(flux: np.ndarray) -> np.ndarray:
            return 1 / ((flux / self.rms) ** 1.7 + (flux / self.rms) ** 3.2)

        table = SignalTable.of(basis.flux, shape(basis.flux) * basis.weights, self.profile)
        confusion = max(self.rms**2 - self.noise**2, 0.03 * self.rms**2)
        amplitude = confusion / table.variance(below=max(3 * self.rms, basis.flux[0]))

        def curve(flux: np.ndarray) -> np.ndarray:
            one_source = 1 / (self.area * flux * (1 + (flux / self.brightest) ** 2))
            return amplitude * shape(flux) + one_source

        return curve

    def log10_bounds(self, flux: np.ndarray) -> np.ndarray:
        """A flat prior on log10 dN/dS at each flux, in whole dex: shape (n, 2).

        At the top, one e-fold of sources would give 100 times the map's variance and number at
        least 100. The bottom is 10 dex below, and at least 5 below the top at the map's rms.
        """

        def top(flux: np.ndarray | float) -> np.ndarray:
            by_variance = self.variance / (self.profile.moment(2) * flux**3)
            return np.ceil(np.log10(100 * np.maximum(by_variance, 1 / (self.area * flux))))

        return np.stack([np.minimum(top(flux) - 10, top(self.rms) - 5), top(flux)], axis=-1)


def counts_block(counts: Counts, scales: Scales, rough: Curve) -> Block:
    """The counts' parameters, with the user's values and bounds wherever they are given."""
    free = np.array([index not in counts.fixed for index in range(len(counts.names))])
    bounds = _default_bounds(counts, scales)
    if counts.parameters is not None:
        given = np.asarray(counts.parameters)
        bounds = np.stack([np.fmin(bounds[:, 0], given - 1), np.fmax(bounds[:, 1], given + 1)], -1)
    for index, (name, pair) in enumerate(zip(counts.names, counts.bounds, strict=True)):
        if pair is None:
            if free[index] and isinstance(counts, CustomCounts):
                raise InputError(f"your counts need `bounds` for {name}, or it must be `fixed`.")
            continue
        bounds[index] = pair
        if counts.parameters is not None and free[index] and not pair[0] <= given[index] <= pair[1]:
            raise InputError(
                f"the value of {name}, {given[index]:g}, is outside its bounds {list(pair)}: "
                "change one or the other."
            )
    values = nearest_parameters(counts, rough, bounds) if counts.parameters is None else given
    return Block("counts", counts.names, values, bounds, free)


def _default_bounds(counts: Counts, scales: Scales) -> np.ndarray:
    if isinstance(counts, NodeCounts):
        return scales.log10_bounds(np.array(counts.nodes))
    if isinstance(counts, PowerLaw):
        return np.array([scales.log10_bounds(np.array(counts.pivot)), [-8.0, 2.0]])
    ends = np.log10([counts.nodes[0], counts.nodes[-1]])
    by_name = {
        "log10_n0": [-3.0, 10.0],
        "log10_s0": ends.tolist(),
        "alpha": [-2.0, 2.5],  # either side of Euclidean, so that the two slopes cannot swap
        "beta": [2.5, 12.0],
        "gamma": [-2.0, 5.0],
    }
    return np.array([by_name.get(name, [np.nan, np.nan]) for name in counts.names])


def nearest_parameters(counts: Counts, curve: Curve, bounds: np.ndarray) -> np.ndarray:
    """The parameters that bring the model nearest to a curve."""
    inset = 0.02 * np.ptp(bounds, axis=1)
    inner = (bounds[:, 0] + inset, bounds[:, 1] - inset)
    if isinstance(counts, NodeCounts):
        return np.clip(np.log10(curve(np.array(counts.nodes))), *inner)
    flux = np.geomspace(counts.nodes[0], counts.nodes[-1], 40)
    target = np.log10(curve(flux))
    misfit = jax.jit(lambda parameters: counts.log10_shape(jnp.asarray(flux), parameters) - target)
    return least_squares(lambda trial: np.array(misfit(trial)), bounds.mean(axis=1), bounds=inner).x
