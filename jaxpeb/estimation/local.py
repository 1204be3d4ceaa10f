"""One Newton climb of a model's likelihood for each lane of a block."""

from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxpeb.estimation.newton import Maximum, Stopping, maximise
from jaxpeb.estimation.objective import Objective, Penalty
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.calculus.autodiff import Params, second_order, transform
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut, pick
from jaxpeb.numerics.functions.elementary import barrier, log, total
from jaxpeb.numerics.types import Array

Precision = Literal["float64", "float32"]
Tree = TypeVar("Tree")

FEW_STEPS = 16  # Four steps are usual, so a fleet that needs more than this is in trouble.


class Start(NamedTuple):
    """Where each lane's climb begins, and what it may move.

    Attributes:
        theta: (p, lanes); NaN takes the model's own starting value.
        held: (p, 1), True for the parameters that stay where they begin.
        penalty: Subtracted from the log-likelihood, to trace a profile.
        wanted: False for the lanes to leave alone.
    """

    theta: Array
    held: Array
    penalty: Penalty | None = None
    wanted: Array | None = None


def local_maximum(objective: Objective, start: Start | None, stopping: Stopping) -> Solution:
    """Maximise each lane from one start. Where the model's shortcut separates, it needs none."""
    model, arrays = objective.model, objective.arrays
    if start is None:
        found = _along_dispersion(objective, stopping)
    else:
        found = ascend(
            objective, start._replace(theta=objective.starting_point(start.theta)), stopping
        )
    at = arrays.vector(found.theta)
    linked, covariance = transform(objective.linked, at, found.covariance)
    screen = model.screen(arrays, objective.resolved(at))
    per_lane = jnp.broadcast_arrays(found.value, found.status, *screen, arrays.scaling.mean_count)
    return Solution(found.theta, linked, covariance, *per_lane)  # type: ignore[arg-type]


def ascend(objective: Objective, start: Start, stopping: Stopping) -> Maximum:
    """Newton's method alone, from a start without NaN."""
    failures, parameters = total(objective.arrays.failures), objective.parameters
    wanted = failures > 0 if start.wanted is None else (failures > 0) & start.wanted
    return maximise(
        objective.surface(start.penalty).expand,
        start.theta,
        bounds=parameters.bounds,
        held=start.held | objective.held,
        max_travel=parameters.max_travel,
        noise=_rounding(failures),
        stopping=stopping,
        wanted=jnp.broadcast_to(wanted, start.theta.shape[1:]),
    )


def in_precision(tree: Tree, precision: Precision) -> Tree:
    """`tree` with its real numbers in this precision."""
    return jax.tree.map(
        lambda x: barrier(x.astype(precision)) if x.dtype == jnp.float64 else x, tree
    )


def _rounding(failures: Array) -> Array:
    """The rounding error of a log-likelihood, whose terms add up to about N log N."""
    return 8 * jnp.finfo(failures.dtype).eps * failures * log(failures + 8)


def _along_dispersion(objective: Objective, stopping: Stopping) -> Maximum:
    """Climb in the dispersion alone, and then confirm that the others were at their maximum."""
    model, parameters, loglik = objective.model, objective.parameters, objective.surface().value
    assert model.dispersion is not None
    i, start = parameters.position[model.dispersion.name], model.start(objective.arrays)
    rest, first = tuple(map(barrier, (*start[:i], *start[i + 1 :]))), barrier(start[i])

    def whole(others: Params, moved: Array) -> Params:
        return (*others[:i], moved, *others[i:])

    failures = total(objective.arrays.failures)
    found = maximise(
        lambda at: second_order(lambda x: loglik(whole(rest, x[0])), (at[0],)),
        first[None],
        bounds=parameters.bounds[:, i, None],
        held=jnp.array(False),
        max_travel=parameters.max_travel[i, None],
        noise=_rounding(failures),
        stopping=stopping,
        wanted=failures > 0,
    )
    _, gradient, hessian = second_order(lambda at: loglik(whole(tuple(at), found.theta[0])), rest)
    covariance, definite = positive_inverse(-hessian)
    decrement = total(gradient * apply(covariance, gradient))
    settled = definite & (decrement < jnp.finfo(hessian.dtype).eps ** 0.5)
    status = jnp.where(
        settled | (found.status == Status.NO_FAILURES), found.status, Status.NOT_CONVERGED
    )
    zero = jnp.zeros_like(first)
    rows = [jnp.stack(whole(tuple(row), zero)) for row in covariance]
    own = jnp.stack(whole((zero,) * len(rest), found.covariance[0, 0]))
    theta = jnp.stack(whole(rest, found.theta[0]))
    return Maximum(theta, found.value, jnp.stack(whole(tuple(rows), own)), status)


class Plan(NamedTuple):
    """What selects the program of a climb."""

    model: FleetModel
    precision: Precision
    lanes: int  # that climb side by side


@Kernel
def maximise_block(
    plan: Plan, arrays: FleetArrays, lane: Array, start: Start, fixed: Array | None, settings: Array
) -> Array:
    """The stacked `local_maximum` of each job, on as few slices as cover the jobs in use.

    Every search, profile and grid is a schedule of calls to this one kernel.

    Args:
        lane: (jobs,): where each job's fleet lies in `arrays`.
        settings: The number of jobs in use, and then the `Stopping`.
    """
    used, stopping = settings[0], Stopping(*settings[1:])

    def one_slice(first: Array) -> Array:
        chosen, begin = cut((lane, start), first, plan.lanes)
        fleets, values, begin = in_precision((pick(arrays, chosen), fixed, begin), plan.precision)
        begin = begin._replace(wanted=first + jnp.arange(plan.lanes) < used)
        return local_maximum(Objective(plan.model, fleets, values), begin, stopping).stack()

    return by_slices(one_slice, len(lane), plan.lanes, used)


@Kernel
def solve_separable(plan: Plan, arrays: FleetArrays, used: Array) -> tuple[Array, Array]:
    """The stacked solution by a model's shortcut, and the number of lanes on which that failed."""

    def one_slice(first: Array) -> tuple[Array, Array]:
        part = in_precision(cut(arrays, first, plan.lanes), plan.precision)
        found = local_maximum(
            Objective(plan.model, part), None, Stopping(FEW_STEPS, tolerance=1e-8)
        )
        return found.stack(), found.status > Status.NO_FAILURES

    width = arrays.failures.shape[-1]
    rows, failed = by_slices(one_slice, width, plan.lanes, used)
    return rows, jnp.sum(failed & (jnp.arange(width) < used))


@Kernel
def working_covariance(
    model: FleetModel, arrays: FleetArrays, linked: Array, covariance: Array
) -> Array:
    """The (p, p, lanes) covariance of theta, from that of the linked parameters."""
    at = arrays.vector(linked)
    return transform(lambda x: model.to_working(x, arrays.scaling), at, covariance)[1]
