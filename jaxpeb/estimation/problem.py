"""A specification with blocks of fleets, and the way to each fleet's global maximum."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.local import (
    FEW_STEPS,
    Plan,
    Precision,
    Start,
    maximise_block,
    solve_separable,
    working_covariance,
)
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Penalty
from jaxpeb.estimation.search import Search, higher, searched
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.solvers import Lbfgs, Solver, propose
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks, slice_lanes
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array

Result = TypeVar("Result")

FEW_LANES = 32  # enough for one fleet's search or posterior grid in one call

_TO_THE_END = Stopping()
# Newton's verdict on another solver's point. The second evaluation is for a step onto a bound.
_JUDGE_ONLY = Stopping(iterations=2, tolerance=1e-6)
_STRAGGLERS = 12  # Waiting for the last twelfth of a slice costs more than climbing them again.
_SEARCHED_CELLS = 2**21  # the entries of covariances at one point of a search's grid
# With many effects and this many systems each climb is slow, so only the promising ones are made.
_LARGE_FLEET = 2048
# NumPy would take longer over a batch of this many full calls than XLA takes to compile.
_LARGE_BATCH = 6


@dataclass(frozen=True)
class Problem:
    """What to fit, to which fleets, and how. A `solver` of None is Newton's method."""

    spec: Specification
    blocks: FleetBlocks
    precision: Precision = "float64"
    solver: Solver | None = None

    @cached_property
    def plan(self) -> Plan:
        """What selects the program of its climbs."""
        return Plan(self.spec.model, self.precision, slice_lanes(self.blocks.lanes))

    @property
    def in_wide_blocks(self) -> bool:
        """Whether many small fleets climb side by side, so that a kernel can take a whole block."""
        wide = min(self.blocks.width, self.blocks.lanes) >= 8  # one vector of the processor's
        return wide and self.solver is None and not self._many_effects

    @property
    def separates(self) -> bool:
        """Whether the model's shortcut applies, and with it `solve_separable`."""
        possible = self.in_wide_blocks and not self.spec.fixed
        separates = self.spec.model.offers.separates
        return possible and separates is not None and separates(self.blocks.arrays[0])

    def solve(self, *, thorough: bool = False) -> "Fitted":
        """Each fleet's global maximum.

        Only the fleets that may have a second maximum, or seem to have none, go on to the search,
        unless `thorough` sends them all.
        """
        count, width = self.blocks.count, self.blocks.width
        size = len(self.spec.parameters)
        by_shortcut = self.separates and not thorough
        rows = np.empty((Solution.rows(size), count))

        def solve_block(first: int) -> None:
            used = min(count - first, width)
            own = rows[:, first : first + used]
            if by_shortcut:
                stacked, _ = self.solve_separable(self.blocks.arrays[first // width], used)
                own[:] = np.asarray(stacked)[:, :used]
            else:
                found = self._maxima(first + np.arange(used), thorough=thorough)
                Solution.unstack(own, size).put(slice(None), found)

        large = count >= _LARGE_BATCH * self.blocks.lanes and self.blocks.lanes > FEW_LANES
        with engines.using("xla" if large else None):
            list(in_parallel(solve_block, range(0, count, width)))
            if by_shortcut:
                return self.complete(rows)
        return Fitted(self, Solution.unstack(rows, size))

    def solve_separable(self, arrays: FleetArrays, used: int) -> tuple[Array, Array]:
        """One block's stacked solution, left on the device, and how many lanes need `complete`."""
        return solve_separable(self.plan, arrays, np.int32(used))

    def complete(self, rows: np.ndarray) -> "Fitted":
        """The fits, from what `solve_separable` gave: the few that it left get the general path."""
        found = Solution.unstack(rows, len(self.spec.parameters))
        left = np.flatnonzero(found.status > Status.NO_FAILURES)
        if len(left):
            found.put(left, self._maxima(left, thorough=True))
        return Fitted(self, found)

    def maximise(
        self,
        fleets: np.ndarray,
        start: np.ndarray,
        held: np.ndarray | None = None,
        penalty: Penalty | None = None,
        stopping: Stopping = _TO_THE_END,
    ) -> Solution:
        """One Newton climb for each entry of `fleets`, from the (p, entries) `start`.

        The parameters of the (p, 1) mask `held` stay where they start.
        """
        parameters = self.spec.parameters
        held = parameters.mask() if held is None else held
        fixed = parameters.fixed_linked
        if self.blocks.lanes <= FEW_LANES and not self._many_effects:
            # Neutral values let all the climbs of a few fleets share one program. A large batch
            # gains more from a program without their arithmetic.
            fixed = np.full(held.shape, np.nan) if fixed is None else fixed
            penalty = penalty or Penalty.none(len(fleets))

        def run(arrays: FleetArrays, lane: np.ndarray, jobs: tuple, used: int) -> Array:
            settings = np.array([used, *stopping], float)
            begin = Start(jobs[0], held, jobs[1])
            return maximise_block(self.plan, arrays, lane, begin, fixed, settings)

        rows = self.blocks.map_in_place(run, fleets, (start, penalty))
        return Solution.unstack(rows, len(start))

    def first_search(self, fleets: np.ndarray) -> Solution:
        """The best along the outer parameters that often have several maxima, such as q."""
        outers = searched(self.spec.outers, screened=False)
        search = Search(
            self.spec.parameters, outers, _Maximiser(self, fleets, None), self.precision
        )
        side_by_side = max(min(self.plan.lanes, FEW_LANES) // len(fleets), 1)
        return search.from_scratch(len(fleets), side_by_side)

    def working_covariance(
        self, fleets: np.ndarray, linked: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """For each entry of `fleets`, the covariance of theta, from that of `linked`."""
        return self.blocks.map(
            lambda x, at, _: working_covariance(self.spec.model, x, *at),
            fleets,
            (linked, covariance),
        )

    def proposed(self, solver: Solver, fleets: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The points that another solver reaches from the (p, entries) `start`."""
        static, fixed = (self.spec.model, solver), self.spec.parameters.fixed_linked
        return self.blocks.map(lambda x, at, _: propose(static, x, fixed, at), fleets, start)

    @property
    def _many_effects(self) -> bool:
        return self.blocks.arrays[0].windows.covariates.many

    def _maxima(self, fleets: np.ndarray, *, thorough: bool) -> Solution:
        """The global maxima of these fleets: a first climb, a search, and a rescue of stalls."""
        start = np.full((len(self.spec.parameters), len(fleets)), np.nan)
        if searched(self.spec.outers, screened=False):
            start = self.first_search(fleets).theta
        found = self._first_climb(fleets, start)
        doubted = (found.status > Status.NO_FAILURES) | (found.multimodal > 0)
        doubted |= thorough or self.solver is not None
        places = np.flatnonzero(doubted & (found.status != Status.NO_FAILURES))
        size = max(_SEARCHED_CELLS // len(found.theta) ** 2, 1)
        for first in range(0, len(places), size):
            some = places[first : first + size]
            found.put(some, self._second_search(fleets[some], found.take(some), thorough=thorough))
        stalled = np.flatnonzero((found.status == Status.NOT_CONVERGED) & np.isfinite(found.loglik))
        if len(stalled) and self.solver is None:
            # Where Newton's method stalled, go on by L-BFGS and then try it again.
            best = found.take(stalled)
            moved = self.proposed(Lbfgs(), fleets[stalled], best.theta)
            found.put(stalled, higher(best, self.maximise(fleets[stalled], moved), self.precision))
        return found

    def _first_climb(self, fleets: np.ndarray, start: np.ndarray) -> Solution:
        if self.solver or len(fleets) < self.plan.lanes or self.plan.lanes < _STRAGGLERS:
            return _Maximiser(self, fleets, self.solver).freely(fleets, start)
        hurried = Stopping(FEW_STEPS, self.plan.lanes // _STRAGGLERS)
        found = self.maximise(fleets, start, stopping=hurried)
        late = np.flatnonzero(found.status == Status.NOT_CONVERGED)
        if len(late):
            found.put(late, self.maximise(fleets[late], start[:, late]))
        return found

    def _second_search(self, fleets: np.ndarray, best: Solution, *, thorough: bool) -> Solution:
        outers = searched(self.spec.outers, screened=True)
        if not outers:
            return best
        everywhere = thorough or not self.in_wide_blocks
        if self._many_effects and len(self.blocks.arrays[0].failures) >= _LARGE_FLEET:
            everywhere = False
        # The model's own start has no effects, and knows nothing of what a first search found.
        informed = self._many_effects or bool(searched(self.spec.outers, screened=False))
        maximiser = _Maximiser(self, fleets, self.solver)
        search = Search(self.spec.parameters, outers, maximiser, self.precision)
        return search.beyond(best, warm=informed or not everywhere, everywhere=everywhere)


@dataclass(frozen=True)
class _Maximiser:
    """A `search.Maximiser` for these `fleets`. Newton's method makes the climbs that hold any."""

    problem: Problem
    fleets: np.ndarray
    solver: Solver | None

    def __call__(
        self, start: np.ndarray, held: np.ndarray, stopping: Stopping, wanted: np.ndarray | None
    ) -> Solution:
        fleets = np.resize(self.fleets, start.shape[1])
        if held.any():
            return self.problem.maximise(fleets, start, held, stopping=stopping)
        if wanted is None:
            return self.freely(fleets, start)
        found = Solution.blank(*start.shape)
        if len(chosen := np.flatnonzero(wanted)):
            found.put(chosen, self.freely(fleets[chosen], start[:, chosen]))
        return found

    def freely(self, fleets: np.ndarray, start: np.ndarray) -> Solution:
        if self.solver is None:
            return self.problem.maximise(fleets, start)
        point = self.problem.proposed(self.solver, fleets, start)
        return self.problem.maximise(fleets, point, stopping=_JUDGE_ONLY)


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
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def keep(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """`work()`, which runs only the first time that `key` is asked for."""
        if key not in self._kept:
            self._kept.setdefault(key, work())
        return self._kept[key]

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
