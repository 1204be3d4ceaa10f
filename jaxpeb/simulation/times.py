"""Failure times for a whole block of replicates, drawn on the device.

Failure number i of a replicate has its own exponential draw, and lies in the i-th place when its
failures are listed by system and then by window.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.packing import Pooling
from jaxpeb.models.terms.events import Conditions, SystemState, gather_events
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.functions.elementary import barrier, log, total
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.sampling import MOST_EVENTS, Truth, failure_time, failure_wait, gap_waits

Sum = TypeVar("Sum")


class FailureChunk(NamedTuple):
    """Consecutive failures of each lane, shaped (failures, lanes)."""

    number: Array  # (failures, 1 or lanes)
    time: Array  # scaled; 1 where the lane has no such failure
    system: Array
    real: Array


class FailureTimes(NamedTuple):
    """The failure times of some replicates, which agree with all that their arrays hold."""

    true_model: FleetModel
    key: Array
    replicates: Array
    arrays: FleetArrays
    truth: Truth

    def pooled(self, pooling: Pooling, points: int) -> tuple[Array, Array]:
        """The times and weights of `FleetArrays`. Unpooled ones get room for `points` in a lane."""
        n, terminal_time = self.arrays.failures, self.truth.terminal_time
        lane, last = jnp.arange(n.shape[1]), jnp.where(terminal_time > 0, terminal_time, 1)
        if pooling == "none":

            def write(times: jax.Array, batch: FailureChunk) -> jax.Array:
                if self.truth.repairs is not None:
                    place = jnp.where(batch.real, batch.number, len(times))
                    return times.at[place, lane].set(batch.time, mode="drop")
                return lax.dynamic_update_slice_in_dim(times, batch.time, batch.number[0, 0], 0)

            times = self._fold(write, jnp.ones((points + _batch_size(), len(lane))))[:points]
            random = total(total(self.truth.counts))
            place = jnp.where(
                terminal_time > 0, random + jnp.cumsum(terminal_time > 0, axis=0) - 1, points
            )
            times = times.at[place.astype(int), lane].set(last, mode="drop")
            real = jnp.arange(points)[:, None] < total(n)
            return jnp.where(
                real, times, jnp.max(jnp.where(real, times, 0), axis=0) + ~real[0]
            ), real * 1.0
        if pooling == "system":
            logs = self._fold(
                lambda x, b: x.at[b.system, lane].add(log(b.time)), jnp.asarray(log(last))
            )
            return jnp.exp(logs / jnp.maximum(n, 1)), n
        weights = total(n)[None]
        if pooling == "arithmetic":
            sums: Array = self._fold(
                lambda x, b: x + total(jnp.where(b.real, b.time, 0)), total(terminal_time)
            )
            return sums / jnp.maximum(weights, 1), weights
        summed: Array = self._fold(lambda x, b: x + total(log(b.time)), total(log(last)))
        return jnp.exp(summed / jnp.maximum(weights, 1)), weights

    def by_system(self, most: int) -> Array:
        """The (systems, most, lanes) times in order and in the user's units, padded with NaN."""
        counts, terminal_time = total(self.truth.counts), self.truth.terminal_time
        before, lane = (
            (jnp.cumsum(counts, axis=0) - counts).astype(int),
            jnp.arange(counts.shape[1]),
        )

        def write(times: jax.Array, batch: FailureChunk) -> jax.Array:
            place = jnp.where(batch.real, batch.number - before[batch.system, lane], most)
            return times.at[batch.system, place, lane].set(batch.time, mode="drop")

        ends = (jnp.arange(most)[:, None] == counts[:, None]) & (terminal_time > 0)[:, None]
        times = self._fold(write, jnp.where(ends, terminal_time[:, None], jnp.inf))
        if self.truth.repairs is None:
            times = lax.sort(times, dimension=1, is_stable=False)
        return jnp.where(times < jnp.inf, times * jnp.exp(self.arrays.scaling.log_unit), jnp.nan)

    def _fold_repaired(self, add: Callable[[Sum, FailureChunk], Sum], first: Sum) -> Sum:
        """The walk that counted the failures, again. A batch has one for each system."""
        truth, repairs, counts = self.truth, self.truth.repairs, self.truth.counts[0]
        simulator = simulator_of(self.true_model)
        assert repairs is not None and simulator.repair is not None
        system = jnp.arange(len(counts), dtype=jnp.int32)[:, None] + jnp.zeros(
            counts.shape, jnp.int32
        )
        before, stop = jnp.cumsum(counts, axis=0) - counts, self.arrays.windows.stop[0]

        def one_batch(so_far: Sum, now: SystemState, failed: Array) -> Sum:
            number, time = (
                (before + now.failures - 1).astype(jnp.int32),
                jnp.minimum(now.time, stop),
            )
            return add(so_far, FailureChunk(number, jnp.where(failed, time, 1), system, failed))

        conditions = Conditions(
            truth.params, repairs.q, repairs.speed, np.inf, counts, repairs.actions
        )
        waits = gap_waits(self.key, system, self.replicates)
        return gather_events(
            simulator.process, simulator.repair, conditions, waits, MOST_EVENTS, one_batch, first
        )[1]

    def _fold(self, add: Callable[[Sum, FailureChunk], Sum], first: Sum) -> Sum:
        if self.truth.repairs is not None:
            return self._fold_repaired(add, first)
        truth, windows, size = self.truth, self.arrays.windows, _batch_size()
        slots, _, lanes = truth.counts.shape

        def by_cell(x: Array | float) -> Array:
            return jnp.broadcast_to(x, truth.counts.shape).swapaxes(0, 1).reshape(-1, lanes)

        ends = jnp.cumsum(by_cell(truth.counts).astype(jnp.int32), axis=0)
        turns = -(-jnp.max(ends[-1]) // size)
        given = (0.0 if windows.start is None else windows.start, windows.stop, *truth.params)
        tables = [jnp.ravel(x) if jnp.size(x) == 1 else by_cell(x) for x in given]

        def waits(i: Array) -> tuple[Array, Array, Array]:
            number = i * size + jnp.arange(size, dtype=jnp.int32)[:, None]
            return number, number < ends[-1], failure_wait(self.key, self.replicates, number)

        def add_waits(i: Array, so_far: Array) -> Array:
            _, real, wait = waits(i)
            return so_far + total(jnp.where(real, wait, 0))

        # Exponentials divided by their sum share out a log_ratio_sum that was already drawn.
        log_ratio_sum = truth.log_ratio_sum
        share = (
            None
            if log_ratio_sum is None
            else log_ratio_sum / lax.fori_loop(0, turns, add_waits, 0 * log_ratio_sum)
        )

        def one_batch(i: Array, so_far: Sum) -> Sum:
            number, real, wait = waits(i)
            cell = cell_of(ends, number)
            start, stop, *params = (x if x.ndim == 1 else _pick(x, cell) for x in tables)
            if share is None:
                time = failure_time(
                    simulator_of(self.true_model).process, tuple(params), start, stop, wait
                )
            else:
                time = stop * jnp.exp(-wait * share)
            return add(
                so_far, FailureChunk(number, barrier(jnp.where(real, time, 1)), cell // slots, real)
            )

        return lax.fori_loop(jnp.int32(0), turns, one_batch, first)


def _batch_size() -> int:
    """The failures of each lane in one turn: within the cache, or so many that turns are few."""
    return 32 if on_cpu() else 512


def _pick(table: Array, cell: Array) -> Array:
    return jnp.take_along_axis(table, cell, axis=0, mode="clip")


def cell_of(ends: Array, number: Array) -> Array:
    """The first row of the rising `ends` that exceeds `number`, in each lane, by bisection."""
    cell: Array = jnp.zeros((len(number), ends.shape[1]), jnp.int32)
    for bit in reversed(range((len(ends) - 1).bit_length())):
        cell = barrier(cell + jnp.where(_pick(ends, cell + (1 << bit) - 1) <= number, 1 << bit, 0))
    return jnp.minimum(cell, len(ends) - 1)
