"""Upper limits on the nodes whose posterior has no lower limit."""

import numpy as np

LEVEL = 0.999
_REACH = 0.025  # share of the draws near the lower bound that says that the bound stops them
_TAIL = 0.05  # share of the draws that the tail is fitted to
_ENOUGH = 20  # independent draws beyond the limit at which they are simply counted


def reaches_bound(draws: np.ndarray, bound: float) -> bool:
    """Whether over 2.5% of the draws lie in the first quarter of the way from bound to median.

    A flat posterior has 12.5% there, and a Gaussian passes if the bound is within about 2.5 sigma.
    """
    return bool(np.mean(draws <= bound + (np.median(draws) - bound) / 4) > _REACH)


def upper_limit(draws: np.ndarray, ess: float, bound: float) -> tuple[float, float]:
    """The 99.9% point of draws of log10 dN/dS below `bound`, and its Monte Carlo error (dex).

    A few hundred independent draws seldom hold one beyond that point, so their own percentile is
    low and noisy. In dN/dS itself the tail lies between a Gaussian's and a Poisson count's, and an
    exponential fitted to the top 5% follows either to about 0.05 dex.
    """
    ess = min(ess, draws.size) if ess >= 1 else 1.0
    beyond = ess * (1 - LEVEL)
    if beyond >= _ENOUGH:
        step = (1 - LEVEL) / np.sqrt(beyond)
        low, limit, high = np.quantile(draws, [LEVEL - step, LEVEL, LEVEL + step])
        return float(limit), float(high - low) / 2
    start = np.quantile(draws, 1 - _TAIL)
    excess = (np.mean(10 ** (draws[draws >= start] - start)) - 1) * np.log(_TAIL / (1 - LEVEL))
    error = excess / (1 + excess) * np.sqrt(2 / (_TAIL * ess)) / np.log(10)
    return min(float(start + np.log10(1 + excess)), bound), float(error)
