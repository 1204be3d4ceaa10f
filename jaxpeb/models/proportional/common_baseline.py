"""The rate that the systems of a proportional model share, for NumPy callers."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.models.interface.capabilities import CommonBaseline, FleetMoments
from jaxpeb.models.interface.posterior import SystemTerms
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.evaluation import host_factor_moments, window_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.site_terms import moments_alone, moments_at_sites, site_terms
from jaxpeb.models.proportional.system_terms import Target, system_terms
from jaxpeb.models.terms.virtual_age import AtRisk
from jaxpeb.numerics.groups import sum_by, sum_by_any
from jaxpeb.numerics.types import Array


class ProportionalBaseline(CommonBaseline):
    """w(t) exp(g . x), at the virtual age t where repair is imperfect."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    @property
    def name(self) -> str:
        return self._likelihood.process.baseline.name

    def at_risk(self, fleet: Fleet, linked: np.ndarray) -> AtRisk:
        repair = self._likelihood.repair
        if repair is None:
            return AtRisk.at_true_ages(fleet)
        q = self._likelihood.split(linked).repair
        return repair.at_risk(fleet, np.reshape(q, (len(q), *linked.shape[1:])))

    def expected(
        self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray, matrix: DesignMatrix
    ) -> tuple[np.ndarray, np.ndarray]:
        return window_values(self._likelihood, linked, start, stop, matrix)

    def count_moments(
        self, linked: np.ndarray, n: np.ndarray | int, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mixing = self._likelihood.mixing
        delta, site_delta = self._likelihood.natural_variances(linked)
        if self._likelihood.sites:
            log_marginal, mean, variance = moments_alone(
                self._likelihood, n, expected, delta, site_delta
            )
            return log_marginal, mean, variance
        if mixing is None:  # a is 1.
            zero = np.zeros(np.broadcast_shapes(np.shape(n), np.shape(expected)))
            return zero - expected, zero + 1, zero
        log_marginal, mean, variance, _ = host_factor_moments(mixing.frailty, n, expected, delta)
        return log_marginal, mean, variance

    def fleet_moments(
        self, linked: np.ndarray, n: np.ndarray, expected: np.ndarray, site: np.ndarray | None
    ) -> FleetMoments:
        if site is not None:
            variances = self._likelihood.natural_variances(linked)
            return moments_at_sites(self._likelihood, site, n, expected, *variances)
        log_marginal, mean, variance = self.count_moments(linked[..., None], n, expected)
        return FleetMoments(log_marginal, mean, variance, np.zeros_like(mean))

    def system_terms(
        self,
        arrays: FleetArrays,
        linked: Array,
        covariance: Array | None = None,
        horizon: Array | float = 0.0,
        *,
        new: bool = False,
    ) -> SystemTerms:
        target = Target(
            horizon=jnp.asarray(horizon),
            terms=np.full((len(arrays.covariate_sums), 1), np.nan),
            new=np.array(new),
            delay=np.zeros(()),
            usage=np.ones(()),
        )
        kernel = site_terms if self._likelihood.sites else system_terms
        rows = kernel.function(self._likelihood, arrays, linked, covariance, target)
        return SystemTerms(*rows[: len(SystemTerms._fields)])

    def pointwise(self, fleet: Fleet, coding: Covariates, linked: np.ndarray) -> np.ndarray:
        """`FleetModel.pointwise`: the terms of the events, plus each unit's log-marginal."""
        from scipy.special import gammaln, xlogy

        window, _, start, stop, n = self.at_risk(fleet, linked)
        expected, rate = self.expected(linked, start, stop, coding.matrix(fleet).take(window))
        events = xlogy(n, expected) - gammaln(n + 1) if fleet.times is None else xlogy(n, rate)
        by_draw = linked[..., None]
        if len(fleet) == 1:  # Each stretch counts, given those before it.
            so_far, _, _ = self.count_moments(by_draw, np.cumsum(n), np.cumsum(expected, axis=1))
            return events + np.diff(so_far, axis=1, prepend=0)
        system = fleet.owner[window]
        site = coding.site_of_each(fleet)
        moments = self.fleet_moments(linked, fleet.failures, sum_by(system, expected), site)
        by_unit = sum_by(system, events)
        if site is not None:
            by_unit = sum_by_any(site, by_unit)
        return by_unit + moments.log_marginal
