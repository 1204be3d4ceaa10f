"""Newton's method with bounds, backtracking and a safeguard for indefinite Hessians.

Each iteration evaluates the function once, with its gradient g and Hessian H:

1. The trial point is the best point so far plus the pending step, projected onto the bounds.
2. A parameter that presses against a bound is held there for this iteration: the active set.
3. In the others the Newton step is C g, with C = (-H)^-1. Where -H is not positive definite,
   `positive_inverse` gives a C that is, so the step always leads uphill.
4. If the trial point is no lower than the best, it becomes the best. Its Newton step, cut to a
   trust radius, is the next pending step. Otherwise the pending step is shortened.
5. The Newton decrement g' C g is the squared distance to the maximum in standard errors, and twice
   the gain that the step predicts. Once it is below the tolerance, the step is taken and its gain
   added without another evaluation.

So backtracking needs no inner loop, and all lanes do the same arithmetic in each iteration. They
never affect one another's steps. The function is pure, so it also runs under `vmap`.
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
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.types import Array

_FIRST_RADIUS = 2.0  # Working parameters are of order 1, so a longer first step is a guess.
_BACKTRACK = 3  # A rejected step is divided by this: a round choice, as are the radius's factors.
_LEAST_RADIUS = 1e-12  # A lane whose every trial point fails within this has stalled, and stops.
_VALUE_SLACK = 1e-7  # Quadrature makes values and derivatives disagree by less than this.
_FLAT_VARIANCE = 1e5  # A standard error of 300 on the working scale is no estimate.
# A squared distance in standard errors: a maximum within 1e-5 of them from a bound is on it.
# Rounding alone decides so small a gap.
_ON_BOUND = 1e-10
_OVERSHOOT = 1.001  # A step slightly past a bound is projected onto it exactly.
_LOWER = -1
_UPPER = 1


class Stopping(NamedTuple):
    """When to stop.

    Attributes:
        iterations: The most evaluations. The default is a round cap, far above the usual four.
        stragglers: How many lanes may be left unfinished, rather than hold up the rest.
        tolerance: The Newton decrement below which a lane takes its last step. By default that
            step is shorter than 1e-5 standard errors.
    """

    iterations: ArrayLike = 200
    stragglers: ArrayLike = 0
    tolerance: ArrayLike = 1e-10


class Maximum(NamedTuple):
    """Where each lane ended.

    Attributes:
        theta: (p, lanes).
        value: (lanes,).
        covariance: The (p, p, lanes) inverse of -H at the last point that was accepted. It has
            zeros for what is held or on a bound.
        status: (lanes,), each a `Status`.
    """

    theta: Array
    value: Array
    covariance: Array
    status: Array


class _State(NamedTuple):
    """The best point so far, as in `Maximum`, and where to look next.

    Attributes:
        step: (p, lanes), from `theta` to the next trial point.
        radius: (lanes,), the most that a step may change any one parameter.
    """

    theta: Array
    value: Array
    step: Array
    radius: Array
    covariance: Array
    status: Array
    iteration: Array

    @property
    def running(self) -> Array:
        """Which lanes have neither finished nor stalled."""
        return (self.status == Status.NOT_CONVERGED) & (self.radius > _LEAST_RADIUS)


class _Trial(NamedTuple):
    """A trial point, and what the quadratic approximation there says.

    Attributes:
        step: (p, lanes), the whole Newton step.
        decrement: (lanes,), g' C g.
        covariance: (p, p, lanes), C with zeros for what is held or on a bound.
        flat: (lanes,), whether the function has too little curvature for a maximum.
        meets_bound: (lanes,), whether the step takes a parameter onto a bound.
    """

    theta: Array
    value: Array
    step: Array
    decrement: Array
    covariance: Array
    flat: Array
    meets_bound: Array


class _Box:
    """Bounds that are known when tracing, so that a side without any costs nothing.

    Attributes:
        sides: For each side that has a finite bound, the sign of a move out of the box and the
            (p, 1) limits.
    """

    def __init__(self, bounds: np.ndarray, dtype: np.dtype) -> None:
        lower, upper = bounds.astype(dtype)
        both = [(_LOWER, lower), (_UPPER, upper)]
        self.sides = [(outward, limit) for outward, limit in both if np.isfinite(limit).any()]

    def project(self, theta: Array) -> Array:
        """The nearest point within the bounds."""
        for outward, limit in self.sides:
            theta = jnp.maximum(theta, limit) if outward == _LOWER else jnp.minimum(theta, limit)
        return theta

    def on_bound(self, theta: Array) -> Array:
        """Which parameters are exactly on a bound."""
        found = jnp.zeros(theta.shape, bool)
        for _, limit in self.sides:
            found |= theta == limit
        return found

    def active_set(self, theta: Array, gradient: Array, curvature: Array) -> Array:
        """Which parameters are on a bound, and would gain nothing by leaving it."""
        # gradient^2 / curvature is the squared step in standard errors. It may be twice as long as
        # the gaps that `snap` closes, so that a parameter which was put on a bound stays there.
        negligible = gradient * gradient <= 4 * _ON_BOUND * curvature
        active = jnp.zeros(theta.shape, bool)
        for outward, limit in self.sides:
            presses = outward * gradient >= 0
            active |= (theta == limit) & (negligible | presses)
        return active

    def snap(self, theta: Array, step: Array, variance: Array) -> tuple[Array, Array]:
        """`step`, extended to any bound that it all but reaches; and the lanes that meet a bound.

        A parameter that is on its bound already does not count as meeting it.
        """
        meets = jnp.zeros(theta.shape, bool)
        for outward, limit in self.sides:
            gap = jnp.maximum(outward * (limit - theta - step), 0)
            reaches = (gap * gap < _ON_BOUND * variance) & (theta != limit)
            falls_short = outward * (theta + step - limit) < 0
            step = jnp.where(reaches & falls_short, _OVERSHOOT * (limit - theta), step)
            meets |= reaches
        return step, jnp.any(meets, axis=0)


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
    """A local maximum of a function in each lane, by the steps at the head of this module.

    Args:
        expand: Its value, gradient and Hessian at a (p, lanes) point.
        start: (p, lanes).
        bounds: The (2, p, 1) lower and upper bounds, which may be infinite.
        held: True for parameters that stay at their start. It broadcasts to (p, lanes).
        max_travel: (p, 1), the distance from `start` beyond which a lane has no maximum.
        noise: The rounding error of each lane's value.
        stopping: The tolerance, and when to give up.
        wanted: (lanes,), False for lanes to leave alone. They get the status NO_FAILURES.
    """
    box = _Box(bounds, start.dtype)
    identity = jnp.eye(len(start), dtype=bool)[..., None]

    def unfinished(state: _State) -> Array:
        running = jnp.sum(state.running)
        return (state.iteration < stopping.iterations) & (running > stopping.stragglers)

    def iterate(state: _State) -> _State:
        theta = box.project(state.theta + state.step)
        trial = _newton_step(theta, expand(theta), held, box, identity)
        # A step onto a bound changes the active set, so the point needs another evaluation.
        stationary = (trial.decrement < stopping.tolerance + noise**2) & ~trial.meets_bound
        runaway = jnp.any(jnp.abs(theta - start) > max_travel.astype(start.dtype), axis=0)
        status = jnp.where(stationary, Status.CONVERGED, Status.NOT_CONVERGED)
        status = jnp.where(runaway | (stationary & trial.flat), Status.NO_MAXIMUM, status)
        return _accept_or_backtrack(state, trial, status, stationary, noise)

    end = lax.while_loop(unfinished, iterate, _first_state(start, wanted))
    return _take_last_step(end, held, box)


def _first_state(start: Array, wanted: Array) -> _State:
    """A step of 0 from a value of minus infinity, so that `start` is the first trial point."""
    zero = jnp.zeros_like(start[0])
    return _State(
        theta=start,
        value=zero - jnp.inf,
        step=jnp.zeros_like(start),
        radius=zero + _FIRST_RADIUS,
        covariance=jnp.zeros((len(start), *start.shape), start.dtype),
        status=jnp.where(wanted, Status.NOT_CONVERGED, Status.NO_FAILURES).astype(jnp.int32),
        iteration=jnp.zeros((), jnp.int32),
    )


def _newton_step(
    theta: Array, expansion: Expansion, held: Array, box: _Box, identity: Array
) -> _Trial:
    """The Newton step from `theta`, in the parameters that are neither held nor kept on a bound."""

    def diagonal(matrix: Array) -> Array:
        return total(jnp.where(identity, matrix, 0))

    value, gradient, hessian = expansion
    still = held | box.active_set(theta, gradient, -diagonal(hessian))

    # With no gradient, and the identity's row and column, a parameter neither moves nor affects
    # the others. So every lane solves a system of the same size.
    row_or_column = still[:, None] | still[None]
    gradient = jnp.where(still, 0, gradient)
    covariance, definite = positive_inverse(jnp.where(row_or_column, identity, -hessian))
    step = apply(covariance, gradient)
    variance = diagonal(covariance)
    decrement = total(gradient * step)
    step, meets_bound = box.snap(theta, step, jnp.where(still, 0, variance))

    # A likelihood that only levels off has a vanishing gradient too, but no curvature.
    undetermined = variance > _FLAT_VARIANCE * jnp.maximum(theta**2, 1)
    return _Trial(
        theta=theta,
        value=value,
        step=step,
        decrement=decrement,
        covariance=jnp.where(row_or_column, 0, covariance),
        flat=~definite | jnp.any(undetermined, axis=0),
        meets_bound=meets_bound,
    )


def _accept_or_backtrack(
    state: _State, trial: _Trial, status: Array, stationary: Array, noise: Array
) -> _State:
    """The next state. A lane that has finished keeps its point, its last step and its status.

    Args:
        status: Each lane's status if its trial point is accepted.
        stationary: Whether the trial point's step is the last.
    """
    running = state.running
    finite = jnp.isfinite(trial.value + trial.decrement)
    no_lower = finite & (trial.value >= state.value - noise - _VALUE_SLACK)
    accepted = running & no_lower

    # The radius grows to twice a step that succeeded, and shrinks to half of one that failed.
    tried = _length(state.step)
    radius = jnp.where(no_lower, jnp.maximum(state.radius, 2 * tried), tried / 2)
    onward = trial.step * jnp.minimum(1, radius / _length(trial.step))
    shortened = jnp.where(running, state.step / _BACKTRACK, state.step)

    last_gain = jnp.where(stationary, trial.decrement / 2, 0)
    return _State(
        theta=jnp.where(accepted, trial.theta, state.theta),
        value=jnp.where(accepted, trial.value + last_gain, state.value),
        step=jnp.where(accepted, onward, shortened),
        radius=jnp.where(running, radius, state.radius),
        covariance=jnp.where(accepted, trial.covariance, state.covariance),
        status=jnp.where(accepted, status, state.status).astype(jnp.int32),
        iteration=state.iteration + 1,
    )


def _length(step: Array) -> Array:
    """The largest change of any parameter, in each lane."""
    return jnp.max(jnp.abs(step), axis=0)


def _take_last_step(end: _State, held: Array, box: _Box) -> Maximum:
    """Move the lanes that converged by their pending step, and mark those that end on a bound."""
    converged = end.status == Status.CONVERGED
    theta = jnp.where(converged, box.project(end.theta + end.step), end.theta)
    on_bound = converged & jnp.any(box.on_bound(theta) & ~held, axis=0)
    status = jnp.where(on_bound, Status.BOUNDARY, end.status)
    return Maximum(theta, end.value, end.covariance, status)
