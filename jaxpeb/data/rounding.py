"""Failure times that were rounded, as those of a log with dates alone are."""

from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import Fleet, failure_windows

_MOST_DECIMALS = 6  # Times with more are taken as exact.
_LARGEST_WHOLE = 2**40  # Below this, a double shows a fraction of `_ROUNDING`.
_ROUNDING = 1e-3
_SECONDS_IN_A_DAY = 86400


def found_resolution(fleet: Fleet) -> float:
    """The largest step of which all failure times are multiples, or with dates all their gaps.

    It is 0 for counts, and for times that seem exact. A step of dates is a day at most.
    """
    if fleet.times is None or not len(fleet.times):
        return 0.0
    if calendar := fleet.calendar:
        days = calendar.day(fleet.owner[failure_windows(fleet)], fleet.times)
        seconds = np.round((days - days.min()) * _SECONDS_IN_A_DAY).astype(np.int64)
        step = np.gcd.reduce(seconds, initial=_SECONDS_IN_A_DAY)
        if step > 1:
            return float(step / _SECONDS_IN_A_DAY / calendar.days_per_unit)
    return common_step(fleet.times)


def common_step(values: np.ndarray) -> float:
    """The largest decimal step of which all `values` are multiples; 0 if they seem exact."""
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10**decimals
        if scaled.max() > _LARGEST_WHOLE:
            break
        whole = scaled.round()
        if whole.any() and (np.abs(scaled - whole) < _ROUNDING * 10**-decimals).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) / 10**decimals)
    return 0.0


def repeats(fleet: Fleet) -> np.ndarray:
    """Which of `fleet.times` come at the same time as their system's failure before."""
    if fleet.times is None:
        return np.zeros(0, bool)
    system = fleet.owner[failure_windows(fleet)]
    same_system = np.diff(system, prepend=-1) == 0
    return same_system & (np.diff(fleet.times, prepend=-1) == 0)


def has_exact_ties(fleet: Fleet) -> bool:
    """Whether two failures of a system came at one time, and not only within its resolution."""
    return not fleet.resolution and bool(repeats(fleet).any())


def untied(fleet: Fleet) -> Fleet:
    """`fleet` with the failures of each tie spread over the unit that they were rounded to.

    k failures that fall at random in a unit expect to cut it into k + 1 equal parts. Other failures
    stay where they are, and so does one that ends its window.
    """
    repeated = repeats(fleet)
    if fleet.times is None or not (fleet.resolution and repeated.any()):
        return fleet
    tie = np.cumsum(~repeated) - 1
    size = np.bincount(tie)[tie]
    rank = np.arange(len(tie)) - np.flatnonzero(~repeated)[tie]
    low, high, at_stop = _spans(fleet)
    share = (rank + 1) / np.where(at_stop, size, size + 1)
    return _with_times(fleet, np.where(size > 1, high - (1 - share) * (high - low), fleet.times))


def off_zero(fleet: Fleet) -> Fleet:
    """`fleet` with each failure at age 0 in the middle of its first unit, or of a shorter life."""
    assert fleet.times is not None
    window = failure_windows(fleet)
    first = np.minimum(fleet.stop, fleet.resolution)
    later = fleet.times > 0
    np.minimum.at(first, window[later], fleet.times[later])  # It stays before the others.
    return replace(fleet, times=np.where(later, fleet.times, first[window] / 2))


def jittered(fleet: Fleet, generator: np.random.Generator) -> Fleet:
    """`fleet` with each failure anywhere in its unit, which undoes a Poisson process's rounding."""
    if not fleet.resolution:
        return fleet
    low, high, at_stop = _spans(fleet)
    is_last = ~np.append(repeats(fleet)[1:], False)
    return _with_times(fleet, np.where(at_stop & is_last, high, generator.uniform(low, high)))


def _spans(fleet: Fleet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages between which each failure came, and whether it is recorded at its window's stop."""
    assert fleet.times is not None
    window = failure_windows(fleet)
    stop = fleet.stop[window]
    low = np.maximum(fleet.times - fleet.resolution / 2, fleet.start[window])
    high = np.minimum(fleet.times + fleet.resolution / 2, stop)
    return low, high, fleet.times == stop


def _with_times(fleet: Fleet, times: np.ndarray) -> Fleet:
    """In order within each window, for a likelihood. `failure_columns` do not follow them."""
    return replace(fleet, times=times[np.lexsort((times, failure_windows(fleet)))])
