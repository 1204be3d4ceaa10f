"""The rate that the systems of a proportional model share, for NumPy callers."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.models.interface.capabilities import CommonBaseline
from jaxpeb.models.interface.posterior import SystemTerms
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.evaluation import host_factor_moments, window_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.system_terms import Target, system_terms
from jaxpeb.models.terms.virtual_age import AtRisk
from jaxpeb.numerics.groups import sum_by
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
        if mixing is None:  # a is 1.
            zero = np.zeros(np.broadcast_shapes(np.shape(n), np.shape(expected)))
            return zero - expected, zero + 1, zero
        (delta,) = self._likelihood.split(linked).delta
        log_marginal, mean, variance, _ = host_factor_moments(mixing.frailty, n, expected, delta)
        return log_marginal, mean, variance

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
        rows = system_terms.function(self._likelihood, arrays, linked, covariance, target)
        return SystemTerms(*rows)

    def pointwise(self, fleet: Fleet, matrix: DesignMatrix, linked: np.ndarray) -> np.ndarray:
        """`FleetModel.pointwise`: the terms of the events, plus each system's log-marginal."""
        from scipy.special import gammaln, xlogy

        window, _, start, stop, n = self.at_risk(fleet, linked)
        expected, rate = self.expected(linked, start, stop, matrix.take(window))
        events = xlogy(n, expected) - gammaln(n + 1) if fleet.times is None else xlogy(n, rate)
        by_draw = linked[..., None]
        if len(fleet) == 1:  # Each stretch counts, given those before it.
            so_far, _, _ = self.count_moments(by_draw, np.cumsum(n), np.cumsum(expected, axis=1))
            return events + np.diff(so_far, axis=1, prepend=0)
        system = fleet.owner[window]
        marginal, _, _ = self.count_moments(by_draw, fleet.failures, sum_by(system, expected))
        return sum_by(system, events) + marginal
