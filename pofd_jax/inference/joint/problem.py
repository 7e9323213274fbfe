"""From counts and the aligned bands of some fields to a posterior, with its grids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.extent import Extent, measured_extent, predicted_extent
from pofd_jax.inference.joint.counting import count_field
from pofd_jax.inference.joint.levels import FieldBins, lay_out_field
from pofd_jax.inference.joint.model import JointModel, build_field
from pofd_jax.inference.parameters import Block, Layout, Values
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import (
    Problem,
    check_inputs,
    expected_pixels,
    least_noise,
    noise_block,
    offset_block,
)
from pofd_jax.inference.start import Scales, counts_block
from pofd_jax.inference.systematics import FactorPrior
from pofd_jax.maps.alignment import BandMap
from pofd_jax.physics.colours import ColourModel
from pofd_jax.physics.counts import Counts, dnds_at
from pofd_jax.physics.joint import JointBeam, JointGrid, build_joint_response
from pofd_jax.physics.observed import SignalTable
from pofd_jax.physics.panels import FluxBasis, panel_edges
from pofd_jax.physics.profile import beam_profile

_ORDER = 4  # points on a panel
_STEP = {2: 0.125, 3: 0.19}  # of the nodes of R, in ln x, by the number of bands
_COLOUR_MARGIN = {2: 0.9, 3: 0.4}  # in ln colour, beyond four sigma: a sampler needs the room
_MOST_NUMBERS = 40_000_000  # in one field's response
_FAINT = 0.06  # of the core's width: a signal of which only four moments matter
_SHARP_END = 15  # core widths: counts that end sooner put an edge in P(D) for the nodes to resolve
_START_SIGMA = 0.3
_BOUNDS = {"mean": (-2.0, 2.0), "sigma": (0.02, 1.0), "correlation": (-0.99, 0.99)}


@dataclass(frozen=True, eq=False)
class JointProblem(Problem):
    """Its `maps` go field by field, the first band first, and it has `fields` instead of `bins`."""

    maps: tuple[BandMap, ...]
    fields: tuple[FieldBins, ...]
    beams: tuple[JointBeam, ...]
    grids: tuple[JointGrid, ...]

    @property
    def model(self) -> JointModel:
        assert isinstance(self.posterior.model, JointModel)
        return self.posterior.model

    @property
    def spans(self) -> list[slice]:
        return [
            slice(field.span.start + zone.start, field.span.start + zone.stop)
            for field in self.fields
            for zone in field.zones
        ]

    def with_maps(self, maps: Sequence[Any]) -> Self:
        observed = jax.device_put(_count(maps, self.fields))
        return replace(self, maps=tuple(maps), posterior=replace(self.posterior, observed=observed))

    def finer_model(self) -> JointModel:
        basis = FluxBasis(self.basis.edges, self.basis.order + 1)
        grids = [
            JointGrid(0.85 * grid.step, 0.7 * grid.least, grid.colours + np.array([-0.3, 0.3]))
            for grid in self.grids
        ]
        fields = [field.finer() for field in self.fields]
        counts = self.model.counts
        return _model(counts, basis, self.maps, self.extents, fields, self.beams, grids)


def build_joint_problem(
    counts: Counts,
    maps: Sequence[BandMap],
    priors: Sequence[Prior] = (),
    *,
    guide: Values | None = None,
    refine: int = 0,
) -> JointProblem:
    """As `build_problem`. The maps carry their colours."""
    check_inputs(counts, maps, priors)
    for prior in priors:
        if isinstance(prior, FactorPrior):
            raise InputError(
                f"the {prior.label} cannot be fitted with several bands: leave out that prior or "
                "setting, or fit each band alone."
            )
    colours = _colours(maps)
    bands = len(colours.colours) + 1
    basis = _basis(counts, colours, refine)
    if planned := maps[0].values is None:
        start = colours.truth
        extents = _predicted_extents(counts, colours, basis, maps)
    else:
        extents = [measured_extent(sky) for sky in maps]
        start = _rough_colours(colours, maps[:bands], extents[:bands])
    scales = Scales(maps[::bands], extents[::bands])
    blocks = [counts_block(counts, scales, scales.rough_counts(basis)), _block(colours, start)]
    layout = Layout([*blocks, noise_block(maps), offset_block(maps, extents)])

    likely = layout.defaults if guide is None else guide
    least = least_noise(maps, extents, likely["noise"])
    noises = [zone.noise * np.sqrt(1 - min(zone.spread, 0.9)) for s in maps for zone in s.zones]
    noise = np.split(least * noises, np.cumsum([len(sky.zones) for sky in maps]))
    mean, covariance = colours.at(basis.flux, np.asarray(likely["colours"]), np)
    reach = 4 * np.sqrt(np.diagonal(covariance, 0, 1, 2)) + _COLOUR_MARGIN[bands]
    window = np.stack([(mean - reach).min(axis=0), (mean + reach).max(axis=0)], axis=1)

    fields: list[FieldBins] = []
    beams, grids = [], []
    for first in range(0, len(maps), bands):
        own, sizes = maps[first : first + bands], extents[first : first + bands]
        offsets, turns = np.array([s.offsets for s in own]), np.array([s.turn for s in own])
        beams.append(beam := JointBeam.of([sky.beam for sky in own], offsets, turns))
        troughs = np.maximum(-beam.response.min(axis=1) / beam.response.max(axis=1), 0)
        place = first, fields[-1].span.stop if fields else 0
        zones = np.transpose(noise[first : first + bands])
        fields.append(lay_out_field(own, sizes, zones, troughs, place))
        faint = _FAINT * np.array([min(extent.rms) for extent in sizes])
        step, end = _STEP[bands], counts.nodes[-1] / min(sizes[0].rms)
        if end < _SHARP_END:
            step *= min(1, 4.2 / end) ** 0.8
        grid = JointGrid(step * 0.8**refine, faint, window)
        while grid.size(basis, beam) > _MOST_NUMBERS:
            grid = replace(grid, step=1.05 * grid.step)
        grids.append(grid)

    counts = counts.with_parameters(blocks[0].values)
    model = _model(counts, basis, maps, extents, fields, beams, grids)
    observed = expected_pixels(model, layout.defaults) if planned else _count(maps, fields)
    weight = np.concatenate(
        [np.full(f.zones[-1].stop, 1 / max(s.beam_pixels for s in maps[f.maps])) for f in fields]
    )
    observed, weight = jax.device_put((observed, weight))
    posterior = Posterior(model, layout, observed, weight, tuple(priors))
    parts = tuple(fields), tuple(beams), tuple(grids)
    return JointProblem(tuple(maps), tuple(extents), basis, (), posterior, *parts)


def _colours(maps: Sequence[BandMap]) -> ColourModel:
    return ColourModel(tuple(dict.fromkeys(sky.colour for sky in maps if sky.colour is not None)))


def _basis(counts: Counts, colours: ColourModel, refine: int) -> FluxBasis:
    """Panels end at the colours' nodes too, where those have kinks."""
    nodes = list(counts.nodes)
    for node in (node for each in colours.colours if each.nodes[1:] for node in each.nodes):
        if nodes[0] < node < nodes[-1] and np.abs(np.log(np.divide(nodes, node))).min() > 0.01:
            nodes = sorted([*nodes, node])
    return FluxBasis(panel_edges(nodes, 1.2 * counts.panel_width), _ORDER + refine)


def _model(
    counts: Counts,
    basis: FluxBasis,
    maps: Sequence[BandMap],
    extents: Sequence[Extent],
    fields: Sequence[FieldBins],
    beams: Sequence[JointBeam],
    grids: Sequence[JointGrid],
) -> JointModel:
    models, pixels = [], []
    for bins, beam, grid in zip(fields, beams, grids, strict=True):
        rms = [min(extent.rms) for extent in extents[bins.maps]]
        models.append(build_field(build_joint_response(basis, beam, grid), maps, bins, rms))
        sizes = [float(zone.pixels) for zone in maps[bins.maps.start].zones]
        pixels.append(np.repeat(sizes, [zone.stop - zone.start for zone in bins.zones]))
    flux, all_pixels = jax.device_put((basis.flux, np.concatenate(pixels)))
    fluxes = tuple(basis.flux.tolist())
    return JointModel(counts, flux, tuple(models), all_pixels, _colours(maps), fluxes)


def _count(maps: Sequence[BandMap], fields: Sequence[FieldBins]) -> np.ndarray:
    return np.concatenate([count_field(maps[field.maps], field) for field in fields])


def _predicted_extents(
    counts: Counts, colours: ColourModel, basis: FluxBasis, maps: Sequence[BandMap]
) -> list[Extent]:
    mean, covariance = colours.at(basis.flux, colours.truth, np)
    rms_colour = np.exp(np.pad(mean + np.diagonal(covariance, 0, 1, 2), [(0, 0), (1, 0)])).T
    sources = dnds_at(counts, basis.flux) * basis.weights
    return [
        predicted_extent(sky, SignalTable.of(flux, sources, beam_profile(sky.beam)))
        for sky, flux in zip(
            maps, np.resize(basis.flux * rms_colour, (len(maps), len(mean))), strict=True
        )
    ]


def _rough_colours(
    colours: ColourModel, maps: Sequence[BandMap], extents: Sequence[Extent]
) -> np.ndarray:
    """The user's values, or else the colours of one field's brightest pixels in the first band."""
    first, *others = (
        np.asarray(sky.values)[maps[0].labels == 0] - (extent.centre + extent.core)
        for sky, extent in zip(maps, extents, strict=True)
    )
    bright = first >= np.quantile(first, 1 - max(0.003, min(0.5, 100 / len(first))))
    start = colours.given
    for index, (colour, kind, _) in enumerate(colours.entries):
        if np.isnan(start[index]):
            band = colours.colours.index(colour)
            ratio = max(others[band][bright].mean(), 0.1 * extents[band + 1].rms[0])
            guess = {"mean": np.log(ratio / first[bright].mean()), "sigma": _START_SIGMA}
            low, high = dict(colour.bounds).get(kind, (-np.inf, np.inf))
            inset = min(0.02 * (high - low), 0.1)
            start[index] = np.clip(guess.get(kind, 0.0), low + inset, high - inset)
    return start


def _block(colours: ColourModel, start: np.ndarray) -> Block:
    bounds, free = [], []
    for (colour, kind, _), label, value in zip(colours.entries, colours.labels, start, strict=True):
        low, high = np.add(_BOUNDS[kind], np.round(2 * value) / 2 * (kind == "mean"))
        low, high = dict(colour.bounds).get(kind, (min(low, value), max(high, value)))
        free.append(kind not in colour.fixed)
        if free[-1] and not low <= value <= high:
            raise InputError(
                f"the {label}, {value:g}, is outside its bounds {[low, high]}: change one or the "
                "other."
            )
        bounds.append((low, high))
    return Block("colours", colours.labels, start, np.array(bounds), np.array(free))
