"""The stages by which each fleet reaches its global maximum, and which fleets need each."""

from dataclasses import dataclass

import numpy as np

from jaxpeb.estimation.local import FEW_STEPS
from jaxpeb.estimation.local_problem import FEW_LANES, LocalProblem
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.search import Search, higher, screened, swept
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.solvers import Lbfgs, Solver
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import LARGE_WITH_SITES

# Newton's test of another solver's point, which passes within 1e-3 standard errors of a maximum.
# The second evaluation is for a step onto a bound.
_TEST_ONLY = Stopping(iterations=2, tolerance=1e-6)
# Waiting for the slowest twelfth of a slice costs more than running those lanes again. The share
# affects only the time, since they start again from the same point.
_LANES_PER_STRAGGLER = 12
# A round bound on memory: the covariances at one point of a search's grid take 16 MB at most.
_MOST_COVARIANCE_ENTRIES = 2**21
# With many effects, each run is slow on a fleet that is padded to this size: one of over 512
# systems. The limit is a round choice.
_SLOW_PADDED_SIZE = 2048


def global_maxima(problem: LocalProblem, fleets: np.ndarray, *, thorough: bool) -> Solution:
    """The global maximum of each of these `fleets`, in four stages.

    1. The start is the best point of a sweep along q, or the model's own if no q is free.
    2. Every fleet is maximised from there. Most are then done.
    3. The fleets in doubt are searched along delta. If it is `thorough`, all are in doubt.
    4. Where Newton's method has still not converged, it tries again from where L-BFGS leads.

    q and delta stand for any outer parameters that are `swept` and `screened`.
    """
    if swept(problem.spec.outers):
        start = sweep(problem, fleets).theta
    else:
        start = np.full((len(problem.spec.parameters), len(fleets)), np.nan)
    found = _first_maxima(problem, fleets, start)

    doubtful = _in_doubt(problem, found, thorough=thorough)
    at_once = max(_MOST_COVARIANCE_ENTRIES // len(start) ** 2, 1)
    for first in range(0, len(doubtful), at_once):
        some = doubtful[first : first + at_once]
        found.put(some, _improved(problem, fleets[some], found.take(some), thorough=thorough))

    stalled = np.flatnonzero((found.status == Status.NOT_CONVERGED) & np.isfinite(found.loglik))
    if len(stalled) and problem.solver is None:
        found.put(stalled, _rescued(problem, fleets[stalled], found.take(stalled)))
    return found


def sweep(problem: LocalProblem, fleets: np.ndarray) -> Solution:
    """Stage 1: the best maximum along the outer parameters that often have several, such as q."""
    by_newton = _FleetMaximiser(problem, fleets, solver=None)
    search = Search(
        problem.spec.parameters, swept(problem.spec.outers), by_newton, problem.precision
    )
    # A few fleets leave lanes to spare, which other points of the grid can use.
    side_by_side = max(min(problem.plan.lanes, FEW_LANES) // len(fleets), 1)
    return search.sweep(len(fleets), 1 if problem.repeatable else side_by_side)


def _first_maxima(problem: LocalProblem, fleets: np.ndarray, start: np.ndarray) -> Solution:
    """Stage 2. Lanes wait for the slowest among them, so a large batch runs its slow ones apart."""
    lanes = problem.plan.lanes
    stragglers = lanes // _LANES_PER_STRAGGLER
    if problem.solver is not None or len(fleets) < lanes or stragglers == 0:
        return _maximise_all(problem, problem.solver, fleets, start)
    found = problem.maximise(fleets, start, stopping=Stopping(FEW_STEPS, stragglers))
    slow = np.flatnonzero(found.status == Status.NOT_CONVERGED)
    if len(slow):
        found.put(slow, problem.maximise(fleets[slow], start[:, slow]))
    return found


def _in_doubt(problem: LocalProblem, found: Solution, *, thorough: bool) -> np.ndarray:
    """The lanes to search: those with no maximum yet, or whose `Screen` allows a higher one."""
    has_failures = found.status != Status.NO_FAILURES
    large = problem.spec.coding.sites and len(problem.blocks.arrays[0].failures) >= LARGE_WITH_SITES
    if (thorough and not large) or problem.solver is not None:
        return np.flatnonzero(has_failures)
    return np.flatnonzero(has_failures & (found.unsolved | (found.multimodal > 0)))


def _improved(
    problem: LocalProblem, fleets: np.ndarray, best: Solution, *, thorough: bool
) -> Solution:
    """Stage 3: the highest of `best` and the maxima that a search along each dispersion finds."""
    outers = screened(problem.spec.outers)
    if not outers:
        return best

    # Releasing every point of the grid is the safest, and is done unless it would be slow, as it
    # is with sites.
    padded_systems = len(problem.blocks.arrays[0].failures)
    large = problem.many_effects and padded_systems >= _SLOW_PADDED_SIZE
    if large or problem.spec.coding.sites:
        everywhere = False
    else:
        everywhere = thorough or not problem.side_by_side

    # The model's own start has no effects, and knows nothing of what a sweep found. And the rough
    # profile that picks the promising points needs a start that is near.
    warm = problem.many_effects or bool(swept(problem.spec.outers)) or not everywhere

    maximiser = _FleetMaximiser(problem, fleets, problem.solver)
    for outer in outers:  # One at a time, with any other free.
        search = Search(problem.spec.parameters, [outer], maximiser, problem.precision)
        best = search.improve(best, warm=warm, everywhere=everywhere)
    return best


def _rescued(problem: LocalProblem, fleets: np.ndarray, stalled: Solution) -> Solution:
    """Stage 4: the higher of `stalled` and Newton's maximum from the point that L-BFGS reaches."""
    moved = problem.proposed(Lbfgs(), fleets, stalled.theta)
    return higher(stalled, problem.maximise(fleets, moved), problem.precision)


def _maximise_all(
    problem: LocalProblem, solver: Solver | None, fleets: np.ndarray, start: np.ndarray
) -> Solution:
    """Local maxima with nothing held. Another `solver`'s get their status from Newton's test."""
    if solver is None:
        return problem.maximise(fleets, start)
    point = problem.proposed(solver, fleets, start)
    return problem.maximise(fleets, point, stopping=_TEST_ONLY)


@dataclass(frozen=True)
class _FleetMaximiser:
    """A `search.Maximiser` on the host, for these `fleets`.

    Only Newton's method can hold parameters, so `solver` makes only the runs that hold none. Those
    always go on to convergence.
    """

    problem: LocalProblem
    fleets: np.ndarray
    solver: Solver | None

    def __call__(
        self, start: np.ndarray, held: np.ndarray, stopping: Stopping, wanted: np.ndarray | None
    ) -> Solution:
        size, jobs = start.shape
        fleets = np.resize(self.fleets, jobs)  # repeated for each point
        if held.any():
            return self.problem.maximise(fleets, start, held, stopping=stopping)
        if wanted is None:
            return _maximise_all(self.problem, self.solver, fleets, start)
        found = Solution.blank(size, jobs)
        chosen = np.flatnonzero(wanted)
        if len(chosen):
            maxima = _maximise_all(self.problem, self.solver, fleets[chosen], start[:, chosen])
            found.put(chosen, maxima)
        return found
