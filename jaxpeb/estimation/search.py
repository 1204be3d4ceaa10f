"""The search for a higher maximum along the dispersion. It runs on NumPy arrays and in a trace."""

from collections.abc import Callable

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface import Dispersion
from jaxpeb.numerics.types import namespace

#: (start, held, stopping, wanted) -> the climbs from the (p, starts x fleets) `start`, start by
#: start. It may pass over those that are not wanted, and give them a log-likelihood of NaN.
Climber = Callable[[np.ndarray, np.ndarray, Stopping, np.ndarray], Solution]

STARTS = 8  # With these, `simulations/second_maxima.py` finds no higher maximum from any other.
# Held at a starting value, the others need only come near their best before it is set free.
_ROUGHLY = Stopping(iterations=16, tolerance=0.1)
# Tuned on awkward fleets, with room to spare; `simulations/second_maxima.py` checks them on others.
_NEAR, _SHARP = 3.0, 0.6
# With many effects and this many systems each climb is slow, so only the promising ones are made.
_LARGE_FLEET = 2048
_SAME_HEIGHT = 1e-6  # the accuracy of the quadratures


def search(
    best: Solution,
    along: np.ndarray,
    climb: Climber,
    objective: Objective,
    precision: str = "float64",
) -> Solution:
    """The higher of `best` and the maxima reached from a grid of the dispersion.

    Args:
        along: (p, 1), True for the dispersion.
        objective: That of fleets of the shape that is being fitted.
    """
    arrays, dispersion = objective.arrays, objective.model.dispersion
    fleets, many = len(best.low), arrays.windows.covariates.many
    wanted = namespace(best.low).ones(STARTS * fleets, bool)
    # The model's own start has no effects, so where they are many the best so far is nearer. After
    # a sweep, only that has the right q.
    warm = many or objective.model.process.sweep is not None
    near = climb(grid_starts(best, along, warm=warm), along, _ROUGHLY, wanted)
    if dispersion and many and len(arrays.failures) >= _LARGE_FLEET:
        wanted = promising(best, along, near.loglik, dispersion)
    tops = climb(near.theta, along & False, Stopping(), wanted)
    for i in range(STARTS):
        best = higher(best, tops.take(slice(i * fleets, (i + 1) * fleets)), precision)
    return best


def grid_starts(best: Solution, along: np.ndarray, *, warm: bool) -> np.ndarray:
    """The (p, starts x fleets) starts, with the other parameters from `best` if `warm`."""
    xp = namespace(best.low)
    others = xp.where(warm & best.valid, best.theta, xp.nan)
    return xp.concatenate([xp.where(along, x, others) for x in _grid(best.low, best.high)], axis=1)


def promising(
    best: Solution, along: np.ndarray, heights: np.ndarray, dispersion: Dispersion
) -> np.ndarray:
    """Which starts may lead to a higher maximum than `best`, given their `heights` when held.

    Those do that have no higher neighbour, counting `best` among them; and those that come near its
    height, unless they lie on the parabola of a sharp maximum there.
    """
    xp, i = namespace(heights), int(along.argmax())
    at, top, sd = best.theta[i], best.loglik, best.working_sd(dispersion, i)
    grid, heights = xp.stack(_grid(best.low, best.high)), heights.reshape(STARTS, -1)
    edge = xp.full_like(grid[:1], xp.inf)
    follows = (xp.concatenate([-edge, grid[:-1]]) <= at) & (at <= grid)
    precedes = (grid <= at) & (at <= xp.concatenate([grid[1:], edge]))
    before = xp.where(follows, top + _SAME_HEIGHT, xp.concatenate([-edge, heights[:-1]]))
    after = xp.where(precedes, top, xp.concatenate([heights[1:], -edge]))
    peak, drop, parabola = (
        ~((before > heights) | (after > heights)),
        top - heights,
        ((grid - at) / sd) ** 2 / 2,
    )
    explained = (
        (drop > parabola / 2 - 0.01) & (drop < 3 * parabola + 0.01) & (at > 0) & (sd < _SHARP)
    )
    return (peak | ((drop < _NEAR) & ~explained) | ~best.valid).reshape(-1)


def higher(best: Solution, other: Solution, precision: str = "float64") -> Solution:
    """In each lane, whichever says more."""
    better = is_better(other, best, precision)
    pairs = zip(best, other, strict=True)
    return Solution(*(namespace(better).where(better, new, old) for old, new in pairs))


def is_better(other: Solution, best: Solution, precision: str) -> np.ndarray:
    """Where `other` should replace `best`."""
    xp = namespace(best.loglik, other.loglik)
    slack = _SAME_HEIGHT + 4 * np.finfo(precision).eps * xp.nan_to_num(abs(other.loglik))
    with np.errstate(invalid="ignore"):
        gain = other.loglik - best.loglik
    # At the same height, a climb that ended with a verdict beats one that did not.
    verdict = (best.status == Status.NOT_CONVERGED) & (other.status != Status.NOT_CONVERGED)
    better = gain > xp.where(verdict, -slack, slack)
    # A climb that is still under way says nothing new where the likelihood has no maximum.
    return better & ((best.status != Status.NO_MAXIMUM) | (other.status != Status.NOT_CONVERGED))


def unsure(found: Solution) -> np.ndarray:
    """The lanes that may have a second maximum, or seem to have none."""
    doubted = (found.status > Status.NO_FAILURES) | (found.multimodal > 0)
    return doubted & (found.status != Status.NO_FAILURES)


def _grid(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    even = [low + (high - low) * (i / (STARTS - 2)) for i in range(STARTS - 1)]
    # Even steps are too coarse near 0, where the largest systems decide alone.
    return [low * 0, even[0], (even[0] * even[2]) ** 0.5, *even[2:]]
