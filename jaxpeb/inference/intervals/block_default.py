"""The default intervals of a block's parameters, on the device. `default.py` is the general way."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.local import Start, in_precision, run_newton
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective, Penalty
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.block_grid import BlockGrid, GridPlan, SliceGrid
from jaxpeb.inference.intervals.block_dispersion import DispersionTrace
from jaxpeb.inference.intervals.credible import POINTS_AT_ONCE, point_count, sample_quantile
from jaxpeb.inference.intervals.default import PROFILE_SHARE
from jaxpeb.inference.intervals.likelihood_limits import (
    ROOT_TOLERANCE,
    boundary_cuts,
    root_deviance,
)
from jaxpeb.inference.intervals.normal_mixtures import mixture_limits
from jaxpeb.inference.intervals.posterior_points import Fits, posterior_points
from jaxpeb.inference.intervals.profile import PENALTY_WEIGHT
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.calculus.roots import rising_root_with_state
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.types import Array

# In standard errors, and a round choice. A profile that is still high there may level off, which
# the general path looks for.
_FARTHEST = 30.0
_GPU_POINTS_AT_ONCE = 2**22  # as many numbers as a block's largest array has there


def block_default_limits(grid: BlockGrid, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The (2, p, fleets) linked limits, and the fleets that need the general path."""
    fitted = grid.fitted
    (arrays,) = fitted.problem.blocks.arrays
    inputs = (arrays, fitted.parameters.fixed_linked, grid.stacked)
    static = (grid.plan, (1 - level) / 2)
    cuts = boundary_cuts(level)
    credible = [_credible(static, *inputs, own, cuts[-1], first) for first, own in grid]
    parts = [_by_likelihood(grid.plan, *inputs, cuts, first) for first, _ in grid]
    by_likelihood, doubtful = map(grid.joined, zip(*parts, strict=True))

    intervals = np.array([grid.joined(credible), by_likelihood])
    estimate = fitted.solution.linked
    lower = np.fmin(np.fmin.reduce(intervals[:, 0]), estimate)
    upper = np.fmax(np.fmax.reduce(intervals[:, 1]), estimate)
    missed = grid.joined([own.missed for _, own in grid])
    return np.array([lower, upper]), np.flatnonzero((missed | doubtful) & fitted.valid)


@Kernel
def _credible(
    static: tuple[GridPlan, float],
    arrays: FleetArrays,
    fixed: Array | None,
    stacked: Array,
    grid: SliceGrid,
    z: Array,
    first: Array,
) -> Array:
    """A slice's (2, p, lanes) limits as `credible_limits` has them, with NaN for the dispersion."""
    (plan, dispersion_nodes, shape_nodes), tail = static
    fleets, rows = cut((arrays, stacked), first, plan.lanes)
    effects = fleets.windows.covariates.size
    parameters = plan.model.parameters(effects)
    mean_count = Solution.unstack(rows, len(parameters)).mean_count
    facts = jnp.broadcast_arrays(fleets.scaling.log_unit, total(fleets.failures), mean_count)
    count = point_count(tail)
    at_once = POINTS_AT_ONCE if on_cpu() else _GPU_POINTS_AT_ONCE
    lanes = min(max(at_once // count, 2), plan.lanes)  # One lane would count as shared by all.
    of_baseline = len(parameters.named("level", "shape"))

    def of_points(lane: Array) -> Array:
        own_grid, own_facts = cut((grid, facts), lane, lanes)
        fits = Fits(plan.model, effects, fixed, dispersion_nodes > 1, shape_nodes, *own_facts)
        points = barrier(posterior_points(fits, own_grid, count)[:of_baseline])
        return jnp.stack([_lower_quantile(points, tail), -_lower_quantile(-points, tail)])

    limits = [by_slices(of_points, plan.lanes, lanes, jnp.asarray(plan.lanes))]
    if effects:
        positions = of_baseline + np.arange(effects)
        variance = grid.covariance[positions, positions]
        limits.append(mixture_limits(grid.weight, grid.linked[positions], variance, z))
    rest = jnp.full((2, len(parameters) - of_baseline - effects, plan.lanes), jnp.nan)
    return jnp.concatenate([*limits, rest], axis=1)


def _lower_quantile(values: Array, tail: float) -> Array:
    """That of the last axis, from its few least values."""
    count = values.shape[-1]
    if for_numpy.value:
        return sample_quantile(jnp.sort(values), count, tail)
    # XLA selects quickly only in float32. Without their mean, the values keep their order in it.
    centred = values - values.mean(axis=-1, keepdims=True)
    wanted = min(int(tail * count) + 2, count)
    _, least = lax.top_k(barrier(-centred.astype(jnp.float32)).reshape(-1, count), wanted)
    ordered = jnp.take_along_axis(values, least.reshape(*values.shape[:-1], wanted), axis=-1)
    return sample_quantile(ordered, count, tail)


@Kernel
def _by_likelihood(
    grid_plan: GridPlan,
    arrays: FleetArrays,
    fixed: Array | None,
    stacked: Array,
    cuts: Array,
    first: Array,
) -> tuple[Array, Array]:
    """A slice's (2, p, lanes) profile limits, with the dispersion's own; and the lanes in doubt."""
    plan = grid_plan.plan
    fleets, rows = cut((arrays, stacked), first, plan.lanes)
    objective = Objective(plan.model, *in_precision((fleets, fixed), plan.precision))
    parameters = objective.parameters
    solution = Solution.unstack(rows, len(parameters))
    z = cuts[-1]
    others = len(parameters) - len(parameters.named("dispersion"))  # It comes last.

    def one_limit(job: tuple[Array, Array]) -> tuple[Array, Array]:
        position, sign = job
        return _profile_limit(objective, solution, position, sign * z)

    jobs = (np.tile(np.arange(others, dtype=np.int32), 2), np.repeat([-1.0, 1.0], others))
    found, too_far = lax.map(one_limit, jobs)
    limits = jnp.full((2, len(parameters), plan.lanes), jnp.nan)
    limits = limits.at[:, :others].set(found.reshape(2, others, -1))
    doubtful = too_far.any(axis=0)
    if grid_plan.dispersion_nodes == 1:
        return limits, doubtful

    trace = DispersionTrace(objective, solution)
    integrated = trace.integrated_limits(cuts)
    profiled, unsure = trace.profile_limits(PROFILE_SHARE * z)
    hull = jnp.stack([jnp.fmin(integrated[0], profiled[0]), jnp.fmax(integrated[1], profiled[1])])
    return limits.at[:, trace.position].set(trace.as_linked(hull)), doubtful | unsure | trace.missed


def _profile_limit(
    objective: Objective, solution: Solution, position: Array, signed_z: Array
) -> tuple[Array, Array]:
    """One limit of one parameter by the penalty of `profile.py`; and where none was in reach."""
    estimate = jnp.asarray(solution.linked)[position]
    variance = jnp.asarray(solution.linked_cov)[position, position]
    signed_sd = jnp.sign(signed_z) * jnp.sqrt(variance)
    weight = PENALTY_WEIGHT / variance
    quantity = jnp.broadcast_to(position, estimate.shape)
    dtype = objective.arrays.failures.dtype
    nothing_held = objective.parameters.mask()

    def excess(
        distance: Array, before: tuple[jax.Array, jax.Array]
    ) -> tuple[Array, tuple[jax.Array, jax.Array]]:
        theta, reached = before
        wanted = ~jnp.isnan(distance)
        target = estimate + signed_sd * distance
        penalty = Penalty(quantity, target.astype(dtype), weight.astype(dtype))
        found = run_newton(objective, Start(theta, nothing_held, penalty, wanted), Stopping())
        value = objective.quantity(tuple(found.theta), quantity)
        loglik = found.value + weight / 2 * (value - target) ** 2
        after = (jnp.where(wanted, found.theta, theta), jnp.where(wanted, value, reached))
        return root_deviance(solution.loglik - loglik) - jnp.abs(signed_z), after

    searched = solution.valid & (variance > 0)
    start = jnp.where(searched, jnp.abs(signed_z), jnp.nan)
    unknown = (jnp.asarray(solution.theta, dtype), jnp.full(estimate.shape, jnp.nan))
    distance, (_, reached) = rising_root_with_state(
        excess, unknown, start, start / 8, limits=(0, _FARTHEST), tolerance=ROOT_TOLERANCE
    )
    return reached, searched & ~(distance < _FARTHEST)
