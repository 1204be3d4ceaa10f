"""Nelson's mean cumulative function."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import Fleet, check_fleet, failure_windows, join_windows
from jaxpeb.errors import InputError
from jaxpeb.inference.intervals import normal_quantile

if TYPE_CHECKING:
    import pandas as pd


def mean_cumulative(fleet: Fleet, level: float = 0.95) -> pd.DataFrame:
    """The mean number of failures of a system by each age, with no model.

    M(t) sums d(s) / r(s), failures over systems at risk, up to t. Its robust variance (Lawless and
    Nadeau 1995) is the sum over systems of [sum over s <= t of (d_j(s) - d(s) / r(s)) / r(s)]^2,
    taken while j is at risk. The limits are normal in log M. A grouped count is shared out evenly
    over its interval.

    Example:
        >>> import jaxpeb as peb
        >>> round(float(mean_cumulative(peb.datasets.load("closing-valves"))["mcf"].iloc[-1]), 3)
        0.356
    """
    import pandas as pd

    z = normal_quantile(level)
    if check_fleet(fleet).layout == "counts":
        raise InputError(
            "Totals do not say when failures came, so they have no cumulative function."
        )
    time, at_risk, failures, variance = (_grouped if fleet.times is None else _exact)(fleet)
    mcf, se = np.cumsum(failures / at_risk), np.sqrt(np.maximum(variance, 0))
    se = np.where(se > 1e-7 * mcf, se, 0)
    factor = np.exp(z * se / np.where(mcf > 0, mcf, 1))
    columns = {"time": time, "at_risk": at_risk, "failures": failures, "mcf": mcf, "se": se}
    return pd.DataFrame(columns | {"lower": mcf / factor, "upper": mcf * factor})


def _exact(fleet: Fleet) -> tuple[np.ndarray, ...]:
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
    drift = np.append(0, np.cumsum(failures / at_risk**2))
    steps = np.concatenate([enter, step, leave])
    window = np.concatenate([np.arange(len(enter)), failure_windows(fleet), np.arange(len(enter))])
    kind = np.repeat([0, 1, 2], [len(enter), len(step), len(enter)])
    order = np.lexsort((steps, kind, window))
    steps, kind, system = steps[order], kind[order], fleet.owner[window[order]]
    change = np.concatenate([drift[enter], 1 / at_risk[step], -drift[leave]])[order]
    after = np.cumsum(change)
    after -= (after - change)[np.searchsorted(system, system)]
    before = after - change
    squares = running(steps, after**2 - before**2)
    levels = running(steps, after * (kind < 2) - before * (kind > 0))
    variance = squares - 2 * drift[1:] * levels + at_risk * drift[1:] ** 2
    return time, at_risk.astype(int), failures, variance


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
