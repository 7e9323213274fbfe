"""Whether a best fit describes the histograms, allowing for the correlation between pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from pofd_jax.inference.calibration import orthonormal, score_covariances
from pofd_jax.inference.fisher import linearise
from pofd_jax.inference.joint.checks import wide_joint_bins
from pofd_jax.inference.joint.covariance import independent_patches
from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.inference.problem import Problem
from pofd_jax.inference.solve import Solution

_BEAMS_A_BIN = 60  # at the least, so that a bin's count is nearly Gaussian
_BINS_A_ZONE = 16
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
    local = linearise(problem.posterior, theta)
    root = np.sqrt(local.expected)[:, None]
    totals = np.zeros((len(root), len(problem.spans)))
    for column, span in enumerate(problem.spans):
        totals[span, column] = 1
    if isinstance(problem, JointProblem):
        # A zone's mean is left out too: under a high-pass its variance cannot be measured nearby.
        centres = np.concatenate([field.centres() for field in problem.fields])
        totals = np.hstack([totals, *(totals * d[:, None] for d in centres.T)])
        patches = independent_patches(problem)
        most = int(min(_MOST_BINS, patches / 6 + 6))
        wide = wide_joint_bins(problem, local.expected, _BEAMS_A_BIN, most) * root
    else:
        patches, wide = np.inf, _wide_bins(problem, local.expected) * root
    fitted = orthonormal(np.hstack([totals * root, local.jacobian / root]))
    wide /= np.linalg.norm(wide, axis=0)
    patterns, sizes, _ = np.linalg.svd(wide - fitted @ (fitted.T @ wide), full_matrices=False)
    scores = patterns[:, sizes > _UNFITTED] / root
    if not scores.shape[1]:
        return GoodnessOfFit(0.0, 0, None)
    residuals = (np.asarray(problem.posterior.observed) - local.expected) @ scores
    variances, axes = np.linalg.eigh(score_covariances([problem], [theta])[0](scores, None))
    terms = ((residuals @ axes) ** 2 / variances)[variances > _SMOOTHED]
    freedom = len(terms)
    statistic = float(terms.sum() / (1 + (freedom + 1) / patches))  # a noisy J inflates J⁻¹
    return GoodnessOfFit(statistic, freedom, float(chdtrc(freedom, statistic)) if freedom else None)


def _wide_bins(problem: Problem, expected: np.ndarray) -> np.ndarray:
    """Which bins each wide one holds, shape (bins, wide bins): even steps in the logit of rank."""
    sizes = np.array([expected[zone.span].sum() for zone in problem.zones])
    beams = sizes / [problem.maps[zone.map].beam_pixels for zone in problem.zones]
    shares = np.sqrt(beams) / np.sqrt(beams).sum()
    most = min(_MOST_BINS, beams.sum() / 200 + 4)
    columns = []
    for zone, count, share in zip(problem.zones, beams, shares, strict=True):
        part = expected[zone.span]
        rank = (np.cumsum(part) - part / 2) / part.sum()
        reach = np.log(max(count / _BEAMS_A_BIN - 1, 1))
        wanted = int(min(_BINS_A_ZONE, share * most, 3 * reach + 1))
        cuts = 1 / (1 + np.exp(np.linspace(reach, -reach, max(wanted - 1, 0))))
        group = np.searchsorted(cuts, rank)
        for label in np.unique(group):
            columns.append(np.zeros(len(expected)))
            columns[-1][zone.span] = group == label
    return np.transpose(columns)
