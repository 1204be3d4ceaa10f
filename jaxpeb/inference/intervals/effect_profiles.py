"""Profile limits of many effects, from gradients alone.

A Newton climb for each limit would form and invert a Hessian some dozen times. But moving one
effect barely changes the curvature in the others, so the covariance at the maximum serves for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.local import working_covariance
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.problem import Fitted
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array

_LANES = 16  # Enough for the products with the design matrix to run at full speed.
_MOST_STEPS = 60  # A limit that needs more is left to the general path.
_TOLERANCE = 1e-7


class Peak(NamedTuple):
    """The maximum of one fleet."""

    theta: Array  # (p, 1)
    covariance: Array  # (p, p), of theta
    loglik: Array


def effect_limits(fitted: Fitted, fleets: np.ndarray, z: float, wanted: np.ndarray) -> np.ndarray:
    """The (2, p, fleets) linked limits of the `wanted` effects, and NaN where this gives none."""
    blocks, parameters = fitted.problem.blocks, fitted.parameters
    limits = np.full((2, len(parameters), len(fleets)), np.nan)
    if blocks.width > 1 or not blocks.arrays[0].windows.covariates.many:
        return limits  # Small fleets in a batch already fill the lanes of the general path.
    free = parameters.mask(*set(fitted.spec.coding.terms) - set(parameters.fixed))
    side, effect = np.nonzero((free & wanted[: len(free)]).T.repeat(2, axis=0))
    for place, fleet in enumerate(fleets if len(effect) else ()):
        limits[side, effect, place] = _of_fleet(fitted, fleet, effect, (2.0 * side - 1) * z)
    return limits


def _of_fleet(fitted: Fitted, fleet: int, effect: np.ndarray, z: np.ndarray) -> np.ndarray:
    model, arrays = fitted.model, fitted.problem.blocks.arrays[fleet]
    solution, fixed = fitted.solution.take(np.array([fleet])), fitted.parameters.fixed_linked
    covariance = working_covariance(model, arrays, solution.linked, solution.linked_cov)
    peak = Peak(solution.theta, np.asarray(covariance)[..., 0], solution.loglik)

    def run(first: int) -> np.ndarray:
        chosen = np.minimum(first + np.arange(_LANES), len(effect) - 1)
        return np.asarray(_limits(model, arrays, fixed, peak, effect[chosen], z[chosen]))

    return np.concatenate(list(in_parallel(run, range(0, len(effect), _LANES))))[: len(effect)]


@Kernel
def _limits(
    model: FleetModel, arrays: FleetArrays, fixed: Array | None, peak: Peak, effect: Array, z: Array
) -> Array:
    objective, lanes = Objective(model, arrays, fixed), jnp.arange(len(z))
    loglik, (lower, upper) = objective.surface().value, objective.parameters.bounds
    covariance = jnp.where(objective.held | objective.held.T, 0, peak.covariance)
    variance = covariance[effect, effect]
    follow = covariance[:, effect] / variance  # how the others' maximum moves with the effect

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, _, _, count = state
        value, pull_back = jax.vjp(loglik, theta)
        gradient = pull_back(jnp.ones_like(value))[0]
        newton = covariance @ gradient
        across = newton - follow * newton[effect, lanes]
        gain = jnp.sum(gradient * across, axis=0)
        # Newton's step on the signed root of the deviance, which is nearly linear.
        root = jnp.sqrt(2 * jnp.maximum(peak.loglik - value - gain / 2, 0))
        move = (root - jnp.abs(z)) * root / jnp.sum(gradient * follow, axis=0)
        move = jnp.clip(move, -jnp.sqrt(variance), jnp.sqrt(variance))
        leaves = jnp.any(
            ((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0)), 0
        )
        finished = (jnp.abs(root - jnp.abs(z)) < _TOLERANCE) & (gain < _TOLERANCE)
        moved = jnp.clip(theta + across + follow * move, lower, upper)
        return (
            jnp.where(finished, theta, moved),
            finished | jnp.isnan(move),
            finished & ~leaves,
            count + 1,
        )

    unfinished = jnp.zeros(len(z), bool)
    first = jnp.clip(peak.theta + follow * z * jnp.sqrt(variance), lower, upper)
    state: tuple[Array, ...] = first, unfinished, unfinished, jnp.array(0)
    theta, _, good, _ = lax.while_loop(
        lambda state: ~jnp.all(state[1]) & (state[3] < _MOST_STEPS),
        step,
        state,
    )
    return jnp.where(good, jnp.asarray(objective.linked(theta))[effect, lanes], jnp.nan)
