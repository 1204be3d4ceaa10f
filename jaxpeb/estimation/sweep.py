"""The best start along parameters in which the likelihood often has several maxima, such as q."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.climb import Precision, Start, ascend, in_precision
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.status import Status
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.blocks import slice_lanes
from jaxpeb.models.interface import FleetModel
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.slicing import by_slices, cut
from jaxpeb.numerics.types import Array

_PEAKS = 3  # `simulations/repair_search.py` counts the higher maxima that these miss.
_NEAR = 4.0  # A peak of the grid that lies lower than this under the highest is left alone.
# The last step's gain corrects a height, and each climb starts from its neighbour's end.
_STOPPINGS = np.array([Stopping(30, tolerance=0.3), Stopping(100)], float)


class _State(NamedTuple):
    thetas: jax.Array  # (points, p, lanes)
    heights: jax.Array
    last: Array
    best: Array
    top: Array


def sweep(objective: Objective) -> tuple[Array, Array]:
    """The highest maximum that the peaks along the model's grid lead to: theta, and its height.

    Both kinds of climb run through one loop, since each copy would take seconds to compile.
    """
    grid, dtype = objective.model.sweep(objective.parameters), objective.arrays.failures.dtype
    assert grid is not None
    points, along = len(grid), ~np.isnan(grid[:1].T)
    unset = jnp.full((len(along), objective.arrays.failures.shape[-1]), jnp.nan, dtype)
    first = objective.starting_point(unset)

    def turn(i: Array, state: _State) -> _State:
        free, at = i >= points, jnp.minimum(i, points - 1)
        peaks = _peaks(state.heights)
        chosen = jnp.argsort(-peaks, axis=0)[jnp.maximum(i - points, 0)][None]
        promising = jnp.take_along_axis(peaks, chosen, 0)[0] > peaks.max(axis=0) - _NEAR
        peak = jnp.take_along_axis(state.thetas, chosen[None], 0)[0]
        held = jnp.where(along, jnp.asarray(grid, dtype)[at, :, None], state.last)
        start = Start(jnp.where(free, peak, held), along & ~free, wanted=~free | promising)
        found = ascend(objective, start, Stopping(*jnp.asarray(_STOPPINGS, dtype)[free * 1]))
        # A climb towards q = 0 that never ends is the unbounded likelihood of tied failures.
        better = free & (found.value > state.top) & (found.status != Status.NOT_CONVERGED)
        sound = ~free & (found.status <= Status.BOUNDARY)
        return _State(
            thetas=state.thetas.at[i].set(found.theta, mode="drop"),
            heights=state.heights.at[i].set(found.value, mode="drop"),
            last=jnp.where(sound, found.theta, state.last),
            best=jnp.where(better | ((i == points) & promising), found.theta, state.best),
            top=jnp.where(better, found.value, state.top),
        )

    lowest = jnp.full(first.shape[1:], -jnp.inf, dtype)
    thetas, heights = (jnp.zeros((points, *x.shape), dtype) for x in (first, lowest))
    end = lax.fori_loop(0, points + _PEAKS, turn, _State(thetas, heights, first, first, lowest))
    return end.best, end.top


def _peaks(heights: Array) -> Array:
    """The heights that no neighbour exceeds, and else -inf. One that is not finite exceeds all."""
    beside = jnp.pad(
        jnp.where(jnp.isfinite(heights), heights, jnp.inf),
        [(1, 1), (0, 0)],
        constant_values=-jnp.inf,
    )
    peak = jnp.isfinite(heights) & (heights >= beside[:-2]) & (heights >= beside[2:])
    return jnp.where(peak, heights, -jnp.inf)


@Kernel
def sweep_block(
    static: tuple[FleetModel, Precision], arrays: FleetArrays, fixed: Array | None, used: Array
) -> tuple[Array, Array]:
    """`sweep` in this precision, on as few slices as cover the lanes in use."""
    (model, precision), width = static, arrays.failures.shape[-1]
    lanes = slice_lanes(width)
    while width % lanes:
        lanes -= 1

    def one_slice(first: Array) -> tuple[Array, Array]:
        part, values = in_precision(cut((arrays, fixed), first, lanes), precision)
        theta, height = sweep(Objective(model, part, values))
        return theta.astype(float), height

    return by_slices(one_slice, width, lanes, used)
