"""A positive quantity of which three moments are known, as a mixture of a few gammas.

It is taken as a gamma times an independent log-normal, a family that runs from one to the other.
Let V be its relative variance, K its relative third cumulant, and v the gamma's relative variance.
Then E[X^3] / E[X]^3 = (1 + V)^3 (1 - (v / (1 + v))^2), so that

    (v / (1 + v))^2 = (3 V^2 + V^3 - K) / (1 + V)^3.

Gauss and Hermite's rule stands for the log-normal, with a gamma at each of its points.
"""

import numpy as np

from jaxpeb.numerics.distributions.mixture import Mixture

# With these points, the gammas must have this share of the variance to close the gaps between them.
# A normal's tail of 2.5% is then given as 2.7% by three points, and as 2.5% by seven.
_LEAST_SHARE = {3: 0.5, 7: 0.2}
_LARGEST_VARIANCE = 1e50  # Its cube is finite.


def skewed_mixture(
    weight: np.ndarray, mean: np.ndarray, variance: np.ndarray, third: np.ndarray, points: int
) -> Mixture:
    """The mixture over nodes of that distribution. A gamma's moments give that gamma.

    Args:
        weight, mean, variance, third: (nodes, systems). The last two are V and K.
        points: 3, which suits a product of two gammas, or 7, which also suits a log-normal.
    """
    variance = np.minimum(np.nan_to_num(variance), _LARGEST_VARIANCE)
    excess = 3 * variance**2 + variance**3 - np.nan_to_num(third)
    odds = np.sqrt(np.maximum(excess, 0) / (1 + variance) ** 3)
    whole = np.log1p(variance)  # the variance of log X, were that normal
    with np.errstate(divide="ignore"):
        of_gamma = np.clip(-np.log1p(-np.minimum(odds, 1)), _LEAST_SHARE[points] * whole, whole)

    scores, shares = np.polynomial.hermite_e.hermegauss(points)
    shares = shares[:, None] / shares.sum()
    factor = np.exp(np.sqrt(whole - of_gamma)[:, None] * scores[:, None])
    factor /= (shares * factor).sum(axis=1, keepdims=True)
    # The points have a little less variance than their log-normal, which the gammas make up.
    of_points = (shares * (factor - 1) ** 2).sum(axis=1, keepdims=True)
    left = np.maximum(variance[:, None] - of_points, 0) / (1 + of_points)
    return Mixture(weight[:, None] * shares, mean[:, None] * factor, left + 0 * factor)
