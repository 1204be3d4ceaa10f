"""The "integrated" intervals of a whole block, on the device. `methods.py` is the general path."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.local import Plan, Start, in_precision, run_newton
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.grids.integration import NODES, check_grid, normalised, sinh_grid
from jaxpeb.inference.intervals.likelihood_limits import Curve, integrated_range
from jaxpeb.inference.intervals.normal_mixtures import mixture_limits
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parameters.outer import Dispersion, of_dispersion
from jaxpeb.numerics.calculus.autodiff import transform
from jaxpeb.numerics.calculus.linalg import log_determinant
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.types import Array


@Kernel
def integrated_limits(
    plan: Plan, arrays: FleetArrays, fixed: Array | None, rows: Array, cuts: Array, used: Array
) -> tuple[Array, Array]:
    """The limits of a block's parameters, from one grid of the dispersion for each fleet.

    Args:
        fixed: `Parameters.fixed_linked`.
        rows: The block's stacked solution.
        cuts: `boundary_cuts` of the level, of which the last is z.
        used: How many of the lanes hold fleets.

    Returns:
        The (2, p, lanes) linked limits, and the lanes whose grid missed its posterior. Those need
        the general path.
    """
    dispersion = plan.model.dispersion
    assert dispersion is not None
    parameters = Objective(plan.model, arrays).parameters
    integration = _Integration(plan, parameters, dispersion, fixed, cuts)

    def one_slice(first: Array) -> tuple[Array, Array]:
        fleets, stacked = cut((arrays, rows), first, plan.lanes)
        return integration.limits(fleets, Solution.unstack(stacked, len(parameters)))

    return by_slices(one_slice, rows.shape[-1], plan.lanes, used)


class _Held(NamedTuple):
    """A maximum with the dispersion held. On a grid, each array has the nodes as a leading axis.

    Attributes:
        theta, linked, variance: (p, lanes). The variance is that of `linked`.
        integrated: The log-likelihood with the other parameters integrated out.
    """

    theta: Array
    linked: Array
    variance: Array
    integrated: Array
    valid: Array


@dataclass(frozen=True)
class _Integration:
    """The steps of `integrated_limits` for one slice of lanes. u is the working dispersion."""

    plan: Plan
    parameters: Parameters
    dispersion: Dispersion
    fixed: Array | None
    cuts: Array

    def limits(self, fleets: FleetArrays, solution: Solution) -> tuple[Array, Array]:
        """What `integrated_limits` returns, for this slice."""
        dispersion = self.dispersion
        i = self.parameters.position[dispersion.name]
        outer = of_dispersion(dispersion, i, default_prior=False)
        estimate = jnp.where(solution.valid, solution.theta[i], jnp.nan)
        sd = jnp.minimum(solution.working_sd(dispersion.slope, i), outer.largest_sd)
        u, log_width = map(barrier, sinh_grid(outer.span, estimate, sd, NODES))

        from_zero = jnp.concatenate([0 * u[:1], u])
        traced = self._trace(fleets, solution, from_zero)
        nodes = _Held(*(x[1:] for x in traced))
        log_weight = nodes.integrated + dispersion.log_prior(u, solution.mean_count) + log_width
        weight = barrier(normalised(log_weight, nodes.valid))
        of_others = self._mixture_limits(weight, nodes, solution)

        curve = self._curve(fleets, solution, from_zero, traced.integrated)
        working = integrated_range(curve, estimate, solution.null_sd, self.cuts)
        own = dispersion.linked(working, solution.mean_count)[:, None]
        limits = jnp.concatenate([of_others[:, :i], own, of_others[:, i:]], axis=1)
        return limits, check_grid(weight, u, estimate, sd).missed & solution.valid

    @property
    def _others(self) -> np.ndarray:
        """Where the parameters other than the dispersion sit."""
        return np.flatnonzero(~self.parameters.mask(self.dispersion.name))

    def _held_at(self, fleets: FleetArrays, theta: Array, u: Array) -> _Held:
        """Maximise from `theta` with the dispersion at `u`. Lanes where that is NaN are skipped."""
        held = self.parameters.mask(self.dispersion.name)
        inputs = (fleets, self.fixed, jnp.where(held, u, theta))
        arrays, fixed, start = in_precision(inputs, self.plan.precision)
        objective = Objective(self.plan.model, arrays, fixed)
        found = run_newton(objective, Start(start, held, wanted=jnp.isfinite(u)), Stopping())
        linked, covariance = transform(objective.linked, tuple(found.theta), found.covariance)
        covariance = covariance.astype(float)

        # A fixed parameter has no variance. A 1 in its place leaves it out of the determinant.
        others = self._others
        ones_for_fixed = objective.held[others] * np.eye(len(others))
        of_others = covariance[np.ix_(others, others)] + ones_for_fixed[..., None]
        return _Held(
            theta=found.theta.astype(float),
            linked=linked.astype(float),
            variance=jnp.einsum("iil->il", covariance),
            integrated=found.value + log_determinant(of_others) / 2,
            valid=found.status <= Status.BOUNDARY,
        )

    def _trace(self, fleets: FleetArrays, solution: Solution, u: Array) -> _Held:
        """The maxima at the (nodes, lanes) `u`, each of which starts from the one before."""

        def next_node(theta: jax.Array, at: Array) -> tuple[jax.Array, _Held]:
            held = self._held_at(fleets, theta, at)
            return jnp.where(held.valid, held.theta, solution.theta), held

        _, maxima = lax.scan(next_node, jnp.asarray(solution.theta), u)
        return maxima

    def _mixture_limits(self, weight: Array, nodes: _Held, solution: Solution) -> Array:
        """The (2, p - 1, lanes) limits of the other parameters, which hold their estimates."""
        others = self._others
        value = nodes.linked[:, others].swapaxes(0, 1)
        variance = nodes.variance[:, others].swapaxes(0, 1)
        lower, upper = mixture_limits(weight, value, variance, self.cuts[-1])
        estimate = solution.linked[others]
        return jnp.stack([jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])

    def _curve(self, fleets: FleetArrays, solution: Solution, u: Array, at_nodes: Array) -> Curve:
        """The integrated likelihood. It is asked for both limits at once, so lanes are doubled."""
        doubled, start = jax.tree.map(_twice, (fleets, solution.theta))

        def integrated_at(at: Array, _: Array) -> Array:
            return self._held_at(doubled, start, at).integrated

        bounds = self.parameters.block_of[self.dispersion.name].bounds
        return Curve(u, at_nodes, integrated_at, bounds)


def _twice(x: Array) -> Array:
    """The lanes of `x`, and then the same again. One lane serves any number."""
    return x if x.shape[-1] == 1 else barrier(jnp.tile(x, 2))
