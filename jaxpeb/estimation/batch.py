"""The global maxima of a whole block of fleets, in one kernel that never waits for the host."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.climb import Precision, Start, climb, in_precision
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.search import STARTS, grid_starts, is_better, promising, unsure
from jaxpeb.estimation.solution import Solution, solution_rows
from jaxpeb.estimation.status import Status
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.interface import FleetModel
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.elementary import barrier
from jaxpeb.numerics.slicing import by_slices, cut
from jaxpeb.numerics.types import Array, namespace

_SHORT_CLIMB = 16  # Four steps are usual, so a fleet that needs more than this is in trouble.
_STRAGGLERS = (
    12  # Waiting for the last twelfth of a slice costs more than climbing with them again.
)
# The heights on the search's grid are corrected by the last step's gain, so few steps are enough.
_GLANCE = Stopping(_SHORT_CLIMB, tolerance=2.0)


class BatchPlan(NamedTuple):
    """What selects the program."""

    model: FleetModel
    precision: Precision
    lanes: int  # that climb side by side
    searched: bool  # whether a dispersion is estimated


class _Job(enum.IntEnum):
    """What one slice of climbs is for."""

    FIRST = 0
    AGAIN = 1  # the stragglers of FIRST
    HELD = 2  # the search's grid
    FREED = 3  # its promising starts


class _Queue(NamedTuple):
    """Lanes that wait for a job."""

    lanes: jax.Array
    added: jax.Array
    served: jax.Array

    @classmethod
    def empty(cls, width: int) -> "_Queue":
        return cls(jnp.zeros(width, jnp.int32), jnp.int32(0), jnp.int32(0))

    @property
    def waiting(self) -> Array:
        return self.served < self.added

    def front(self, size: int) -> tuple[Array, Array]:
        """The next lanes, and which of them are real."""
        place = self.served + jnp.arange(size, dtype=jnp.int32)
        return self.lanes.at[place].get(mode="clip"), place < self.added

    def update(self, served: Array, lanes: Array, joining: Array) -> "_Queue":
        rank = jnp.cumsum(joining, dtype=jnp.int32)
        place = jnp.where(joining, self.added + rank - 1, len(self.lanes))
        gone = jnp.minimum(self.served + served, self.added).astype(jnp.int32)
        return _Queue(self.lanes.at[place].set(lanes, mode="drop"), self.added + rank[-1], gone)


class _State(NamedTuple):
    rows: (
        jax.Array
    )  # (width, rows): the best so far. A lane's rows lie together, to be written fast.
    begun: Array  # the lanes that have had their first climb
    slow: _Queue
    doubted: _Queue
    near: Array  # (p, lanes): where the last HELD climbs ended
    worthwhile: Array  # which of those to set free


def stalled(found: Solution) -> np.ndarray:
    """The lanes that stopped short at a point from which another solver might go on."""
    return (found.status == Status.NOT_CONVERGED) & namespace(found.loglik).isfinite(found.loglik)


@Kernel
def solve_separable(plan: BatchPlan, arrays: FleetArrays, used: Array) -> tuple[Array, Array]:
    """The stacked solution by a model's shortcut, and the number of lanes on which that failed."""

    def one_slice(first: Array) -> tuple[Array, Array]:
        part = in_precision(cut(arrays, first, plan.lanes), plan.precision)
        found = climb(Objective(plan.model, part), None, Stopping(_SHORT_CLIMB, tolerance=1e-8))
        return found.stack(), found.status > Status.NO_FAILURES

    width = arrays.failures.shape[-1]
    rows, failed = by_slices(one_slice, width, plan.lanes, used)
    return rows, jnp.sum(failed & (jnp.arange(width) < used))


@Kernel
def solve_all(
    plan: BatchPlan,
    arrays: FleetArrays,
    fixed: Array | None,
    used: Array,
    starts: Array | None = None,
) -> tuple[Array, Array]:
    """The stacked solution, from any (p, width) `starts`, and the number of lanes that stalled.

    Every job runs through the same climb, since each copy of it would take seconds to compile.
    """
    model, lanes, width = plan.model, plan.lanes, arrays.failures.shape[-1]
    parameters, group = Objective(model, arrays).parameters, lanes // STARTS
    size, lane = len(parameters), jnp.arange(lanes, dtype=jnp.int32)
    along = parameters.mask(*[model.dispersion.name] if model.dispersion and plan.searched else [])
    first_try = Stopping(_SHORT_CLIMB, lanes // _STRAGGLERS)
    stoppings = np.array([first_try, Stopping(), _GLANCE, Stopping()], float)

    def one_job(state: _State) -> _State:
        reasons = [state.worthwhile.any(), state.begun < used, state.slow.waiting]
        job = jnp.select(reasons, [_Job.FREED, _Job.FIRST, _Job.AGAIN], _Job.HELD)
        first, again, held, freed = (job == kind for kind in _Job)
        (slow, slow_real), (some, some_real) = state.slow.front(lanes), state.doubted.front(group)
        fresh, tiled = state.begun + lane, jnp.tile(some_real, STARTS)
        index = barrier(jnp.select([first, again], [fresh, slow], jnp.tile(some, STARTS)))
        real = jnp.select([first, again, held], [fresh < used, slow_real, tiled], state.worthwhile)
        best = barrier(state.rows[some].T)
        grid = grid_starts(Solution.unstack(best, size), along, warm=True)
        given = jnp.nan if starts is None else jnp.take(starts, index, -1, mode="clip")
        theta = jnp.select([held, freed], [grid, state.near], given)

        def take(x: Array) -> Array:
            if x.shape[-1] == 1:
                return x
            # Consecutive lanes are copied several times faster than they are gathered.
            return lax.cond(
                first,
                lambda: cut(x, state.begun, lanes),
                lambda: jnp.take(x, index, -1, mode="clip"),
            )

        part, values, theta = in_precision(
            (jax.tree.map(take, arrays), fixed, theta), plan.precision
        )
        start = Start(theta, along & held, wanted=real)
        stacked = barrier(
            climb(
                Objective(model, part, values), start, Stopping(*jnp.asarray(stoppings)[job])
            ).stack()
        )
        found = Solution.unstack(stacked, size)

        late = first & real & (found.status == Status.NOT_CONVERGED)
        doubted = (first | again) & real & ~late & unsure(found) & plan.searched
        worthwhile = held & real
        if model.dispersion:
            worthwhile &= promising(
                Solution.unstack(best, size), along, found.loglik, model.dispersion
            )
        kept = lax.cond(
            freed, lambda: _highest(best, stacked, size, plan.precision), lambda: stacked
        )
        written = jnp.where(freed, tiled & (lane < group), real & ~held)
        return _State(
            rows=state.rows.at[jnp.where(written, index, width)].set(barrier(kept.T), mode="drop"),
            begun=state.begun + first * lanes,
            slow=state.slow.update(again * lanes, index, late),
            doubted=state.doubted.update(
                (freed | (held & ~worthwhile.any())) * group, index, doubted
            ),
            near=found.theta,
            worthwhile=worthwhile,
        )

    def unfinished(state: _State) -> Array:
        return (state.begun < used) | state.slow.waiting | state.doubted.waiting

    queue, rows = _Queue.empty(width), jnp.zeros((width, solution_rows(size)))
    nothing = _State(rows, jnp.int32(0), queue, queue, jnp.zeros((size, lanes)), lane < 0)
    rows = lax.while_loop(unfinished, one_job, nothing).rows.T
    return rows, jnp.sum(stalled(Solution.unstack(rows, size)))


def _highest(best: Array, tops: Array, size: int, precision: Precision) -> Array:
    """The stacked `best`, improved by the `tops` of each start in turn, in its first lanes."""

    def compare(i: Array, so_far: Array) -> Array:
        other = lax.dynamic_slice_in_dim(tops, i * best.shape[1], best.shape[1], 1)
        better = is_better(Solution.unstack(other, size), Solution.unstack(so_far, size), precision)
        return jnp.where(better, other, so_far)

    return jnp.tile(lax.fori_loop(0, STARTS, compare, best), STARTS)
