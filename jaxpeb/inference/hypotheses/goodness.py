"""Does the model fit?"""

import contextlib
import math
from typing import Literal, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet, join_windows
from jaxpeb.errors import InputError, NoEstimateError, check_choice, check_whole
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.bootstrap import check_usable, p_value, refits
from jaxpeb.inference.hypotheses.expected import (
    count_probability,
    expected_by_window,
    expected_shares,
)
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.intervals.exact import exact_beta
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.groups import sum_by

FitMethod = Literal["cramer-von-mises", "chi-square"]

_USUAL_CLASSES = 50  # of a table of frequencies, at the most: a round choice, about a page.
_MOST_CLASSES = 10_000  # Each takes a pass over the systems. A round limit against a slip.


def goodness_of_fit(
    fitted: Fitted, method: str | None, replicates: int, seed: int
) -> Hypothesis[float]:
    """A statistic of one fleet, against the same statistic of refitted bootstrap fleets."""
    common_baseline_of(fitted.model, "The goodness-of-fit test")
    usual = "chi-square" if fitted.records.times is None else "cramer-von-mises"
    method = check_choice("test of fit", method or usual, get_args(FitMethod))
    statistic = _cramer_von_mises if method == "cramer-von-mises" else _pearson
    observed = statistic(fitted.spec, fitted.linked, fitted.records)
    if math.isnan(observed):
        raise NoEstimateError("Too few failures come before their system's end to test the fit.")

    simulated = []
    for fleets, fits in refits(fitted, fitted.linked, replicates, seed):
        for i in np.flatnonzero(fits.valid).tolist():
            simulated.append(statistic(fitted.spec, fits.solution.linked[:, i], fleets.fleet(i)))
    usable = np.array(simulated)[~np.isnan(simulated)]
    check_usable(len(usable), replicates)
    return Hypothesis(method, observed, p_value(observed, usable), math.nan, len(usable))


def _cramer_von_mises(spec: Specification, linked: np.ndarray, fleet: Fleet) -> float:
    """1 / (12 M) + sum (z_(i) - (2 i - 1) / (2 M))^2, over the M sorted `expected_shares` z.

    A free power law uses Crow's unbiased beta where it exists. With M below 2 the result is NaN.
    """
    shares, _ = expected_shares(spec, linked, fleet)
    count = len(shares)
    if count < 2:
        return math.nan
    exponent = spec.model.offers.crow_exponent
    if exponent and exponent not in spec.fixed:
        with contextlib.suppress(InputError, NoEstimateError):
            unbiased = exact_beta(fleet, spec.coding.columns, 0.5).unbiased  # Any level will do.
            estimate = spec.parameters.natural(linked)[exponent]
            shares = shares ** (unbiased / estimate)
    uniform = (np.arange(count) + 0.5) / count
    return float(1 / (12 * count) + ((np.sort(shares) - uniform) ** 2).sum())


def _pearson(spec: Specification, linked: np.ndarray, fleet: Fleet) -> float:
    """Pearson's statistic of the systems' totals, plus that of their split among windows.

    The first is sum (n - W)^2 / (W + delta W^2). Given n, the split is multinomial.
    """
    fleet = join_windows(fleet, spec.coding.columns)
    expected = expected_by_window(spec, linked, fleet)
    totals = sum_by(fleet.owner, expected)
    parameters = spec.parameters
    delta = sum(linked[parameters.position[name]] for name in parameters.named("dispersion"))
    with np.errstate(divide="ignore", invalid="ignore"):
        between = (fleet.failures - totals) ** 2 / (totals + delta * totals**2)
        given_total = expected * (fleet.failures / totals)[fleet.owner]
        within = (fleet.counts - given_total) ** 2 / given_total
        return float(np.nansum(between) + np.nansum(within))


def frequencies(fitted: Fitted, up_to: int | None) -> Columns:
    """Observed and expected systems with 0, 1, 2... failures; the last class is open."""
    fleet = fitted.records
    common_baseline_of(fitted.model, "The table of frequencies")
    if fitted.model.offers.repair:
        raise InputError(
            "The table of frequencies needs minimal repair, under which counts are Poisson."
        )
    if up_to is None:
        last = min(int(fleet.failures.max()) + 1, _USUAL_CLASSES)
    else:
        last = check_whole("up_to", up_to)
    if last > _MOST_CLASSES:
        raise InputError(f"up_to must be at most {_MOST_CLASSES:,}, not {last}.")

    totals = sum_by(fleet.owner, expected_by_window(fitted.spec, fitted.linked, fleet))
    means, systems = np.unique(totals, return_counts=True)
    expected = [
        systems @ count_probability(fitted.spec, fitted.linked, count, means)
        for count in range(last)
    ]
    rest = max(len(fleet) - sum(expected), 0)
    return {
        "failures": np.arange(last + 1),
        "observed": np.bincount(np.minimum(fleet.failures, last), minlength=last + 1),
        "expected": np.append(expected, rest),
    }
