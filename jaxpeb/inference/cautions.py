"""Where a result needs care, as a sentence. Most are the short cells of `simulations/atlas`."""

import warnings

from jaxpeb.errors import JaxpebError, JaxpebWarning
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.hypotheses.trends import conditional_trend

_MANY_FAILURES = 15  # for each system. Then only the number of systems limits what is known.
_FEW_FAILURES = 15  # in the fleet
_FEW_SYSTEMS = 6
_UNEVEN = 30  # the longest exposure over the shortest


def too_short(fitted: Fitted, *, new_system: bool = False) -> str:
    """For the intervals of the parameters, or of a new system's failures; "" where they hold."""
    fleet, fewest = fitted.records, _FEW_SYSTEMS if new_system else 4
    estimated = fitted.spec.dispersion and fitted.model.offers.common_baseline
    if not (estimated and 1 < len(fleet) < fewest and fleet.failures.mean() > _MANY_FAILURES):
        return ""
    what = "a new system's failures" if new_system else "the fleet's level and delta"
    return (
        f"{len(fleet)} systems say little about how systems differ, so 95% intervals for {what} "
        "may cover only 90%."
    )


def rates_too_short(fitted: Fitted) -> str:
    """Where a few long-watched systems must speak for the others."""
    exposure = fitted.records.exposure
    uneven = 1 < len(exposure) < 20 and exposure.max() > _UNEVEN * exposure.min()
    return (
        "With few systems and such unequal exposures, 95% intervals for the systems' rates may "
        "cover only 92%."
    ) * bool(uneven and fitted.spec.dispersion)


def too_long(fitted: Fitted) -> str:
    """Where the intervals of the parameters may cover more than 98%, or delta's a little less."""
    fleet = fitted.records
    late = fleet.start.min() > 0 and fitted.model.offers.trend is not None
    scant = 1 < len(fleet) < 10 or fleet.failures.sum() < _FEW_FAILURES
    if not (fitted.spec.dispersion and len(fleet) > 1 and (scant or late)):
        return ""
    if scant and len(fleet) < _FEW_SYSTEMS and fleet.failures.mean() > _MANY_FAILURES:
        return "With so few systems, the interval for delta may cover only 93%."
    cause = "With so few systems or failures" if scant else "After late entry"
    return f"{cause}, these intervals may be wider than their level needs."


def rejects_too_often(fitted: Fitted, p: float) -> str:
    """For the likelihood ratio of trend, where its p-value is near enough to a cut to matter."""
    count = fitted.records.failures.sum()
    return (
        f"With {count} failures, the likelihood ratio finds a trend too often: up to 19% at a "
        'nominal 5%. The tests "laplace" and "mil-hdbk-189" hold their size.'
    ) * bool(count < _FEW_FAILURES and 0.001 < p < 0.1)


def not_constant(fitted: Fitted) -> str:
    """Where a plan, which assumes constant rates, is made from failures that show a trend."""
    if fitted.records.layout == "counts":
        return ""
    try:
        statistic, p = conditional_trend(fitted.records, fitted.spec, "laplace")
    except JaxpebError:
        return ""
    return (
        "A plan assumes constant rates, but these failures come "
        f"{'more' if statistic > 0 else 'less'} often with age (Laplace's test, p = {p:.2g}). Its "
        "risks may be wrong; fit "
        "power-law+gamma to see the trend."
    ) * bool(p < 0.05)


def warn(caution: str) -> None:
    """Warn the caller of a public method, if there is a caution."""
    if caution:
        warnings.warn(caution, JaxpebWarning, stacklevel=3)
