"""The search for the global maximum along outer parameters, such as delta and q.

Newton's method finds the nearest maximum, and the likelihood can have several along these. So:

1. Hold them at each point of a grid, and maximise roughly over the other parameters. That gives
   the profile log-likelihood on the grid.
2. Choose the points from which a high maximum may be reached.
3. From each of those, release the outer parameters and maximise over all.
4. Keep the highest maximum.

There are two forms, and each outer parameter's `SearchGrid` says which it takes.

- `Search.sweep` comes before any other maximisation. It is for q, where several maxima are usual.
- `Search.improve` comes after one, and keeps that maximum unless it finds a higher. It is for
  delta, where a second maximum is rare and the model's `Screen` says which fleets may have one.

`global_maximum.py` puts them in order. The code runs on NumPy arrays, and also inside a trace, so
`xp` stands for either `numpy` or `jax.numpy`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parameters.outer import Outer, Slope
from jaxpeb.numerics.types import namespace

# The numbers here trade time against missed maxima, and two simulations count the misses.
#
# - `simulations/repair_search.py` checks `sweep` against 91 values of q. Of 100,800 fleets, three
#   end lower, by at most 0.16 in the log-likelihood.
# - `simulations/second_maxima.py` checks `improve` from the promising points of screened fleets,
#   against all points of all fleets. Of 561,152 awkward fleets, one run of Newton's method misses
#   the highest maximum in 1,489, and this search in none.

# The profile need only be rough. Newton's method adds the predicted gain of its last step, at most
# half the tolerance, to the value. The nearer it starts, the more of that prediction is trusted.
_FROM_THE_MODELS_START = Stopping(30, tolerance=0.05)
_FROM_A_NEIGHBOUR = Stopping(30, tolerance=0.3)
_FROM_A_MAXIMUM = Stopping(16, tolerance=2.0)

# `sweep` releases this many peaks of the profile, if they lie within this drop of the highest.
_MOST_PEAKS = 3
_LARGEST_PEAK_DROP = 4.0

# The rules of `_promising`. They were tuned, with room to spare, on other awkward fleets than
# those of the simulation.
_NEAR_DROP = 3.0  # A point whose profile is within this of the known maximum may lead higher.
_SHARP_SD = 0.6  # Below this working standard error, a maximum's own parabola is trusted.
_LEAST_SHARE_OF_PARABOLA = 0.5  # A drop is explained if it lies between these multiples of
_MOST_SHARE_OF_PARABOLA = 3  # the parabola's,
_PARABOLA_SLACK = 0.01  # give or take this.

_SAME_LOGLIK = 1e-6  # the accuracy of the quadratures


class Maximiser(Protocol):
    """How a search runs its local maximisations: from the host, or inside a trace."""

    def __call__(
        self, start: np.ndarray, held: np.ndarray, stopping: Stopping, wanted: np.ndarray | None, /
    ) -> Solution:
        """A local maximum for each lane.

        Args:
            start: (p, points x fleets), with all the fleets at one point, then all at the next.
                NaN takes the model's own starting value.
            held: (p, 1), True for the parameters that stay at their start.
            wanted: False for lanes that may be skipped, with a log-likelihood of NaN.
        """


def swept(outers: Sequence[Outer]) -> list[Outer]:
    """Those of `outers` that take `Search.sweep`."""
    return [outer for outer in outers if outer.search and not outer.search.screened]


def screened(outers: Sequence[Outer]) -> list[Outer]:
    """Those of `outers` that take `Search.improve`."""
    return [outer for outer in outers if outer.search and outer.search.screened]


@dataclass(frozen=True)
class Search:
    """A search along `outers`, on every combination of their values.

    The public methods give a lane for each fleet. Between them, the grid and the solutions on it
    are shaped (..., points, fleets).
    """

    parameters: Parameters
    outers: Sequence[Outer]
    maximise: Maximiser
    precision: str = "float64"

    def sweep(self, fleets: int, side_by_side: float) -> Solution:
        """For each fleet, the highest maximum that the profile's highest peaks lead to.

        Args:
            fleets: How many there are.
            side_by_side: How many points of one fleet are worth maximising in one call.
        """
        no_screen = np.zeros(fleets)
        grid = self._grid(no_screen, no_screen)
        segments = _largest_divisor(grid.shape[1], at_most=side_by_side)
        profile = self._profile_by_continuation(grid, segments)
        maxima = self._release(profile, _highest_peaks(profile.loglik))

        # A run that never ends may be on its way up an unbounded spike, as after tied failures.
        # So it counts only for a fleet that has no other.
        xp = namespace(maxima.status)
        finished = (maxima.status != Status.NOT_CONVERGED) & xp.isfinite(maxima.loglik)
        none_finished = ~finished.any(axis=0)
        return _highest(maxima, among=finished | none_finished)

    def improve(self, best: Solution, *, warm: bool, everywhere: bool) -> Solution:
        """For each fleet, the highest of `best` and the maxima that the grid leads to.

        Args:
            best: Where a first maximisation ended. Its `Screen` gives the range of the grid.
            warm: Start the other parameters from `best`, rather than from the model's own start.
            everywhere: Release the outer parameters at every point, not only at promising ones.
        """
        xp = namespace(best.low)
        grid = self._grid(best.low, best.high)
        others = xp.where(warm & best.valid, best.theta, np.nan)[:, None]
        if everywhere:
            profile = self._profile(grid, others, _FROM_THE_MODELS_START)
            chosen = None
        else:
            profile = self._profile(grid, others, _FROM_A_MAXIMUM)
            chosen = self._promising(best, grid, profile.loglik)
        maxima = self._release(profile, chosen)

        # `higher` judges finished and unfinished runs differently, so each kind has its turn.
        finished = maxima.status != Status.NOT_CONVERGED
        best = higher(best, _highest(maxima, among=finished), self.precision)
        return higher(best, _highest(maxima, among=~finished), self.precision)

    @functools.cached_property
    def _held(self) -> np.ndarray:
        """True for the outer parameters, shaped (p, 1)."""
        return self.parameters.mask(*(outer.name for outer in self.outers))

    def _grid(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The (p, points, fleets) values to hold, given each fleet's `Screen`; 0 in other rows.

        A second parameter runs forwards and backwards in turn, so that consecutive points are
        always neighbours: (a1, b1), (a1, b2), (a2, b2), (a2, b1).
        """
        xp = namespace(low)
        crossed = len(self.outers) > 1
        points = [xp.zeros((len(self.parameters), len(low)))]
        for outer in self.outers:
            assert outer.search is not None
            values = outer.search.values(low, high, crossed)
            own_row = self.parameters.mask(outer.name)
            extended = []
            for point in points:
                extended += [xp.where(own_row, value, point) for value in values]
                values = values[::-1]
            points = extended
        return xp.stack(points, axis=1)

    def _profile(self, grid: np.ndarray, others: np.ndarray, stopping: Stopping) -> Solution:
        """The maxima with the outer parameters held on `grid`. The rest start from `others`."""
        xp = namespace(grid, others)
        start = xp.where(self._held[..., None], grid, others)
        found = self.maximise(start.reshape(len(start), -1), self._held, stopping, None)
        return found.by_point(grid.shape[1])

    def _profile_by_continuation(self, grid: np.ndarray, segments: int) -> Solution:
        """`_profile`, with each point started where the one before it ended.

        That takes a third of the steps, but one call for each point. So the grid is cut into equal
        `segments`, which advance side by side.
        """
        size, points, fleets = grid.shape
        length = points // segments
        by_segment = grid.reshape(size, segments, length, fleets)

        others = np.full((size, segments, fleets), np.nan)
        stopping = _FROM_THE_MODELS_START
        steps = []
        for step in range(length):
            found = self._profile(by_segment[:, :, step], others, stopping)
            steps.append(found)
            others = namespace(found.theta).where(found.valid, found.theta, others)
            stopping = _FROM_A_NEIGHBOUR

        def in_order_of_grid(parts: Sequence[np.ndarray]) -> np.ndarray:
            field = namespace(*parts).stack(parts, axis=-2)  # (..., segments, length, fleets)
            return field.reshape(*field.shape[:-3], points, fleets)

        return Solution(*map(in_order_of_grid, zip(*steps, strict=True)))

    def _release(self, profile: Solution, chosen: np.ndarray | None) -> Solution:
        """The maxima over all parameters, from the `chosen` points of `profile`, or from all."""
        size, points, _ = profile.theta.shape
        start = profile.theta.reshape(size, -1)
        wanted = None if chosen is None else chosen.reshape(-1)
        none_held = self.parameters.mask()
        return self.maximise(start, none_held, Stopping(), wanted).by_point(points)

    def _promising(self, best: Solution, grid: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """Which points may lead to a higher maximum than `best`, given the log-likelihoods there.

        They are the peaks of the `profile`, and the points that come near to `best` in height.
        Along a single parameter, two rules drop those that would only lead back to `best`:

        - `best` counts as a neighbour of the points on either side, so they are no peaks;
        - a point on the parabola of a sharp `best` is high only because it is close to that.

        Where `best` is no estimate, every point is promising.
        """
        xp = namespace(profile)
        before, after = _neighbours(profile, -np.inf, -np.inf)
        drop = best.loglik - profile
        near = drop < _NEAR_DROP
        if len(self.outers) == 1 and (slope := self.outers[0].slope):
            position = self.parameters.position[self.outers[0].name]
            values = grid[position]
            estimate = best.theta[position]
            previous, following = _neighbours(values, -np.inf, np.inf)
            best_is_before = (previous <= estimate) & (estimate <= values)
            best_is_after = (values <= estimate) & (estimate <= following)
            # The margin keeps a point that is `best` itself, as at a bound, from being a peak.
            before = xp.where(best_is_before, best.loglik + _SAME_LOGLIK, before)
            after = xp.where(best_is_after, best.loglik, after)
            near &= ~_on_sharp_parabola(best, position, slope, values, drop)
        peak = ~((before > profile) | (after > profile))  # NaN counts as a peak.
        return peak | near | ~best.valid


def _on_sharp_parabola(
    best: Solution, position: int, slope: Slope, values: np.ndarray, drop: np.ndarray
) -> np.ndarray:
    """Whether the profile's `drop` at `values` is about ((value - estimate) / sd)^2 / 2.

    It is False throughout for a maximum that is broad, or on its bound at 0.
    """
    estimate = best.theta[position]
    sd = best.working_sd(slope, position)
    parabola = ((values - estimate) / sd) ** 2 / 2
    least = _LEAST_SHARE_OF_PARABOLA * parabola - _PARABOLA_SLACK
    most = _MOST_SHARE_OF_PARABOLA * parabola + _PARABOLA_SLACK
    sharp = (estimate > 0) & (sd < _SHARP_SD)
    return sharp & (least < drop) & (drop < most)


def _highest_peaks(profile: np.ndarray) -> np.ndarray:
    """The highest few of the (points, fleets) log-likelihoods that no neighbour exceeds.

    One that is not finite may be an unbounded spike, so neither it nor its neighbours are peaks.
    """
    xp = namespace(profile)
    finite = xp.isfinite(profile)
    before, after = _neighbours(xp.where(finite, profile, np.inf), -np.inf, -np.inf)
    is_peak = finite & (profile >= before) & (profile >= after)
    peaks = xp.where(is_peak, profile, -np.inf)
    ascending = xp.sort(peaks, axis=0)
    among_highest = peaks >= ascending[-_MOST_PEAKS]
    return among_highest & (peaks > ascending[-1] - _LARGEST_PEAK_DROP)


def _neighbours(values: np.ndarray, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """The values before and after each point; `first` and `last` stand beyond the ends."""
    xp = namespace(values)
    before = xp.concatenate([xp.full_like(values[:1], first), values[:-1]])
    after = xp.concatenate([values[1:], xp.full_like(values[:1], last)])
    return before, after


def _largest_divisor(number: int, at_most: float) -> int:
    return max(k for k in range(1, number + 1) if number % k == 0 and k <= at_most)


def _highest(maxima: Solution, among: np.ndarray) -> Solution:
    """Each fleet's highest of the `maxima` at the points `among`; minus infinity if it has none.

    Of equals it takes the first, whatever their rounding.
    """
    xp = namespace(maxima.loglik)
    loglik = xp.where(among & ~xp.isnan(maxima.loglik), maxima.loglik, -np.inf)
    point = xp.argmax(loglik >= loglik.max(axis=0) - _SAME_LOGLIK, axis=0)
    fleet = np.arange(loglik.shape[1])
    chosen = Solution(*(field[..., point, fleet] for field in maxima))
    return chosen._replace(loglik=loglik[point, fleet])


def higher(best: Solution, other: Solution, precision: str = "float64") -> Solution:
    """In each lane, `other` if it is higher by more than rounding, and otherwise `best`.

    There are two exceptions, which concern runs that did not finish.
    """
    xp = namespace(best.loglik, other.loglik)
    rounding = 4 * np.finfo(precision).eps * xp.nan_to_num(abs(other.loglik))
    slack = _SAME_LOGLIK + rounding
    with np.errstate(invalid="ignore"):
        gain = other.loglik - best.loglik
    other_finished = other.status != Status.NOT_CONVERGED

    # At the same height, a run that finished beats one that did not.
    wins_ties = (best.status == Status.NOT_CONVERGED) & other_finished
    better = gain > xp.where(wins_ties, -slack, slack)
    # Where the likelihood has no maximum, a run that is still rising says nothing more.
    better &= (best.status != Status.NO_MAXIMUM) | other_finished
    return Solution(*(xp.where(better, new, old) for old, new in zip(best, other, strict=True)))
