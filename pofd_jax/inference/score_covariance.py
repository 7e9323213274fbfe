"""J: the covariance of scores that are summed over a survey's correlated pixels.

It has two parts. Sources taken one at a time give a part that follows exactly from the model, and
that is nearly all of J where sources are few. The rest, from noise and overlaps, is measured on the
map, and is trusted as far as the map has sources and area enough to measure it with.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.copula import neighbour_covariance
from pofd_jax.inference.correlation import PairSums, pair_sums
from pofd_jax.inference.histograms import ZoneBins
from pofd_jax.inference.long_range import clustered_covariance
from pofd_jax.inference.model import HistogramModel
from pofd_jax.inference.parameters import Values
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.systematics import CLUSTERING
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.mixture import Mixture
from pofd_jax.physics.profile import beam_profile
from pofd_jax.quantities import pixel_area

# Of the covariance that uncorrelated pixels would give: what is expected of a pixel's own noise
# beyond the one-source part, and the least that is believed.
_OWN_NOISE = 0.3
_LEAST = 0.1

_CLUSTERED_REACH = 4.0  # beam widths over which the scores of clustered pixels are measured


class Sensitivities(NamedTuple):
    """The expected pixels (bins,), the counts (columns,), and the former's slopes.

    `by_counts` (bins, columns) is at a fixed mean, and `by_mean` (bins,) is per Jy/beam. With
    clustering, `contrast` is the factor from the intensity's correlation function to w, which all
    slopes hold fixed, and `by_density` (2, bins) has the first two derivatives by ln density.
    `by_amplitude` (bins,) is by the logarithm of the clustering power.
    """

    expected: Array
    dnds: Array
    by_counts: Array
    by_mean: Array
    contrast: Array | None = None
    by_density: Array | None = None
    by_amplitude: Array | None = None


@jax.jit
def sensitivities(posterior: Posterior, theta: Array) -> Sensitivities:
    model, values = posterior.model, posterior.layout.unpack(theta)
    assert isinstance(model, HistogramModel)
    dnds = model.seen(values)
    means = model.means(dnds, values)

    def expected_at(changed: Array, shift: Array) -> Array:
        held = _same_contrast(model, values, dnds, changed)
        return model.expected_at(changed, [mean + shift for mean in means], held)

    expected, slope = jax.linearize(expected_at, dnds, 0.0)
    unit = np.eye(len(dnds) + 1)
    slopes = jax.vmap(slope, out_axes=1)(unit[:, :-1], unit[:, -1])
    found = Sensitivities(expected, dnds, slopes[:, :-1], slopes[:, -1])
    mixtures = [beam.response for beam in model.beams if isinstance(beam.response, Mixture)]
    if not mixtures:
        return found

    def denser(factor: Array, power: Array) -> Array:
        levels = [(factor - 1) * each.first.sum() * (each.intensity @ dnds) for each in mixtures]
        moved = [mean + level for mean, level in zip(means, levels, strict=True)]
        raised = values | {CLUSTERING: power * values[CLUSTERING]}
        held = _same_contrast(model, raised, dnds, factor * dnds)
        return model.expected_at(factor * dnds, moved, held)

    step = 0.01
    factors = np.exp(step * np.array([[-1, 1, 0, 0], [0, 0, -1, 1]]))
    less, more, weaker, stronger = jax.vmap(denser)(*factors)
    by_density = jnp.stack([(more - less) / (2 * step), (more + less - 2 * expected) / step**2])
    contrast = mixtures[0].contrast(dnds, model.beams[0].amplitude(values))
    by_amplitude = (stronger - weaker) / (2 * step)
    return found._replace(contrast=contrast, by_density=by_density, by_amplitude=by_amplitude)


def _same_contrast(model: HistogramModel, values: Values, dnds: Array, changed: Array) -> Values:
    """The values with which other counts are clustered just as these are."""
    if not isinstance(mixture := model.beams[0].response, Mixture):
        return values
    growth = (mixture.intensity @ changed) / (mixture.intensity @ dnds)
    return values | {CLUSTERING: values[CLUSTERING] * growth**2}


def score_covariance(
    problem: Problem,
    slopes: Sensitivities,
    scores: np.ndarray,
    samples: Sequence[PreparedMap] | None = None,
) -> np.ndarray:
    """The covariance of `scores.T @ histograms`, for a table of shape (bins, n) of full rank.

    Args:
        samples: For planned maps, simulated ones with the same zones, of any size.
    """
    expected, dnds, by_counts, by_mean, contrast, by_density, by_amplitude = jax.device_get(slopes)
    flux, sources = problem.basis.flux, dnds * problem.basis.weights
    size = scores.shape[1]
    single, measured, independent, neighbours, distant = np.zeros((5, size, size))
    clustering = problem.systematics.clustering
    if clustering is not None and clustering.follows_density:
        by_density = by_density - np.outer([2, 4], by_amplitude)  # the derivatives of density²
    shots, patches = [], []
    for index, sky in enumerate(problem.maps):
        sample = sky if samples is None else samples[index]
        zones = problem.zones_of(index)
        table = _pixel_scores(sky, zones, scores, expected, by_mean)
        independent += (table.T * expected) @ table
        neighbours += neighbour_covariance(sample, zones, table, expected)

        # What one source in a zone adds to the summed scores, with its part of the mean put back.
        area = pixel_area(sky.pixel) / 3600**2
        pixels = np.array([zone.pixels for zone in sky.zones])
        mean = flux * beam_profile(sky.beam).moment(1)
        change = by_counts / problem.basis.weights + np.outer(by_mean, mean)
        effect = np.stack([change[zone.span].T @ table[zone.span] for zone in zones])
        effect /= area * pixels[:, None, None]

        scale = pixels / [zone.pixels for zone in sample.zones]
        for zone, factor in zip(zones, np.sqrt(scale), strict=True):
            table[zone.span] *= factor
        sums = pair_sums(
            sample, zones, table, _CLUSTERED_REACH * sky.beam.fwhm if clustering else 0
        )
        part, shot = single_sources(effect, sources, sums, area, pixels, scale)
        single += part
        measured += sums.covariance
        shots.append(shot)
        patches.append(sums.windows)
        if clustering is not None:
            each = np.stack([by_density[:, zone.span] @ table[zone.span] for zone in zones], axis=1)
            each /= (pixels * np.sqrt(scale))[:, None]
            radius = 3600 * np.sqrt(area * np.sum(pixels / scale) / sums.windows / np.pi)
            near, far = clustered_covariance(sky, clustering.spectrum, contrast, each, radius)
            neighbours, distant = neighbours + near, distant + far

    guess = _OWN_NOISE * independent + neighbours
    near = blend(single, guess, measured, independent, np.concatenate(shots), sum(patches))
    return near + distant


def single_sources(
    effect: np.ndarray,
    sources: np.ndarray,
    sums: PairSums,
    area: float,
    pixels: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The one-source part of J, and the `shots` of `blend`.

    Args:
        effect: What one source adds to the summed scores, shape (zones, kinds of source, n).
        sources: How many there are of each kind, per deg².
        area, pixels: That of a pixel (deg²), and how many each zone has.
        scale: That number over the one in the map that `sums` were measured on.
    """
    overlap = area * sums.overlap * np.sqrt(np.outer(scale, scale))
    weighted = np.tensordot(overlap, effect, 1) * sources[:, None]
    number = np.outer(area * pixels * scale, sources)
    shots = (effect * number[..., None] ** 0.25).reshape(-1, effect.shape[-1])
    return np.tensordot(weighted, effect, ((0, 1), (0, 1))), shots


def _pixel_scores(
    sky: PreparedMap,
    zones: Sequence[ZoneBins],
    scores: np.ndarray,
    expected: np.ndarray,
    by_mean: np.ndarray,
) -> np.ndarray:
    """What one pixel of this map adds to the summed scores, by its bin, with a mean of zero.

    Where the map's own mean is taken as zero, each pixel also shifts all the others.
    """
    table = np.zeros_like(scores)
    shift = sum(by_mean[zone.span] @ scores[zone.span] for zone in zones)
    shift = shift * (not sky.fit_offset) / sum(zone.pixels for zone in sky.zones)
    for zone in zones:
        centres = np.append((zone.edges[1:] + zone.edges[:-1]) / 2, zone.edges[-1])
        part = scores[zone.span] - np.outer(centres, shift)
        table[zone.span] = part - np.average(part, axis=0, weights=expected[zone.span])
    return table


def blend(
    single: np.ndarray,
    guess: np.ndarray,
    measured: np.ndarray,
    independent: np.ndarray,
    shots: np.ndarray,
    patches: float,
) -> np.ndarray:
    """J from its one-source part, a guess at the rest, and its whole value on the map.

    The guess and the measurement are weighted by their variances, element by element, on axes that
    part the combinations with few sources from those with many. The measurement has shot noise,
    whose variance in element (i, j) is Σ shots_i² shots_j², and the noise of few patches.
    """
    sizes, axes = np.linalg.eigh(independent)
    roots = np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))
    unit = shots @ (axes / roots)
    _, turn = np.linalg.eigh((unit.T * np.sum(unit**2, axis=1)) @ unit)
    to_unit, from_unit = (axes / roots) @ turn, (axes * roots) @ turn
    single, guess, measured = (to_unit.T @ each @ to_unit for each in (single, guess, measured))

    squares, total, doubt = (unit @ turn) ** 2, np.diag(single + guess), 0.7 * (np.diag(guess) + 1)
    noise = squares.T @ squares + np.outer(total, total) / patches
    trust = 1 / (1 + noise / np.outer(doubt, doubt))
    sizes, axes = np.linalg.eigh(guess + trust * (measured - single - guess))
    return from_unit @ (single + (axes * np.maximum(sizes, _LEAST)) @ axes.T) @ from_unit.T
