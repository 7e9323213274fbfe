"""Error bars that allow for correlated pixels: the sandwich H⁻¹ J H⁻¹, carried into the posterior.

H is the Fisher matrix of the scaled histogram likelihood and J the covariance of its score.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import TypeAlias

import jax
import numpy as np

from pofd_jax.inference.batch import over
from pofd_jax.inference.fisher import Linearisation, linearise_all
from pofd_jax.inference.joint.covariance import joint_score_covariance
from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.inference.posterior import Correction, Posterior
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.score_covariance import score_covariance, sensitivities
from pofd_jax.maps.prepared import PreparedMap

ScoreCovariance: TypeAlias = Callable[[np.ndarray, Sequence[PreparedMap] | None], np.ndarray]
"""From a table of scores, and any samples, to the covariance of the summed scores."""

_RANK = 1e-7  # combinations of parameters that change the histograms by less are left out


def score_covariances(
    problems: Sequence[Problem], thetas: Sequence[np.ndarray]
) -> list[ScoreCovariance]:
    """For each problem about its own point. All have one band, or all have several."""
    if isinstance(problems[0], JointProblem):
        return [*map(partial(partial, joint_score_covariance), problems, thetas)]
    points = [(each.posterior, theta) for each, theta in zip(problems, thetas, strict=True)]
    return [*map(partial(partial, score_covariance), problems, over(sensitivities, points))]


def calibrate(
    problem: Problem,
    local: Linearisation,
    covariance_of: ScoreCovariance,
    samples: Sequence[PreparedMap] | None = None,
) -> Posterior:
    """The posterior whose curvature at one point is the inverse of the sandwich, plus the priors'.

    The likelihood is divided by the largest factor by which any combination of parameters needs
    its variance raised, which suits those with few sources and keeps them Poisson. Gaussian terms
    in the expected histograms then restore the precision of the others. Both follow the ridge.

    Args:
        local, covariance_of: `problem.posterior` about that point.
        samples: For planned maps, simulated ones with the same zones, of any size.
    """
    posterior = problem.posterior
    weight, observed = jax.device_get((posterior.weight, posterior.observed))
    root = np.sqrt(weight / local.expected)
    modes, nuisances = _modes(posterior, local.jacobian * root[:, None])
    variance = covariance_of(modes * root[:, None], samples)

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
    projection = np.zeros(local.jacobian.T.shape)  # of one shape whatever the rank
    projection[: len(extra)] = (modes @ directions * extra).T * np.sqrt(weight)
    target = projection @ ((observed - local.expected) / np.sqrt(local.expected))
    correction = Correction(*jax.device_put((local.expected, projection, target)))
    return replace(posterior, weight=jax.device_put(weight / inflation[-1]), correction=correction)


def calibrate_all(
    problems: Sequence[Problem],
    thetas: Sequence[np.ndarray],
    samples: Iterable[Sequence[PreparedMap] | None] | None = None,
) -> list[Problem]:
    """Each problem with its posterior calibrated about its own point, the derivatives batched."""
    posteriors = [problem.posterior for problem in problems]
    local = linearise_all(posteriors, thetas)
    covariances = score_covariances(problems, thetas)
    calibrated = map(calibrate, problems, local, covariances, samples or repeat(None))
    return [replace(old, posterior=new) for old, new in zip(problems, calibrated, strict=True)]


def uncalibrated(posterior: Posterior) -> Posterior:
    """The same density with a correction of zero, so that calibrating it compiles nothing anew."""
    terms, bins = len(posterior.layout.names), len(posterior.weight)
    arrays = np.ones(bins), np.zeros((terms, bins)), np.zeros(terms)
    return replace(posterior, correction=Correction(*jax.device_put(arrays)))


def _modes(posterior: Posterior, jacobian: np.ndarray) -> tuple[np.ndarray, int]:
    """An orthonormal basis of the Jacobian's columns, and how many lead it for the nuisances."""
    first = np.zeros(jacobian.shape[1], bool)
    first[posterior.layout.span("noise")] = first[posterior.layout.span("offset")] = True
    leading = orthonormal(jacobian[:, first])
    return np.hstack([leading, orthonormal(jacobian[:, ~first], leading)]), leading.shape[1]


def orthonormal(columns: np.ndarray, beyond: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of what these columns, of any sizes, add to the basis `beyond`."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if beyond is not None:
        columns = columns - beyond @ (beyond.T @ columns)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > _RANK]
