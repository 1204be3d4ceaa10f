"""Laplace's and MIL-HDBK-189's tests of trend, which take each system's count as given.

Under a constant rate, a system's failures then fall uniformly over the time that it was at risk,
whatever its frailty. A failure that ends its system's observation says nothing of that. The others
are called free. For M free failures at the ages t, in systems observed from 0 to T:

    Laplace         z = sum (t - T / 2) / sqrt(sum T^2 / 12), a standard normal
    MIL-HDBK-189    2 sum log(T / t), chi-square on 2 M
"""

from typing import Literal

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr

from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, NoEstimateError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.inference.intervals.exact import Positions, free_failures
from jaxpeb.models.parameters.named import DISPERSIONS
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.source import FleetSource

ConditionalMethod = Literal["laplace", "mil-hdbk-189"]

#: Each is the score test of a constant rate against this baseline.
_ALTERNATIVE = {"laplace": "log-linear", "mil-hdbk-189": "power-law"}
_TINY = 1e-300  # Stands for an exposure of 0 in a division.


def conditional_trend(
    fleet: Fleet, spec: Specification, method: ConditionalMethod
) -> tuple[float, float]:
    """The statistic and its two-sided p-value, for one fleet with any windows."""
    free = free_failures(fleet, ())
    if not len(free.time):
        raise NoEstimateError("Every failure ends its system's observation, so none shows a trend.")
    if _covariates_change(fleet, spec):
        return _from_likelihood_ratio(fleet, spec, method, len(free.time))
    if method == "laplace":
        statistic, p = _laplace(*_laplace_sums(free))
    else:
        statistic, p = _mil_hdbk(_log_ratio_sum(free), np.array(len(free.time)))
    return float(statistic), float(p)


def pooled_trend(source: FleetSource, method: ConditionalMethod) -> tuple[np.ndarray, np.ndarray]:
    """The same as (fleets,) arrays, where each system has one window from age 0.

    Each test then needs only a mean of the times, which its alternative model pools anyway: the
    arithmetic mean for the log-linear baseline, and the geometric mean for the power law.
    `tests/inference/test_one_and_many.py` holds this equal to `conditional_trend`.
    """
    try:
        blocks = source.blocks(Specification(resolve(_ALTERNATIVE[method])))
    except InputError as error:
        raise InputError(f"The {method} test cannot be made. {error}") from error
    scaled_mean = blocks.collect(lambda arrays: arrays.times)[0]
    mean_time = scaled_mean * np.exp(blocks.log_unit)

    failures = source.failures
    end = source.exposure
    total = failures.sum(axis=1)
    free = failures - source.stopped
    free = np.where(free.any(axis=1, keepdims=True), free, np.nan)
    if method == "laplace":
        # The mean includes the failures that end an observation, which lie at T and not at T / 2.
        expected_sum = ((failures - free / 2) * end).sum(axis=1)
        return _laplace(total * mean_time - expected_sum, (free * end**2).sum(axis=1))
    log_ends = (failures * np.log(np.where(failures > 0, end, 1))).sum(axis=1)
    return _mil_hdbk(log_ends - total * np.log(mean_time), free.sum(axis=1))


def _laplace(centred: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Laplace's z and its p-value, from the sums of t - T / 2 and of T^2 over the free failures."""
    z = centred / np.sqrt(squares / 12)
    return z, 2 * ndtr(-abs(z))


def _mil_hdbk(log_ratios: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """MIL-HDBK-189's chi-square and its p-value, from `count` failures' sum of log(T / t)."""
    statistic = 2 * log_ratios
    freedom = 2 * count
    smaller_tail = np.minimum(chdtr(freedom, statistic), chdtrc(freedom, statistic))
    return statistic, 2 * smaller_tail


def _laplace_sums(free: Positions) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `_laplace` for any windows.

    T / 2 becomes the mean of an age that is uniform over the system's windows, and T^2 becomes 12
    times its variance.
    """
    fleet = free.fleet
    owner = fleet.owner
    length = fleet.stop - fleet.start
    exposure = np.maximum(fleet.exposure, _TINY)
    start = _operating_starts(fleet)
    middle = start + length / 2
    mean = np.bincount(owner, length * middle) / exposure
    window_squares = 12 * (middle - mean[owner]) ** 2 + length**2
    squares = np.bincount(owner, length * window_squares) / exposure

    system = owner[free.window]
    age = start[free.window] + _time_into_window(free)
    return (age - mean[system]).sum(), squares[system].sum()


def _log_ratio_sum(free: Positions) -> np.ndarray:
    """The sum of log(T / t) for any windows: both count only the time at risk."""
    fleet = free.fleet
    earlier_windows = _sum_before(fleet.stop - fleet.start, fleet.owner)
    time_at_risk = earlier_windows[free.window] + _time_into_window(free)
    exposure = np.maximum(fleet.exposure, _TINY)[fleet.owner[free.window]]
    with np.errstate(divide="ignore"):
        return np.log(exposure / time_at_risk).sum()


def _time_into_window(free: Positions) -> np.ndarray:
    return free.time - free.fleet.start[free.window]


def _operating_starts(fleet: Fleet) -> np.ndarray:
    """The windows' starts on a clock that stops for the downtime after a failure.

    Where such a gap lies depends on the failures, so it is no part of the design.
    """
    window = failure_windows(fleet)
    ended_by_failure = np.unique(window[fleet.times == fleet.stop[window]])
    has_next = np.append(np.diff(fleet.owner) == 0, False)
    before_gap = ended_by_failure[has_next[ended_by_failure]]
    downtime = np.zeros(len(fleet.owner))
    downtime[before_gap] = fleet.start[before_gap + 1] - fleet.stop[before_gap]
    return fleet.start - _sum_before(downtime, fleet.owner)


def _sum_before(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each window, the sum over its system's earlier ones."""
    sums = np.cumsum(values) - values
    first_of_system = np.searchsorted(owner, owner)
    return sums - sums[first_of_system]


def _covariates_change(fleet: Fleet, spec: Specification) -> bool:
    """Whether any does so within a system."""
    windows = join_windows(fleet, spec.coding.columns)
    same_system = np.diff(windows.owner) == 0
    for name in spec.coding.columns:
        values = windows.columns[name]
        changes = values[1:] != values[:-1]
        if changes[same_system].any():
            return True
    return False


def _from_likelihood_ratio(
    fleet: Fleet, spec: Specification, method: ConditionalMethod, free_count: int
) -> tuple[float, float]:
    """Where covariates change, failures are not uniform, so the likelihood ratio's z stands in.

    The statistic is the value of the method's own that has the same p-value and direction.
    """
    z = _signed_root(fleet, spec, _ALTERNATIVE[method])
    p = float(2 * ndtr(-abs(z)))
    if method == "laplace":
        return z, p
    return float(chdtri(2 * free_count, ndtr(z))), p


def _signed_root(fleet: Fleet, spec: Specification, baseline: str) -> float:
    """The root of the deviance of `baseline` against a constant rate; positive if it rises."""
    freed = spec.parameters.named("level", "shape", "repair", *DISPERSIONS)
    frailty = "+gamma" if len(fleet) > 1 else ""
    full = fit_one(fleet, spec.under(resolve(baseline + frailty), *freed))
    null = fit_one(fleet, spec.under(resolve("constant" + frailty), *freed))

    (shape,) = full.parameters.named("shape")
    estimate = full.parameters.natural(full.linked)[shape]
    sign = np.sign(estimate - full.parameters.nulls[shape])
    deviance = 2 * max(full.solution.loglik[0] - null.solution.loglik[0], 0)
    return float(sign * np.sqrt(deviance))
