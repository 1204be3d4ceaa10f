"""The statistics of the test of fit for a whole block, on the device.

`goodness.py` is the general path, and has their formulas. These need minimal repair, and exact
times must lie in one window from age 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import block_lanes
from jaxpeb.models.packed.padding import fine_bucket
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier, sort_positive, total
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.records import Truth
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.times import FailureTimes

_AFTER_ALL_SHARES = 2.0  # Padding takes this value, and so is sorted last.


class _Plan(NamedTuple):
    """What selects the program of `_cramer_von_mises`.

    Attributes:
        points, most: The room for a fleet's failures, and for a system's.
        unbiased: Whether to use Crow's unbiased beta.
    """

    true_model: FleetModel
    model: FleetModel
    lanes: int
    points: int
    most: int
    unbiased: bool


def statistics(fitted: Fitted, times: FailureTimes, room: Room) -> np.ndarray:
    """The (fleets,) statistic of the block that `times` describes; NaN without an estimate."""
    blocks = fitted.problem.blocks
    (arrays,) = blocks.arrays
    linked = np.zeros((len(fitted.parameters), blocks.width))
    linked[:, : blocks.count] = fitted.solution.linked
    if arrays.times is None:
        found = _pearson(fitted.model, arrays, linked, times.truth.counts)
    else:
        exponent = fitted.model.offers.crow_exponent
        points = fine_bucket(room.fleet)
        lanes = min(block_lanes(points), fitted.problem.plan.lanes)
        unbiased = exponent is not None and exponent not in fitted.spec.fixed
        plan = _Plan(times.true_model, fitted.model, lanes, points, room.padded_system, unbiased)
        if times.truth.repairs is None and times.truth.times is None:
            plan = plan._replace(most=0)  # It is not read, so it need not select a program.
        drawn = (times.replicates, times.arrays, times.truth)
        found = _cramer_von_mises(plan, times.key, drawn, arrays, linked, np.int32(blocks.count))
    return np.where(fitted.valid, np.asarray(found)[: blocks.count], np.nan)


@Kernel
def _cramer_von_mises(
    plan: _Plan,
    key: Array,
    drawn: tuple[Array, FleetArrays, Truth],
    fitted: FleetArrays,
    linked: Array,
    used: Array,
) -> Array:
    """That of each lane, from what `FailureTimes` takes, and the fit's arrays and estimates."""
    simulator = simulator_of(plan.model)

    def one_slice(first: Array) -> Array:
        own_drawn, arrays, estimates = cut((drawn, fitted, linked), first, plan.lanes)
        source = FailureTimes(plan.true_model, key, *own_drawn)
        time, end = source.with_ends(plan.points, plan.most)
        is_failure = ~jnp.isnan(time)
        count = total(is_failure.astype(float))
        if plan.unbiased:  # The share is (t / T)^beta, with beta = (M - 1) / sum log(T / t).
            log_ratio = barrier(jnp.where(is_failure, log(time / end), 0))
            share: Array = jnp.exp(log_ratio * (1 - count) / total(log_ratio))
        else:
            theta = plan.model.to_working(arrays.vector(estimates), arrays.scaling)
            params = simulator.typical(theta)
            unit = jnp.exp(source.arrays.scaling.log_unit - arrays.scaling.log_unit)
            so_far = simulator.process.cumulative(params, time * unit)
            share = so_far / simulator.process.cumulative(params, end * unit)
        ordered = sort_positive(jnp.where(is_failure, jnp.clip(share, 0, 1), _AFTER_ALL_SHARES).T)

        rank = jnp.arange(ordered.shape[1], dtype=float)
        squares = (ordered - (rank + 0.5) / count[:, None]) ** 2
        sums = jnp.sum(barrier(jnp.where(rank < count[:, None], squares, 0)), axis=1)
        return jnp.where(count >= 2, 1 / (12 * count) + sums, jnp.nan)

    return by_slices(one_slice, linked.shape[-1], plan.lanes, used)


@Kernel
def _pearson(model: FleetModel, arrays: FleetArrays, linked: Array, counts: Array) -> Array:
    """That of each lane, from the (slots, systems, lanes) `counts`."""
    simulator = simulator_of(model)
    windows = arrays.windows
    theta = model.to_working(arrays.vector(linked), arrays.scaling)
    baseline = simulator.process.between(windows.start, windows.stop)(simulator.typical(theta))
    expected = windows.masked(baseline * simulator.rate_ratio(theta, windows.covariates))
    expected = jnp.where(arrays.real, expected, 0)
    totals = total(expected)
    parameters = model.parameters(windows.covariates.size)
    delta = sum(linked[parameters.position[name]] for name in parameters.named("dispersion"))
    between = (arrays.failures - totals) ** 2 / (totals + delta * totals**2)
    given_total = expected * arrays.failures / totals
    within = (counts - given_total) ** 2 / given_total
    return jnp.nansum(between, axis=0) + jnp.nansum(within, axis=(0, 1))
