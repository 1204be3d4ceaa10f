"""The kernels that find a local maximum of a model's likelihood in each lane of a block."""

from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.estimation.newton import Maximum, Stopping, maximise
from jaxpeb.estimation.objective import Objective, Penalty, rounding_error
from jaxpeb.estimation.separable import separable_maximum
from jaxpeb.estimation.solution import Solution
from jaxpeb.models.interface.fleet_model import FleetModel, Screen
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.calculus.autodiff import Vector, transform
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.execution.slicing import by_slices, cut, pick
from jaxpeb.numerics.types import Array

Precision = Literal["float64", "float32"]
Tree = TypeVar("Tree")

FEW_STEPS = 16  # Four steps are usual, so a fleet that needs more than this is in trouble.
# The last step is then shorter than 1e-4 standard errors, and leaves an error of about its square.
_SEPARABLE_STOPPING = Stopping(FEW_STEPS, tolerance=1e-8)


class Plan(NamedTuple):
    """The static argument of the kernels here, which selects their program.

    Attributes:
        lanes: How many maximisations run side by side. A block is cut into slices of this width.
    """

    model: FleetModel
    precision: Precision
    lanes: int


class Start(NamedTuple):
    """Where each lane begins, and what it may move.

    Attributes:
        theta: (p, lanes); NaN takes the model's own starting value.
        held: (p, 1), True for the parameters that stay where they begin.
        penalty: Subtracted from the log-likelihood, to trace a profile.
        wanted: (lanes,), False for the lanes to leave alone.
    """

    theta: Array
    held: Array
    penalty: Penalty | None = None
    wanted: Array | None = None


def local_maximum(objective: Objective, start: Start, stopping: Stopping) -> Solution:
    """The maximum that Newton's method reaches from `start`, with all that a fit reports of it."""
    start = start._replace(theta=objective.starting_point(start.theta))
    return _as_solution(objective, run_newton(objective, start, stopping), start.held)


def run_newton(objective: Objective, start: Start, stopping: Stopping) -> Maximum:
    """Newton's method alone, from a start without NaN. It skips the fleets without failures."""
    failures = total(objective.arrays.failures)
    wanted = failures > 0
    if start.wanted is not None:
        wanted &= start.wanted
    held = start.held | objective.held
    return maximise(
        objective.surface(start.penalty, held=held).expand,
        start.theta,
        bounds=objective.parameters.bounds,
        held=held,
        max_travel=objective.parameters.max_travel,
        noise=rounding_error(failures),
        stopping=stopping,
        wanted=jnp.broadcast_to(wanted, start.theta.shape[1:]),
    )


def _as_solution(objective: Objective, found: Maximum, held: Array | None = None) -> Solution:
    """`found` with its linked form, by the delta method, and the screen for a second maximum.

    A run that `held` a parameter has found no maximum to doubt, so it is spared the screen.
    """
    arrays = objective.arrays
    theta = arrays.vector(found.theta)
    linked, covariance = transform(objective.linked, theta, found.covariance)

    def screened() -> list[Array]:
        screen = objective.model.screen(arrays, objective.with_fixed_values(theta))
        return [jnp.broadcast_to(x, found.value.shape).astype(found.value.dtype) for x in screen]

    def spared() -> list[Array]:
        return [jnp.full_like(found.value, jnp.nan)] * len(Screen._fields)

    screen = screened() if held is None else lax.cond(jnp.any(held), spared, screened)
    per_lane = jnp.broadcast_arrays(found.value, found.status, *screen, arrays.scaling.mean_count)
    return Solution.of([found.theta, linked, covariance, *per_lane])


def in_precision(tree: Tree, precision: Precision) -> Tree:
    """`tree` with its real numbers in this precision."""

    def convert(x: Array) -> Array:
        return barrier(x.astype(precision)) if x.dtype == jnp.float64 else x

    return jax.tree.map(convert, tree)


@Kernel
def maximise_block(
    plan: Plan, arrays: FleetArrays, lane: Array, start: Start, fixed: Array | None, settings: Array
) -> Array:
    """The `local_maximum` of each job, which is one fleet with one start.

    Every search, profile and grid is a schedule of calls to this one kernel. It runs only as many
    slices of `plan.lanes` jobs as cover those in use.

    Args:
        arrays: A block of fleets.
        lane: (jobs,), where each job's fleet lies in `arrays`.
        start: With a lane for each job.
        fixed: As in `Objective`.
        settings: The number of jobs in use, and then the fields of `Stopping`. One array is
            cheaper to pass than four.

    Returns:
        The (rows, jobs) array of `Solution.stack`.
    """
    used = settings[0]
    stopping = Stopping(*settings[1:])

    def one_slice(first: Array) -> Array:
        own_lanes, own_start = cut((lane, start), first, plan.lanes)
        fleets = pick(arrays, own_lanes)
        fleets, own_fixed, own_start = in_precision((fleets, fixed, own_start), plan.precision)
        own_start = own_start._replace(wanted=first + jnp.arange(plan.lanes) < used)
        objective = Objective(plan.model, fleets, own_fixed)
        return local_maximum(objective, own_start, stopping).stack()

    return by_slices(one_slice, len(lane), plan.lanes, used)


@Kernel
def solve_separable(
    plan: Plan, arrays: FleetArrays, used: Array, table: Array | None
) -> tuple[Array, Array]:
    """The `separable_maximum` of the first `used` fleets of a block.

    Returns:
        The (rows, fleets) array of `Solution.stack`, and which fleets it left unsolved.
    """

    def one_slice(first: Array) -> tuple[Array, Array]:
        fleets = in_precision(cut(arrays, first, plan.lanes), plan.precision)
        objective = Objective(plan.model, fleets)
        found = _as_solution(objective, separable_maximum(objective, _SEPARABLE_STOPPING, table))
        return found.stack(), found.unsolved

    width = arrays.failures.shape[-1]
    rows, unsolved = by_slices(one_slice, width, plan.lanes, used)
    in_use = jnp.arange(width) < used
    return rows, unsolved & in_use


@Kernel
def working_covariance(
    model: FleetModel, arrays: FleetArrays, linked: Array, covariance: Array
) -> Array:
    """The (p, p, lanes) covariance of theta, from that of `linked`, by the delta method."""

    def to_working(at: Vector) -> Vector:
        return model.to_working(at, arrays.scaling)

    _, working = transform(to_working, arrays.vector(linked), covariance)
    return working
