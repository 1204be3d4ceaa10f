"""Integrated intervals for a whole block, on the device. `intervals.py` is the general path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.local import Plan, Start, ascend, in_precision
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.grids import integration
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.outer import of_dispersion
from jaxpeb.numerics.calculus.autodiff import transform
from jaxpeb.numerics.calculus.linalg import log_determinant
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array


class _Held(NamedTuple):
    """A maximum with the dispersion held."""

    theta: Array
    linked: Array
    variance: Array
    integrated: Array
    valid: Array


@Kernel
def integrated_limits(
    plan: Plan, arrays: FleetArrays, fixed: Array | None, rows: Array, cuts: Array, used: Array
) -> tuple[Array, Array]:
    """The parameters' (2, p, lanes) linked limits, and the lanes whose grid must be laid again.

    `rows` is the stacked solution, and `cuts` is `integration.boundary_cuts`.
    """
    model, dispersion = plan.model, plan.model.dispersion
    parameters = Objective(model, arrays).parameters
    assert dispersion is not None
    i, along = parameters.position[dispersion.name], parameters.mask(dispersion.name)
    outer = of_dispersion(dispersion, i, default_prior=False)
    others = np.flatnonzero(~along)

    def held_at(fleets: FleetArrays, theta: Array, u: Array) -> _Held:
        part, values, start = in_precision(
            (fleets, fixed, jnp.where(along, u, theta)), plan.precision
        )
        objective = Objective(model, part, values)
        found = ascend(objective, Start(start, along, wanted=jnp.isfinite(u)), Stopping())
        linked, cov = (
            x.astype(float)
            for x in transform(objective.linked, tuple(found.theta), found.covariance)
        )
        still = objective.held[others] * np.eye(len(others))
        volume = log_determinant(cov[np.ix_(others, others)] + still[..., None]) / 2
        variance, valid = jnp.einsum("iil->il", cov), found.status <= Status.BOUNDARY
        return _Held(found.theta.astype(float), linked, variance, found.value + volume, valid)

    def one_slice(first: Array) -> tuple[Array, Array]:
        fleets, stacked = cut((arrays, rows), first, plan.lanes)
        solution = Solution.unstack(stacked, len(parameters))
        centre = jnp.where(solution.valid, solution.theta[i], jnp.nan)
        sd = jnp.minimum(solution.working_sd(dispersion.slope, i), outer.largest_sd)
        u, log_width = map(
            barrier, integration.lay_nodes(outer.span, centre, sd, integration.NODES)
        )

        def next_node(theta: jax.Array, at: Array) -> tuple[jax.Array, _Held]:
            held = held_at(fleets, theta, at)
            return jnp.where(held.valid, held.theta, solution.theta), held

        from_zero = jnp.concatenate([0 * u[:1], u])
        every = lax.scan(next_node, jnp.asarray(solution.theta), from_zero)[1]
        nodes = _Held(*(x[1:] for x in every))
        log_weight = nodes.integrated + dispersion.log_prior(u, solution.mean_count) + log_width
        weight = barrier(integration.normalised(log_weight, nodes.valid))
        value, variance = (x[:, others].swapaxes(0, 1) for x in (nodes.linked, nodes.variance))
        lower, upper = integration.mixture_limits(weight, value, variance, cuts[-1])
        estimate = solution.linked[others]
        limits = jnp.stack([jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])

        twice, start = jax.tree.map(
            lambda x: x if x.shape[-1] == 1 else barrier(jnp.tile(x, 2)), (fleets, solution.theta)
        )
        curve = integration.Curve(
            from_zero,
            every.integrated,
            lambda at, _: held_at(twice, start, at).integrated,
            parameters.block_of[dispersion.name].bounds,
        )
        ends = integration.integrated_range(curve, centre, solution.null_sd, cuts)
        own = dispersion.linked(ends, solution.mean_count)[:, None]
        missed = integration.missed_bulk(weight, u, centre, sd)[0] & solution.valid
        return jnp.concatenate([limits[:, :i], own, limits[:, i:]], axis=1), missed

    return by_slices(one_slice, rows.shape[-1], plan.lanes, used)
