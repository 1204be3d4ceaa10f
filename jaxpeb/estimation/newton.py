"""Newton's method with a line search, bounds and a safeguard for indefinite Hessians.

Lanes run side by side and never affect one another. It is pure, so it also runs under `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxpeb.estimation.status import Status
from jaxpeb.numerics.calculus.autodiff import Expansion
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array

_FIRST_RADIUS = 2.0  # Working parameters are of order 1, so a longer first step is a guess.
_VALUE_SLACK = 1e-7  # Quadrature makes values and derivatives disagree by less than this.
_FLAT_VARIANCE = 1e5  # A standard error of 300 on the working scale is no estimate.
# A maximum within 1e-5 standard errors of a bound is on it. Rounding alone decides so small a gap.
_ON_BOUND = 1e-10


class Stopping(NamedTuple):
    """When to stop.

    Attributes:
        iterations: The most evaluations.
        stragglers: How many lanes may be left unfinished, rather than hold up the rest.
        tolerance: The Newton decrement g' H^-1 g below which one last step ends the climb.
    """

    iterations: ArrayLike = 200
    stragglers: ArrayLike = 0
    tolerance: ArrayLike = 1e-10


class Maximum(NamedTuple):
    """Where each lane ended."""

    theta: Array  # (p, lanes)
    value: Array
    covariance: Array  # (p, p, lanes), with zeros for what is held or at a bound
    status: Array


class _State(NamedTuple):
    theta: Array  # the best point so far
    value: Array
    step: Array  # from there to the point to try
    radius: Array
    covariance: Array
    status: Array
    iteration: Array


class _Box:
    """Bounds that are known when tracing, so that a side without any costs nothing."""

    def __init__(self, bounds: np.ndarray, dtype: np.dtype) -> None:
        sides = zip((-1, 1), bounds.astype(dtype), strict=True)
        self.sides = [(sign, limit) for sign, limit in sides if np.isfinite(limit).any()]

    def project(self, theta: Array) -> Array:
        for sign, limit in self.sides:
            theta = jnp.maximum(theta, limit) if sign < 0 else jnp.minimum(theta, limit)
        return theta

    def binding(self, theta: Array, gradient: Array, curvature: Array) -> Array:
        """Where a parameter is on a bound, and would gain nothing by leaving it."""
        idle = gradient * gradient <= 4 * _ON_BOUND * curvature
        binds = jnp.zeros(theta.shape, bool)
        for sign, limit in self.sides:
            binds |= (theta == limit) & (idle | (sign * gradient >= 0))
        return binds

    def aim(self, theta: Array, step: Array, variance: Array) -> tuple[Array, Array]:
        """`step`, ending on any bound that it all but reaches; and whether it newly meets one."""
        arrives = jnp.zeros(theta.shape, bool)
        for sign, limit in self.sides:
            gap = jnp.maximum(sign * (limit - theta - step), 0)
            near = (gap * gap < _ON_BOUND * variance) & (theta != limit)
            # Slightly past the bound, so that the projection lands on it exactly.
            step = jnp.where(
                near & (sign * (theta + step - limit) < 0), 1.001 * (limit - theta), step
            )
            arrives |= near
        return step, jnp.any(arrives, axis=0)

    def touches(self, theta: Array) -> Array:
        on = jnp.zeros(theta.shape, bool)
        for _, limit in self.sides:
            on |= theta == limit
        return on


def maximise(
    expand: Callable[[Array], Expansion],
    start: Array,
    *,
    bounds: np.ndarray,
    held: Array,
    max_travel: np.ndarray,
    noise: Array,
    stopping: Stopping,
    wanted: Array,
) -> Maximum:
    """Climb a function from the (p, lanes) `start`.

    Args:
        expand: Its value, gradient and Hessian at a (p, lanes) point.
        bounds: The (2, p, 1) lower and upper bounds, which may be infinite.
        held: (p, lanes), True for parameters that stay at their starting value.
        max_travel: (p, 1), the distance from `start` beyond which a lane has no maximum.
        noise: The rounding error of the value.
        wanted: False for lanes to leave alone; they get the status NO_FAILURES.
    """
    size, box = len(start), _Box(bounds, start.dtype)
    identity = jnp.eye(size, dtype=bool)[..., None]

    def diagonal(matrix: Array) -> Array:
        return total(jnp.where(identity, matrix, 0))

    def iterate(state: _State) -> _State:
        trial = box.project(state.theta + state.step)
        value, gradient, hessian = expand(trial)
        fixed = held | box.binding(trial, gradient, -diagonal(hessian))
        crossed = fixed[:, None] | fixed[None]
        gradient = jnp.where(fixed, 0, gradient)
        covariance, definite = positive_inverse(jnp.where(crossed, identity, -hessian))
        newton, variance = apply(covariance, gradient), diagonal(covariance)
        decrement = total(gradient * newton)
        newton, arrives = box.aim(trial, newton, jnp.where(fixed, 0, variance))
        length = jnp.max(jnp.abs(newton), axis=0)

        running = state.status == Status.NOT_CONVERGED
        climbed = jnp.isfinite(value + decrement) & (value >= state.value - noise - _VALUE_SLACK)
        accepted = running & climbed
        settled = (decrement < stopping.tolerance + noise**2) & ~arrives
        # A likelihood that only levels off has a vanishing gradient too, but no curvature.
        flat = ~definite | jnp.any(variance > _FLAT_VARIANCE * jnp.maximum(trial**2, 1), axis=0)
        runaway = jnp.any(jnp.abs(trial - start) > max_travel.astype(start.dtype), axis=0)
        status = jnp.where(settled, Status.CONVERGED, Status.NOT_CONVERGED)
        status = jnp.where(runaway | (settled & flat), Status.NO_MAXIMUM, status)

        tried = jnp.max(jnp.abs(state.step), axis=0)
        radius = jnp.where(climbed, jnp.maximum(state.radius, 2 * tried), tried / 2)
        step = newton * jnp.minimum(1, radius / length)
        return _State(
            theta=jnp.where(accepted, trial, state.theta),
            value=jnp.where(accepted, value + jnp.where(settled, decrement / 2, 0), state.value),
            step=jnp.where(accepted, step, jnp.where(running, state.step / 3, state.step)),
            radius=radius,
            covariance=jnp.where(accepted, jnp.where(crossed, 0, covariance), state.covariance),
            status=jnp.where(accepted, status, state.status).astype(jnp.int32),
            iteration=state.iteration + 1,
        )

    def unfinished(state: _State) -> Array:
        running = jnp.sum(state.status == Status.NOT_CONVERGED)
        return (state.iteration < stopping.iterations) & (running > stopping.stragglers)

    lanes = jnp.zeros_like(start[0])
    first = _State(
        theta=start,
        value=lanes - jnp.inf,
        step=jnp.zeros_like(start),
        radius=lanes + _FIRST_RADIUS,
        covariance=jnp.zeros((size, *start.shape), start.dtype),
        status=jnp.where(wanted, Status.NOT_CONVERGED, Status.NO_FAILURES).astype(jnp.int32),
        iteration=jnp.zeros((), jnp.int32),
    )
    end = lax.while_loop(unfinished, iterate, first)
    converged = end.status == Status.CONVERGED
    theta = jnp.where(converged, box.project(end.theta + end.step), end.theta)
    at_bound = converged & jnp.any(box.touches(theta) & ~held, axis=0)
    return Maximum(
        theta, end.value, end.covariance, jnp.where(at_bound, Status.BOUNDARY, end.status)
    )
