"""The handbook formulas that stand beside the posteriors: a system alone, and NUREG/CR-6823's."""

import numpy as np
from scipy.special import gammaincinv, polygamma

from jaxpeb.models.interface.posterior import Columns

# A round choice: as delta falls, the difference of two trigammas at 1 / delta loses its digits.
_LEAST_DELTA = 1e-8


def own_rates(
    n: np.ndarray, expected: np.ndarray, target: np.ndarray, stopped: np.ndarray, tail: float
) -> Columns:
    """Each system's estimate n / W x target from its own failures, with exact Poisson limits.

    As chi-squared quantiles, the lower limit has 2n degrees of freedom. The upper has 2n + 2, or 2n
    for a system that was `stopped` at a failure. Each leaves the probability `tail` beyond it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        per_failure = np.where(expected > 0, target / expected, np.nan)
    lower = np.where(n > 0, gammaincinv(np.maximum(n, 1), tail), 0)
    upper = gammaincinv(np.where(stopped, n, n + 1), 1 - tail)
    return {
        "classical": n * per_failure,
        "classical_lower": lower * per_failure,
        "classical_upper": upper * per_failure,
    }


def gamma_poisson_covariance(
    n: np.ndarray, expected: np.ndarray, sizes: np.ndarray, delta: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """For constant+gamma, the covariance of (log lambda, delta) behind NUREG/CR-6823's Table 8.3.

    Its information has the counts at their expectations, but for the trigamma term, and so is
    diagonal. With alpha = 1 / delta, that for log lambda is I = sum W / (1 + delta W), and that for
    alpha is sum [trigamma(alpha) - trigamma(alpha + n)] - delta^2 I.

    Args:
        n, expected: Each system's failures and W, fleet by fleet.
        sizes, delta: Each fleet's number of systems, and its estimate.
        observed: (2, 2, fleets). It stands in where that information is not positive.
    """
    fleet = np.repeat(np.arange(len(sizes)), sizes)
    of_level = np.bincount(fleet, expected / (1 + delta[fleet] * expected))
    alpha = 1 / np.maximum(delta[fleet], _LEAST_DELTA)
    trigammas = np.bincount(fleet, polygamma(1, alpha) - polygamma(1, alpha + n))
    of_alpha = trigammas - delta**2 * of_level
    usable = (delta >= _LEAST_DELTA) & (of_alpha > 0)
    variances = np.array([1 / of_level, delta**4 / np.where(usable, of_alpha, 1)])
    return np.where(usable, np.eye(2)[..., None] * variances, observed)
