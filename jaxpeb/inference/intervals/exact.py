"""What holds exactly given each system's count, and so under any frailty."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, gammaln, ndtr, ndtri

from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError, NoEstimateError, check_probability
from jaxpeb.numerics.calculus.roots import rising_root

_HERMITE_NODES = 24  # a round choice, for a smooth integrand in one normal score

#: (log x, whether this is for the upper limit of x) -> a tail probability that rises with x.
_PivotTail = Callable[[float, bool], float]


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
    """The free failures: those that did not end an observation.

    Attributes:
        time, window: Each one's time, and the index of its window in `fleet`.
        fleet: The records, with adjacent windows joined.
    """

    time: np.ndarray
    window: np.ndarray
    fleet: Fleet


def free_failures(fleet: Fleet, columns: Sequence[str]) -> Positions:
    """Given the counts, these failures fall independently within their windows."""
    if fleet.times is None:
        raise InputError("This needs exact failure times, and these data are counts.")
    fleet = join_windows(fleet, columns)
    assert fleet.times is not None
    window = failure_windows(fleet)
    free = (fleet.stop > fleet.start)[window]
    last_failure = np.cumsum(fleet.failures) - 1
    free[last_failure[fleet.failure_truncated]] = False
    return Positions(fleet.times[free], window[free], fleet)


def exact_beta(fleet: Fleet, columns: Sequence[str], level: float) -> ExactBeta:
    """With M free failures and S the sum of their log(end / t), 2 beta S is chi-square on 2M."""
    tail = (1 - check_probability("level", level)) / 2
    free, log_sum = _crow_statistics(fleet, columns)
    lower, upper = gammaincinv(free, [tail, 1 - tail]) / log_sum
    return ExactBeta(
        estimate=float(free / log_sum),
        unbiased=float((free - 1) / log_sum),
        lower=float(lower),
        upper=float(upper),
    )


def exact_mtbf(fleet: Fleet, level: float) -> ExactMtbf:
    """For one system, or several alike with one end T and n failures in all.

    The limits invert the distribution of x = S T r, where r is the systems' total rate at T, and S
    is as in `exact_beta`. The estimate of x is n^2.
    """
    tail = (1 - check_probability("level", level)) / 2
    free, log_sum = _crow_statistics(fleet, ())
    n = int(fleet.failures.sum())
    if np.ptp(fleet.end) > 0 or n - free > 1:
        raise InputError(
            "Exact bounds on the MTBF need one system, or systems that end together. Use the "
            "rates of fit.systems()."
        )
    pivot_tail = _stopped_at_failure(n) if free < n else _stopped_at_time(n)

    def excess(log_x: np.ndarray, sides: np.ndarray) -> np.ndarray:
        is_upper = sides == 1
        probability = np.clip(list(map(pivot_tail, log_x, is_upper)), 1e-300, 1 - 1e-16)
        return ndtri(probability) - np.where(is_upper, -ndtri(tail), ndtri(tail))

    start = np.full(2, 2 * np.log(n))
    if n == 1:  # One failure does not bound the rate from below.
        start[0] = np.nan
    least, greatest = np.exp(rising_root(excess, start, np.full(2, n**-0.5)))
    mtbf_times_x = log_sum * fleet.end[0] * len(fleet)
    return ExactMtbf(
        estimate=float(mtbf_times_x / n**2),
        lower=float(mtbf_times_x / greatest),
        upper=np.inf if n == 1 else float(mtbf_times_x / least),
    )


def _stopped_at_failure(n: int) -> _PivotTail:
    """The distribution function of x, which is the product of gammas of shapes n - 1 and n."""
    scores, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    weights = weights / weights.sum()
    second_gamma = gammaincinv(n, ndtr(scores))

    def below(log_x: float, is_upper: bool) -> float:
        return weights @ gammainc(n - 1, np.exp(log_x) / second_gamma)

    return below


def _stopped_at_time(n: int) -> _PivotTail:
    """P(N >= n | S), or for the upper limit P(N > n | S).

    Given S, P(N = k) is proportional to x^k / (k! (k - 1)!), whose mode is near sqrt(x).
    """

    def at_least(log_x: float, is_upper: bool) -> float:
        mode = int(np.exp(log_x / 2))
        reach = 10 * int(mode**0.5) + 30  # over ten standard deviations, which are sqrt(mode / 2)
        k = np.arange(max(mode - reach, 1), mode + reach)
        log_mass = k * log_x - gammaln(k + 1) - gammaln(k)
        mass = np.exp(log_mass - log_mass.max())
        in_tail = k > n if is_upper else k >= n
        return mass[in_tail].sum() / mass.sum()

    return at_least


def _crow_statistics(fleet: Fleet, columns: Sequence[str]) -> tuple[int, float]:
    """M and S: the number of free failures, and their sum of log(end / t)."""
    free = free_failures(fleet, columns)
    if free.fleet.start.any():
        raise InputError(
            "Exact bounds need every system watched from age 0, without gaps or changing "
            "covariates. Use the default intervals."
        )
    log_sum = np.log(free.fleet.stop[free.window] / free.time).sum()
    if log_sum == 0:
        raise NoEstimateError(
            "No failure comes before its system's end, so there are no exact bounds."
        )
    return len(free.time), float(log_sum)
