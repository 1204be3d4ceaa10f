"""The search for the global maximum along any outer parameters.

It holds them at each point of a grid and climbs in the others. It then frees them at the promising
points, climbs again, and keeps the highest. It runs on NumPy arrays, and inside a trace.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parameters.outer import Outer
from jaxpeb.numerics.types import namespace

#: (start, held, stopping, wanted) -> the climbs from the (p, points x fleets) `start`, point by
#: point. It may pass over those that are not wanted, and give them a log-likelihood of NaN.
Maximiser = Callable[[np.ndarray, np.ndarray, Stopping, np.ndarray | None], Solution]

# A height is corrected by the gain of the last step, so few steps are enough. The nearer a climb
# starts, the better that correction: from the model's own start, a neighbour's end or a maximum.
_FROM_AFAR = Stopping(30, tolerance=0.05)
_FROM_A_NEIGHBOUR = Stopping(30, tolerance=0.3)
_FROM_THE_BEST = Stopping(16, tolerance=2.0)
# Of the peaks of a first search, so many are freed, if they lie within this of the highest.
# `simulations/repair_search.py` counts the maxima that this misses.
_MOST_PEAKS, _LOWEST_PEAK = 3, 4.0
# Tuned on awkward fleets, with room to spare; `simulations/second_maxima.py` checks them on others.
_NEAR, _SHARP = 3.0, 0.6
_SAME_HEIGHT = 1e-6  # the accuracy of the quadratures


def searched(outers: Sequence[Outer], *, screened: bool) -> list[Outer]:
    """Those to search along after a first climb if `screened`, or else before it."""
    return [outer for outer in outers if outer.search and outer.search.screened == screened]


@dataclass(frozen=True)
class Search:
    """A search along `outers`, whose grids are crossed. Arrays are shaped (..., points, fleets)."""

    parameters: Parameters
    outers: Sequence[Outer]
    maximise: Maximiser
    precision: str = "float64"

    def from_scratch(self, fleets: int, side_by_side: float) -> Solution:
        """The highest maximum that the grid's peaks lead to; NaN for a fleet without any.

        Up to `side_by_side` points are climbed at once. The others start where their neighbour on
        the grid ended, which takes a third of the steps.
        """
        grid = self._grid(np.zeros(fleets), np.zeros(fleets))
        points = grid.shape[1]
        strands = max(k for k in range(1, points + 1) if points % k == 0 and k <= side_by_side)
        ends = self._walk(grid, strands)
        tops = self._freed(ends, _highest_peaks(ends.loglik))
        # A climb that never ends may be on its way up an unbounded spike, as after tied failures.
        ended = tops.status != Status.NOT_CONVERGED
        ended &= namespace(ended).isfinite(tops.loglik)
        return _highest(tops, ended | ~ended.any(axis=0))

    def beyond(self, best: Solution, *, warm: bool, everywhere: bool) -> Solution:
        """The higher of `best` and the maxima that the grid leads to.

        Args:
            warm: Start the other parameters from `best`, rather than from the model's own start.
            everywhere: Free the parameters at every point, and not only at the promising ones.
        """
        xp = namespace(best.low)
        grid = self._grid(best.low, best.high)
        others = xp.where(warm & best.valid, best.theta, np.nan)
        ends = self._held_at(grid, others[:, None], _FROM_AFAR if everywhere else _FROM_THE_BEST)
        tops = self._freed(ends, None if everywhere else self._promising(best, grid, ends.loglik))
        ended = tops.status != Status.NOT_CONVERGED
        for among in (ended, ~ended):
            best = higher(best, _highest(tops, among), self.precision)
        return best

    @functools.cached_property
    def _held(self) -> np.ndarray:
        return self.parameters.mask(*(outer.name for outer in self.outers))

    def _grid(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The (p, points, fleets) values to hold. The path goes to and fro, between neighbours."""
        xp = namespace(low)
        path = [xp.zeros((len(self.parameters), len(low)))]
        for outer in self.outers:
            assert outer.search is not None
            values = outer.search.values(low, high, len(self.outers) > 1)
            along = self.parameters.mask(outer.name)
            path = [
                xp.where(along, value, point)
                for turn, point in enumerate(path)
                for value in (values[::-1] if turn % 2 else values)
            ]
        return xp.stack(path, axis=1)

    def _held_at(self, grid: np.ndarray, others: np.ndarray, stopping: Stopping) -> Solution:
        start = namespace(grid, others).where(self._held[..., None], grid, others)
        found = self.maximise(start.reshape(len(start), -1), self._held, stopping, None)
        return found.by_point(grid.shape[1])

    def _walk(self, grid: np.ndarray, strands: int) -> Solution:
        """The maxima along the path, cut into so many `strands` that are walked side by side."""
        stretches = grid.reshape(len(grid), strands, -1, grid.shape[-1])
        others = np.full(stretches[:, :, 0].shape, np.nan)
        steps: list[Solution] = []
        for step in range(stretches.shape[2]):
            stopping = _FROM_A_NEIGHBOUR if step else _FROM_AFAR
            steps.append(self._held_at(stretches[:, :, step], others, stopping))
            xp = namespace(steps[-1].theta)
            others = xp.where(steps[-1].valid, steps[-1].theta, others)
        fields = (xp.stack(parts, axis=-2) for parts in zip(*steps, strict=True))
        return Solution(*(x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in fields))

    def _freed(self, ends: Solution, wanted: np.ndarray | None) -> Solution:
        start = ends.theta.reshape(len(ends.theta), -1)
        flat = None if wanted is None else wanted.reshape(-1)
        found = self.maximise(start, self.parameters.mask(), Stopping(), flat)
        return found.by_point(len(ends.loglik))

    def _promising(self, best: Solution, grid: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Which points may lead to a higher maximum than `best`, given their `heights`.

        Those do that have no higher neighbour, and those that come near its height. Along a single
        parameter `best` counts as a neighbour, and a point on its own sharp parabola is no sign.
        """
        xp, top = namespace(heights), best.loglik
        before, after = _neighbours(heights, -np.inf, -np.inf)
        drop = top - heights
        near = drop < _NEAR
        if len(self.outers) == 1 and (slope := self.outers[0].slope):
            i = self.parameters.position[self.outers[0].name]
            values, at, sd = grid[i], best.theta[i], best.working_sd(slope, i)
            below, above = _neighbours(values, -np.inf, np.inf)
            before = xp.where((below <= at) & (at <= values), top + _SAME_HEIGHT, before)
            after = xp.where((values <= at) & (at <= above), top, after)
            parabola = ((values - at) / sd) ** 2 / 2
            on_parabola = (drop > parabola / 2 - 0.01) & (drop < 3 * parabola + 0.01)
            near &= ~(on_parabola & (at > 0) & (sd < _SHARP))
        peak = ~((before > heights) | (after > heights))
        return peak | near | ~best.valid


def _neighbours(values: np.ndarray, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """The values before and after each point; `first` and `last` stand beyond the ends."""
    xp = namespace(values)
    before = xp.concatenate([xp.full_like(values[:1], first), values[:-1]])
    after = xp.concatenate([values[1:], xp.full_like(values[:1], last)])
    return before, after


def _highest_peaks(heights: np.ndarray) -> np.ndarray:
    """The highest few points that no neighbour exceeds. One that is not finite exceeds all."""
    xp = namespace(heights)
    finite = xp.isfinite(heights)
    before, after = _neighbours(xp.where(finite, heights, np.inf), -np.inf, -np.inf)
    peaks = xp.where(finite & (heights >= before) & (heights >= after), heights, -np.inf)
    ranked = xp.sort(peaks, axis=0)
    return (peaks >= ranked[-_MOST_PEAKS]) & (peaks > ranked[-1] - _LOWEST_PEAK)


def _highest(tops: Solution, among: np.ndarray) -> Solution:
    """Each fleet's highest of the `tops`. Of equals it is the first, whatever their rounding."""
    xp = namespace(tops.loglik)
    heights = xp.where(among & ~xp.isnan(tops.loglik), tops.loglik, -np.inf)
    first = xp.argmax(heights >= heights.max(axis=0) - _SAME_HEIGHT, axis=0)
    fleet = np.arange(heights.shape[1])
    chosen = Solution(*(x[..., first, fleet] for x in tops))
    return chosen._replace(loglik=heights[first, fleet])


def higher(best: Solution, other: Solution, precision: str = "float64") -> Solution:
    """In each lane, whichever says more."""
    xp = namespace(best.loglik, other.loglik)
    slack = _SAME_HEIGHT + 4 * np.finfo(precision).eps * xp.nan_to_num(abs(other.loglik))
    with np.errstate(invalid="ignore"):
        gain = other.loglik - best.loglik
    # At the same height, a climb that ended with a verdict beats one that did not.
    verdict = (best.status == Status.NOT_CONVERGED) & (other.status != Status.NOT_CONVERGED)
    better = gain > xp.where(verdict, -slack, slack)
    # A climb that is still under way says nothing new where the likelihood has no maximum.
    better &= (best.status != Status.NO_MAXIMUM) | (other.status != Status.NOT_CONVERGED)
    return Solution(*(xp.where(better, new, old) for old, new in zip(best, other, strict=True)))
