"""Nelson's mean cumulative function."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaincinv, stdtrit

from jaxpeb.data.fleet import Fleet, check_fleet, failure_costs, failure_windows, join_windows
from jaxpeb.errors import InputError, check_probability

if TYPE_CHECKING:
    import pandas as pd

_FEW = 30  # With fewer systems or failures, the robust variance is often far too small.


def mean_cumulative(fleet: Fleet, level: float = 0.95, *, cost: str | None = None) -> pd.DataFrame:
    """The mean number of failures of a system by each age, with no model.

    M(t) sums d(s) / r(s), failures over systems at risk, up to t. Its robust variance (Lawless and
    Nadeau 1995) is the sum over systems of [sum over s <= t of (d_j(s) - d(s) / r(s)) / r(s)]^2,
    taken while j is at risk. The limits are Student's t in log M. With fewer than 30 systems or
    failures, they are widened to hold the Poisson limits (Fay and Feuer 1997), which are all that
    one system has. A grouped count is shared out evenly over its interval.

    With `cost`, the name of a column, each failure counts as its cost: the mean cumulative cost.

    Example:
        >>> import jaxpeb as peb
        >>> round(float(mean_cumulative(peb.datasets.load("closing-valves"))["mcf"].iloc[-1]), 3)
        0.356
    """
    import pandas as pd

    return pd.DataFrame(cumulative_columns(fleet, level, cost))


def cumulative_columns(fleet: Fleet, level: float, cost: str | None) -> dict[str, np.ndarray]:
    """The columns of `mean_cumulative`."""
    tail = (1 - check_probability("level", level)) / 2
    if check_fleet(fleet).layout == "counts":
        raise InputError(
            "Totals do not say when failures came, so they have no cumulative function."
        )
    costs = None if cost is None else failure_costs(fleet, cost)
    scale = (float(costs.mean()) or 1.0) if costs is not None and len(costs) else 1.0
    if fleet.times is None:
        time, at_risk, failures, variance = _grouped(fleet)
        amount = squares = failures
    else:
        weights = np.ones(len(fleet.times)) if costs is None else costs / scale
        time, at_risk, failures, variance, amount, squares = _exact(fleet, weights)
    mcf, se = np.cumsum(amount / at_risk), np.sqrt(np.maximum(variance, 0))
    se = np.where(se > 1e-7 * mcf, se, 0)
    lower, upper = _limits(mcf, se, squares, at_risk, tail)
    columns = {"time": time, "at_risk": at_risk, "failures": failures}
    scaled = {"mcf": mcf, "se": se, "lower": lower, "upper": upper}
    return columns | {name: scale * x for name, x in scaled.items()}


def _limits(
    mcf: np.ndarray, se: np.ndarray, squares: np.ndarray, at_risk: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    seen, step = mcf > 0, np.maximum.accumulate(1 / at_risk)
    mean, poisson = np.where(seen, mcf, 1), np.where(seen, np.cumsum(squares / at_risk**2), 1)
    systems = mean / poisson  # The harmonic mean of those at risk, as the estimate weighs them.
    freedom, place = np.unique(np.maximum(systems - 1, 1).round(1), return_inverse=True)
    factor = np.exp((stdtrit(freedom, 1 - tail) * np.sqrt(1 + 1 / freedom))[place] * se / mean)
    lower, upper, few = mcf / factor, mcf * factor, np.minimum(systems, mean * systems) < _FEW
    lower[few] = np.fmin(lower[few], _gamma_quantile(mean[few], poisson[few], tail))
    one_more = (mcf + step)[few], (poisson * seen + step**2)[few]
    upper[few] = np.fmax(upper[few], _gamma_quantile(*one_more, 1 - tail))
    return lower, upper


def _gamma_quantile(mean: np.ndarray, variance: np.ndarray, probability: float) -> np.ndarray:
    return gammaincinv(mean**2 / variance, probability) * variance / mean


def _exact(fleet: Fleet, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """In N log N time: while a system is at risk its score is (a level) - drift(t), so the sum of
    squares needs only running sums of the levels, which change at its own failures and limits."""
    fleet = join_windows(fleet)
    assert fleet.times is not None
    time, step, failures = np.unique(fleet.times, return_inverse=True, return_counts=True)
    enter, leave = (np.searchsorted(time, x, side="right") for x in (fleet.start, fleet.stop))
    np.minimum.at(enter, failure_windows(fleet), step)  # A failure at the very start counts too.

    def running(steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(steps, changes, len(time) + 1))[:-1]

    ones = np.ones(len(enter))
    at_risk = running(enter, ones) - running(leave, ones)
    amount, own_squares = (np.bincount(step, x, len(time)) for x in (weights, weights**2))
    drift = np.append(0, np.cumsum(amount / at_risk**2))
    steps = np.concatenate([enter, step, leave])
    window = np.concatenate([np.arange(len(enter)), failure_windows(fleet), np.arange(len(enter))])
    kind = np.repeat([0, 1, 2], [len(enter), len(step), len(enter)])
    order = np.lexsort((steps, kind, window))
    steps, kind, system = steps[order], kind[order], fleet.owner[window[order]]
    change = np.concatenate([drift[enter], weights / at_risk[step], -drift[leave]])[order]
    after = np.cumsum(change)
    after -= (after - change)[np.searchsorted(system, system)]
    before = after - change
    squares = running(steps, after**2 - before**2)
    levels = running(steps, after * (kind < 2) - before * (kind > 0))
    variance = squares - 2 * drift[1:] * levels + at_risk * drift[1:] ** 2
    return time, at_risk.astype(int), failures, variance, amount, own_squares


def _grouped(fleet: Fleet) -> tuple[np.ndarray, ...]:
    edges = np.unique([fleet.start, fleet.stop])
    length = fleet.stop - fleet.start
    scores, rows = np.zeros(len(fleet)), []
    for low, high in itertools.pairwise(edges):
        watched = np.flatnonzero((fleet.start <= low) & (fleet.stop >= high))
        if len(watched):
            counts = fleet.counts[watched] * (high - low) / length[watched]
            scores[fleet.owner[watched]] += (counts - counts.mean()) / len(watched)
            rows.append((high, len(watched), counts.sum(), scores @ scores))
    return tuple(map(np.array, zip(*rows, strict=True)))
