"""Error bars that allow for correlated pixels: the sandwich H⁻¹ J H⁻¹, carried into the posterior.

H is the Fisher matrix of the scaled histogram likelihood and J the covariance of its score. J has
two parts. Sources taken one at a time give a part that follows exactly from the model, and that is
nearly all of J where sources are few. The rest, from noise and overlaps, is measured on the map,
and is trusted as far as the map has sources to measure it with. docs/errors.md has the reasoning.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from pofd_jax.inference.correlation import pair_sums
from pofd_jax.inference.fisher import linearise
from pofd_jax.inference.histograms import ZoneBins
from pofd_jax.inference.model import HistogramModel
from pofd_jax.inference.parameters import Values
from pofd_jax.inference.posterior import Correction, Posterior
from pofd_jax.inference.problem import Problem
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.profile import beam_profile
from pofd_jax.quantities import pixel_area

_RANK = 1e-7  # combinations of parameters that change the histograms by less are left out


def calibrate(
    problem: Problem, theta: np.ndarray, samples: Sequence[PreparedMap] | None = None
) -> Posterior:
    """The posterior whose curvature at `theta` is the inverse of the sandwich, plus the priors'.

    The likelihood is divided by the largest factor by which any combination of parameters needs
    its variance raised, which suits those with few sources and keeps them Poisson. Gaussian terms
    in the expected histograms then restore the precision of the others. Both follow the ridge.

    Args:
        samples: For planned maps, simulated ones with the same zones, of any size.
    """
    posterior = problem.posterior
    local = linearise(posterior, theta)
    weight, observed = jax.device_get((posterior.weight, posterior.observed))
    root = np.sqrt(weight / local.expected)
    modes, nuisances = _modes(posterior, local.jacobian * root[:, None])
    variance = score_covariance(problem, theta, modes * root[:, None], samples)

    # Large-scale noise can make an offset's variance huge, and the counts do not depend on that.
    if 0 < nuisances < len(variance):
        own, rest = (
            np.linalg.eigvalsh(variance[part, part])[-1]
            for part in (slice(nuisances), slice(nuisances, None))
        )
        scale = np.where(np.arange(len(variance)) < nuisances, np.sqrt(min(1, rest / own)), 1)
        variance = variance * np.outer(scale, scale)

    inflation, directions = np.linalg.eigh(variance)
    extra = np.sqrt(1 / inflation - 1 / inflation[-1])
    projection = np.zeros((len(theta), len(weight)))  # of one shape whatever the rank
    projection[: len(extra)] = (modes @ directions * extra).T * np.sqrt(weight)
    target = projection @ ((observed - local.expected) / np.sqrt(local.expected))
    correction = Correction(*jax.device_put((local.expected, projection, target)))
    return replace(posterior, weight=jax.device_put(weight / inflation[-1]), correction=correction)


def uncalibrated(posterior: Posterior) -> Posterior:
    """The same density with a correction of zero, so that calibrating it compiles nothing anew."""
    terms, bins = len(posterior.layout.names), len(posterior.weight)
    arrays = np.ones(bins), np.zeros((terms, bins)), np.zeros(terms)
    return replace(posterior, correction=Correction(*jax.device_put(arrays)))


def _modes(posterior: Posterior, jacobian: np.ndarray) -> tuple[np.ndarray, int]:
    """An orthonormal basis of the Jacobian's columns, and how many lead it for the nuisances."""
    jacobian = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    first = np.zeros(jacobian.shape[1], bool)
    first[posterior.layout.span("noise")] = first[posterior.layout.span("offset")] = True

    def orthonormal(columns: np.ndarray) -> np.ndarray:
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return basis[:, sizes > _RANK]

    leading, rest = orthonormal(jacobian[:, first]), jacobian[:, ~first]
    return np.hstack([leading, orthonormal(rest - leading @ (leading.T @ rest))]), leading.shape[1]


def score_covariance(
    problem: Problem,
    theta: np.ndarray,
    scores: np.ndarray,
    samples: Sequence[PreparedMap] | None = None,
) -> np.ndarray:
    """The covariance of `scores.T @ histograms`, for a table of shape (bins, n) of full rank."""
    model = problem.posterior.model
    values = problem.posterior.layout.unpack(theta)
    expected, dnds, by_counts, by_offset = jax.device_get(sensitivities(model, values))
    flux, sources = problem.basis.flux, dnds * problem.basis.weights
    size = scores.shape[1]
    single, measured, independent = np.zeros((3, size, size))
    shots, windows = [], 0.0
    for index, sky in enumerate(problem.maps):
        sample = sky if samples is None else samples[index]
        zones = sorted((z for z in problem.zones if z.map == index), key=lambda z: z.zone)
        table = _pixel_scores(sky, zones, scores, expected, by_offset)
        independent += (table.T * expected) @ table
        # What one source on the whole of a zone adds to the summed scores; its mean is put back.
        area = pixel_area(sky.pixel) / 3600**2
        mean = flux * beam_profile(sky.beam).moment(1)
        change = by_counts / problem.basis.weights + np.outer(by_offset, mean)
        pixels = np.array([zone.pixels for zone in sky.zones])
        effect = np.stack([change[z.span].T @ table[z.span] for z in zones])
        effect /= area * pixels[:, None, None]

        scale = pixels / [zone.pixels for zone in sample.zones]
        weighted = table.copy()
        for zone, factor in zip(zones, np.sqrt(scale), strict=True):
            weighted[zone.span] *= factor
        sums = pair_sums(sample, zones, weighted)
        overlap = area * sums.overlap * np.sqrt(np.outer(scale, scale))
        single += np.einsum("yz,yci,zcj,c->ij", overlap, effect, effect, sources, optimize=True)
        measured += sums.covariance
        number = np.outer(area * pixels * scale, sources)
        shots.append((effect * number[..., None] ** 0.25).reshape(-1, size))
        windows += sums.windows
    return _blend(single, measured, independent, np.concatenate(shots), windows)


def _pixel_scores(
    sky: PreparedMap,
    zones: Sequence[ZoneBins],
    scores: np.ndarray,
    expected: np.ndarray,
    by_offset: np.ndarray,
) -> np.ndarray:
    """What one pixel of this map adds to the summed scores, by its bin, with a mean of zero.

    Where the map's own mean is taken as zero, each pixel also shifts all the others.
    """
    table = np.zeros_like(scores)
    shift = sum(by_offset[z.span] @ scores[z.span] for z in zones)
    shift = shift * (not sky.fit_offset) / sum(zone.pixels for zone in sky.zones)
    for zone in zones:
        centres = np.append((zone.edges[1:] + zone.edges[:-1]) / 2, zone.edges[-1])
        part = scores[zone.span] - np.outer(centres, shift)
        table[zone.span] = part - np.average(part, axis=0, weights=expected[zone.span])
    return table


def _blend(
    single: np.ndarray,
    measured: np.ndarray,
    independent: np.ndarray,
    shots: np.ndarray,
    windows: float,
) -> np.ndarray:
    """J from its one-source part and its value on the map.

    Their difference is about as large as `independent`, the covariance that uncorrelated pixels
    would give, or larger. It is shrunk to that wherever the measurement's own noise is more: shot
    noise, whose variance in element (i, j) is Σ shots_i² shots_j², and that of a small map.
    """
    sizes, axes = np.linalg.eigh(independent)
    sizes = np.maximum(sizes, 1e-12 * sizes[-1])
    to_unit = axes / np.sqrt(sizes)
    unit = shots @ to_unit
    _, turn = np.linalg.eigh((unit.T * np.sum(unit**2, axis=1)) @ unit)  # few sources or many
    to_unit, from_unit = to_unit @ turn, (axes * np.sqrt(sizes)) @ turn
    single, measured = (to_unit.T @ each @ to_unit for each in (single, measured))
    squares = (unit @ turn) ** 2
    total = np.diag(single) + 1
    noise = squares.T @ squares + np.outer(total, total) / windows
    identity = np.eye(len(single))
    rest = identity + (measured - single - identity) * _SPREAD**2 / (_SPREAD**2 + noise)
    sizes, axes = np.linalg.eigh(rest)
    return from_unit @ (single + (axes * np.maximum(sizes, 0.3)) @ axes.T) @ from_unit.T


_SPREAD = 3.0


@jax.jit
def sensitivities(model: HistogramModel, values: Values) -> tuple[Array, Array, Array, Array]:
    """The expected pixels, the counts, and the former's slopes by the latter and by the mean.

    The counts change at a fixed mean, whether or not the offset is free.
    """
    dnds = model.dnds(values["counts"])
    means = model.means(dnds, values)
    expected, slope = jax.linearize(
        lambda dnds, shift: model.expected_at(dnds, [mean + shift for mean in means], values),
        dnds,
        0.0,
    )
    unit = np.eye(len(dnds) + 1)
    slopes = jax.vmap(slope, out_axes=1)(unit[:, :-1], unit[:, -1])
    return expected, dnds, slopes[:, :-1], slopes[:, -1]
