"""Many fleets of one shape, in blocks that are each the work of one kernel call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, FollowUp
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.threads import idle_cores, in_parallel

Tree = TypeVar("Tree")

_BLOCK_CELLS = {"cpu": 2**16, "other": 2**22}  # A CPU slice stays in cache; a GPU needs filling.
_MOST_LANES = {"cpu": 2048, "other": 2**16}
_FEWEST_GPU_LANES = 256
_TOO_BRIEF_TO_SHARE = 32  # A call of so few lanes ends before another thread would have started.


@dataclass(frozen=True)
class FleetBlocks:
    """`count` fleets in `arrays` of one width; spare lanes are ignored.

    A call of `map` runs up to `lanes` jobs. Those of a single fleet share its one lane.
    `stopped` is the share of systems that were watched until a failure, in each fleet or in all.
    """

    arrays: Sequence[FleetArrays]
    count: int
    lanes: int
    stopped: np.ndarray | float = 0.0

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
        """How each fleet was watched."""

        def span(arrays: FleetArrays) -> list[np.ndarray]:
            start, stop, active = arrays.windows[:3]
            start, stop, active = np.broadcast_arrays(
                0 if start is None else start, stop, True if active is None else active
            )
            return [
                np.where(active, start, np.inf).min(axis=(0, 1)),
                (active * stop).max(axis=(0, 1)),
            ]

        first, last = self.collect(span)
        mean_count = self.collect(lambda arrays: arrays.scaling.mean_count)
        return FollowUp(first, last, np.broadcast_to(self.stopped, self.count), mean_count)

    def collect(self, part: Callable[[FleetArrays], object]) -> np.ndarray:
        """One array of each block, as one (..., fleets) array."""
        parts = (np.asarray(part(arrays)) for arrays in self.arrays)
        wide = [np.broadcast_to(x, (*x.shape[:-1], self.width)) for x in parts]
        return np.concatenate(wide, axis=-1)[..., : self.count]

    def map(
        self, call: Callable[[FleetArrays, Tree, int], object], fleets: np.ndarray, inputs: Tree
    ) -> np.ndarray:
        """Run one job for each entry of `fleets`, on all cores.

        `call` gets a block of those fleets, the same lanes of `inputs`, and the number of lanes in
        use. The arrays of `inputs`, and the result, have the entries on their last axis.
        """

        def gathered(arrays: FleetArrays, lanes: np.ndarray, chosen: Tree, used: int) -> object:
            return call(take_lanes(arrays, lanes), chosen, used)

        return self._map(gathered, fleets, inputs, self.lanes)

    def map_in_place(
        self,
        call: Callable[[FleetArrays, np.ndarray, Tree, int], object],
        fleets: np.ndarray,
        inputs: Tree,
    ) -> np.ndarray:
        """The same, but `call` gets a whole block where it lies, and each job's lane in it.

        It must work a slice at a time, since it gets as many jobs as a block has fleets.
        """
        return self._map(call, fleets, inputs, max(self.lanes, self.width))

    def _map(
        self,
        call: Callable[[FleetArrays, np.ndarray, Tree, int], object],
        fleets: np.ndarray,
        inputs: Tree,
        size: int,
    ) -> np.ndarray:
        block, lane = np.divmod(fleets.astype(np.int32), np.int32(self.width))

        def run(entries: np.ndarray) -> np.ndarray:
            padded = np.resize(entries, size)
            chosen = jax.tree.map(lambda x: x.take(padded, axis=-1), inputs)
            found = call(self.arrays[block[entries[0]]], lane[padded], chosen, len(entries))
            return np.asarray(found)[..., : len(entries)]

        calls = self._calls(block, size)
        results = np.concatenate(list(in_parallel(run, calls)), axis=-1)
        if (np.diff(block) >= 0).all():
            return results
        return results.take(np.argsort(np.concatenate(calls)), axis=-1)

    def _calls(self, block: np.ndarray, size: int) -> list[np.ndarray]:
        """The jobs of each call, at most `size` of them, given each job's block."""
        if size > _TOO_BRIEF_TO_SHARE and (cores := idle_cores()) > 1:
            # Whole slices, and few enough in a call that every core has some.
            lanes = slice_lanes(self.lanes)
            size = min(math.ceil(len(block) / (cores * lanes)) * lanes, size)
        order = np.argsort(block, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
        return [x[first : first + size] for x in groups for first in range(0, len(x), size)]


def take_lanes(tree: Tree, lanes: np.ndarray) -> Tree:
    """These `lanes` of each array, on the host, but for the arrays that all lanes share."""
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else np.asarray(x).take(lanes, -1), tree)


def lanes_for(arrays: FleetArrays, memory: int) -> int:
    """How many fleets like these make a block, for a model of this `FleetModel.memory`."""
    covariates, points = arrays.windows.covariates, 0 if arrays.times is None else len(arrays.times)
    windows = math.prod(np.broadcast_shapes(arrays.windows.stop.shape, covariates.cells)[:-1])
    if covariates.many:
        windows = max(windows * (1 + len(covariates.dense) // 4), covariates.size**2)
    width = arrays.failures.shape[-1]
    lanes = block_lanes(max(len(arrays.failures) * memory, windows, points))
    return lanes if width == 1 else min(lanes, width & -width)


def block_lanes(cells: int, count: float = math.inf) -> int:
    """How many fleets of this many cells make a block, if there are `count` in all."""
    kind = "cpu" if on_cpu() else "other"
    fitting = min(max(_BLOCK_CELLS[kind] // cells, 1), _MOST_LANES[kind])
    lanes = 1 << fitting.bit_length() - 1
    # A CPU skips the slices that are not in use. A GPU has none, so it takes a narrower block.
    while kind != "cpu" and lanes // 2 >= max(count, _FEWEST_GPU_LANES):
        lanes //= 2
    return lanes


def block_width(lanes: int) -> int:
    """The width of a block that is fitted on the device: on a CPU, enough to hide a call's cost."""
    return 5 * lanes if on_cpu() and lanes >= 8 else lanes


def slice_lanes(width: int) -> int:
    """How many lanes of a block run side by side: few enough that one slow fleet delays few."""
    return width if not on_cpu() or width <= 8 else min(max(width // 4, 8), 256)
