"""The score test of a free factor on the rate in each of a few bins, such as those of age.

With e_bj the failures that system j expects in bin b at a = 1, the score of that bin is its
failures less E_b = sum_j e_bj E[a_j | data]. The scores have the covariance

    V = diag(E) - sum_j Var(a_j | data) e_j e_j' - D' C D,

where C is the covariance of the estimates and D has the derivatives of E by them. The second term
allows for the frailty, and the third for the estimated parameters. It needs no bootstrap. With
sites, the second term has the covariances within a site too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div

from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.quantities import core_positions
from jaxpeb.models.interface.capabilities import FleetMoments
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.numerics.groups import sum_by_any

FAILURES_PER_BIN = 5  # at the least, by the usual rule for a chi-square approximation
# A contrast of bins with a smaller share of its variance left is one that the fit has used up. It
# is a round choice, with which `simulations/checks.py` finds that the checks hold their size.
_LEAST_VARIANCE_LEFT = 0.3
# Each parameter costs a pass over the data. With more than this round number, the effects are
# taken as known, which makes the test cautious.
_MOST_PARAMETERS = 20
# The step of a finite difference, in standard errors. Its relative error is of the same order.
_STEP = 1e-4
_TINY = 1e-300  # Stands for 0 expected failures in a division.

#: The (p,) linked parameters -> the (bins, systems) failures e that are expected for a = 1.
BySystem = Callable[[np.ndarray], np.ndarray]


class Scores(NamedTuple):
    """Each bin's failures, its E, and V."""

    observed: np.ndarray
    expected: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, observed: np.ndarray, by_system: BySystem) -> "Scores":
        """For bins that together hold all the records of one fleet."""
        baseline = common_baseline_of(fitted.model)
        fleet = fitted.records
        site = fitted.spec.coding.site_of_each(fleet)

        def at(linked: np.ndarray) -> tuple[np.ndarray, FleetMoments]:
            cells = by_system(linked)
            return cells, baseline.fleet_moments(linked, fleet.failures, cells.sum(axis=0), site)

        def totals(linked: np.ndarray) -> np.ndarray:
            cells, factors = at(linked)
            return cells @ factors.mean

        cells, factors = at(fitted.linked)
        expected = cells @ factors.mean
        of_frailty = (cells * factors.own_variance) @ cells.T
        if site is not None:
            by_site = sum_by_any(site, cells * factors.shared_sd)
            of_frailty += by_site @ by_site.T
        slopes = _whitened_slopes(fitted, totals, expected)
        return cls(observed, expected, np.diag(expected) - of_frailty - slopes.T @ slopes)

    def merged(self, group: np.ndarray) -> "Scores":
        """Those of wider bins, where `group` says which of these each bin joins."""
        joins = (group == np.unique(group)[:, None]) * 1.0
        return Scores(
            joins @ self.observed, joins @ self.expected, joins @ self.covariance @ joins.T
        )

    def p_value(self) -> float:
        """By chi-square, on the contrasts of bins that the fit has not used up."""
        poisson_sd = np.sqrt(np.maximum(self.expected, _TINY))
        relative = self.covariance / np.outer(poisson_sd, poisson_sd)
        variance_left, contrasts = np.linalg.eigh(relative)
        kept = variance_left > _LEAST_VARIANCE_LEFT
        if not kept.any():
            raise NoEstimateError("These records leave nothing over that the model does not fit.")

        # Deviance residuals. With a few failures in a bin, Pearson's would reject twice too often.
        deviances = 2 * np.maximum(kl_div(self.observed, poisson_sd**2), 0)
        residuals = np.sign(self.observed - self.expected) * np.sqrt(deviances)
        scores = contrasts.T @ residuals
        statistic = (scores[kept] ** 2 / variance_left[kept]).sum()
        return float(chdtrc(kept.sum(), statistic))


def _whitened_slopes(
    fitted: Fitted, totals: Callable[[np.ndarray], np.ndarray], expected: np.ndarray
) -> np.ndarray:
    """L' D for C = L L', shaped (parameters, bins), by a step along each column of L."""
    free, covariance = _uncertain_parameters(fitted)
    sd = np.sqrt(np.diag(covariance))
    root = sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd))
    slopes = np.zeros((len(free), len(expected)))
    for i, direction in enumerate(root.T):
        moved = fitted.linked.copy()
        moved[free] += _STEP * direction
        slopes[i] = (totals(moved) - expected) / _STEP
    return slopes


def _uncertain_parameters(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the parameters whose estimation the test allows for, and their C."""
    whole = fitted.solution.linked_cov[..., 0]
    free = np.flatnonzero(np.diag(whole) > 0)
    covariance = whole[np.ix_(free, free)]
    if len(free) <= _MOST_PARAMETERS:
        return free, covariance
    not_effect = np.isin(free, core_positions(fitted.spec))
    information = np.linalg.inv(covariance)
    return free[not_effect], np.linalg.inv(information[np.ix_(not_effect, not_effect)])
