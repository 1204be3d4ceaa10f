"""One Newton climb of a model's likelihood for each lane of a block."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.estimation.newton import Maximum, Stopping, maximise
from jaxpeb.estimation.objective import Objective, Penalty
from jaxpeb.estimation.solution import Solution, solution_rows
from jaxpeb.estimation.status import Status
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.blocks import slice_lanes
from jaxpeb.models.interface import FleetModel
from jaxpeb.numerics.autodiff import Params, second_order, transform
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.elementary import barrier, log, total
from jaxpeb.numerics.linalg import apply, positive_inverse
from jaxpeb.numerics.types import Array

Precision = Literal["float64", "float32"]


class Start(NamedTuple):
    """Where each lane's climb begins, and what it may move.

    Attributes:
        theta: (p, lanes); NaN takes the model's own starting value.
        held: (p, lanes), True for the parameters that stay where they begin.
        penalty: Subtracted from the log-likelihood, to trace a profile.
    """

    theta: Array
    held: Array
    penalty: Penalty | None = None


def climb(objective: Objective, start: Start | None, stopping: Stopping) -> Solution:
    """Maximise each lane from one start. Where the model's shortcut separates, it needs none."""
    model, arrays, parameters = objective.model, objective.arrays, objective.parameters
    failures = total(arrays.failures)
    noise = 8 * jnp.finfo(failures.dtype).eps * failures * log(failures + 8)
    newton = functools.partial(maximise, noise=noise, stopping=stopping)
    if start is None:
        found = _along_dispersion(objective, functools.partial(newton, wanted=failures > 0))
    else:
        theta = objective.starting_point(start.theta)
        found = newton(
            objective.surface(start.penalty).expand,
            theta,
            bounds=parameters.bounds,
            held=start.held | objective.held,
            max_travel=parameters.max_travel,
            wanted=jnp.broadcast_to(failures > 0, theta.shape[1:]),
        )
    at = arrays.vector(found.theta)
    linked, covariance = transform(objective.linked, at, found.covariance)
    screen = model.screen(arrays, objective.resolved(at))
    per_lane = jnp.broadcast_arrays(found.value, found.status, *screen, arrays.scaling.mean_count)
    return Solution(found.theta, linked, covariance, *per_lane)  # type: ignore[arg-type]


def _along_dispersion(objective: Objective, newton: Callable[..., Maximum]) -> Maximum:
    """Climb in the dispersion alone, and then confirm that the others were at their maximum."""
    model, parameters, loglik = objective.model, objective.parameters, objective.surface().value
    assert model.dispersion is not None
    i, start = parameters.position[model.dispersion.name], model.start(objective.arrays)
    rest, first = tuple(map(barrier, (*start[:i], *start[i + 1 :]))), barrier(start[i])

    def whole(others: Params, moved: Array) -> Params:
        return (*others[:i], moved, *others[i:])

    found = newton(
        lambda at: second_order(lambda x: loglik(whole(rest, x[0])), (at[0],)),
        first[None],
        bounds=parameters.bounds[:, i, None],
        held=jnp.array(False),
        max_travel=parameters.max_travel[i, None],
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


@Kernel
def climb_block(
    static: tuple[FleetModel, Precision],
    arrays: FleetArrays,
    fixed: Array | None,
    start: Start | None,
    settings: Array,
) -> Array:
    """The stacked `climb` in this precision, on as few slices as cover the lanes in use.

    `settings` is that number of lanes, and then the `Stopping`.
    """
    model, precision = static
    width = (arrays.failures if start is None else start.theta).shape[-1]
    lanes = slice_lanes(width)

    def one_slice(i: Array, rows: Array) -> Array:
        def cut(x: Array) -> Array:
            x = x if x.shape[-1] == 1 else lax.dynamic_slice_in_dim(x, i * lanes, lanes, x.ndim - 1)
            return barrier(x.astype(precision) if x.dtype == jnp.float64 else x)

        objective = Objective(model, *jax.tree.map(cut, (arrays, fixed)))
        found = climb(objective, jax.tree.map(cut, start), Stopping(*settings[1:]))
        return lax.dynamic_update_slice_in_dim(rows, barrier(found.stack()), i * lanes, 1)

    rows = jnp.zeros((solution_rows(len(Objective(model, arrays).parameters)), width))
    return lax.fori_loop(0, jnp.ceil(settings[0] / lanes).astype(int), one_slice, rows)
