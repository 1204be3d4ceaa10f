"""Where a result needs care, as a sentence; "" where it needs none.

Most mark the cells of `simulations/atlas` whose coverage is off, which `docs/inference.md` lists.
The thresholds are round numbers that enclose those cells.
"""

import warnings

import numpy as np
from scipy.special import chdtr

from jaxpeb.data.text import counted
from jaxpeb.errors import JaxpebError, JaxpebWarning
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.conditional_trends import conditional_trend

# For each system. Intervals fall short with 20 or 200 failures each, and not with 5: only the
# number of systems then limits what is known.
_MANY_FAILURES = 15
# The level falls short with 2 or 3 systems, and delta with up to 5.
_ENOUGH_SYSTEMS_FOR_LEVEL = 4
_ENOUGH_SYSTEMS_FOR_DELTA = 6
# With fewer systems than this, intervals often cover more than 98%.
_FEW_SYSTEMS = 10
# In the fleet. The likelihood ratio of trend rejects too often on one system with 3 or 10.
_FEW_FAILURES = 15
# The rates fall short for 10 systems whose longest exposure is 100 times the shortest.
_UNEVEN_RATIO = 30
_ENOUGH_UNEVEN_SYSTEMS = 20
# The effect of whole sites falls short with 4 uneven sites, and not with 30.
_ENOUGH_SITES_FOR_EFFECTS = 8
# The rates of pieces fall short with 5 systems that differ widely, and not with 10.
_ENOUGH_SYSTEMS_FOR_PIECES = 10
# Chen's parameters fall short with 10 systems. More were not measured, so this is a round choice.
_ENOUGH_SYSTEMS_FOR_CHEN = 20
# Outside these p-values, a test's excess of rejections would not change its verdict.
_CLEARLY_SIGNIFICANT = 0.001
_CLEARLY_NOT_SIGNIFICANT = 0.1
_FEWEST_RETIRED = 3  # Fewer systems can have even counts by chance.
_EVEN_COUNTS_P = 0.05  # So at most this share of fleets with fixed ends is doubted.


def too_short(fitted: Fitted, *, new_system: bool = False) -> str:
    """Where the intervals of the parameters, or of a new system's failures, cover too little."""
    if fitted.model.offers.common_baseline is None:
        if new_system or len(fitted.records) >= _ENOUGH_SYSTEMS_FOR_CHEN:
            return ""
        return "With so few systems, 95% intervals for the prior's parameters may cover only 92%."
    if not fitted.spec.dispersion:
        return ""
    if new_system:
        enough = _ENOUGH_SYSTEMS_FOR_DELTA
        what = "a new system's failures"
    else:
        enough = _ENOUGH_SYSTEMS_FOR_LEVEL
        what = "the fleet's level and delta"
    fleet = fitted.records
    if 1 < len(fleet) < enough and fleet.failures.mean() > _MANY_FAILURES:
        return (
            f"{len(fleet)} systems say little about how systems differ, so 95% intervals for "
            f"{what} may cover only 90%."
        )
    has_pieces = fitted.model.offers.knots and not fitted.parameters.named("shape")
    if has_pieces and not new_system and 1 < len(fleet) < _ENOUGH_SYSTEMS_FOR_PIECES:
        return "With so few systems, 95% intervals for the rates of the pieces may cover only 91%."
    return ""


def few_sites(fitted: Fitted) -> str:
    """Where the intervals of an effect that is the same within each site cover too little."""
    coding = fitted.spec.coding
    if coding.sites is None:
        return ""
    columns = fitted.records.columns
    site = columns[coding.sites]
    count = len(set(site))
    if count >= _ENOUGH_SITES_FOR_EFFECTS:
        return ""
    of_whole_sites = [
        name for name in coding.columns if len(set(zip(site, columns[name], strict=True))) == count
    ]
    if not of_whole_sites:
        return ""
    return (
        f"With {count} sites, 95% intervals for the effect of {' and '.join(of_whole_sites)}, "
        "which differs only between sites, may cover only 91%."
    )


def rates_too_short(fitted: Fitted) -> str:
    """Where a few systems with long exposures must speak for the others."""
    exposure = fitted.records.exposure
    few = 1 < len(exposure) < _ENOUGH_UNEVEN_SYSTEMS
    if not (fitted.spec.dispersion and few and exposure.max() > _UNEVEN_RATIO * exposure.min()):
        return ""
    return (
        "With few systems and such unequal exposures, 95% intervals for the systems' rates may "
        "cover only 92%."
    )


def too_long(fitted: Fitted) -> str:
    """Where the intervals of the parameters may cover more than 98%, or delta's a little less."""
    fleet = fitted.records
    if not fitted.spec.dispersion or len(fleet) <= 1:
        return ""
    if len(fleet) < _ENOUGH_SYSTEMS_FOR_DELTA and fleet.failures.mean() > _MANY_FAILURES:
        return "With so few systems, the interval for delta may cover only 93%."
    if len(fleet) < _FEW_SYSTEMS or fleet.failures.sum() < _FEW_FAILURES:
        cause = "With so few systems or failures"
    elif fleet.start.min() > 0 and fitted.model.offers.trend is not None:
        cause = "After late entry"
    else:
        return ""
    return f"{cause}, these intervals may be wider than their level needs."


def rejects_too_often(fitted: Fitted, p: float) -> str:
    """For the likelihood ratio of trend, where its p-value is near enough to a cut to matter."""
    count = fitted.records.failures.sum()
    if not (count < _FEW_FAILURES and _CLEARLY_SIGNIFICANT < p < _CLEARLY_NOT_SIGNIFICANT):
        return ""
    return (
        f"With {count} failures, the likelihood ratio finds a trend too often: up to 19% at a "
        'nominal 5%. The tests "laplace" and "mil-hdbk-189" hold their size.'
    )


def retired_by_count(fitted: Fitted, p: float) -> str:
    """For the tests that take each system's end as set beforehand, where it seems not to be.

    A system that is retired soon after a set number of failures has a last one close to its end,
    which those tests take for a rising rate. With ends set beforehand, counts vary at least as
    Poisson's do, so the sign is a low index of dispersion: sum (n - mean)^2 / mean, by chi-square.
    """
    fleet = fitted.records
    ended = ~fleet.failure_truncated
    if ended.sum() < _FEWEST_RETIRED or np.ptp(fleet.end[ended]) == 0:
        return ""
    counts = fleet.failures[ended]
    if not (counts.any() and p < _CLEARLY_NOT_SIGNIFICANT):
        return ""
    index_of_dispersion = len(counts) * counts.var() / counts.mean()
    if chdtr(len(counts) - 1, index_of_dispersion) >= _EVEN_COUNTS_P:
        return ""
    return (
        f"Most systems end with about {counted(round(counts.mean()), 'failure')}. If that is why "
        "they were retired, this test finds a false trend, in a large fleet almost surely. "
        '"likelihood-ratio" holds its size.'
    )


def not_constant(fitted: Fitted) -> str:
    """Where a plan, which assumes constant rates, is made from failures that show a trend."""
    if fitted.records.layout == "counts":
        return ""
    try:
        statistic, p = conditional_trend(fitted.records, fitted.spec, "laplace")
    except JaxpebError:
        return ""
    if not p < 0.05:
        return ""
    direction = "more" if statistic > 0 else "less"
    return (
        f"A plan assumes constant rates, but these failures come {direction} often with age "
        f"(Laplace's test, p = {p:.2g}). Its risks may be wrong; fit power-law+gamma to see the "
        "trend."
    )


def warn(caution: str) -> None:
    """Warn the caller of a public method, if there is a caution."""
    if caution:
        warnings.warn(caution, JaxpebWarning, stacklevel=3)
