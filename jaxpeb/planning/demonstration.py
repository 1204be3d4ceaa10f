"""Reliability demonstration tests."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from jaxpeb.errors import InputError, check_positive, check_probability, check_whole
from jaxpeb.planning.prior import GammaPrior, HasPrior, as_prior

if TYPE_CHECKING:
    import pandas as pd

_MOST_FAILURES = 1000  # a round bound on the rows of a plan
# The producer's risk sums over counts until a good system's Poisson count has no mass left: to its
# mean plus so many standard deviations, and so many more for the skew of a small mean.
_TAIL_SDS = 12
_TAIL_COUNTS = 40


class _Risks(NamedTuple):
    """The Bayesian columns of one row of `plan_test`."""

    p_pass: float
    consumer_risk: float
    producer_risk: float


def plan_test(
    prior: GammaPrior | HasPrior,
    mtbf: float,
    confidence: float = 0.9,
    *,
    failures: int = 5,
    design_mtbf: float | None = None,
) -> pd.DataFrame:
    """How long to test one system to show an MTBF, for 0 to `failures` failures allowed.

    With c failures allowed, the Bayesian time is the least T at which P(MTBF >= mtbf | c, T)
    reaches `confidence`: T = mtbf chi2(confidence; 2 alpha + 2 c) / 2 - theta, or 0 where the prior
    already suffices. The classical time is mtbf chi2(confidence; 2 c + 2) / 2.

    Args:
        prior: A `GammaPrior`, or a fit of constant+gamma.
        design_mtbf: The MTBF of a good system, for the producer's risk; twice `mtbf` by default.

    Returns:
        By failures allowed: `time`, `p_pass`, `consumer_risk` = P(MTBF < mtbf | pass) and
        `producer_risk` = P(MTBF > design_mtbf | fail); then the classical time, with its risks
        P(pass | mtbf) and P(fail | design_mtbf).

    Example:
        >>> import jaxpeb as peb
        >>> plan = plan_test(peb.GammaPrior(3, 4000), mtbf=1000)
        >>> round(plan.loc[0, "time"]), round(plan.loc[0, "classical_time"])
        (1322, 2303)
    """
    import pandas as pd

    chosen = as_prior(prior)
    mtbf = check_positive("mtbf", mtbf)
    confidence = check_probability("confidence", confidence)
    good = 2 * mtbf if design_mtbf is None else check_positive("design_mtbf", design_mtbf)
    if good < mtbf:
        raise InputError(f"design_mtbf ({good:g}) must be at least the mtbf to show ({mtbf:g}).")
    if check_whole("failures", failures, least=0) > _MOST_FAILURES:
        raise InputError(f"failures must be at most {_MOST_FAILURES:,}, not {failures}.")

    allowed = np.arange(int(failures) + 1)
    # gammaincinv(k, p) is chi2(p; 2 k) / 2.
    with_prior = mtbf * special.gammaincinv(chosen.alpha + allowed, confidence)
    times = np.maximum(with_prior - chosen.theta, 0)
    risks = [_risks(chosen, time, c, mtbf, good) for c, time in enumerate(times)]
    p_pass, consumer_risk, producer_risk = np.array(risks).T
    classical_times = mtbf * special.gammaincinv(allowed + 1, confidence)
    columns = {
        "time": times,
        "p_pass": p_pass,
        "consumer_risk": consumer_risk,
        "producer_risk": producer_risk,
        "classical_time": classical_times,
        "classical_consumer_risk": special.pdtr(allowed, classical_times / mtbf),
        "classical_producer_risk": special.pdtrc(allowed, classical_times / good),
    }
    return pd.DataFrame(columns, pd.Index(allowed, name="failures_allowed"))


def _risks(prior: GammaPrior, time: float, allowed: int, bad: float, good: float) -> _Risks:
    """The risks of passing an MTBF below `bad`, and of failing one above `good`.

    Under the prior, the count k in this `time` is negative binomial. Given k, the rate is
    gamma(alpha + k, theta + time). Each risk is a tail of that, averaged over the counts that pass,
    or over those that fail.
    """
    good_mean = time / good
    k = np.arange(allowed + int(good_mean + _TAIL_SDS * np.sqrt(good_mean)) + _TAIL_COUNTS)
    shape = prior.alpha + k
    exposure = time + prior.theta
    share = time / exposure
    log_ways = special.gammaln(shape) - special.gammaln(prior.alpha) - special.gammaln(k + 1)
    mass = np.exp(log_ways + special.xlogy(k, share) + prior.alpha * np.log1p(-share))
    passes = k <= allowed
    p_fail = special.betainc(allowed + 1, prior.alpha, share)

    mass_if_bad = mass * special.gammaincc(shape, exposure / bad)
    consumer_risk = mass_if_bad[passes].sum() / mass[passes].sum()
    producer_risk = 0.0
    if p_fail:  # A test of no time cannot fail.
        mass_if_good = mass * special.gammainc(shape, exposure / good)
        producer_risk = mass_if_good[~passes].sum() / p_fail
    return _Risks(1 - p_fail, consumer_risk, producer_risk)
