"""The profile likelihood of an outer parameter with a bound, which may have several maxima."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.grids.hyperposterior import Hyperposterior, integrated_loglik
from jaxpeb.inference.grids.joint import dispersion_of, hyperposterior
from jaxpeb.inference.intervals.likelihood_limits import (
    Curve,
    boundary_cuts,
    integrated_range,
    profile_range,
    with_node,
)
from jaxpeb.models.parameters.outer import Outer
from jaxpeb.numerics.types import Array

# Newton's method does not fail below this working value, which spares most fits a check.
_CONVERGES_BELOW = 4.0
# Rounding and quadrature put no log-likelihood further than this above the maximum.
_LOGLIK_NOISE = 1e-3


class Trace(NamedTuple):
    """(nodes, fleets): rising working values, and the profile and integrated log-likelihoods."""

    u: np.ndarray
    loglik: np.ndarray
    integrated: np.ndarray


def held_at(fitted: Fitted, fleets: np.ndarray, name: str, working: Array | float) -> Solution:
    """The maxima of these fleets with the parameter `name` held at these working values."""
    held = fitted.parameters.mask(name)
    start = np.where(held, working, fitted.solution.theta[:, fleets])
    return fitted.problem.maximise(fleets, start, held)


@dataclass(frozen=True)
class OuterProfile:
    """The likelihood of these `fleets` along the parameter `name`, in working values.

    It is first traced at the parameter's bounds and at many values between, to bracket the limits.
    Those are its `Outer.profiled_at`, or else the nodes of a posterior that has it alone, which is
    computed unless `grid` gives it.
    """

    fitted: Fitted
    fleets: np.ndarray
    name: str
    grid: Hyperposterior | None = None

    def limits(self, z: float) -> np.ndarray:
        """The (2, fleets) least and greatest values at which the root of the deviance is z."""
        maximum = self.fitted.solution.loglik[self.fleets]
        loglik = self.traced.loglik
        if self._outer.singular:
            loglik = _without_spike(loglik, maximum)

        # The estimate is one more node, so that one at least lies inside the interval.
        u, heights = with_node(self.traced.u, loglik, self._estimate, maximum)
        curve = Curve(u, heights, self._loglik_at, self._bounds)
        lower, upper = np.array(profile_range(curve, maximum, z))
        return np.array([lower, self._infinite_where_unconverged(upper)])

    def integrated_limits(self, level: float) -> np.ndarray:
        """The same by `integrated_range`, for a parameter with a lower bound alone."""
        curve = Curve(self.traced.u, self.traced.integrated, self._integrated_at, self._bounds)
        null_sd = self.fitted.solution.sd_at_zero(self._outer.role)[self.fleets]
        return np.asarray(integrated_range(curve, self._estimate, null_sd, boundary_cuts(level)))

    @cached_property
    def traced(self) -> Trace:
        """The likelihoods at the bounds and between them."""
        low, high = self._bounds
        between = self._outer.profiled_at
        if between is not None:
            return Trace(*self._table([low, *between, high]))
        at_bounds = self._table([low, high])
        grid = self.grid or hyperposterior(self.fitted, self.fleets, role=self._outer.role)
        at_nodes = [grid.theta[self._position], grid.loglik, grid.integrated]
        return Trace(*np.concatenate([at_bounds[:, :1], at_nodes, at_bounds[:, 1:]], axis=1))

    def _table(self, values: list[float]) -> np.ndarray:
        """The fields of a `Trace` at those of `values` that are finite, as one array."""
        finite = [value for value in values if np.isfinite(value)]
        count = len(self.fleets)
        u = np.repeat(finite, count)
        maxima = self._maxima(u, np.tile(np.arange(count), len(finite)))
        return np.reshape([u, maxima.loglik, self._integrated(maxima)], (3, -1, count))

    def _infinite_where_unconverged(self, upper: np.ndarray) -> np.ndarray:
        """A ridge can outrun floating point. A failed maximisation there shows no real fall."""
        far = np.flatnonzero(np.isfinite(upper) & (upper > _CONVERGES_BELOW))
        if not len(far):
            return upper
        failed = self._maxima(upper[far], far).status == Status.NOT_CONVERGED
        upper = upper.copy()
        upper[far[failed]] = np.inf
        return upper

    @property
    def _outer(self) -> Outer:
        return next(outer for outer in self.fitted.spec.outers if self.name in outer.names)

    @property
    def _position(self) -> int:
        return self.fitted.parameters.position[self.name]

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.fitted.parameters.block_of[self.name].bounds

    @property
    def _estimate(self) -> np.ndarray:
        return self.fitted.solution.theta[self._position, self.fleets]

    def _maxima(self, u: Array, places: Array) -> Solution:
        """With the parameter held at each u, for the fleet at each of these `places`."""
        return held_at(self.fitted, self.fleets[places], self.name, u)

    def _integrated(self, maxima: Solution) -> np.ndarray:
        return integrated_loglik(self.fitted, maxima, self.fitted.parameters.mask(self.name))

    def _loglik_at(self, u: Array, places: Array) -> np.ndarray:
        return self._maxima(u, places).loglik

    def _integrated_at(self, u: Array, places: Array) -> np.ndarray:
        return self._integrated(self._maxima(u, places))


def restricted_dispersion(fitted: Fitted) -> float:
    """One fleet's dispersion at the top of its integrated likelihood, as REML estimates a variance.

    That top is the vertex of the parabola through the highest node and its neighbours.
    """
    dispersion, _ = dispersion_of(fitted)
    traced = OuterProfile(fitted, np.array([0]), dispersion.name).traced
    u = traced.u[:, 0]
    heights = np.nan_to_num(traced.integrated[:, 0], nan=-1e100, neginf=-1e100)
    middle = np.clip(heights.argmax(), 1, len(u) - 2)
    near = slice(middle - 1, middle + 2)
    bend, slope, _ = np.polyfit(u[near], heights[near], 2)
    top = np.clip(-slope / (2 * bend), *u[near][[0, -1]]) if bend < 0 else u[heights.argmax()]
    return float(dispersion.linked(top, fitted.solution.mean_count)[0])


def _without_spike(loglik: np.ndarray, maximum: np.ndarray) -> np.ndarray:
    """-inf for the nodes on a spike at the lower bound, which is no evidence for that value.

    Only the spike stands above the `maximum`. A node that does is on it, as are all before it.
    """
    above = loglik > maximum + _LOGLIK_NOISE
    on_spike = np.logical_or.accumulate(above[::-1])[::-1]
    return np.where(on_spike, -np.inf, loglik)
