"""Whether a best fit describes the histograms (section 4.4), allowing for correlated pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from pofd_jax.histograms.wide_bins import wide_bins
from pofd_jax.inference.fisher import linearise
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.sandwich import orthonormal
from pofd_jax.inference.score_covariance import score_covariance, score_window
from pofd_jax.inference.solve import Solution

_MOST_BINS = 64  # over all zones, since their covariance has to be measured
_SMOOTHED = 0.15  # of the Poisson variance: less is left only in patterns that blurred bins erase
_UNFITTED = 0.8  # of a residual pattern's norm must be beyond the parameters' reach


@dataclass(frozen=True)
class GoodnessOfFit:
    """A χ² of the rebinned histograms. With no degree of freedom left, `p_value` is None."""

    statistic: float
    degrees_of_freedom: int
    p_value: float | None


def goodness_of_fit(solution: Solution) -> GoodnessOfFit:
    """χ² = rᵀ J⁻¹ r, for the residuals r of wide bins and their covariance J on the map.

    Only patterns of residuals that no parameter can produce are used, so the fit takes nothing
    from them and the statistic follows χ² with one degree of freedom for each.
    """
    problem, theta = solution.problem, solution.best.theta
    histograms, local = problem.histograms, linearise(problem.posterior, theta)
    root, totals = (
        np.sqrt(local.expected)[:, None],
        histograms.by_bin(np.eye(len(histograms.zones))),
    )
    patches, most = np.inf, _MOST_BINS
    if histograms.large or problem.survey.shared:  # J has no first estimate, only the map's patches
        patches, most = (count := _patches(problem)), min(most, int(count / 6 + 6))
        # A zone's mean is left out too: under a high-pass its variance cannot be measured nearby.
        centres = histograms.limits.mean(axis=0).T
        totals = np.hstack([totals, *(totals * each[:, None] for each in centres)])
    fitted = orthonormal(np.hstack([totals * root, local.jacobian / root]))
    wide = wide_bins(histograms, problem.survey, problem.extents, local.expected, most) * root
    wide /= np.linalg.norm(wide, axis=0)
    patterns, sizes, _ = np.linalg.svd(wide - fitted @ (fitted.T @ wide), full_matrices=False)
    scores = patterns[:, sizes > _UNFITTED] / root
    if not scores.shape[1]:
        return GoodnessOfFit(0.0, 0, None)
    residuals = (np.asarray(problem.posterior.observed) - local.expected) @ scores
    variances, axes = np.linalg.eigh(score_covariance(problem, theta, scores))
    terms = ((residuals @ axes) ** 2 / variances)[variances > _SMOOTHED]
    freedom = len(terms)
    statistic = float(terms.sum() / (1 + (freedom + 1) / patches))  # a noisy J inflates J⁻¹
    return GoodnessOfFit(statistic, freedom, float(chdtrc(freedom, statistic)) if freedom else None)


def _patches(problem: Problem) -> float:
    """About how many windows of correlated positions the fields hold."""
    patches = []
    for field in problem.survey.fields:
        block, window = score_window(field, problem.model.placement.spectrum is not None)
        patches.append(field.pixels.sum() / (block**2 * window.sum()))
    shared = [[patches[index] for index in each] for each in problem.survey.shared]
    return sum(patches) - sum(sum(each) - min(each) for each in shared)
