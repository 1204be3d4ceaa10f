"""Does the baseline fit? The score test of a free factor on the rate in each of a few bins of age.

With e_bj the failures that system j expects in bin b at a = 1, the score of that bin is its
failures less E_b = sum_j e_bj E[a_j | data]. The scores have the covariance

    V = diag(E) - sum_j Var(a_j | data) e_j e_j' - D' C D,

where C is the covariance of the estimates and D has the derivatives of E by them. The second term
allows for the frailty, and the third for the estimated parameters. It needs no bootstrap. With
sites, the second term has the covariances within a site too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div

from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.quantities import core_positions
from jaxpeb.models.interface.capabilities import FleetMoments
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.numerics.groups import sum_by, sum_by_any

# The next three are round choices. With them, `simulations/checks.py` finds that the check fails
# 1.5% to 4% of fleets from the model at a nominal 2%, and 99.5% of those with a bathtub curve.
_USUAL_BINS = 6  # More bins see finer bends, and have less power against broad ones.
_FAILURES_PER_BIN = 5  # at the least, by the usual rule for a chi-square approximation
# A contrast of bins with a smaller share of its variance left is one that the fit has used up.
_LEAST_VARIANCE_LEFT = 0.3
# Each parameter costs a pass over the data. With more than this round number, the effects are
# taken as known, which makes the test cautious.
_MOST_PARAMETERS = 20
# The step of a finite difference, in standard errors. Its relative error is of the same order.
_STEP = 1e-4
_TINY = 1e-300  # Stands for 0 expected failures in a division.


class _Expectation(NamedTuple):
    """What a model expects in the bins, at one value of its parameters."""

    by_system: np.ndarray  # (bins, systems), for a = 1
    factors: FleetMoments

    @property
    def totals(self) -> np.ndarray:
        """The (bins,) failures at each system's posterior mean."""
        return self.by_system @ self.factors.mean


class _AgeBins:
    """Bins of age, or of virtual age, that hold about equally many of one fleet's failures."""

    def __init__(self, fitted: Fitted) -> None:
        fleet = fitted.records
        self._fleet = fleet
        self.site = fitted.spec.coding.site_of_each(fleet)
        self._baseline = common_baseline_of(fitted.model)
        stretches = self._baseline.at_risk(fleet, fitted.linked)
        self._owner = fleet.owner[stretches.window]
        self._matrix = fitted.spec.coding.matrix(fleet).take(stretches.window)

        ages = stretches.stop
        if fleet.times is None:  # A grouped count stands at the middle of its window.
            ages = (stretches.start + stretches.stop) / 2
        curve_parameters = len(fitted.parameters.named("level", "shape", "repair"))
        wanted = max(_USUAL_BINS, 2 * curve_parameters)
        count = min(wanted, stretches.failures.sum() // _FAILURES_PER_BIN)
        failure_ages = np.repeat(ages, stretches.failures)
        cuts = np.unique(np.quantile(failure_ages, np.arange(1, count) / count))

        self.count = len(cuts) + 1
        self._edges = np.concatenate([[0], cuts, [np.inf]])
        self._bin_of_stretch = np.searchsorted(cuts, ages)
        self.observed = np.bincount(self._bin_of_stretch, stretches.failures, self.count)

    def expectation(self, linked: np.ndarray) -> _Expectation:
        """At the (p,) `linked`. The stretches are found again, since virtual ages depend on q."""
        stretches = self._baseline.at_risk(self._fleet, linked)
        if self._fleet.times is None:  # A window cannot be split, so one bin has all of it.
            whole = self._expected(linked, stretches.start, stretches.stop)
            in_bin = self._bin_of_stretch == np.arange(self.count)[:, None]
            cells = whole * in_bin
        else:
            lower = self._edges[:-1, None]
            upper = self._edges[1:, None]
            start = np.clip(stretches.start, lower, upper)
            stop = np.clip(stretches.stop, lower, upper)
            cells = self._expected(linked, start, stop)
        by_system = sum_by(self._owner, cells)
        totals = by_system.sum(axis=0)
        factors = self._baseline.fleet_moments(linked, self._fleet.failures, totals, self.site)
        return _Expectation(by_system, factors)

    def _expected(self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        expected, _ = self._baseline.expected(linked, start, stop, self._matrix)
        return expected


def shape_p(fitted: Fitted) -> float:
    """The test's p-value: chi-square, on the contrasts of bins that the fit has not used up."""
    bins = _AgeBins(fitted)
    at_estimates = bins.expectation(fitted.linked)
    expected = at_estimates.totals
    by_system = at_estimates.by_system
    slopes = _whitened_slopes(fitted, bins, expected)
    of_frailty = (by_system * at_estimates.factors.own_variance) @ by_system.T
    if bins.site is not None:
        by_site = sum_by_any(bins.site, by_system * at_estimates.factors.shared_sd)
        of_frailty += by_site @ by_site.T
    covariance = np.diag(expected) - of_frailty - slopes.T @ slopes

    poisson_sd = np.sqrt(np.maximum(expected, _TINY))
    variance_left, contrasts = np.linalg.eigh(covariance / np.outer(poisson_sd, poisson_sd))
    kept = variance_left > _LEAST_VARIANCE_LEFT
    if not kept.any():
        raise NoEstimateError("These ages leave nothing over that the baseline does not fit.")

    # Deviance residuals. With a few failures in each bin, Pearson's would reject twice too often.
    deviances = 2 * np.maximum(kl_div(bins.observed, poisson_sd**2), 0)
    residuals = np.sign(bins.observed - expected) * np.sqrt(deviances)
    scores = contrasts.T @ residuals
    statistic = (scores[kept] ** 2 / variance_left[kept]).sum()
    return float(chdtrc(kept.sum(), statistic))


def _whitened_slopes(fitted: Fitted, bins: _AgeBins, expected: np.ndarray) -> np.ndarray:
    """L' D for C = L L', shaped (parameters, bins), by a step along each column of L."""
    free, covariance = _uncertain_parameters(fitted)
    sd = np.sqrt(np.diag(covariance))
    root = sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd))
    slopes = np.zeros((len(free), bins.count))
    for i, direction in enumerate(root.T):
        moved = fitted.linked.copy()
        moved[free] += _STEP * direction
        slopes[i] = (bins.expectation(moved).totals - expected) / _STEP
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
