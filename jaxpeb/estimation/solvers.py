"""The solvers other than Newton's. Each only proposes a point, which Newton's test then judges."""

import abc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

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
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array

SolverName = Literal["newton", "em", "lbfgs", "lbfgsb"]
Loss = Callable[[Array], Array]

_GRADIENT_TOLERANCE = 1e-8  # about the least that rounding lets a line search reach
_QUASI_NEWTON_STEPS = 300
_EM_STEPS = 20_000  # EM creeps towards delta = 0.
_ON_BOUND = 1e-8


class Solver(abc.ABC):
    """A way from one point to a better one."""

    @abc.abstractmethod
    def propose(self, objective: Objective, start: Array) -> Array:
        """The point that it reaches from the (p, lanes) `start`."""


@dataclass(frozen=True)
class ExpectationMaximisation(Solver):
    """The model's own EM step, until it stands still."""

    def propose(self, objective: Objective, start: Array) -> Array:
        step, arrays = objective.model.offers.em_step, objective.arrays
        assert step is not None

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            theta, count, moving = carry
            following = jnp.where(moving, step(arrays, theta), theta)
            return following, count + 1, jnp.max(jnp.abs(following - theta), axis=0) > 1e-9

        moving = (total(arrays.failures) > 0) & jnp.ones(start.shape[1], bool)
        first: tuple[Array, ...] = start, jnp.array(0), moving
        return lax.while_loop(lambda c: jnp.any(c[2]) & (c[1] < _EM_STEPS), iterate, first)[0]


class QuasiNewton(Solver):
    """A library's minimiser, run on one lane after another."""

    @abc.abstractmethod
    def minimise(self, loss: Loss, start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
        """The least of `loss` within the bounds, from the (p,) `start`."""

    def propose(self, objective: Objective, start: Array) -> Array:
        lower, upper = objective.parameters.bounds[..., 0]

        def one_lane(i: Array) -> Array:
            fleet = jax.tree.map(
                lambda x: x[..., i, None] if x.shape[-1] > 1 else x, objective.arrays
            )
            loglik, first = (
                Objective(objective.model, fleet, objective.fixed).surface(),
                start[:, i],
            )

            def merged(x: Array) -> Array:
                return jnp.where(objective.held[:, 0], first, x)

            def solve() -> Array:
                x = self.minimise(
                    lambda at: -loglik.value(loglik.vector(merged(at)[:, None]))[0],
                    first,
                    lower,
                    upper,
                )
                x = jnp.where(
                    x < lower + _ON_BOUND, lower, jnp.where(x > upper - _ON_BOUND, upper, x)
                )
                return merged(x)

            return lax.cond(jnp.any(fleet.failures > 0), solve, lambda: first)

        return lax.map(one_lane, jnp.arange(start.shape[1])).T


@dataclass(frozen=True)
class Lbfgs(QuasiNewton):
    """optax's L-BFGS. A parameter with one bound is written as a square, and with two as a sine."""

    def minimise(self, loss: Loss, start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
        import optax

        below, above = np.isfinite(lower), np.isfinite(upper)
        both, one = below & above, below ^ above
        origin = np.where(below, lower, np.where(above, upper, 0))
        width = np.where(both, upper - origin, np.where(above, -1, 1))

        def theta_of(x: Array) -> Array:
            return origin + width * jnp.where(both, jnp.sin(x) ** 2, jnp.where(one, x * x, x))

        def free_loss(x: Array) -> Array:
            return loss(theta_of(x))

        solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(free_loss)

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, state, count, _ = carry
            value, grad = value_and_grad(x, state=state)
            move, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=free_loss)
            moving = (jnp.max(jnp.abs(grad)) > _GRADIENT_TOLERANCE) & jnp.any(jnp.abs(move) > 1e-13)
            return jnp.where(moving, x + move, x), state, count + 1, moving

        # A little inside, since on a bound the gradient in x is 0.
        share = (start - origin) / width
        angle = jnp.arcsin(jnp.sqrt(jnp.clip(share, 0.01, 0.99)))
        x = jnp.where(both, angle, jnp.where(one, jnp.sqrt(share + 0.01), start))
        first: tuple[Array, ...] = (x, solver.init(x), jnp.array(0), jnp.array(True))
        return theta_of(
            lax.while_loop(lambda c: c[3] & (c[2] < _QUASI_NEWTON_STEPS), step, first)[0]
        )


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
    return {"em": ExpectationMaximisation(), "lbfgs": Lbfgs(), "lbfgsb": LbfgsB()}.get(name)


@Kernel
def propose(
    static: tuple[FleetModel, Solver], arrays: FleetArrays, fixed: Array | None, start: Array
) -> Array:
    """`Solver.propose`, with the model's own starting values in place of NaN."""
    objective = Objective(static[0], arrays, fixed)
    return static[1].propose(objective, objective.starting_point(start))
