"""What holds exactly given each system's count, and so under any frailty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, NoEstimateError, check_probability


class ExactBeta(NamedTuple):
    """Crow's (1975) conditional inference on the power law's beta."""

    estimate: float
    unbiased: float
    lower: float
    upper: float


class Positions(NamedTuple):
    """The failures that did not end an observation, each with its window."""

    time: np.ndarray
    window: np.ndarray
    fleet: Fleet


def free_failures(fleet: Fleet, columns: Sequence[str]) -> Positions:
    """Given the counts, these failures fall independently within their windows."""
    if fleet.times is None:
        raise InputError("This needs exact failure times, and these data are counts.")
    fleet = join_windows(fleet, columns)
    assert fleet.times is not None
    free = (fleet.stop > fleet.start)[failure_windows(fleet)]
    free[(np.cumsum(fleet.failures) - 1)[fleet.failure_truncated]] = False
    return Positions(fleet.times[free], failure_windows(fleet)[free], fleet)


def exact_beta(fleet: Fleet, columns: Sequence[str], level: float) -> ExactBeta:
    """With M free failures and S the sum of their log(end / t), 2 beta S is chi-square on 2M."""
    tail = (1 - check_probability("level", level)) / 2
    free = free_failures(fleet, columns)
    if free.fleet.start.any():
        raise InputError(
            "Exact bounds on beta need every system watched from age 0, without gaps or changing "
            "covariates. Use the profile interval."
        )
    count, depth = len(free.time), np.log(free.fleet.stop[free.window] / free.time).sum()
    if depth == 0:
        raise NoEstimateError(
            "No failure comes before its system's end, so beta has no exact bounds."
        )
    lower, upper = gammaincinv(count, [tail, 1 - tail]) / depth
    return ExactBeta(float(count / depth), float((count - 1) / depth), float(lower), float(upper))
