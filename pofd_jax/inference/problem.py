"""From counts and prepared maps to a posterior, with every grid chosen on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import equinox as eqx
import jax
import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.extent import Extent, measured_extent, predicted_extent
from pofd_jax.inference.histograms import BeamBins, ZoneBins, choose_bins, count_pixels
from pofd_jax.inference.model import HistogramModel, build_model
from pofd_jax.inference.parameters import Block, Layout, Values
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.start import Scales, counts_block
from pofd_jax.limits import MAX_ZONES, require_at_most
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import Counts, dnds_at
from pofd_jax.physics.observed import SignalTable
from pofd_jax.physics.panels import FluxBasis, panel_edges
from pofd_jax.physics.profile import beam_profile

_ORDER = 5  # points on a panel
_NOISE_BOUNDS = (0.2, 3.0)  # on a zone's noise, over the value given


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior, with what is needed to relate its vector of bins to the maps."""

    maps: tuple[PreparedMap, ...]
    extents: tuple[Extent, ...]
    basis: FluxBasis
    bins: tuple[BeamBins, ...]
    posterior: Posterior

    @property
    def zones(self) -> list[ZoneBins]:
        """Every zone's bins, in the order of the vector."""
        return [zone for beam in self.bins for zone in beam.zones]

    @property
    def start(self) -> np.ndarray:
        return self.posterior.layout.pack(self.posterior.layout.defaults)

    def with_maps(self, maps: Sequence[PreparedMap]) -> Self:
        """The same bins filled from other maps with the same zones, so that nothing recompiles."""
        observed = jax.device_put(count_pixels(maps, self.zones))
        return replace(self, maps=tuple(maps), posterior=replace(self.posterior, observed=observed))

    def finer_model(self) -> HistogramModel:
        """The model of the same bins with every numerical step halved, to check this one by."""
        counts = self.posterior.model.counts
        middles = (self.basis.edges[1:] + self.basis.edges[:-1]) / 2
        basis = FluxBasis(np.sort(np.concatenate([self.basis.edges, middles])), _ORDER)
        bins = [beam.finer() for beam in self.bins]
        return build_model(counts, basis, self.maps, bins, _free_noise(self.maps))


def build_problem(
    counts: Counts,
    maps: Sequence[PreparedMap],
    priors: Sequence[Prior] = (),
    *,
    guide: Values | None = None,
    refine: int = 0,
) -> Problem:
    """Bin the maps and build their model, scaled by the paper's beam-area rule.

    Planned maps get the histograms that the counts' own values lead one to expect.

    Args:
        guide: Values to choose the grids by, instead of a rough guess from the data.
        refine: How many times to halve the panels and widen the guard band.
    """
    _check(counts, maps, priors)
    basis = FluxBasis(panel_edges(counts.nodes, counts.panel_width / 2**refine), _ORDER)
    planned = maps[0].values is None

    def table(sky: PreparedMap, dnds: np.ndarray) -> SignalTable:
        return SignalTable.of(basis.flux, dnds * basis.weights, beam_profile(sky.beam))

    if planned:
        dnds = dnds_at(counts, basis.flux)
        extents = [predicted_extent(sky, table(sky, dnds)) for sky in maps]
    else:
        extents = [measured_extent(sky) for sky in maps]
    scales = Scales(maps, extents)
    rough = scales.rough_counts(basis)
    free_noise = _free_noise(maps)
    noise = np.where(free_noise, 0.9, 1.0)
    if guide is not None:
        dnds = dnds_at(counts.with_parameters(guide["counts"]), basis.flux)
        noise = noise * np.asarray(guide["noise"])
    elif not planned:
        dnds = rough(basis.flux)

    keys = [(index, zone) for index, sky in enumerate(maps) for zone in range(len(sky.zones))]
    noise_scale = dict(zip(keys, noise, strict=True))
    bins: list[BeamBins] = []
    for beam in dict.fromkeys(sky.beam for sky in maps):
        sharing = {index: sky for index, sky in enumerate(maps) if sky.beam == beam}
        start = bins[-1].zones[-1].span.stop if bins else 0
        signals = table(next(iter(sharing.values())), dnds)
        chosen = choose_bins(sharing, extents, signals, noise_scale, start)
        bins.append(replace(chosen, grid=replace(chosen.grid, size=chosen.grid.size * 2**refine)))

    block = counts_block(counts, scales, rough)
    layout = Layout([block, _noise_block(maps, free_noise), _offset_block(maps, extents)])
    model = build_model(counts.with_parameters(block.values), basis, maps, bins, free_noise)
    zones = [zone for beam in bins for zone in beam.zones]
    weight = np.concatenate([np.full(len(z.steps), 1 / maps[z.map].beam_pixels) for z in zones])
    observed = expected_pixels(model, layout.defaults) if planned else count_pixels(maps, zones)
    posterior = Posterior(model, layout, *jax.device_put((observed, weight)), tuple(priors))
    return Problem(tuple(maps), tuple(extents), basis, tuple(bins), posterior)


expected_pixels = eqx.filter_jit(HistogramModel.expected)


def _check(counts: Counts, maps: Sequence[PreparedMap], priors: Sequence[Prior]) -> None:
    if not isinstance(counts, Counts):
        raise InputError(f"counts must be a model such as BrokenPowerLaw(nodes), not {counts!r}.")
    if not maps:
        raise InputError("there are no maps: give at least one.")
    for prior in priors:
        if not isinstance(prior, Prior):
            raise InputError(f"each prior must be one such as BackgroundPrior, not {prior!r}.")
    zones = sum(len(sky.zones) for sky in maps)
    require_at_most(zones, MAX_ZONES, "noise zones", "fit fewer maps together")


def _free_noise(maps: Sequence[PreparedMap]) -> np.ndarray:
    """By default the noise is free in every zone but the survey's deepest, as in the paper."""
    choices = [sky.fit_noise for sky in maps for _ in sky.zones]
    deepest = np.argmin([zone.noise for sky in maps for zone in sky.zones])
    return np.array([i != deepest if free is None else free for i, free in enumerate(choices)])


def _noise_block(maps: Sequence[PreparedMap], free: np.ndarray) -> Block:
    labels = [f"noise of {sky.name}, zone {i}" for sky in maps for i in range(len(sky.zones))]
    return Block("noise", labels, np.ones(len(free)), np.tile(_NOISE_BOUNDS, (len(free), 1)), free)


def _offset_block(maps: Sequence[PreparedMap], extents: Sequence[Extent]) -> Block:
    labels = [f"offset of {sky.name}" for sky in maps]
    bounds = np.outer([3 * max(extent.rms) for extent in extents], [-1, 1])
    free = np.array([sky.fit_offset for sky in maps])
    return Block("offset", labels, np.zeros(len(maps)), bounds, free)
