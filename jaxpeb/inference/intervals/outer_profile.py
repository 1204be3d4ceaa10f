"""The profile likelihood of an outer parameter with a bound, which may have several maxima."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.grids import integration
from jaxpeb.inference.grids.hyperposterior import Hyperposterior, integrated_loglik
from jaxpeb.inference.grids.joint import hyperposterior
from jaxpeb.models.parameters.outer import Outer
from jaxpeb.numerics.types import Array

_FAR = 4.0  # No climb fails below this working value, which spares most fits a check.
_ABOVE_THE_TOP = 1e-3  # Rounding and quadrature put no height further than this above the maximum.


def held_at(fitted: Fitted, fleets: np.ndarray, name: str, working: Array | float) -> Solution:
    """The maxima of these fleets with the parameter `name` held at these working values."""
    along = fitted.parameters.mask(name)
    start = np.where(along, working, fitted.solution.theta[:, fleets])
    return fitted.problem.maximise(fleets, start, along)


@dataclass(frozen=True)
class OuterProfile:
    """The likelihood of these `fleets` along the parameter `name`, in working values.

    It is first traced at the parameter's bounds and at many values between. Those are its own, or
    the nodes of a posterior `grid` that has it alone.
    """

    fitted: Fitted
    fleets: np.ndarray
    name: str
    grid: Hyperposterior | None = None

    def limits(self, z: float) -> np.ndarray:
        """The (2, fleets) least and greatest values at which the signed root of the deviance is z.

        A ridge of the likelihood can outrun floating point. The fall of a climb that failed there
        is no evidence, so the limit is then infinite.
        """
        top = self.fitted.solution.loglik[self.fleets]
        values, heights, _ = self.traced
        if self._outer.singular:  # Only the spike stands above the maximum, and all below is on it.
            spike = np.logical_or.accumulate((heights > top + _ABOVE_THE_TOP)[::-1])[::-1]
            heights = np.where(spike, -np.inf, heights)
        values, heights = np.vstack([values, self._estimate]), np.vstack([heights, top])
        order = np.argsort(values, axis=0, kind="stable")
        values = np.take_along_axis(values, order, 0)
        heights = np.take_along_axis(heights, order, 0)
        curve = self._curve(values, heights, lambda u, places: self._at(u, places).loglik)
        ends = np.array(integration.profile_range(curve, top, z))
        far = np.flatnonzero(np.isfinite(ends[1]) & (ends[1] > _FAR))
        if len(far):
            ends[1, far[self._at(ends[1, far], far).status == Status.NOT_CONVERGED]] = np.inf
        return ends

    def integrated_limits(self, level: float) -> np.ndarray:
        """The same by `integration.integrated_range`, for a parameter with a lower bound alone."""
        values, _, heights = self.traced
        curve = self._curve(values, heights, lambda u, at: self._integrated(self._at(u, at)))
        null_sd, cuts = self.fitted.solution.null_sd[self.fleets], integration.boundary_cuts(level)
        return np.asarray(integration.integrated_range(curve, self._estimate, null_sd, cuts))

    @cached_property
    def traced(self) -> np.ndarray:
        """(3, nodes, fleets): rising values, and the profile and integrated log-likelihoods."""
        low, high = self.fitted.parameters.block_of[self.name].bounds
        own, count = self._outer.profiled_at, len(self.fleets)
        fixed = np.array([x for x in (low, *(() if own is None else own), high) if np.isfinite(x)])
        values = np.repeat(fixed, count)
        found = self._at(values, np.tile(np.arange(count), len(fixed)))
        table = np.reshape([values, found.loglik, self._integrated(found)], (3, -1, count))
        if own is not None:
            return table
        grid = self.grid or hyperposterior(self.fitted, self.fleets)
        between = [grid.theta[self._position], grid.loglik, grid.integrated]
        return np.concatenate([table[:, :1], between, table[:, 1:]], axis=1)

    @property
    def _outer(self) -> Outer:
        return next(outer for outer in self.fitted.spec.outers if self.name in outer.names)

    @property
    def _position(self) -> int:
        return self.fitted.parameters.position[self.name]

    @property
    def _estimate(self) -> np.ndarray:
        return self.fitted.solution.theta[self._position, self.fleets]

    def _at(self, values: Array, places: Array) -> Solution:
        return held_at(self.fitted, self.fleets[places], self.name, values)

    def _integrated(self, maxima: Solution) -> np.ndarray:
        return integrated_loglik(self.fitted, maxima, self.fitted.parameters.mask(self.name))

    def _curve(
        self, values: np.ndarray, heights: np.ndarray, at: integration.Height
    ) -> integration.Curve:
        bounds = self.fitted.parameters.block_of[self.name].bounds
        return integration.Curve(values, heights, at, bounds)
