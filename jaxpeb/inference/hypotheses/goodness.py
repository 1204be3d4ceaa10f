"""Does the model fit?"""

import contextlib
import math
from typing import Literal, get_args

import numpy as np
from scipy.special import gammaln, xlogy

from jaxpeb.data.fleet import Fleet, join_windows
from jaxpeb.errors import InputError, NoEstimateError, check_choice, check_whole
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.bootstrap import check_usable, p_value, refits
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis
from jaxpeb.inference.intervals.exact import exact_beta
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.groups import sum_by

FitMethod = Literal["cramer-von-mises", "chi-square"]

_MOST_CLASSES = 10_000


def goodness_of_fit(fitted: Fitted, method: str | None, replicates: int, seed: int) -> Hypothesis:
    """A statistic of the data, against the same statistic of refitted bootstrap fleets."""
    common_baseline_of(fitted.model, "The goodness-of-fit test")
    usual = "chi-square" if fitted.records.times is None else "cramer-von-mises"
    method = check_choice("test of fit", method or usual, get_args(FitMethod))
    statistic = cramer_von_mises if method == "cramer-von-mises" else _pearson
    observed = statistic(fitted.spec, fitted.linked, fitted.records)
    if math.isnan(observed):
        raise NoEstimateError("Too few failures come before their system's end to test the fit.")
    simulated = [
        statistic(fitted.spec, fits.solution.linked[:, i], fleets.fleet(i))
        for fleets, fits in refits(fitted, fitted.linked, replicates, seed)
        for i in np.flatnonzero(fits.valid).tolist()
    ]
    usable = np.array(simulated)[~np.isnan(simulated)]
    check_usable(len(usable), replicates)
    return Hypothesis(method, observed, p_value(observed, usable), math.nan, len(usable))


def cramer_von_mises(spec: Specification, linked: np.ndarray, fleet: Fleet) -> float:
    """1 / (12 M) + sum (z_(i) - (2 i - 1) / (2 M))^2, with z the share of its system's expected
    failures that came before each free failure. A free power law uses Crow's unbiased beta."""
    shares, _ = expected_shares(spec, linked, fleet)
    if (count := len(shares)) < 2:
        return math.nan
    exponent = spec.model.offers.crow_exponent
    if exponent and exponent not in spec.fixed:
        with contextlib.suppress(InputError, NoEstimateError):
            beta = exact_beta(fleet, spec.coding.columns, 0.5).unbiased
            shares = shares ** (beta / spec.parameters.natural(linked)[exponent])
    return float(
        1 / (12 * count) + ((np.sort(shares) - (np.arange(count) + 0.5) / count) ** 2).sum()
    )


def expected_shares(
    spec: Specification, linked: np.ndarray, fleet: Fleet
) -> tuple[np.ndarray, np.ndarray]:
    """Each free failure's share of its system's expected failures so far, and that system."""
    if fleet.times is None:
        raise InputError("This needs exact failure times, and these data are counts.")
    baseline = common_baseline_of(spec.model)
    rows = baseline.at_risk(fleet, linked)
    system, matrix = fleet.owner[rows.window], spec.coding.matrix(fleet).take(rows.window)
    expected = baseline.expected(linked, rows.start, rows.stop, matrix)[0]
    totals, free = sum_by(system, expected), np.flatnonzero(rows.failures)
    free = np.delete(free, (np.cumsum(fleet.failures) - 1)[fleet.failure_truncated])
    so_far = np.cumsum(expected)[free] - (np.cumsum(totals) - totals)[system[free]]
    return np.clip(so_far / totals[system[free]], 0, 1), system[free]


def _pearson(spec: Specification, linked: np.ndarray, fleet: Fleet) -> float:
    """Pearson's statistic of the systems' totals, plus that of their split among windows."""
    fleet = join_windows(fleet, spec.coding.columns)
    baseline = common_baseline_of(spec.model)
    expected = baseline.expected(linked, fleet.start, fleet.stop, spec.coding.matrix(fleet))[0]
    totals = sum_by(fleet.owner, expected)
    delta = sum(linked[spec.parameters.position[k]] for k in spec.parameters.named("dispersion"))
    with np.errstate(divide="ignore", invalid="ignore"):
        between = (fleet.failures - totals) ** 2 / (totals + delta * totals**2)
        split = expected * (fleet.failures / totals)[fleet.owner]
        return float(np.nansum(between) + np.nansum((fleet.counts - split) ** 2 / split))


def frequencies(fitted: Fitted, up_to: int | None) -> Columns:
    """Observed and expected systems with 0, 1, 2... failures; the last class is open."""
    model, fleet, linked = fitted.model, fitted.records, fitted.linked
    baseline = common_baseline_of(model, "The table of frequencies")
    if model.offers.repair:
        raise InputError(
            "The table of frequencies needs minimal repair, under which counts are Poisson."
        )
    top = min(int(fleet.failures.max()) + 1, 50) if up_to is None else check_whole("up_to", up_to)
    if top > _MOST_CLASSES:
        raise InputError(f"up_to must be at most {_MOST_CLASSES:,}, not {top}.")
    windows = baseline.expected(linked, fleet.start, fleet.stop, fitted.spec.coding.matrix(fleet))[
        0
    ]
    mean, systems = np.unique(sum_by(fleet.owner, windows), return_counts=True)
    expected = []
    for k in range(top):
        marginal = baseline.count_moments(linked, k, mean)[0]
        expected.append(systems @ np.exp(xlogy(k, mean) - gammaln(k + 1) + marginal))
    return {
        "failures": np.arange(top + 1),
        "observed": np.bincount(np.minimum(fleet.failures, top), minlength=top + 1),
        "expected": np.append(expected, max(len(fleet) - sum(expected), 0)),
    }
