"""P-values of a deviance, which is twice the log-likelihood ratio against a null hypothesis."""

from typing import Protocol

import numpy as np
from scipy.special import chdtrc

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.bootstrap import check_usable, p_value, refits
from jaxpeb.inference.hypotheses.fits import FittedFleets
from jaxpeb.inference.hypotheses.outcome import Hypothesis


class BoundaryNull(Protocol):
    """The hypothesis that one parameter lies on a bound of its range, such as delta = 0.

    Its methods take the fits of any number of fleets, in which that parameter is free.
    """

    def maxima(self, fitted: Fitted, fleets: np.ndarray) -> Solution:
        """The maxima of these `fleets` under the hypothesis."""

    def deviance(self, fitted: Fitted) -> np.ndarray:
        """The (fleets,) deviance against it; NaN where it has no maximum."""


def likelihood_ratio(
    full: np.ndarray, null: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray]:
    """The deviance between two log-likelihoods, and its chi-square p-value."""
    deviance = np.maximum(2 * (full - null), 0)
    return deviance, chdtrc(freedom, deviance)


def boundary_p(deviance: np.ndarray) -> np.ndarray:
    """The null deviance is 0 or chi-square on 1, half the time each (Self and Liang 1987)."""
    return np.where(deviance > 0, chdtrc(1, deviance) / 2, 1.0)


def asymptotic_test(fits: FittedFleets, null: BoundaryNull) -> Hypothesis[np.ndarray]:
    """Test every fleet at once, by `boundary_p`."""
    deviance = fits.collect(null.deviance)
    p = np.where(np.isnan(deviance), np.nan, boundary_p(deviance))
    return Hypothesis("likelihood-ratio", deviance, p, p)


def bootstrap_test(
    fitted: Fitted, null: BoundaryNull, replicates: int, seed: int
) -> Hypothesis[float]:
    """Test one fleet, against the deviances of fleets drawn from its fit under the `null`."""
    (deviance,) = null.deviance(fitted).tolist()
    asymptotic_p = float(boundary_p(np.array(deviance)))
    if not deviance > 0:  # No bootstrap fleet could have less.
        return Hypothesis("likelihood-ratio", deviance, asymptotic_p, asymptotic_p)

    under_null = null.maxima(fitted, np.array([0])).linked[:, 0]
    parts = []
    for _, fits in refits(fitted, under_null, replicates, seed):
        deviances = null.deviance(fits)
        parts.append(deviances[fits.valid & ~np.isnan(deviances)])
    simulated = np.concatenate(parts)
    check_usable(len(simulated), replicates)
    p = p_value(deviance, simulated)
    return Hypothesis("likelihood-ratio", deviance, p, asymptotic_p, len(simulated))
