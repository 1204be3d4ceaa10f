"""The "integrated" intervals of a whole block, on the device. `methods.py` is the general path."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.local import Plan, in_precision
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.intervals.block_dispersion import DispersionTrace
from jaxpeb.inference.intervals.normal_mixtures import mixture_limits
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.types import Array


@Kernel
def integrated_limits(
    plan: Plan, arrays: FleetArrays, fixed: Array | None, rows: Array, cuts: Array, used: Array
) -> tuple[Array, Array]:
    """The limits of a block's parameters, from one grid of the dispersion for each fleet.

    Args:
        fixed: `Parameters.fixed_linked`.
        rows: The block's stacked solution.
        cuts: `boundary_cuts` of the level, of which the last is z.
        used: How many of the lanes hold fleets.

    Returns:
        The (2, p, lanes) linked limits, and the lanes whose grid missed its posterior. Those need
        the general path.
    """

    def one_slice(first: Array) -> tuple[Array, Array]:
        fleets, stacked = cut((arrays, rows), first, plan.lanes)
        objective = Objective(plan.model, *in_precision((fleets, fixed), plan.precision))
        trace = DispersionTrace(objective, Solution.unstack(stacked, len(objective.parameters)))
        i = trace.position
        of_others = _mixture_limits(trace, cuts[-1])
        own = trace.as_linked(trace.integrated_limits(cuts))[:, None]
        return jnp.concatenate([of_others[:, :i], own, of_others[:, i:]], axis=1), trace.missed

    return by_slices(one_slice, rows.shape[-1], plan.lanes, used)


def _mixture_limits(trace: DispersionTrace, z: Array) -> Array:
    """The (2, p - 1, lanes) limits of the other parameters, which hold their estimates."""
    others = np.delete(np.arange(len(trace.solution.linked)), trace.position)
    value = trace.nodes.linked[:, others].swapaxes(0, 1)
    variance = jnp.einsum("niil->inl", trace.nodes.linked_cov)[others]
    lower, upper = mixture_limits(trace.weight, value, variance, z)
    estimate = trace.solution.linked[others]
    return jnp.stack([jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])
