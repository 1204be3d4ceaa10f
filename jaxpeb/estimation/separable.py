"""The shortcut for fleets whose likelihood separates: Newton's method in the dispersion alone.

With equal ends and gamma frailty, the other parameters have closed forms, which are the model's own
start, and they are orthogonal to the dispersion. `Capabilities.separates` says when that is so.
"""

import jax.numpy as jnp

from jaxpeb.estimation.newton import Maximum, Stopping, maximise
from jaxpeb.estimation.objective import Objective, rounding_error
from jaxpeb.estimation.status import Status
from jaxpeb.numerics.calculus.autodiff import Expansion, Params, Vector, second_order
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.types import Array


def separable_maximum(objective: Objective, stopping: Stopping, table: Array | None) -> Maximum:
    """Maximise in the dispersion, and then confirm that the others were at their maximum.

    A lane in which they were not gets the status NOT_CONVERGED. So does one whose dispersion lies
    beyond the part of the `table` that its start picked; see `Capabilities.by_table`.
    """
    model = objective.model
    parameters = objective.parameters
    assert model.dispersion is not None
    position = parameters.position[model.dispersion.name]
    start = tuple(map(barrier, model.start(objective.arrays)))
    if table is None or model.offers.by_table is None:
        loglik = objective.surface().value
    else:
        loglik = model.offers.by_table(objective.arrays, start, table).value
    others = (*start[:position], *start[position + 1 :])
    failures = total(objective.arrays.failures)

    def in_dispersion(only: Vector) -> Array:
        return loglik(_insert(others, position, only[0]))

    found = maximise(
        lambda at: second_order(in_dispersion, (at[0],)),
        start[position][None],
        bounds=parameters.bounds[:, position, None],
        held=jnp.array(False),
        max_travel=parameters.max_travel[position, None],
        noise=rounding_error(failures),
        stopping=stopping,
        wanted=failures > 0,
    )
    dispersion = found.theta[0]

    def in_others(at: Vector) -> Array:
        return loglik(_insert(tuple(at), position, dispersion))

    covariance, confirmed = _confirm_maximum(second_order(in_others, others))
    no_failures = found.status == Status.NO_FAILURES
    return Maximum(
        theta=jnp.stack(_insert(others, position, dispersion)),
        value=found.value,
        covariance=_block_diagonal(covariance, position, found.covariance[0, 0]),
        status=jnp.where(confirmed | no_failures, found.status, Status.NOT_CONVERGED),
    )


def _confirm_maximum(expansion: Expansion) -> tuple[Array, Array]:
    """The inverse of -H, and whether the point is a maximum to half the digits of its precision."""
    _, gradient, hessian = expansion
    covariance, definite = positive_inverse(-hessian)
    decrement = total(gradient * apply(covariance, gradient))
    return covariance, definite & (decrement < jnp.finfo(hessian.dtype).eps ** 0.5)


def _block_diagonal(covariance: Array, position: int, variance: Array) -> Array:
    """The (p - 1, p - 1, lanes) `covariance`, with an uncorrelated parameter put in."""
    zero = jnp.zeros_like(variance)
    rows = tuple(jnp.stack(_insert(tuple(row), position, zero)) for row in covariance)
    own_row = jnp.stack(_insert((zero,) * len(covariance), position, variance))
    return jnp.stack(_insert(rows, position, own_row))


def _insert(others: Params, position: int, value: Array) -> Params:
    return (*others[:position], value, *others[position:])
