"""What holds exactly given each system's count, and so under any frailty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, gammaln, ndtr, ndtri

from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, NoEstimateError, check_probability
from jaxpeb.numerics.calculus.roots import rising_root


class ExactBeta(NamedTuple):
    """Crow's (1975) conditional inference on the power law's beta."""

    estimate: float
    unbiased: float
    lower: float
    upper: float


class ExactMtbf(NamedTuple):
    """Crow's (1982) bounds on the MTBF at the end of observation."""

    estimate: float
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
    count, depth = _depth(fleet, columns)
    lower, upper = gammaincinv(count, [tail, 1 - tail]) / depth
    return ExactBeta(float(count / depth), float((count - 1) / depth), float(lower), float(upper))


def exact_mtbf(fleet: Fleet, level: float) -> ExactMtbf:
    """For one system, or several alike with one end T. Both cases have a pivot in S T rate(T).

    Stopped at failure n, that is the product of gammas of shapes n - 1 and n. Stopped at a time, it
    is the x for which P(N = n | S) is proportional to x^n / (n! (n - 1)!).
    """
    tail, (count, depth) = (1 - check_probability("level", level)) / 2, _depth(fleet, ())
    n, ends = int(fleet.failures.sum()), fleet.end
    if np.ptp(ends) > 0 or n - count > 1:
        raise InputError(
            "Exact bounds on the MTBF need one system, or systems that end together. Use the "
            "rates of fit.systems()."
        )
    if count < n:
        scores, weights = np.polynomial.hermite_e.hermegauss(24)
        waits, weights = gammaincinv(n, ndtr(scores)), weights / weights.sum()

        def below(log_x: float, side: int) -> float:
            return weights @ gammainc(count, np.exp(log_x) / waits)

    else:

        def below(log_x: float, side: int) -> float:
            mode = int(np.exp(log_x / 2))
            k = np.arange(max(mode - 10 * int(mode**0.5) - 30, 1), mode + 10 * int(mode**0.5) + 30)
            mass = k * log_x - gammaln(k + 1) - gammaln(k)
            mass = np.exp(mass - mass.max())
            return mass[k >= n + side].sum() / mass.sum()

    def excess(log_x: np.ndarray, sides: np.ndarray) -> np.ndarray:
        found = np.clip(list(map(below, log_x, sides)), 1e-300, 1 - 1e-16)
        return ndtri(found) - ndtri(tail) * (1 - 2 * sides)

    start = np.array([np.nan if n == 1 else 2 * np.log(n), 2 * np.log(n)])
    low, high = rising_root(excess, start, np.full(2, n**-0.5))
    scale = depth * ends[0] * len(fleet)
    upper = np.inf if n == 1 else scale / np.exp(low)
    return ExactMtbf(float(scale / n**2), float(scale / np.exp(high)), float(upper))


def _depth(fleet: Fleet, columns: Sequence[str]) -> tuple[int, float]:
    """The number of free failures, and their sum of log(end / t)."""
    free = free_failures(fleet, columns)
    if free.fleet.start.any():
        raise InputError(
            "Exact bounds need every system watched from age 0, without gaps or changing "
            "covariates. Use the default intervals."
        )
    depth = np.log(free.fleet.stop[free.window] / free.time).sum()
    if depth == 0:
        raise NoEstimateError(
            "No failure comes before its system's end, so there are no exact bounds."
        )
    return len(free.time), float(depth)
