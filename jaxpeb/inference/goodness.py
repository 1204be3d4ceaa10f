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
from jaxpeb.inference.exact import exact_beta, free_failures
from jaxpeb.inference.hypotheses import Hypothesis
from jaxpeb.models.posterior import Columns
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.groups import sum_by

FitMethod = Literal["cramer-von-mises", "chi-square"]

_MOST_CLASSES = 10_000


def goodness_of_fit(fitted: Fitted, method: str | None, replicates: int, seed: int) -> Hypothesis:
    """A statistic of the data, against the same statistic of refitted bootstrap fleets."""
    fitted.model.require_common_shape("The goodness-of-fit test")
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
    free = free_failures(fleet, spec.coding.columns)
    windows, count = free.fleet, len(free.time)
    if count < 2:
        return math.nan
    if spec.model.process.power_law and not windows.start.any() and "beta" not in spec.fixed:
        shares = np.ones(count)
        with contextlib.suppress(NoEstimateError):
            beta = exact_beta(fleet, spec.coding.columns, 0.5).unbiased
            shares = (free.time / windows.stop[free.window]) ** beta
    else:
        rows = np.concatenate([np.arange(len(windows.owner)), free.window])
        stop, matrix = np.concatenate([windows.stop, free.time]), spec.coding.matrix(windows)
        expected = spec.model.expected(linked, windows.start[rows], stop, matrix.take(rows))[0]
        whole, part = np.split(expected, [len(windows.owner)])
        totals, system = sum_by(windows.owner, whole), windows.owner[free.window]
        before = (np.cumsum(whole) - whole)[free.window] - (np.cumsum(totals) - totals)[system]
        shares = (before + part) / totals[system]
    return float(
        1 / (12 * count) + ((np.sort(shares) - (np.arange(count) + 0.5) / count) ** 2).sum()
    )


def _pearson(spec: Specification, linked: np.ndarray, fleet: Fleet) -> float:
    """Pearson's statistic of the systems' totals, plus that of their split among windows."""
    fleet = join_windows(fleet, spec.coding.columns)
    expected = spec.model.expected(linked, fleet.start, fleet.stop, spec.coding.matrix(fleet))[0]
    totals = sum_by(fleet.owner, expected)
    delta = sum(linked[spec.parameters.position[k]] for k in spec.parameters.named("dispersion"))
    with np.errstate(divide="ignore", invalid="ignore"):
        between = (fleet.failures - totals) ** 2 / (totals + delta * totals**2)
        split = expected * (fleet.failures / totals)[fleet.owner]
        return float(np.nansum(between) + np.nansum((fleet.counts - split) ** 2 / split))


def frequencies(fitted: Fitted, up_to: int | None) -> Columns:
    """Observed and expected systems with 0, 1, 2... failures; the last class is open."""
    model, fleet, linked = fitted.model, fitted.records, fitted.linked
    model.require_common_shape("The table of frequencies")
    top = min(int(fleet.failures.max()) + 1, 50) if up_to is None else check_whole("up_to", up_to)
    if top > _MOST_CLASSES:
        raise InputError(f"up_to must be at most {_MOST_CLASSES:,}, not {top}.")
    windows = model.expected(linked, fleet.start, fleet.stop, fitted.spec.coding.matrix(fleet))[0]
    mean, systems = np.unique(sum_by(fleet.owner, windows), return_counts=True)
    expected = []
    for k in range(top):
        marginal = model.count_moments(linked, k, mean)[0]
        expected.append(systems @ np.exp(xlogy(k, mean) - gammaln(k + 1) + marginal))
    return {
        "failures": np.arange(top + 1),
        "observed": np.bincount(np.minimum(fleet.failures, top), minlength=top + 1),
        "expected": np.append(expected, max(len(fleet) - sum(expected), 0)),
    }
