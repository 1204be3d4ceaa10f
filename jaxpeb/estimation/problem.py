"""A specification with blocks of fleets, and the way to each fleet's global maximum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.batch import BatchPlan, solve_all, solve_separable, stalled
from jaxpeb.estimation.climb import Precision, Start, climb_block, working_covariance
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective, Penalty
from jaxpeb.estimation.search import STARTS, higher, search, unsure
from jaxpeb.estimation.solution import Solution, solution_rows
from jaxpeb.estimation.solvers import Lbfgs, Solver, propose
from jaxpeb.estimation.status import Status
from jaxpeb.estimation.sweep import sweep_block
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.blocks import FleetBlocks, slice_lanes
from jaxpeb.models.interface import FleetModel
from jaxpeb.models.parameters import Parameters
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.threads import in_parallel
from jaxpeb.numerics.types import Array

_TO_THE_END = Stopping()
# Newton's verdict on another solver's point. The second evaluation is for a step onto a bound.
_JUDGE_ONLY = Stopping(iterations=2, tolerance=1e-6)
_SEARCHED_CELLS = 2**24  # the entries of covariances that one round of a search may hold


@dataclass(frozen=True)
class Problem:
    """What to fit, to which fleets, and how. A `solver` of None is Newton's method."""

    spec: Specification
    blocks: FleetBlocks
    precision: Precision = "float64"
    solver: Solver | None = None

    @property
    def on_device(self) -> bool:
        """Whether `solve_block` applies. Fleets so large that few run together go one by one."""
        many = self.blocks.arrays[0].windows.covariates.many
        wide = min(self.blocks.width, self.blocks.lanes) >= STARTS
        return self.solver is None and wide and not many

    @property
    def plan(self) -> BatchPlan:
        """What selects the kernels of a whole block."""
        lanes = min(slice_lanes(self.blocks.lanes), self.blocks.width)
        return BatchPlan(self.spec.model, self.precision, lanes, bool(self.spec.dispersion))

    def solve(self, *, thorough: bool = False) -> "Fitted":
        """Each fleet's global maximum.

        Only the fleets that may have a second maximum, or seem to have none, go on to the search,
        unless `thorough` sends them all.
        """
        blocks, every = self.blocks, np.arange(self.blocks.count)
        if thorough or not self.on_device:
            found = self._by_solver(every, self._starts())
            return Fitted(
                self, self._finish(found, every if thorough or self.solver else unsure(found))
            )

        def run(i: int) -> np.ndarray:
            used = min(blocks.count - i * blocks.width, blocks.width)
            return np.asarray(self.solve_block(blocks.arrays[i], used)[0])[:, :used]

        return self.complete(np.concatenate(list(in_parallel(run, range(len(blocks.arrays)))), 1))

    def solve_block(self, arrays: FleetArrays, used: int) -> tuple[Array, Array]:
        """One block's stacked solution, left on the device, and how many lanes need `complete`."""
        if self._separates:
            return solve_separable(self.plan, arrays, np.int32(used))
        fixed, starts = self.spec.parameters.fixed_linked, self._swept(arrays, used)
        return solve_all(self.plan, arrays, fixed, np.int32(used), starts)

    def complete(self, rows: np.ndarray) -> "Fitted":
        """The fits, from what `solve_block` gave: the few that it left get a second pass."""
        found = Solution.unstack(rows, len(self.spec.parameters))
        left = np.flatnonzero(found.status > Status.NO_FAILURES if self._separates else [])
        if len(left):
            found.put(left, self.climb(left, self._unset(len(left))))
        return Fitted(self, self._finish(found, left))

    @property
    def _separates(self) -> bool:
        return not self.spec.fixed and self.spec.model.shortcuts.separates(self.blocks.arrays[0])

    def _finish(self, found: Solution, searched: np.ndarray) -> Solution:
        """`found`, after a search of these fleets and the rescue of any that stalled."""
        fleets = np.arange(self.blocks.count)[searched]
        fleets = fleets[found.status[fleets] != Status.NO_FAILURES]
        size = max(_SEARCHED_CELLS // (STARTS * len(found.theta) ** 2), 1)
        for first in range(0, len(fleets) if self.spec.dispersion else 0, size):
            some = fleets[first : first + size]
            found.put(some, self._search(some, found.take(some)))
        fleets = np.flatnonzero(stalled(found))
        if len(fleets) and self.solver is None:
            found.put(fleets, self._rescue(fleets, found.take(fleets)))
        return found

    def climb(
        self,
        fleets: np.ndarray,
        start: np.ndarray,
        held: np.ndarray | bool = False,
        penalty: Penalty | None = None,
        stopping: Stopping = _TO_THE_END,
    ) -> Solution:
        """One Newton climb for each entry of `fleets`, from the (p, entries) `start`."""
        whole = Start(start, np.broadcast_to(held, start.shape), penalty)
        rows = self.blocks.map(lambda x, at, used: self._run(x, at, used, stopping), fleets, whole)
        return Solution.unstack(rows, len(start))

    def working_covariance(
        self, fleets: np.ndarray, linked: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """For each entry of `fleets`, the covariance of theta, from that of `linked`."""
        return self.blocks.map(
            lambda x, at, _: working_covariance(self.spec.model, x, *at),
            fleets,
            (linked, covariance),
        )

    def _by_solver(self, fleets: np.ndarray, start: np.ndarray) -> Solution:
        if self.solver is None:
            return self.climb(fleets, start)
        static, fixed = (self.spec.model, self.solver), self.spec.parameters.fixed_linked
        point = self.blocks.map(lambda x, at, _: propose(static, x, fixed, at), fleets, start)
        return self.climb(fleets, point, stopping=_JUDGE_ONLY)

    def _search(self, fleets: np.ndarray, best: Solution) -> Solution:
        def climb(
            start: np.ndarray, held: np.ndarray, stopping: Stopping, wanted: np.ndarray
        ) -> Solution:
            each = np.tile(fleets, STARTS)
            if held.any():
                return self.climb(each, start, held, stopping=stopping)
            if wanted.all():
                return self._by_solver(each, start)
            found = Solution.unstack(
                np.full((solution_rows(len(start)), len(each)), np.nan), len(start)
            )
            if wanted.any():
                found.put(wanted, self._by_solver(each[wanted], start[:, wanted]))
            return found

        assert self.spec.dispersion is not None
        along = self.spec.parameters.mask(self.spec.dispersion.name)
        return search(
            best, along, climb, Objective(self.spec.model, self.blocks.arrays[0]), self.precision
        )

    def _rescue(self, fleets: np.ndarray, best: Solution) -> Solution:
        """Where Newton's method stalled, go on by L-BFGS and then try it again."""
        static, fixed = (self.spec.model, Lbfgs()), self.spec.parameters.fixed_linked
        moved = self.blocks.map(lambda x, at, _: propose(static, x, fixed, at), fleets, best.theta)
        return higher(best, self.climb(fleets, moved), self.precision)

    def _swept(self, arrays: FleetArrays, used: int) -> Array | None:
        """The best start of each lane, if the model has free parameters to sweep."""
        parameters, static = self.spec.parameters, (self.spec.model, self.precision)
        if set(parameters.named("repair")) <= set(parameters.fixed):
            return None
        return sweep_block(static, arrays, parameters.fixed_linked, np.int32(used))[0]

    def _starts(self) -> np.ndarray:
        count, width = self.blocks.count, self.blocks.width
        blocks = enumerate(self.blocks.arrays)
        parts = list(
            in_parallel(lambda x: self._swept(x[1], min(count - x[0] * width, width)), blocks)
        )
        return self._unset(count) if parts[0] is None else np.hstack(parts)[:, :count]  # type: ignore[arg-type]

    def _unset(self, entries: int) -> np.ndarray:
        return np.full((len(self.spec.parameters), entries), np.nan)

    def _run(self, arrays: FleetArrays, start: Start, used: int, stopping: Stopping) -> np.ndarray:
        static, fixed = (self.spec.model, self.precision), self.spec.parameters.fixed_linked
        settings = np.array([used, *stopping], float)
        return np.asarray(climb_block(static, arrays, fixed, start, settings))


@dataclass(frozen=True)
class Fitted:
    """A problem with its solution: what all inference starts from.

    `fleet` has the records, where the problem is one real fleet.
    """

    problem: Problem
    solution: Solution
    fleet: Fleet | None = None

    @property
    def spec(self) -> Specification:
        """What was fitted."""
        return self.problem.spec

    @property
    def model(self) -> FleetModel:
        """The model that was fitted."""
        return self.spec.model

    @property
    def parameters(self) -> Parameters:
        """Its parameters by name."""
        return self.spec.parameters

    @cached_property
    def valid(self) -> np.ndarray:
        """Whether each fleet has an estimate."""
        return self.solution.valid

    @cached_property
    def kept(self) -> dict[str, Any]:
        """What inference has worked out and may need again, by name."""
        return {}

    @property
    def records(self) -> Fleet:
        """The one real fleet."""
        assert self.fleet is not None
        return self.fleet

    @property
    def linked(self) -> np.ndarray:
        """The (p,) linked estimates of the first fleet."""
        return self.solution.linked[:, 0]

    def with_estimates(self, linked: np.ndarray, covariance: np.ndarray) -> "Fitted":
        """The fit of one fleet, with these stored values in place of its own."""
        stored = self.solution._replace(linked=linked[:, None], linked_cov=covariance[..., None])
        return replace(self, solution=stored)
