"""J for joint histograms, in the same two parts as for one band (see `score_covariance`).

A source now has colours as well as a flux, and a position has a score from every band at once.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from pofd_jax.inference.correlation import PairSums, block_pair_sums, correlation_window
from pofd_jax.inference.joint.counting import pixel_scores
from pofd_jax.inference.joint.levels import FieldBins
from pofd_jax.inference.joint.model import FieldModel, JointModel
from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.inference.parameters import Values
from pofd_jax.inference.problem import expected_pixels
from pofd_jax.inference.score_covariance import blend, single_sources
from pofd_jax.maps.alignment import BandMap
from pofd_jax.quantities import pixel_area

_PASSES = 3


def joint_score_covariance(
    problem: JointProblem,
    theta: np.ndarray,
    scores: np.ndarray,
    samples: Sequence[Any] | None = None,
) -> np.ndarray:
    """The covariance of `scores.T @ histograms` about the point `theta`."""
    model, values = problem.model, problem.posterior.layout.unpack(jax.device_put(theta))
    expected = np.asarray(expected_pixels(model, values))
    size = scores.shape[1]
    single, measured, independent = np.zeros((3, size, size))
    shots, patches = [], 0.0
    state = jax.device_get(_state(model, values))
    for field, bins, sources, mean in zip(model.fields, problem.fields, *state, strict=True):
        by_source = np.asarray(field.signal)[0]
        maps, table, own = problem.maps[bins.maps], scores[bins.span], expected[bins.span]
        independent += (table.T * own) @ table
        pixels = np.array([zone.pixels for zone in maps[0].zones], float)
        effect = np.zeros((len(pixels), sources.size, size))
        by_shift = np.zeros((len(maps), size))
        for (zone, span), column in product(enumerate(bins.zones), range(size)):
            weights = np.zeros(len(table))
            weights[span] = table[span, column]
            slopes = jax.device_get(_slopes(field, sources, mean, values, weights))
            effect[zone, :, column] = slopes[0].ravel() + slopes[1] @ by_source
            by_shift[:, column] += slopes[1] * pixels[zone] / pixels.sum()

        # Where a map's own mean is taken as zero, each pixel and each source shifts all the others.
        by_shift *= np.logical_not(field.fit_offset)[:, None]
        effect -= by_source.T @ by_shift
        widths = np.repeat(problem.basis.weights, sources[0].size)
        area = pixel_area(maps[0].pixel) / 3600**2
        effect /= area * widths[:, None]

        sample = maps if samples is None else samples[bins.maps]
        scale = pixels / [zone.pixels for zone in sample[0].zones]
        sums = _pair_sums(sample, bins, table, by_shift, np.sqrt(scale))
        density = np.maximum(sources.ravel(), 0) * widths
        part, shot = single_sources(effect, density, sums, area, pixels, scale)
        single += part
        measured += sums.covariance
        patches += sums.windows
        shots.append(shot)
    # Noise and overlaps add a like multiple of `independent` to every combination of the scores.
    # Those that the map measures well give that multiple to those with few sources.
    multiple, all_shots = 1.0, np.concatenate(shots)
    for _ in range(_PASSES):
        total = blend(single, multiple * independent, measured, independent, all_shots, patches)
        ratios = np.linalg.eigvals(np.linalg.lstsq(independent, total - single)[0])
        multiple = float(np.median(ratios.real))
    return total


def independent_patches(problem: JointProblem) -> float:
    """About how many windows of correlated positions the fields hold, to measure J with."""
    total = 0.0
    for field in problem.fields:
        maps = problem.maps[field.maps]
        block, window = _window(maps)
        total += sum(zone.pixels for zone in maps[0].zones) / (block**2 * window.sum())
    return total


def _window(maps: Sequence[BandMap]) -> tuple[int, np.ndarray]:
    widest = max((sky.beam for sky in maps), key=lambda beam: beam.fwhm)
    return correlation_window(widest, tuple(maps[0].pixel.ravel()), 0.0)


@jax.jit
def _state(model: JointModel, values: Values) -> tuple[list[Array], list[Array]]:
    dnds = model.seen(values)
    return model.sources(dnds, values), model.means(dnds, values)


@jax.jit
def _slopes(
    field: FieldModel, sources: Array, mean: Array, values: Values, scores: Array
) -> tuple[Array, Array]:
    """Of a pixel's expected score, by the sources at a fixed mean, and by that mean."""
    return jax.grad(lambda s, m: scores @ field.probabilities(s, m, values), (0, 1))(sources, mean)


def _pair_sums(
    maps: Sequence[BandMap],
    bins: FieldBins,
    table: np.ndarray,
    by_shift: np.ndarray,
    factors: np.ndarray,
) -> PairSums:
    """As `pair_sums`, in the window of the widest beam, with a factor on each zone's scores."""
    block, window = _window(maps)
    height, width = np.asarray(maps[0].labels).shape
    shape = -(-height // block), -(-width // block)
    sums = np.zeros((shape[0] * shape[1], table.shape[1]))
    members, totals = np.zeros((len(sums), len(factors))), np.zeros((len(factors), sums.shape[1]))
    for zone, pixels, d, scores in pixel_scores(maps, bins, table):
        row, column = np.divmod(pixels, width)
        blocks, which = np.unique(row // block * shape[1] + column // block, return_inverse=True)
        gather = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
        added = gather @ (scores - d.T @ by_shift) * factors[zone]
        sums[blocks] += added
        members[blocks, zone] += np.bincount(which)
        totals[zone] += added.sum(axis=0)
    sums -= members @ (totals / members.sum(axis=0)[:, None])
    return block_pair_sums(sums.reshape(*shape, -1), members.reshape(*shape, -1), block, window)
