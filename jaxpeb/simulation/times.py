"""Failure times for a whole block of replicates, drawn on the device, given their counts.

The number of failures differs between lanes and is not known when the program is compiled. So a
loop draws them a chunk at a time and adds each chunk to a result of fixed shape, such as a sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.pooling import Mean
from jaxpeb.models.terms.events import Conditions, SystemState, gather_events
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.hints import barrier, sort_positive, total
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.bisection import group_of, take_rows
from jaxpeb.simulation.counts import MOST_EVENTS
from jaxpeb.simulation.inversion import time_by_log_ratio, time_within
from jaxpeb.simulation.records import Truth
from jaxpeb.simulation.streams import failure_wait, gap_waits

Gathered = TypeVar("Gathered")

# The failures of each lane in a chunk. Round choices: on a CPU a chunk stays in the cache,
# and on a GPU the steps of the loop are few. They also decide how the sums are rounded.
_CPU_CHUNK = 32
_GPU_CHUNK = 512


class FailureChunk(NamedTuple):
    """Some failures of each lane, shaped (failures, lanes)."""

    number: Array  # (failures, 1 or lanes): within the replicate, by system and then by window
    time: Array  # scaled
    system: Array
    real: Array  # False where the lane has no such failure


class FailureTimes(NamedTuple):
    """The failure times of some replicates, which agree with all that their arrays hold.

    It is the `TimeSource` from which they are pooled.
    """

    true_model: FleetModel
    key: Array
    replicates: Array
    arrays: FleetArrays
    truth: Truth

    def sums(self, mean: Mean) -> Array:
        """The sums of `mean.terms` of the scaled times, shaped (systems or 1, lanes)."""
        terminal_time = self.truth.terminal_time
        of_terminal = mean.terms(jnp.where(terminal_time > 0, terminal_time, mean.neutral))
        lane = jnp.arange(terminal_time.shape[1])

        def add_to_systems(sums: jax.Array, chunk: FailureChunk) -> jax.Array:
            return sums.at[chunk.system, lane].add(mean.terms(chunk.time))

        def add_to_fleets(sums: Array, chunk: FailureChunk) -> Array:
            return sums + total(mean.terms(chunk.time))

        if mean.by_system:
            return self._gather(add_to_systems, jnp.asarray(of_terminal), mean.neutral)
        return self._gather(add_to_fleets, total(of_terminal), mean.neutral)[None]

    def counts_up_to(self, knots: Array) -> Array:
        """(knots, lanes): the failures at or before each of the (knots, 1) scaled times."""

        def count(times: Array) -> Array:
            return jnp.stack([total((times <= knot).astype(jnp.int32)) for knot in knots])

        terminal_time = self.truth.terminal_time
        of_terminal = count(jnp.where(terminal_time > 0, terminal_time, np.inf))
        counts = self._gather(lambda so_far, chunk: so_far + count(chunk.time), of_terminal, np.inf)
        return counts.astype(float)

    def listed(self, points: int) -> Array:
        """(points, lanes) scaled times: the numbered failures, the terminal ones, and padding."""
        terminal_time = self.truth.terminal_time
        lane = jnp.arange(terminal_time.shape[1])

        def write(times: jax.Array, chunk: FailureChunk) -> jax.Array:
            if self.truth.repairs is None:  # The chunk has the same run of numbers in every lane.
                return lax.dynamic_update_slice_in_dim(times, chunk.time, chunk.number[0, 0], 0)
            place = jnp.where(chunk.real, chunk.number, len(times))
            return times.at[place, lane].set(chunk.time, mode="drop")

        with_spare_chunk = jnp.ones((points + _chunk_size(), len(lane)))
        times = self._gather(write, with_spare_chunk)[:points]

        has_terminal = terminal_time > 0
        numbered = total(total(self.truth.counts))
        place = jnp.where(has_terminal, numbered + jnp.cumsum(has_terminal, axis=0) - 1, points)
        return times.at[place.astype(int), lane].set(terminal_time, mode="drop")

    def with_ends(self, points: int, most: int) -> tuple[Array, Array]:
        """Where each system has one window: the free failures, and the end of each one's system.

        Both are scaled times, shaped (failures, lanes) and padded with NaN and with any end. An end
        that all systems share stays in one row. `points` and `most` are the room for a fleet's
        failures and for a system's.
        """
        (stop,) = self.arrays.windows.stop
        if self.truth.repairs is not None or self.truth.times is not None:
            table = self.by_system(most) * jnp.exp(-self.arrays.scaling.log_unit)
            is_free = jnp.arange(table.shape[1])[:, None] < self.truth.counts[0][:, None]
            free = jnp.where(is_free, table, jnp.nan).reshape(-1, table.shape[2])
            return free, stop if len(stop) == 1 else jnp.repeat(stop, table.shape[1], axis=0)
        room = (points + _chunk_size(), len(self.replicates))

        def write(into: jax.Array, rows: Array, chunk: FailureChunk) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(into, rows, chunk.number[0, 0], 0)

        def write_time(times: jax.Array, chunk: FailureChunk) -> jax.Array:
            return write(times, chunk.time, chunk)

        def write_both(both: tuple[jax.Array, ...], chunk: FailureChunk) -> tuple[jax.Array, ...]:
            times, ends = both
            own_end = take_rows(jnp.broadcast_to(stop, self.truth.factor.shape), chunk.system)
            return write_time(times, chunk), write(ends, own_end, chunk)

        no_times = jnp.full(room, jnp.nan)
        if len(stop) == 1:
            return self._gather(write_time, no_times, jnp.nan)[:points], stop
        blank: tuple[jax.Array, ...] = (no_times, jnp.ones(room))
        times, ends = self._gather(write_both, blank, jnp.nan)
        return times[:points], ends[:points]

    def by_system(self, most: int) -> Array:
        """The (systems, most, lanes) times in order and in the user's units, padded with NaN."""
        if self.truth.times is not None:
            return self.truth.times
        terminal_time = self.truth.terminal_time
        counts = total(self.truth.counts)
        first_number = (jnp.cumsum(counts, axis=0) - counts).astype(int)
        lane = jnp.arange(counts.shape[1])

        def write(times: jax.Array, chunk: FailureChunk) -> jax.Array:
            place = jnp.where(chunk.real, chunk.number - first_number[chunk.system, lane], most)
            return times.at[chunk.system, place, lane].set(chunk.time, mode="drop")

        follows_the_rest = jnp.arange(most)[:, None] == counts[:, None]
        is_terminal = follows_the_rest & (terminal_time > 0)[:, None]
        only_terminal = jnp.where(is_terminal, terminal_time[:, None], jnp.inf)
        times: Array = self._gather(write, only_terminal)
        if self.truth.repairs is None:  # Under imperfect repair they are drawn in order.
            times = sort_positive(times.swapaxes(1, 2)).swapaxes(1, 2)
        return jnp.where(times < jnp.inf, times * jnp.exp(self.arrays.scaling.log_unit), jnp.nan)

    def _gather(
        self,
        add: Callable[[Gathered, FailureChunk], Gathered],
        first: Gathered,
        padding: float = 1.0,
    ) -> Gathered:
        """`add(so far, chunk)` over all failures but the terminal ones, beginning from `first`.

        A chunk's times are `padding` where it has no real failure.
        """
        if self.truth.repairs is None:
            return self._gather_independent(add, first, padding)
        return self._gather_sequential(add, first, padding)

    def _gather_independent(
        self, add: Callable[[Gathered, FailureChunk], Gathered], first: Gathered, padding: float
    ) -> Gathered:
        """Under minimal repair. Each failure's number gives its window and its exponential draw."""
        truth = self.truth
        windows = self.arrays.windows
        process = simulator_of(self.true_model).process
        slots = len(truth.counts)
        cumulative = jnp.cumsum(self._by_window(truth.counts).astype(jnp.int32), axis=0)
        numbering = _Numbering(self.key, self.replicates, cumulative[-1])
        # A value that all windows share is kept as (lanes or 1,), and is not looked up.
        tables = [
            jnp.ravel(x) if math.prod(jnp.shape(x)[:-1]) == 1 else self._by_window(x)
            for x in (windows.start_or_zero, windows.stop, *truth.params)
        ]
        scale = None
        if truth.log_ratio_sum is not None:
            scale = truth.log_ratio_sum / numbering.sum_of_waits()

        def add_chunk(index: Array, so_far: Gathered) -> Gathered:
            number, real, wait = numbering.chunk(index)
            window = group_of(cumulative, number)  # The compiler drops it if nothing reads it.
            start, stop, *params = (x if x.ndim == 1 else take_rows(x, window) for x in tables)
            if scale is None:
                time = time_within(process, tuple(params), start, stop, wait)
            else:
                time = time_by_log_ratio(stop, wait, scale)
            time = barrier(jnp.where(real, time, padding))
            return add(so_far, FailureChunk(number, time, window // slots, real))

        return lax.fori_loop(jnp.int32(0), numbering.chunks, add_chunk, first)

    def _gather_sequential(
        self, add: Callable[[Gathered, FailureChunk], Gathered], first: Gathered, padding: float
    ) -> Gathered:
        """Under imperfect repair. The counted events are drawn again, from the same waits.

        A chunk is one step, with a row for each system.
        """
        simulator = simulator_of(self.true_model)
        repairs = self.truth.repairs
        assert repairs is not None and simulator.repair is not None
        counts = self.truth.counts[0]
        system = jnp.broadcast_to(jnp.arange(len(counts), dtype=jnp.int32)[:, None], counts.shape)
        first_number = jnp.cumsum(counts, axis=0) - counts
        stop = self.arrays.windows.stop[0]

        def add_step(so_far: Gathered, state: SystemState, failed: Array) -> Gathered:
            number = (first_number + state.failures - 1).astype(jnp.int32)
            time = jnp.where(failed, jnp.minimum(state.time, stop), padding)
            return add(so_far, FailureChunk(number, time, system, failed))

        conditions = Conditions(
            params=self.truth.params,
            q=repairs.q,
            speed=repairs.speed,
            until=np.inf,
            quota=counts,
            actions=repairs.actions,
        )
        waits = gap_waits(self.key, system, self.replicates)
        _, gathered = gather_events(
            simulator.process, simulator.repair, conditions, waits, MOST_EVENTS, add_step, first
        )
        return gathered

    def _by_window(self, values: Array | float) -> Array:
        """`values` as (windows, lanes), by system and then by slot."""
        shape = self.truth.counts.shape
        return jnp.broadcast_to(values, shape).swapaxes(0, 1).reshape(-1, shape[-1])


class _Numbering:
    """The (lanes,) `failures` of some replicates, in chunks of consecutive numbers."""

    def __init__(self, key: Array, replicates: Array, failures: Array) -> None:
        self._key = key
        self._replicates = replicates
        self._failures = failures
        self._size = _chunk_size()
        self.chunks = -(-jnp.max(failures) // self._size)  # rounded up

    def chunk(self, index: Array) -> tuple[Array, Array, Array]:
        """A chunk's (size, 1) numbers, and in each lane which are real, and their waits."""
        number = index * self._size + jnp.arange(self._size, dtype=jnp.int32)[:, None]
        return number, number < self._failures, failure_wait(self._key, self._replicates, number)

    def sum_of_waits(self) -> Array:
        """The (lanes,) sum of all failures' exponential draws."""

        def add_chunk(index: Array, so_far: Array) -> Array:
            _, real, wait = self.chunk(index)
            return so_far + total(jnp.where(real, wait, 0))

        return lax.fori_loop(0, self.chunks, add_chunk, jnp.zeros(self._failures.shape))


def _chunk_size() -> int:
    return _CPU_CHUNK if on_cpu() else _GPU_CHUNK
