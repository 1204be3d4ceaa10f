"""Inside a kernel: the likelihood of a slice of fleets along their dispersion, and its limits.

`outer_profile.py` is the general path. u is the working dispersion.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.block_maxima import Held, maximise_held
from jaxpeb.inference.grids.integration import NODES, check_grid, normalised, sinh_grid
from jaxpeb.inference.intervals.likelihood_limits import (
    Curve,
    integrated_range,
    profile_range,
    with_node,
)
from jaxpeb.models.parameters.outer import of_dispersion
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array


class DispersionTrace:
    """The maxima at u = 0 and on the grid of `hyperposterior`.

    Attributes:
        position: That of the dispersion.
        nodes, weight: The maxima on the grid, and their (nodes, lanes) posterior.
        missed: The lanes whose grid missed that posterior.
    """

    def __init__(self, objective: Objective, solution: Solution) -> None:
        dispersion = objective.model.dispersion
        assert dispersion is not None
        self._objective = objective
        self._dispersion = dispersion
        self.solution = solution
        self.position = objective.parameters.position[dispersion.name]

        outer = of_dispersion(dispersion, self.position, default_prior=False)
        self._estimate = jnp.where(solution.valid, solution.theta[self.position], jnp.nan)
        sd = jnp.minimum(solution.working_sd(dispersion.slope, self.position), outer.largest_sd)
        u, log_width = map(barrier, sinh_grid(outer.span, self._estimate, sd, NODES))
        self._u = jnp.concatenate([0 * u[:1], u])
        self._traced = self._trace()

        self.nodes = Held(*(x[1:] for x in self._traced))
        log_weight = (
            self.nodes.integrated + dispersion.log_prior(u, solution.mean_count) + log_width
        )
        self.weight = barrier(normalised(log_weight, self.nodes.valid))
        self.missed = check_grid(self.weight, u, self._estimate, sd).missed & solution.valid

    def integrated_limits(self, cuts: Array) -> Array:
        """The (2, lanes) working limits by `integrated_range`."""
        curve = self._curve(self._u, self._traced.integrated, lambda held: held.integrated)
        return integrated_range(curve, self._estimate, self.solution.null_sd, cuts)

    def profile_limits(self, z: Array) -> tuple[Array, Array]:
        """The same by `profile_range`; and the lanes where that may rest on a failed maximum."""
        maximum = self.solution.loglik
        u, loglik = with_node(self._u, self._traced.loglik, self._estimate, maximum)
        limits = profile_range(self._curve(u, loglik, lambda held: held.loglik), maximum, z)
        return limits, ~self._traced.valid.all(axis=0) | ~(limits[1] < self._u[-1])

    def as_linked(self, working: Array) -> Array:
        """Working values of the dispersion as linked ones."""
        return self._dispersion.linked(working, self.solution.mean_count)

    def _held_at(self, objective: Objective, theta: Array, u: Array) -> Held:
        held = objective.parameters.mask(self._dispersion.name)
        start = jnp.where(held, u, theta).astype(objective.arrays.failures.dtype)
        return maximise_held(objective.at_dispersion(start), start, held, Stopping())

    def _trace(self) -> Held:
        """The maxima at each u, each of which starts from the one before."""
        estimate = jnp.asarray(self.solution.theta)

        def next_node(theta: jax.Array, u: Array) -> tuple[jax.Array, Held]:
            held = self._held_at(self._objective, theta, u)
            return jnp.where(held.valid, held.theta, estimate), held

        _, maxima = lax.scan(next_node, estimate, self._u)
        return maxima

    def _curve(self, u: Array, at_nodes: Array, height: Callable[[Held], Array]) -> Curve:
        """A `height` of the maxima. It is asked for both limits at once, so lanes are doubled."""
        arrays, start = jax.tree.map(_twice, (self._objective.arrays, self.solution.theta))
        doubled = replace(self._objective, arrays=arrays)
        bounds = doubled.parameters.block_of[self._dispersion.name].bounds
        return Curve(u, at_nodes, lambda at, _: height(self._held_at(doubled, start, at)), bounds)


def _twice(x: Array) -> Array:
    """The lanes of `x`, and then the same again. One lane serves any number."""
    return x if x.shape[-1] == 1 else barrier(jnp.tile(x, 2))
