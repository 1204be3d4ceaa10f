"""The results of Bolis (1979), RADC-TR-79-121, on r_i failures in the times T_i."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize, special, stats

from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.errors import InputError, NoEstimateError, check_choice
from jaxpeb.planning.prior import GammaPrior, HasPrior, as_prior

__all__ = ["alternative_prior", "condition", "expected_covariance", "w_function"]

ESTIMATORS = ("moments", "zero-class", "two-frequencies", "minimum-chi-square")

_SAME_EXPOSURE = 1e-9  # a relative difference that only rounding explains
_SMALLEST_CLASS = 5  # systems: the usual rule for Pearson's statistic
_POISSON_ALPHA = 1e5  # A round limit: beyond it, the rates differ by 0.3% or less.
# The solvers keep logarithms within these round limits, far beyond any estimate.
_LOG_LIMIT = 50
_LEAST_LOG_ALPHA = -30
_MOST_LOG_ALPHA = 14  # above log(_POISSON_ALPHA), so that a run to infinity is seen as one


class Condition(NamedTuple):
    """The two sides of condition (C), and whether the left is below the right."""

    left: float
    right: float
    holds: bool


def condition(fleet: Fleet) -> Condition:
    """Condition (C) as in (3.3.1): mean r < mean (r_i - T_i mean r / mean T)^2.

    It says that the score for delta at 0 is positive. That is enough for a maximum with delta
    above 0; it is necessary only where the times are equal.

    Example:
        >>> import jaxpeb as peb
        >>> condition(peb.datasets.load("radc-1")).holds
        False
    """
    r, time = _totals(fleet)
    expected = time * r.mean() / time.mean()
    left = float(r.mean())
    right = float(np.mean((r - expected) ** 2))
    return Condition(left, right, left < right)


def w_function(fleet: Fleet, theta: ArrayLike) -> np.ndarray:
    """W of (3.2.1), whose zeros are the stationary values of the prior's scale theta.

    W = sum [digamma(alpha + r_i) - digamma(alpha) - log(1 + T_i / theta)], where
    alpha = theta sum r_i / (T_i + theta) / sum T_i / (T_i + theta).

    Example:
        >>> import jaxpeb as peb
        >>> round(float(w_function(peb.datasets.load("radc-2"), 2000)), 6)
        0.039124
    """
    r, time = _totals(fleet)
    scale = np.asarray(theta, float)[..., None]
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(f"theta must be finite and above 0, not {theta!r}.")
    if not r.any():
        raise NoEstimateError("W is not defined without failures.", "no_failures")
    weighted_failures = (r / (time + scale)).sum(-1, keepdims=True)
    weighted_time = (time / (time + scale)).sum(-1, keepdims=True)
    alpha = scale * weighted_failures / weighted_time
    terms = special.digamma(alpha + r) - special.digamma(alpha) - np.log1p(time / scale)
    return terms.sum(-1)


def expected_covariance(
    fleet: Fleet, prior: GammaPrior | HasPrior, controlled: str | Sequence[str] = "times"
) -> np.ndarray:
    """The covariance of (alpha, theta) from the expected information of section 5.

    The information is a sum over the systems, of these entries:

    - (alpha, alpha): trigamma(alpha) - trigamma(alpha + r), or its mean where T was fixed;
    - (alpha, theta): -s / theta, with s = T / (T + theta) where T was fixed, and otherwise
      s = r / (alpha + r);
    - (theta, theta): s alpha / theta^2, where for a fixed count s = r / (alpha + r + 1).

    Args:
        prior: A `GammaPrior`, or a fit of constant+gamma.
        controlled: What the test fixed in advance, "times" or "failures", or one of them a system.

    Example:
        >>> import jaxpeb as peb
        >>> cov = expected_covariance(peb.datasets.load("radc-2"), peb.GammaPrior(3.3317, 3474.3))
        >>> round(float(cov[0, 0] ** 0.5), 2)
        10.26
    """
    r, time = _totals(fleet)
    chosen = as_prior(prior)
    alpha = chosen.alpha
    theta = chosen.theta
    time_was_fixed = _time_was_fixed(fleet, controlled)
    times = time[time_was_fixed]
    counts = r[~time_was_fixed]
    if (counts == 0).any():
        raise InputError("A system without failures cannot have been stopped at a set failure.")

    shares = (times / (times + theta)).sum()
    alpha_alpha = (special.polygamma(1, alpha) - special.polygamma(1, alpha + counts)).sum()
    alpha_alpha += _expected_trigamma_gap(alpha, times / theta)
    alpha_theta = -(shares + (counts / (alpha + counts)).sum()) / theta
    theta_theta = alpha / theta**2 * (shares + (counts / (alpha + counts + 1)).sum())
    return np.linalg.inv([[alpha_alpha, alpha_theta], [alpha_theta, theta_theta]])


def _time_was_fixed(fleet: Fleet, controlled: str | Sequence[str]) -> np.ndarray:
    """For each system of `_totals`, whether the test fixed its time rather than its count."""
    kinds = [controlled] * len(fleet) if isinstance(controlled, str) else list(controlled)
    if len(kinds) != len(fleet):
        raise InputError(f"controlled has {len(kinds)} entries for {len(fleet)} systems.")
    checked = [check_choice("control", kind, ("times", "failures")) for kind in kinds]
    return np.array([kind == "times" for kind in checked])[fleet.exposure > 0]


def _expected_trigamma_gap(alpha: float, odds: np.ndarray) -> float:
    """The sum of Bolis's F = E[trigamma(alpha) - trigamma(alpha + r)], where `odds` is T / theta.

    His series needs as many terms as there are failures. This needs one integral, since

        trigamma(x) = integral over t > 0 of t exp(-x t) / (1 - exp(-t)), and
        E[exp(-r t)] = (1 + odds (1 - exp(-t)))^-alpha.
    """

    def integrand(log_t: float) -> float:
        t = np.exp(log_t)
        rise = -np.expm1(-t)
        gaps = -np.expm1(-alpha * np.log1p(odds * rise))  # 1 - E[exp(-r t)]
        return t * t * np.exp(-alpha * t) / rise * gaps.sum()

    # Above this range exp(-alpha t) is below e^-50, and below it t is e^-60 of its top.
    top = np.log(50 / alpha)
    integral, _ = integrate.quad(integrand, top - 60, top, epsabs=0, epsrel=1e-12, limit=400)
    return integral


def alternative_prior(fleet: Fleet, method: str) -> GammaPrior:
    """The prior by one of the estimators of section 7, which need one common time T.

    With mean count r, variance s^2, and n_k of the n systems having k failures:

    - "moments": alpha = r^2 / (s^2 - r), if s^2 > r.
    - "zero-class": alpha solves n_0 / n = (alpha / (alpha + r))^alpha, if r > log(n / n_0).
    - "two-frequencies": alpha = n_1 r / (n_0 r - n_1), if r > n_1 / n_0 > 0.
    - "minimum-chi-square": Pearson's statistic is least, over classes of at least five systems;
      it needs three classes and a minimum at a finite alpha.

    For the first three, theta = alpha T / r.

    Example:
        >>> import jaxpeb as peb
        >>> round(alternative_prior(peb.datasets.load("closing-valves"), "zero-class").alpha, 3)
        0.123
    """
    check_choice("estimator", method, ESTIMATORS)
    r, time = _totals(fleet)
    if np.ptp(time) > _SAME_EXPOSURE * time.max():
        raise InputError(
            f"The {method} estimator needs equal exposures, and these run from {time.min():g} to "
            f"{time.max():g}. Fit constant+gamma instead."
        )
    mean = r.mean()
    zeros = np.mean(r == 0)
    ones = np.mean(r == 1)

    def require(holds: bool, needs: str) -> None:
        if not holds:
            raise NoEstimateError(
                f"The {method} estimator needs {needs}; the mean count is {mean:.4g}."
            )

    if method == "moments":
        require(r.var() > mean, f"the variance of the counts ({r.var():.4g}) above their mean")
        alpha = mean**2 / (r.var() - mean)
    elif method == "zero-class":
        require(0 < zeros < 1 and mean > -np.log(zeros), "a mean count above log(n / n_0)")
        alpha = _alpha_of_zero_class(mean, zeros)
    elif method == "two-frequencies":
        require(ones > 0 and zeros * mean > ones, "n_1 above 0 and a mean count above n_1 / n_0")
        alpha = ones * mean / (zeros * mean - ones)
    else:
        tops = _class_tops(r)
        require(len(tops) >= 2, "three classes of at least five systems each")
        alpha, mean = _least_chi_square(r, tops)
        require(alpha < _POISSON_ALPHA, "counts that vary more than Poisson counts do")
    return GammaPrior(alpha, alpha * time[0] / mean)


def _alpha_of_zero_class(mean: float, zeros: float) -> float:
    """The alpha at which a negative binomial of this `mean` has this share of `zeros`."""

    def excess(log_alpha: float) -> float:
        alpha = np.exp(log_alpha)
        return alpha * np.log1p(mean / alpha) + np.log(zeros)

    return np.exp(optimize.brentq(excess, -_LOG_LIMIT, _LOG_LIMIT))


def _class_tops(r: np.ndarray) -> list[float]:
    """The largest count of each class but the last, which is open."""
    counts, frequencies = np.unique(r, return_counts=True)
    tops = []
    classified = 0
    for count, up_to_here in zip(counts, np.cumsum(frequencies), strict=True):
        in_class = up_to_here - classified
        remaining = len(r) - up_to_here
        if in_class >= _SMALLEST_CLASS and remaining >= _SMALLEST_CLASS:
            tops.append(count)
            classified = up_to_here
    return tops


def _least_chi_square(r: np.ndarray, tops: list[float]) -> np.ndarray:
    """The negative binomial's alpha and mean at which Pearson's statistic is least."""
    observed = np.bincount(np.searchsorted(tops, r))

    def pearson_residuals(logs: np.ndarray) -> np.ndarray:
        alpha, mean = np.exp(logs)
        cumulative = stats.nbinom.cdf(tops, alpha, alpha / (alpha + mean))
        probabilities = np.diff(cumulative, prepend=0, append=1)
        expected = len(r) * np.maximum(probabilities, 1e-300)  # never a division by 0
        return (observed - expected) / np.sqrt(expected)

    # The moment estimate, with a floor for counts that vary no more than Poisson counts.
    extra_variance = max(r.var() - r.mean(), r.mean() / 10)
    log_alpha, log_mean = np.log([r.mean() ** 2 / extra_variance, r.mean()])
    lower = [_LEAST_LOG_ALPHA, -_LOG_LIMIT]
    upper = [max(_MOST_LOG_ALPHA, log_alpha + 1), _LOG_LIMIT]
    # The statistic is nearly flat in a large alpha, so the tolerances are close to rounding.
    found = optimize.least_squares(
        pearson_residuals,
        [log_alpha, log_mean],
        bounds=(lower, upper),
        xtol=1e-13,
        ftol=1e-15,
        gtol=1e-15,
    )
    return np.exp(found.x)


def _totals(fleet: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """r_i and T_i, for the systems that have any exposure."""
    observed = check_fleet(fleet).exposure > 0
    return fleet.failures[observed].astype(float), fleet.exposure[observed]
