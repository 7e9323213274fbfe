"""From counts and prepared maps to a posterior, with every grid chosen on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from pofd_jax.errors import InputError
from pofd_jax.inference.extent import Extent, measured_extent, predicted_extent
from pofd_jax.inference.histograms import BeamBins, Needs, ZoneBins, count_pixels, grid_needs
from pofd_jax.inference.model import build_model
from pofd_jax.inference.parameters import Block, Layout, Values
from pofd_jax.inference.posterior import Model, Posterior
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.start import Scales, counts_block
from pofd_jax.inference.systematics import Systematics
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
    systematics: Systematics = field(default=Systematics({}), kw_only=True)

    @property
    def zones(self) -> list[ZoneBins]:
        """Every zone's bins, in the order of the vector."""
        return [zone for beam in self.bins for zone in beam.zones]

    @property
    def spans(self) -> list[slice]:
        """Where each zone's bins are in the vector."""
        return [zone.span for zone in self.zones]

    def zones_of(self, index: int) -> list[ZoneBins]:
        """The bins of one map's zones, deepest first."""
        return sorted((z for z in self.zones if z.map == index), key=lambda zone: zone.zone)

    @property
    def start(self) -> np.ndarray:
        return self.posterior.layout.pack(self.posterior.layout.defaults)

    def with_maps(self, maps: Sequence[PreparedMap]) -> Self:
        """The same bins filled from other maps with the same zones, so that nothing recompiles."""
        observed = jax.device_put(count_pixels(maps, self.zones))
        return replace(self, maps=tuple(maps), posterior=replace(self.posterior, observed=observed))

    def finer_model(self) -> Model:
        """The model of the same bins with every numerical step halved, to check this one by."""
        counts = self.posterior.model.counts
        middles = (self.basis.edges[1:] + self.basis.edges[:-1]) / 2
        basis = FluxBasis(np.sort(np.concatenate([self.basis.edges, middles])), _ORDER)
        bins = [beam.finer() for beam in self.bins]
        return build_model(
            counts, basis, self.maps, bins, _free_noise(self.maps), self.systematics.finer()
        )


def build_problem(
    counts: Counts,
    maps: Sequence[PreparedMap],
    priors: Sequence[Prior] = (),
    *,
    guide: Values | None = None,
    refine: int = 0,
    bins: Sequence[BeamBins] | None = None,
) -> Problem:
    """Bin the maps and build their model, scaled by the paper's beam-area rule.

    Planned maps get the histograms that the counts' own values lead one to expect.

    Args:
        guide: Values to choose the grids by, instead of a rough guess from the data.
        refine: How many times to halve the panels and double the period.
        bins: Those of another problem on the same maps, to use instead.
    """
    outline = _Outline(counts, maps, priors, guide, refine)
    return outline.problem(bins or _lay_out(outline.needs, 2**refine))


def build_alike(
    counts: Counts, surveys: Sequence[Sequence[PreparedMap]], priors: Sequence[Prior] = ()
) -> list[Problem]:
    """A problem for each survey, with arrays of one shape wherever the zones correspond."""
    outlines = [_Outline(counts, maps, priors) for maps in surveys]
    problems = []
    for outline in outlines:
        alike = [other.needs for other in outlines if other.pattern == outline.pattern]
        slots = zip(outline.needs, zip(*alike, strict=True), strict=True)
        problems.append(outline.problem(_lay_out([own.shared_with(rest) for own, rest in slots])))
    return problems


@eqx.filter_jit
def expected_pixels(model: Model, values: Values) -> jax.Array:
    return model.expected(values)


class _Outline:
    """What can be settled about a problem before its bins are."""

    def __init__(
        self,
        counts: Counts,
        maps: Sequence[PreparedMap],
        priors: Sequence[Prior],
        guide: Values | None = None,
        refine: int = 0,
    ) -> None:
        check_inputs(counts, maps, priors)
        self.maps = tuple(maps)
        self.systematics, self.priors = Systematics.split(priors, refine)
        self.basis = FluxBasis(panel_edges(counts.nodes, counts.panel_width / 2**refine), _ORDER)
        self.planned = maps[0].values is None
        if self.planned:
            dnds = dnds_at(counts, self.basis.flux)
            self.extents = tuple(
                predicted_extent(sky, self._signals(sky, dnds), self.systematics.rms(sky))
                for sky in maps
            )
        else:
            self.extents = tuple(measured_extent(sky) for sky in maps)
        scales = Scales(maps, self.extents)
        rough = scales.rough_counts(self.basis)
        noise = least_noise(maps, self.extents, 1.0 if guide is None else guide["noise"])
        if guide is not None:
            dnds = dnds_at(counts.with_parameters(guide["counts"]), self.basis.flux)
        elif not self.planned:
            dnds = rough(self.basis.flux)

        keys = [(index, zone) for index, sky in enumerate(maps) for zone in range(len(sky.zones))]
        noise_scale = dict(zip(keys, noise, strict=True))
        self.needs = []
        for beam in dict.fromkeys(sky.beam for sky in maps):
            sharing = {index: sky for index, sky in enumerate(maps) if sky.beam == beam}
            signals = self._signals(next(iter(sharing.values())), self.systematics.thinning * dnds)
            self.needs.append(grid_needs(sharing, self.extents, signals, noise_scale))
        self.pattern = [list(needs.coarseness) for needs in self.needs]

        block = counts_block(counts, scales, rough)
        self.counts = counts.with_parameters(block.values)
        self.layout = Layout(
            [
                block,
                noise_block(maps),
                offset_block(maps, self.extents),
                *self.systematics.blocks(),
            ]
        )

    def _signals(self, sky: PreparedMap, dnds: np.ndarray) -> SignalTable:
        return SignalTable.of(self.basis.flux, dnds * self.basis.weights, beam_profile(sky.beam))

    def problem(self, bins: Sequence[BeamBins]) -> Problem:
        maps, layout = self.maps, self.layout
        model = build_model(
            self.counts, self.basis, maps, bins, _free_noise(maps), self.systematics
        )
        zones = [zone for beam in bins for zone in beam.zones]
        weight = beam_area_weight(maps, zones)
        observed = (
            expected_pixels(model, layout.defaults) if self.planned else count_pixels(maps, zones)
        )
        observed, weight = jax.device_put((observed, weight))
        posterior = Posterior(model, layout, observed, weight, self.priors)
        return Problem(
            maps, self.extents, self.basis, tuple(bins), posterior, systematics=self.systematics
        )


def beam_area_weight(maps: Sequence[PreparedMap], zones: Sequence[ZoneBins]) -> np.ndarray:
    """The paper's factor on each bin's log likelihood."""
    return np.concatenate([np.full(len(z.steps), 1 / maps[z.map].beam_pixels) for z in zones])


def _lay_out(needs: Sequence[Needs], widening: int = 1) -> list[BeamBins]:
    bins: list[BeamBins] = []
    for each in needs:
        bins.append(each.bins(bins[-1].zones[-1].span.stop if bins else 0, widening))
    return bins


def check_inputs(counts: Counts, maps: Sequence[PreparedMap], priors: Sequence[Prior]) -> None:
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
    """By default the noise is free in every zone but each band's deepest, as in the paper."""
    choices = [sky.fit_noise for sky in maps for _ in sky.zones]
    deepest = [
        np.argmin(
            [zone.noise if sky.band == band else np.inf for sky in maps for zone in sky.zones]
        )
        for band in {sky.band for sky in maps}
    ]
    return np.array([i not in deepest if free is None else free for i, free in enumerate(choices)])


def least_noise(
    maps: Sequence[PreparedMap], extents: Sequence[Extent], likely: ArrayLike
) -> np.ndarray:
    """The lowest factor on each zone's noise that a sampler may try, about the `likely` ones."""
    variance_errors = [
        (rms / zone.noise) ** 2 * np.sqrt(2 * sky.beam_pixels / zone.pixels)
        for sky, extent in zip(maps, extents, strict=True)
        for zone, rms in zip(sky.zones, extent.rms, strict=True)
    ]
    least = np.square(likely) * 0.85 - 3 * np.array(variance_errors)
    return np.where(_free_noise(maps), np.sqrt(np.maximum(least, _NOISE_BOUNDS[0] ** 2)), 1.0)


def noise_block(maps: Sequence[PreparedMap]) -> Block:
    free = _free_noise(maps)
    labels = [f"noise of {sky.name}, zone {i}" for sky in maps for i in range(len(sky.zones))]
    return Block("noise", labels, np.ones(len(free)), np.tile(_NOISE_BOUNDS, (len(free), 1)), free)


def offset_block(maps: Sequence[PreparedMap], extents: Sequence[Extent]) -> Block:
    labels = [f"offset of {sky.name}" for sky in maps]
    bounds = np.outer([3 * max(extent.rms) for extent in extents], [-1, 1])
    free = np.array([sky.fit_offset for sky in maps])
    return Block("offset", labels, np.zeros(len(maps)), bounds, free)
