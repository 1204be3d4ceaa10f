"""Many fleets of one shape, in blocks that are each the work of one kernel call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.models.packed.arrays import FleetArrays, FollowUp
from jaxpeb.models.packed.block_sizes import slice_lanes
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.threads import idle_cores, in_parallel
from jaxpeb.numerics.types import Array

Tree = TypeVar("Tree")

# A call of so few lanes ends before another thread would have started. A round choice.
_TOO_BRIEF_TO_SHARE = 32
# On a GPU, a block's stragglers get a program of their own that is so many times narrower. They
# are a twelfth of it at most.
_GPU_NARROWING = 8


@dataclass(frozen=True)
class FleetBlocks:
    """Fleets in blocks of one width, and a way to run jobs on them.

    A job is one lane's work on one fleet, such as a maximisation from one start. A fleet may have
    many jobs, so even a single fleet, whose arrays have one lane, can fill a call.

    Attributes:
        arrays: The blocks. Fleet i is in lane i % width of block i // width.
        count: The number of fleets. The last block's spare lanes are ignored.
        lanes: The most jobs in a call of `map`.
        stopped: The share of systems that were observed until a failure, in each fleet or in all.
        narrow: Whether `map_in_place` too takes only `lanes` jobs in a call, as suits a few fleets.
    """

    arrays: Sequence[FleetArrays]
    count: int
    lanes: int
    stopped: np.ndarray | float = 0.0
    narrow: bool = False

    @property
    def width(self) -> int:
        """The lanes of each block."""
        return self.arrays[0].failures.shape[-1]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of systems in each fleet."""
        return self.collect(lambda arrays: arrays.systems).astype(int)

    @cached_property
    def failures(self) -> np.ndarray:
        """The number of failures in each fleet."""
        return self.collect(lambda arrays: np.asarray(arrays.failures).sum(axis=0))

    @cached_property
    def log_unit(self) -> np.ndarray:
        """The logarithm of each fleet's unit of scaled time."""
        return self.collect(lambda arrays: arrays.scaling.log_unit)

    @cached_property
    def follow_up(self) -> FollowUp:
        """How each fleet was observed."""
        first, last = self.collect(_observed_ages)
        mean_count = self.collect(lambda arrays: arrays.scaling.mean_count)
        stopped = np.broadcast_to(self.stopped, self.count)
        return FollowUp(first, last, stopped, mean_count, self.collect(_site_size))

    def collect(self, part: Callable[[FleetArrays], ArrayLike | None]) -> np.ndarray:
        """A (..., lanes or 1) `part` of each block, as one (..., fleets) array."""
        parts = []
        for arrays in self.arrays:
            values = np.asarray(part(arrays))
            parts.append(np.broadcast_to(values, (*values.shape[:-1], self.width)))
        return np.concatenate(parts, axis=-1)[..., : self.count]

    def map(
        self, call: Callable[[FleetArrays, Tree, int], ArrayLike], fleets: np.ndarray, inputs: Tree
    ) -> np.ndarray:
        """Run one job for each entry of `fleets`, on all cores.

        Args:
            call: Takes a block with a job's fleet in each lane, the same jobs' `inputs`, and the
                number of lanes in use. It returns (..., lanes).
            fleets: (jobs,): the number of each job's fleet.
            inputs: A tree of (..., jobs) arrays.

        Returns:
            The (..., jobs) results.
        """

        def gathered(arrays: FleetArrays, lanes: np.ndarray, chosen: Tree, used: int) -> ArrayLike:
            return call(_take_lanes(arrays, lanes), chosen, used)

        return self._map(gathered, fleets, inputs, self.lanes)

    def map_in_place(
        self,
        call: Callable[[FleetArrays, np.ndarray, Tree, int], ArrayLike],
        fleets: np.ndarray,
        inputs: Tree,
    ) -> np.ndarray:
        """`map` without copying: `call` gets a whole block, and each job's lane in it.

        It must work a slice at a time, since it gets as many jobs as a block has fleets.
        """
        return self._map(
            call, fleets, inputs, self.lanes if self.narrow else max(self.lanes, self.width)
        )

    def _map(
        self,
        call: Callable[[FleetArrays, np.ndarray, Tree, int], ArrayLike],
        fleets: np.ndarray,
        inputs: Tree,
        size: int,
    ) -> np.ndarray:
        """`map_in_place`, with the jobs of each call padded to `size`."""
        block, lane = np.divmod(fleets.astype(np.int32), np.int32(self.width))

        def run(jobs: np.ndarray) -> np.ndarray:
            padded = np.resize(jobs, _call_width(len(jobs), size))
            chosen = jax.tree.map(lambda x: x.take(padded, axis=-1), inputs)
            arrays = self.arrays[block[jobs[0]]]
            found = call(arrays, lane[padded], chosen, len(jobs))
            return np.asarray(found)[..., : len(jobs)]

        calls = self._calls(block, size)
        results = np.concatenate(list(in_parallel(run, calls)), axis=-1)
        already_in_order = (np.diff(block) >= 0).all()
        if already_in_order:
            return results
        return results.take(np.argsort(np.concatenate(calls)), axis=-1)

    def _calls(self, block: np.ndarray, size: int) -> list[np.ndarray]:
        """The jobs of each call, given each job's block: at most `size`, and all of one block."""
        if size > _TOO_BRIEF_TO_SHARE and (cores := idle_cores()) > 1:
            # Whole slices, and few enough in a call that every core has some.
            lanes = slice_lanes(self.lanes)
            slices_per_core = math.ceil(len(block) / (cores * lanes))
            size = min(slices_per_core * lanes, size)
        order = np.argsort(block, kind="stable")
        next_block_at = np.flatnonzero(np.diff(block[order])) + 1
        calls = []
        for jobs in np.split(order, next_block_at):
            calls += [jobs[first : first + size] for first in range(0, len(jobs), size)]
        return calls


def _call_width(jobs: int, size: int) -> int:
    """`size`, or less for a few jobs on a GPU. A CPU skips the slices that are not in use."""
    narrow = size // _GPU_NARROWING
    if on_cpu() or narrow < max(jobs, _TOO_BRIEF_TO_SHARE):
        return size
    return narrow


def _observed_ages(arrays: FleetArrays) -> list[np.ndarray]:
    """The least and the greatest scaled age at which each fleet is observed."""
    windows = arrays.windows
    is_active = True if windows.active is None else windows.active
    start, stop, active = np.broadcast_arrays(windows.start_or_zero, windows.stop, is_active)
    first = np.where(active, start, np.inf).min(axis=(0, 1))
    last = np.where(active, stop, 0).max(axis=(0, 1))
    return [first, last]


def _site_size(arrays: FleetArrays) -> np.ndarray:
    """Each fleet's systems over its sites, which are numbered without a gap."""
    if arrays.sites is None:
        return np.ones(1)
    return np.asarray(arrays.systems) / (np.max(arrays.sites.of_system, axis=0) + 1)


def _take_lanes(arrays: FleetArrays, lanes: np.ndarray) -> FleetArrays:
    """These `lanes` of each array, on the host, but for the arrays that all lanes share."""

    def take(x: Array) -> Array:
        return x if x.shape[-1] == 1 else np.asarray(x).take(lanes, -1)

    return jax.tree.map(take, arrays)
