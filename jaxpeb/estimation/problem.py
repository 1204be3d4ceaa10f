"""A specification with blocks of fleets, and the way to each fleet's global maximum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.climb import Precision, Start, climb_block
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Penalty
from jaxpeb.estimation.search import STARTS, higher, search
from jaxpeb.estimation.solution import Solution, solution_rows
from jaxpeb.estimation.solvers import Lbfgs, Solver, propose
from jaxpeb.estimation.status import Status
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.blocks import FleetBlocks, slice_lanes
from jaxpeb.models.interface import FleetModel
from jaxpeb.models.parameters import Parameters
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.threads import in_parallel

_SHORT_CLIMB = 16  # Four steps are usual, so a fleet that needs more than this is in trouble.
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

    def solve(self, *, thorough: bool = False) -> "Fitted":
        """Each fleet's global maximum.

        Only the fleets that may have a second maximum, or seem to have none, go on to the search,
        unless `thorough` sends them all.
        """
        return Fitted(self, self.finish(self._first_climb(), thorough=thorough))

    def finish(self, found: Solution, *, thorough: bool = False) -> Solution:
        """`found`, after the search and the rescue of those fleets that need them."""
        unsure = (found.status > Status.NO_FAILURES) | (found.multimodal > 0)
        unsure |= thorough or self.solver is not None
        fleets = np.flatnonzero(unsure & (found.status != Status.NO_FAILURES))
        size = max(_SEARCHED_CELLS // (STARTS * len(found.theta) ** 2), 1)
        for first in range(0, len(fleets) if self.spec.dispersion else 0, size):
            some = fleets[first : first + size]
            found.put(some, self._search(some, found.take(some)))
        fleets = np.flatnonzero((found.status == Status.NOT_CONVERGED) & np.isfinite(found.loglik))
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

    def _by_solver(self, fleets: np.ndarray, start: np.ndarray) -> Solution:
        if self.solver is None:
            return self.climb(fleets, start)
        static, fixed = (self.spec.model, self.solver), self.spec.parameters.fixed_linked
        point = self.blocks.map(lambda x, at, _: propose(static, x, fixed, at), fleets, start)
        return self.climb(fleets, point, stopping=_JUDGE_ONLY)

    def _first_climb(self) -> Solution:
        """A block stops once few of its fleets are left, and those then start again together."""
        blocks, size = self.blocks, len(self.spec.parameters)
        if self.solver is not None:
            return self._by_solver(np.arange(blocks.count), self._unset(blocks.count))
        rows = np.empty((solution_rows(size), blocks.count))
        start, stopping = None, Stopping(_SHORT_CLIMB)
        if self.spec.fixed or not self.spec.model.shortcuts.separates(blocks.arrays[0]):
            start = Start(self._unset(blocks.lanes), np.zeros((size, blocks.lanes), bool))
            # Waiting for the last twelfth of a slice costs more than climbing with them again.
            stopping = Stopping(_SHORT_CLIMB, slice_lanes(blocks.lanes) // 12 * (blocks.count > 64))

        def run(i: int) -> None:
            part = rows[:, i * blocks.lanes : (i + 1) * blocks.lanes]
            part[:] = self._run(blocks.arrays[i], start, part.shape[1], stopping)[
                :, : part.shape[1]
            ]

        list(in_parallel(run, range(len(blocks.arrays))))
        found = Solution.unstack(rows, size)
        slow = np.flatnonzero(found.status == Status.NOT_CONVERGED)
        if len(slow):
            found.put(slow, self.climb(slow, self._unset(len(slow))))
        return found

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
        return search(best, along, climb, self.blocks.arrays[0], self.precision)

    def _rescue(self, fleets: np.ndarray, best: Solution) -> Solution:
        """Where Newton's method stalled, go on by L-BFGS and then try it again."""
        static, fixed = (self.spec.model, Lbfgs()), self.spec.parameters.fixed_linked
        moved = self.blocks.map(lambda x, at, _: propose(static, x, fixed, at), fleets, best.theta)
        return higher(best, self.climb(fleets, moved), self.precision)

    def _unset(self, entries: int) -> np.ndarray:
        return np.full((len(self.spec.parameters), entries), np.nan)

    def _run(
        self, arrays: FleetArrays, start: Start | None, used: int, stopping: Stopping
    ) -> np.ndarray:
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
