"""Profile limits of many effects, from gradients alone.

Newton's method for each limit would form and invert a Hessian some dozen times. But moving one
effect barely changes the curvature in the others, so the covariance at the maximum serves for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.local import working_covariance
from jaxpeb.estimation.objective import Objective
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array

_LANES = 16  # Enough for the products with the design matrix to run at full speed.
_MOST_STEPS = 60  # A round cap. A limit that needs more is left to the general path.
_TOLERANCE = 1e-7  # a tenth of the general path's


class _Peak(NamedTuple):
    """The maximum of one fleet."""

    theta: Array  # (p, 1)
    covariance: Array  # (p, p), of theta
    loglik: Array


class _Search(NamedTuple):
    """The state of the iteration, in which each lane seeks one limit."""

    theta: Array  # (p, lanes)
    stopped: Array
    succeeded: Array
    steps: Array


def effect_limits(fitted: Fitted, fleets: np.ndarray, z: float, wanted: np.ndarray) -> np.ndarray:
    """The (2, p, fleets) linked limits of the `wanted` effects, and NaN where this gives none."""
    blocks = fitted.problem.blocks
    parameters = fitted.parameters
    limits = np.full((2, len(parameters), len(fleets)), np.nan)
    if blocks.width > 1 or not blocks.arrays[0].windows.covariates.many:
        return limits  # Small fleets in a batch already fill the lanes of the general path.

    free_effects = parameters.mask(*set(fitted.spec.coding.terms) - set(parameters.fixed))
    positions = np.flatnonzero(free_effects & wanted[: len(parameters)])
    if not len(positions):
        return limits
    effect = np.tile(positions, 2)
    signed_z = np.repeat([-z, z], len(positions))
    for place, fleet in enumerate(fleets):
        limits[:, positions, place] = _of_fleet(fitted, fleet, effect, signed_z).reshape(2, -1)
    return limits


def _of_fleet(fitted: Fitted, fleet: int, effect: np.ndarray, signed_z: np.ndarray) -> np.ndarray:
    """One fleet's limit for each entry of `effect` and `signed_z`."""
    model = fitted.model
    arrays = fitted.problem.blocks.arrays[fleet]
    fixed = fitted.parameters.fixed_linked
    solution = fitted.solution.take(np.array([fleet]))
    covariance = working_covariance(model, arrays, solution.linked, solution.linked_cov)
    peak = _Peak(solution.theta, np.asarray(covariance)[..., 0], solution.loglik)

    def run(first: int) -> np.ndarray:
        chosen = np.minimum(first + np.arange(_LANES), len(effect) - 1)  # padded with the last
        return np.asarray(_limits(model, arrays, fixed, peak, effect[chosen], signed_z[chosen]))

    parts = list(in_parallel(run, range(0, len(effect), _LANES)))
    return np.concatenate(parts)[: len(effect)]


@Kernel
def _limits(
    model: FleetModel,
    arrays: FleetArrays,
    fixed: Array | None,
    peak: _Peak,
    effect: Array,
    signed_z: Array,
) -> Array:
    """For each lane, the linked limit of the parameter at `effect`; NaN where the search fails.

    With C the covariance at the peak, g the gradient and e the effect, a step has two parts.

    - Towards the profile: C g, less the multiple of b = C[:, e] / C[e, e] that leaves the effect
      where it is. That should raise the log-likelihood by half of its product with g.
    - Along the profile, in the direction b: Newton's step on the root r of the deviance, which is
      nearly linear, and whose slope is -g . b / r. It goes one standard error at most.
    """
    objective = Objective(model, arrays, fixed)
    loglik = objective.surface().value
    lower, upper = objective.parameters.bounds
    lanes = jnp.arange(len(signed_z))
    z = jnp.abs(signed_z)
    covariance = jnp.where(objective.held | objective.held.T, 0, peak.covariance)
    variance = covariance[effect, effect]
    sd = jnp.sqrt(variance)
    along = covariance[:, effect] / variance

    def unfinished(search: _Search) -> Array:
        return ~jnp.all(search.stopped) & (search.steps < _MOST_STEPS)

    def step(search: _Search) -> _Search:
        theta = search.theta
        value, pull_back = jax.vjp(loglik, theta)
        (gradient,) = pull_back(jnp.ones_like(value))

        newton = covariance @ gradient
        towards = newton - along * newton[effect, lanes]
        decrement = jnp.sum(gradient * towards, axis=0)
        root = jnp.sqrt(2 * jnp.maximum(peak.loglik - value - decrement / 2, 0))
        distance = jnp.clip((root - z) * root / jnp.sum(gradient * along, axis=0), -sd, sd)
        moved = jnp.clip(theta + towards + along * distance, lower, upper)

        converged = (jnp.abs(root - z) < _TOLERANCE) & (decrement < _TOLERANCE)
        # C cannot move a parameter whose estimate is on a bound, so it must not want to leave.
        pulled_inward = ((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0))
        return _Search(
            theta=jnp.where(converged, theta, moved),
            stopped=converged | jnp.isnan(distance),
            succeeded=converged & ~jnp.any(pulled_inward, axis=0),
            steps=search.steps + 1,
        )

    at_wald_limit = jnp.clip(peak.theta + along * signed_z * sd, lower, upper)
    no_lane = jnp.zeros(len(signed_z), bool)
    end = lax.while_loop(unfinished, step, _Search(at_wald_limit, no_lane, no_lane, jnp.array(0)))
    linked = jnp.asarray(objective.linked(end.theta))
    return jnp.where(end.succeeded, linked[effect, lanes], jnp.nan)
