"""Nelson's mean cumulative function."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import gammaincinv, stdtrit

from jaxpeb.data.costs import cost_rules, failure_costs
from jaxpeb.data.fleet import Fleet, check_fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, check_probability
from jaxpeb.inference.cautions import warn

if TYPE_CHECKING:
    import pandas as pd

# With fewer systems or failures, the robust variance is often far too small. A round choice.
_FEW = 30
# The variance is a difference of sums, so a true 0 leaves a rounding error. Its root is a few
# times 1e-8 of the estimate, which is the root of the precision of doubles.
_LEAST_RELATIVE_SE = 1e-7

# The events of a window, in the order in which they come.
_ENTRY = 0
_FAILURE = 1
_EXIT = 2


def mean_cumulative(fleet: Fleet, level: float = 0.95, *, cost: str | None = None) -> pd.DataFrame:
    """The mean number of failures of a system by each age, with no model.

    M(t) sums d(s) / r(s), failures over systems at risk, up to t. Its robust variance (Lawless and
    Nadeau 1995) is the sum over systems of [sum over s <= t of (d_j(s) - d(s) / r(s)) / r(s)]^2,
    taken while j is at risk. The limits are Student's t in log M. With fewer than 30 systems or
    failures, they are widened to hold the Poisson limits (Fay and Feuer 1997), which are all that
    one system has. A grouped count is shared out evenly over its interval.

    With `cost`, the name of a column, each failure counts as its cost: the mean cumulative cost. A
    blank counts as the mean of the others, and a credit lowers the sum; either brings a warning.

    Example:
        >>> import jaxpeb as peb
        >>> round(float(mean_cumulative(peb.datasets.load("closing-valves"))["mcf"].iloc[-1]), 3)
        0.356
    """
    import pandas as pd

    columns = cumulative_columns(fleet, level, cost)
    if cost is not None:
        warn(cost_rules(fleet, cost))
    return pd.DataFrame(columns)


class _Steps(NamedTuple):
    """The steps of the function. Each array has an entry for each.

    Attributes:
        weight: The failures, each counted as its cost if it has one: d(s).
        squared_weight: The sum of their squares, which is the Poisson variance of d(s).
        variance: The robust variance of M after the step.
    """

    time: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray
    weight: np.ndarray
    squared_weight: np.ndarray
    variance: np.ndarray


def cumulative_columns(fleet: Fleet, level: float, cost: str | None) -> dict[str, np.ndarray]:
    """The columns of `mean_cumulative`.

    At each age with failures, the function rises by their number, or by their `cost`, over the
    systems then at risk.
    """
    tail = (1 - check_probability("level", level)) / 2
    if check_fleet(fleet).layout == "counts":
        raise InputError(
            "Totals do not say when failures came, so they have no cumulative function."
        )
    costs = None if cost is None else failure_costs(fleet, cost)
    # Costs are taken in units of their mean size, so that the limits for counts apply to them.
    unit = 1.0
    if costs is not None and len(costs):
        unit = float(np.abs(costs).mean()) or 1.0

    if fleet.times is None:
        steps = _grouped_steps(fleet)
    elif costs is None:
        steps = _exact_steps(fleet, np.ones(len(fleet.times)))
    else:
        steps = _exact_steps(fleet, costs / unit)

    mcf = np.cumsum(steps.weight / steps.at_risk)
    se = np.sqrt(np.maximum(steps.variance, 0))
    se = np.where(se > _LEAST_RELATIVE_SE * np.abs(mcf), se, 0)
    lower, upper = _limits(steps, mcf, se, tail)
    return {
        "time": steps.time,
        "at_risk": steps.at_risk,
        "failures": steps.failures,
        "mcf": unit * mcf,
        "se": unit * se,
        "lower": unit * lower,
        "upper": unit * upper,
    }


def _limits(
    steps: _Steps, mcf: np.ndarray, se: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Student's limits in log M, widened to the Poisson limits where the data are few."""
    positive = mcf > 0
    mean = np.where(positive, mcf, 1)
    poisson_variance = np.where(positive, np.cumsum(steps.squared_weight / steps.at_risk**2), 1)
    # The harmonic mean of the systems at risk, as the estimate weighs them.
    systems = mean / poisson_variance
    factor = np.exp(_student_multiple(systems, tail) * se / mean)
    lower = mcf / factor
    upper = mcf * factor

    failures = mean * systems
    few = np.minimum(systems, failures) < _FEW
    lower[few] = np.fmin(lower[few], _gamma_quantile(mean[few], poisson_variance[few], tail))
    # Fay and Feuer's upper limit supposes one more failure, of the greatest weight so far.
    one_more = np.maximum.accumulate(1 / steps.at_risk)
    upper_mean = np.maximum(mcf, 0) + one_more
    upper_variance = np.where(positive, poisson_variance, 0) + one_more**2
    poisson_upper = _gamma_quantile(upper_mean[few], upper_variance[few], 1 - tail)
    upper[few] = np.fmax(upper[few], poisson_upper)
    in_credit = mcf < 0  # It has no logarithm, and so no limits.
    lower[in_credit] = upper[in_credit] = np.nan
    return lower, upper


def _student_multiple(systems: np.ndarray, tail: float) -> np.ndarray:
    """t on r - 1 degrees of freedom, times sqrt(r / (r - 1)) as the robust variance divides by r.

    The freedom is rounded to tenths, so that few quantiles need computing.
    """
    freedom, place = np.unique(np.maximum(systems - 1, 1).round(1), return_inverse=True)
    multiple = stdtrit(freedom, 1 - tail) * np.sqrt(1 + 1 / freedom)
    return multiple[place]


def _gamma_quantile(mean: np.ndarray, variance: np.ndarray, probability: float) -> np.ndarray:
    return gammaincinv(mean**2 / variance, probability) * variance / mean


def _exact_steps(fleet: Fleet, weights: np.ndarray) -> _Steps:
    """One step at each distinct failure time, for failures of these `weights`, in N log N time.

    Let drift(t) be the sum of d(s) / r(s)^2 up to t. While a system is at risk, its term of the
    robust variance is (offset - drift(t))^2. Its offset rises by drift at each entry, by its weight
    over r at each failure, and falls by drift at each exit, so that between its windows its term is
    offset^2. The variance is therefore

        sum over all of offset^2 - 2 drift(t) (sum over those at risk of offset) + r(t) drift(t)^2,

    and both sums change only at events.
    """
    fleet = join_windows(fleet)
    assert fleet.times is not None
    time, step, failures = np.unique(fleet.times, return_inverse=True, return_counts=True)
    failure_window = failure_windows(fleet)
    # Each window is at risk from the step `enter`, up to the step before `leave`.
    enter = np.searchsorted(time, fleet.start, side="right")
    leave = np.searchsorted(time, fleet.stop, side="right")
    np.minimum.at(enter, failure_window, step)  # A failure at the very start counts too.

    def running_sum(at_step: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(at_step, changes, len(time) + 1))[:-1]

    ones = np.ones(len(enter))
    at_risk = running_sum(enter, ones) - running_sum(leave, ones)
    weight = np.bincount(step, weights, len(time))
    squared_weight = np.bincount(step, weights**2, len(time))
    drift_before = np.append(0, np.cumsum(weight / at_risk**2))
    drift = drift_before[1:]

    # All entries, failures and exits, sorted system by system.
    windows = np.arange(len(enter))
    window = np.concatenate([windows, failure_window, windows])
    kind = np.repeat([_ENTRY, _FAILURE, _EXIT], [len(enter), len(step), len(leave)])
    event_step = np.concatenate([enter, step, leave])
    change = np.concatenate([drift_before[enter], weights / at_risk[step], -drift_before[leave]])
    order = np.lexsort((event_step, kind, window))
    window, kind, event_step, change = (x[order] for x in (window, kind, event_step, change))

    before, after = _offsets(change, fleet.owner[window])
    squares = running_sum(event_step, after**2 - before**2)
    at_risk_after = np.where(kind == _EXIT, 0, after)
    at_risk_before = np.where(kind == _ENTRY, 0, before)
    offsets_at_risk = running_sum(event_step, at_risk_after - at_risk_before)
    variance = squares - 2 * drift * offsets_at_risk + at_risk * drift**2
    return _Steps(time, at_risk.astype(int), failures, weight, squared_weight, variance)


def _offsets(change: np.ndarray, system: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each system's running sum of `change`, before and after each event. `system` is sorted."""
    total = np.cumsum(change)
    first_of_system = np.searchsorted(system, system)
    after = total - (total - change)[first_of_system]
    return after - change, after


def _grouped_steps(fleet: Fleet) -> _Steps:
    """One step for each interval between the windows' limits in which any system is observed."""
    edges = np.unique([fleet.start, fleet.stop])
    length = fleet.stop - fleet.start
    scores = np.zeros(len(fleet))
    rows = []
    for low, high in itertools.pairwise(edges):
        observed = np.flatnonzero((fleet.start <= low) & (fleet.stop >= high))
        if len(observed):
            counts = fleet.counts[observed] * (high - low) / length[observed]
            scores[fleet.owner[observed]] += (counts - counts.mean()) / len(observed)
            rows.append((high, len(observed), counts.sum(), scores @ scores))
    time, at_risk, failures, variance = map(np.array, zip(*rows, strict=True))
    return _Steps(time, at_risk, failures, failures, failures, variance)
