"""The solvers other than Newton's. Each only proposes a point, which Newton's test then judges."""

import abc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.objective import Objective
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.types import Array

if TYPE_CHECKING:
    from optax import OptState

SolverName = Literal["newton", "em", "lbfgs", "lbfgsb"]
#: The (p,) theta of one fleet -> minus its log-likelihood.
Loss = Callable[[Array], Array]

# These limits are round choices. A solver that stops too soon fails Newton's test, and the fit
# then says that it did not converge.
_EM_STEPS = 20_000  # EM creeps towards delta = 0.
_EM_LEAST_MOVE = 1e-9
_QUASI_NEWTON_STEPS = 300
_GRADIENT_TOLERANCE = 1e-8  # about the least that rounding lets a line search reach
_LBFGS_LEAST_MOVE = 1e-13  # some hundreds of roundings of a value of order 1
_ON_BOUND = 1e-8  # A point this near to a bound is put on it.
_START_INSIDE = 0.01  # how far from a bound L-BFGS starts, as a share of the range if it has one


class Solver(abc.ABC):
    """A way from one point to a better one."""

    @abc.abstractmethod
    def propose(self, objective: Objective, start: Array) -> Array:
        """The (p, lanes) theta that it reaches from the (p, lanes) `start`."""


class _EmState(NamedTuple):
    theta: Array  # (p, lanes)
    iteration: Array
    moving: Array  # (lanes,)


@dataclass(frozen=True)
class ExpectationMaximisation(Solver):
    """The model's own EM step, until it stands still."""

    def propose(self, objective: Objective, start: Array) -> Array:
        em_step = objective.model.offers.em_step
        assert em_step is not None

        def unfinished(state: _EmState) -> Array:
            return jnp.any(state.moving) & (state.iteration < _EM_STEPS)

        def iterate(state: _EmState) -> _EmState:
            theta = jnp.where(state.moving, em_step(objective.arrays, state.theta), state.theta)
            move = jnp.max(jnp.abs(theta - state.theta), axis=0)
            return _EmState(theta, state.iteration + 1, moving=move > _EM_LEAST_MOVE)

        has_failures = jnp.broadcast_to(total(objective.arrays.failures) > 0, start.shape[1:])
        first = _EmState(start, jnp.array(0), moving=has_failures)
        return lax.while_loop(unfinished, iterate, first).theta


class QuasiNewton(Solver):
    """A library's minimiser, run on one lane after another."""

    @abc.abstractmethod
    def minimise(self, loss: Loss, start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
        """The (p,) point where `loss` is least within the bounds, from the (p,) `start`."""

    def propose(self, objective: Objective, start: Array) -> Array:
        def one_lane(lane: Array) -> Array:
            fleet = _lane_of(objective.arrays, lane)
            alone = Objective(objective.model, fleet, objective.fixed)
            return self._propose_one(alone, start[:, lane])

        return lax.map(one_lane, jnp.arange(start.shape[1])).T

    def _propose_one(self, objective: Objective, start: Array) -> Array:
        """The same for one fleet and its (p,) `start`."""
        lower, upper = objective.parameters.bounds[..., 0]
        loglik = objective.surface()

        def keep_fixed(theta: Array) -> Array:
            return jnp.where(objective.held[:, 0], start, theta)

        def loss(theta: Array) -> Array:
            one_lane = keep_fixed(theta)[:, None]
            return -loglik.value(loglik.vector(one_lane))[0]

        def solve() -> Array:
            found = self.minimise(loss, start, lower, upper)
            theta = jnp.where(found > upper - _ON_BOUND, upper, found)
            theta = jnp.where(found < lower + _ON_BOUND, lower, theta)
            return keep_fixed(theta)

        return lax.cond(jnp.any(objective.arrays.failures > 0), solve, lambda: start)


def _lane_of(arrays: FleetArrays, lane: Array) -> FleetArrays:
    """One fleet as a block of one lane. An array that all lanes share has one already."""
    return jax.tree.map(lambda x: x[..., lane, None] if x.shape[-1] > 1 else x, arrays)


class _Unconstrained:
    """Coordinates x without bounds, in which theta can still reach its own.

    - With two bounds, theta = lower + (upper - lower) sin^2 x.
    - With one, theta = lower + x^2 or upper - x^2.
    - With none, theta = x.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        self.two_bounds = has_lower & has_upper
        self.one_bound = has_lower ^ has_upper
        self.origin = np.select([has_lower, has_upper], [lower, upper], 0)
        self.scale = np.select([self.two_bounds, has_upper], [upper - self.origin, -1], 1)

    def theta(self, x: Array) -> Array:
        share = jnp.where(self.one_bound, x * x, x)
        share = jnp.where(self.two_bounds, jnp.sin(x) ** 2, share)
        return self.origin + self.scale * share

    def near(self, theta: Array) -> Array:
        """The x of a point a little inside `theta`, since on a bound the gradient in x is 0."""
        share = (theta - self.origin) / self.scale
        angle = jnp.arcsin(jnp.sqrt(jnp.clip(share, _START_INSIDE, 1 - _START_INSIDE)))
        x = jnp.where(self.one_bound, jnp.sqrt(share + _START_INSIDE), theta)
        return jnp.where(self.two_bounds, angle, x)


class _LbfgsState(NamedTuple):
    x: Array
    memory: "OptState"
    iteration: Array
    moving: Array


@dataclass(frozen=True)
class Lbfgs(QuasiNewton):
    """optax's L-BFGS. It takes no bounds, so it runs in `_Unconstrained` coordinates."""

    def minimise(self, loss: Loss, start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
        """It stops when the gradient vanishes, or the line search makes no more progress."""
        import optax

        coordinates = _Unconstrained(lower, upper)

        def loss_at(x: Array) -> Array:
            return loss(coordinates.theta(x))

        solver = optax.lbfgs()
        value_and_gradient = optax.value_and_grad_from_state(loss_at)

        def unfinished(state: _LbfgsState) -> Array:
            return state.moving & (state.iteration < _QUASI_NEWTON_STEPS)

        def iterate(state: _LbfgsState) -> _LbfgsState:
            value, gradient = value_and_gradient(state.x, state=state.memory)
            move, memory = solver.update(
                gradient, state.memory, state.x, value=value, grad=gradient, value_fn=loss_at
            )
            sloping = jnp.max(jnp.abs(gradient)) > _GRADIENT_TOLERANCE
            moving = sloping & jnp.any(jnp.abs(move) > _LBFGS_LEAST_MOVE)
            x = jnp.where(moving, state.x + move, state.x)
            return _LbfgsState(x, memory, state.iteration + 1, moving)

        x = coordinates.near(start)
        first = _LbfgsState(x, solver.init(x), jnp.array(0), moving=jnp.array(True))
        return coordinates.theta(lax.while_loop(unfinished, iterate, first).x)


@dataclass(frozen=True)
class LbfgsB(QuasiNewton):
    """jaxopt's L-BFGS-B, which takes bounds as they are."""

    def minimise(self, loss: Loss, start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # It says that it is unmaintained.
            import jaxopt

        solver = jaxopt.LBFGSB(
            loss,
            maxiter=_QUASI_NEWTON_STEPS,
            tol=_GRADIENT_TOLERANCE,
            stop_if_linesearch_fails=True,
        )
        return solver.run(start, bounds=(jnp.asarray(lower), jnp.asarray(upper))).params


def choose_solver(name: str, spec: Specification) -> Solver | None:
    """The solver of this name, if it can fit `spec`. None stands for Newton's method."""
    check_choice("solver", name, get_args(SolverName))
    if name == "em" and spec.model.offers.em_step is None:
        raise InputError(
            f"The EM solver is for log-normal frailty, not {spec.model.name}. Use newton."
        )
    if name == "em" and spec.fixed:
        raise InputError("The EM solver moves every parameter, so none can be fixed. Use newton.")
    solvers = {
        "newton": None,
        "em": ExpectationMaximisation(),
        "lbfgs": Lbfgs(),
        "lbfgsb": LbfgsB(),
    }
    return solvers[name]


@Kernel
def propose(
    static: tuple[FleetModel, Solver], arrays: FleetArrays, fixed: Array | None, start: Array
) -> Array:
    """`Solver.propose`, with the model's own starting values in place of NaN."""
    model, solver = static
    objective = Objective(model, arrays, fixed)
    return solver.propose(objective, objective.starting_point(start))
