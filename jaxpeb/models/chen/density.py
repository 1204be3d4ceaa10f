"""The prior density of (eta, beta), which Chen plots."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, gammaln, xlogy

from jaxpeb.models.chen.model import Conjugate3


def prior_density(eta: ArrayLike, beta: ArrayLike, values: Mapping[str, float]) -> np.ndarray:
    """Chen's (3.2): the density gamma(beta; m, rate a) gamma(eta; m, rate y_m^beta).

    Example:
        >>> round(float(prior_density(1, 1, {"m": 1, "a": 1, "y_m": 1})), 4)  # exp(-2)
        0.1353
    """
    log_m, log_a, log_y = Conjugate3().parameters().link_values(values)
    m = np.exp(log_m)
    eta = np.asarray(eta, float)
    beta = np.asarray(beta, float)
    with np.errstate(all="ignore"):
        log_density = m * (log_a + beta * log_y) + xlogy(m - 1, eta * beta) - 2 * gammaln(m)
        log_density -= np.exp(log_a) * beta + eta * np.exp(beta * log_y)
        return np.where((eta < 0) | (beta < 0), 0, np.exp(log_density))


def prior_extent(values: Mapping[str, float]) -> tuple[tuple[float, float], tuple[float, float]]:
    """Ranges of eta and beta that show the peak of the prior. They only frame a plot."""
    m, a, y = np.exp(Conjugate3().parameters().link_values(values))
    low, high = gammaincinv(m, [0.001, 0.99])
    largest_eta = high * y ** -(m / a)  # at the mean of beta
    if m >= 10:  # Given beta, eta is then narrow, and other betas move it out of that range.
        largest_eta *= 2
    return (0.0, largest_eta), (low / a, high / a)
