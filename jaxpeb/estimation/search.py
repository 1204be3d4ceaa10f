"""The search for a higher maximum along the dispersion. It runs on NumPy arrays and in a trace."""

from collections.abc import Callable

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.arrays import FleetArrays

#: (start, held, stopping, wanted) -> the climbs from the (p, starts x fleets) `start`, start by
#: start. It may pass over those that are not wanted, and give them a log-likelihood of NaN.
Climber = Callable[[np.ndarray, np.ndarray, Stopping, np.ndarray], Solution]

STARTS = 8  # With these, `simulations/second_maxima.py` finds no higher maximum from any other.
# Held at a starting value, the others need only come near their best before it is set free.
_ROUGHLY = Stopping(iterations=16, tolerance=0.1)
# With many effects and this many systems, each climb is slow and the profile is smooth between the
# starts. So only those that stand above their neighbours are set free.
_LARGE_FLEET = 2048
_SAME_HEIGHT = 1e-6  # the accuracy of the quadratures


def search(
    best: Solution,
    along: np.ndarray,
    climb: Climber,
    arrays: FleetArrays,
    precision: str = "float64",
) -> Solution:
    """The higher of `best` and the maxima reached from a grid of the dispersion.

    Args:
        along: (p, 1), True for the dispersion.
        arrays: Fleets of the shape that is being fitted.
    """
    xp, fleets = best.low.__array_namespace__(), len(best.low)
    grid, many = _grid(best.low, best.high), arrays.windows.covariates.many
    others = xp.where(many & best.valid, best.theta, xp.nan)  # The own start has no effects.
    start = xp.concat([xp.where(along, x, others) for x in grid], axis=1)
    wanted = xp.ones(STARTS * fleets, bool)
    near = climb(start, along, _ROUGHLY, wanted)
    if many and len(arrays.failures) >= _LARGE_FLEET:
        found = best.theta[int(along.argmax())], best.loglik
        wanted = _peaks(xp.stack(grid), near.loglik.reshape(STARTS, -1), *found) | ~best.valid
    tops = climb(near.theta, along & False, Stopping(), wanted.reshape(-1))
    for i in range(STARTS):
        best = higher(best, tops.take(slice(i * fleets, (i + 1) * fleets)), precision)
    return best


def higher(best: Solution, other: Solution, precision: str = "float64") -> Solution:
    """In each lane, whichever says more."""
    xp = best.low.__array_namespace__()
    slack = _SAME_HEIGHT + 4 * np.finfo(precision).eps * xp.nan_to_num(abs(other.loglik))
    with np.errstate(invalid="ignore"):
        gain = other.loglik - best.loglik
    # At the same height, a climb that ended with a verdict beats one that did not.
    verdict = (best.status == Status.NOT_CONVERGED) & (other.status != Status.NOT_CONVERGED)
    better = gain > xp.where(verdict, -slack, slack)
    # A climb that is still under way says nothing new where the likelihood has no maximum.
    better &= (best.status != Status.NO_MAXIMUM) | (other.status != Status.NOT_CONVERGED)
    return Solution(*(xp.where(better, new, old) for old, new in zip(best, other, strict=True)))


def _grid(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    even = [low + (high - low) * (i / (STARTS - 2)) for i in range(STARTS - 1)]
    # Even steps are too coarse near 0, where the largest systems decide alone.
    return [low * 0, even[0], (even[0] * even[2]) ** 0.5, *even[2:]]


def _peaks(grid: np.ndarray, heights: np.ndarray, at: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Where no neighbour is higher, counting the maximum `top` that is known `at` one value."""
    xp = grid.__array_namespace__()
    edge = xp.full_like(grid[:1], xp.inf)
    before = xp.where(
        (xp.concat([-edge, grid[:-1]]) <= at) & (at <= grid), top, xp.concat([-edge, heights[:-1]])
    )
    after = xp.where(
        (grid <= at) & (at <= xp.concat([grid[1:], edge])), top, xp.concat([heights[1:], -edge])
    )
    return ~((before > heights) | (after > heights))
