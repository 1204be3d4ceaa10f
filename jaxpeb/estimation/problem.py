"""Solve a specification for blocks of fleets, by the shortcut or by the general path."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.global_maximum import global_maxima, sweep
from jaxpeb.estimation.local import solve_separable
from jaxpeb.estimation.local_problem import FEW_LANES, LocalProblem
from jaxpeb.estimation.solution import Solution
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import table_lanes
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.functions import rising_table
from jaxpeb.numerics.types import Array

# NumPy would take longer over a batch of this many full calls than XLA takes to compile.
_LARGE_BATCH_CALLS = 6
# The jobs of one call, for the fleets that the shortcut leaves. It is a round choice: each has 8
# starts, and sparse fleets may leave hundreds.
_RESCUE_LANES = 256


@dataclass(frozen=True)
class Problem(LocalProblem):
    """A `LocalProblem` that can also find each fleet's global maximum."""

    def solve(self, *, thorough: bool = False) -> Fitted:
        """Each fleet's global maximum, or a status that says why it has none.

        The blocks are solved in parallel, by one of two paths:

        - If the likelihood `separates`, one kernel call solves a whole block. `solve_few` sends
          the few fleets that it left unsolved down the general path.
        - The general path is `global_maxima`: a start, Newton's method, a search of the fleets in
          doubt, and a rescue of those that stall.

        Args:
            thorough: Take the general path, and search every fleet.
        """
        with engines.using("xla" if self._is_large_batch else None):
            if self.separates and not thorough:
                return self._complete(self._solve_blocks(self._by_shortcut))
            rows = self._solve_blocks(partial(self._by_general_path, thorough=thorough))
        return Fitted(self, self._unstack(rows))

    @property
    def separates(self) -> bool:
        """Whether the shortcut of `separable.py` applies."""
        separates = self.spec.model.offers.separates
        if separates is None or self.spec.fixed or not self.in_wide_blocks:
            return False
        return separates(self.blocks.arrays[0])

    def solve_separable(self, arrays: FleetArrays, used: int) -> tuple[Array, Array]:
        """One block's stacked solution, left on the device, and which lanes it left unsolved.

        The `rising_table` comes first. Lanes that it lacks, such as those with huge counts, take
        passes over their systems.
        """
        count = np.int32(used)
        # The table is too large for NumPy's small work, and cancels too much for float32.
        if engines.required() != "xla" or self.precision != "float64":
            return solve_separable(self.plan, arrays, count, None)
        wider = self.plan._replace(lanes=table_lanes(self.blocks.width, self.plan.lanes))
        stacked, unsolved = solve_separable(wider, arrays, count, rising_table.table())
        if not np.asarray(unsolved).any():
            return stacked, unsolved
        by_passes, still_unsolved = solve_separable(self.plan, arrays, count, None)
        return np.where(unsolved, by_passes, stacked), np.logical_and(unsolved, still_unsolved)

    def _complete(self, rows: np.ndarray) -> Fitted:
        """The fits, from the `rows` of `solve_separable`. It solves the unsolved ones in place."""
        found = self._unstack(rows)
        unsolved = np.flatnonzero(found.unsolved)
        if len(unsolved):
            found.put(unsolved, self.solve_few(unsolved))
        return Fitted(self, found)

    def solve_few(self, fleets: np.ndarray) -> Solution:
        """The general path for those that the shortcut left, in calls far narrower than a block."""
        narrow = replace(self.blocks, lanes=min(self.blocks.lanes, _RESCUE_LANES), narrow=True)
        return global_maxima(replace(self, blocks=narrow), fleets, thorough=True)

    def first_search(self, fleets: np.ndarray) -> Solution:
        """The first stage of `global_maxima` alone: for these `fleets`, the best along q."""
        return sweep(self, fleets)

    @property
    def _is_large_batch(self) -> bool:
        lanes = self.blocks.lanes
        return lanes > FEW_LANES and self.blocks.count >= _LARGE_BATCH_CALLS * lanes

    def _solve_blocks(self, solve_block: Callable[[int, np.ndarray], None]) -> np.ndarray:
        """The (rows, fleets) stacked solution of all the blocks.

        Args:
            solve_block: Gets the number of a block's first fleet, and that block's columns to
                fill. Writing in place spares a large batch a copy of its solution.
        """
        count = self.blocks.count
        width = self.blocks.width
        rows = np.empty((Solution.rows(len(self.spec.parameters)), count))

        def fill(first: int) -> None:
            solve_block(first, rows[:, first : first + width])

        list(in_parallel(fill, range(0, count, width)))
        return rows

    def _by_shortcut(self, first: int, into: np.ndarray) -> None:
        used = into.shape[1]
        stacked, _ = self.solve_separable(self.blocks.arrays[first // self.blocks.width], used)
        into[:] = np.asarray(stacked)[:, :used]

    def _by_general_path(self, first: int, into: np.ndarray, *, thorough: bool) -> None:
        fleets = first + np.arange(into.shape[1])
        found = global_maxima(self, fleets, thorough=thorough)
        self._unstack(into).put(slice(None), found)

    def _unstack(self, rows: np.ndarray) -> Solution:
        return Solution.unstack(rows, len(self.spec.parameters))
