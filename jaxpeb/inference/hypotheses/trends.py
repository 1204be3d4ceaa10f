"""Laplace's and MIL-HDBK-189's tests of trend, which take each system's count as given."""

from typing import Literal

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr

from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.inference.intervals.exact import Positions, free_failures
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification

ConditionalMethod = Literal["laplace", "mil-hdbk-189"]
#: Each is the score test of a constant rate against this baseline.
ALTERNATIVE = {"laplace": "log-linear", "mil-hdbk-189": "power-law"}


def conditional_trend(fleet: Fleet, spec: Specification, method: str) -> tuple[float, float]:
    """The statistic and its p-value.

    Under a constant rate, a system's failures fall evenly over all the time that it was at risk.
    """
    free = free_failures(fleet, ())
    if not len(free.time):
        raise NoEstimateError("Every failure ends its system's observation, so none shows a trend.")
    if _covariates_change(fleet, spec):
        score = _signed_root(fleet, spec, method)
        p, freedom = 2 * ndtr(-abs(score)), 2 * len(free.time)
        return float(score if method == "laplace" else chdtri(freedom, ndtr(score))), float(p)
    owner, system = free.fleet.owner, free.fleet.owner[free.window]
    length, since = free.fleet.stop - free.fleet.start, free.time - free.fleet.start[free.window]
    exposure = np.maximum(free.fleet.exposure, 1e-300)
    if method == "laplace":
        start = _operating_starts(free)
        middle = start + length / 2
        mean = np.bincount(owner, length * middle) / exposure
        squares = np.bincount(owner, length * (12 * (middle - mean[owner]) ** 2 + length**2))
        centred = (start[free.window] + since - mean[system]).sum()
        statistic, p = laplace(centred, (squares / exposure)[system].sum())
    else:
        at_risk = _before(length, owner)[free.window] + since
        with np.errstate(divide="ignore"):
            statistic, p = military(np.log(exposure[system] / at_risk).sum(), np.array(len(since)))
    return float(statistic), float(p)


def laplace(centred: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Laplace's z and its p-value, from the sums of t - T / 2 and of T^2 over the free failures."""
    statistic = centred / np.sqrt(squares / 12)
    return statistic, 2 * ndtr(-abs(statistic))


def military(depth: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """MIL-HDBK-189's chi-square and its p-value, from `count` failures' sum of log(T / t)."""
    return 2 * depth, 2 * np.minimum(chdtr(2 * count, 2 * depth), chdtrc(2 * count, 2 * depth))


def _operating_starts(free: Positions) -> np.ndarray:
    """The windows' starts on a clock that stops for the downtime after a failure.

    Where such a gap lies depends on the failures, so it is no part of the design.
    """
    fleet, window = free.fleet, failure_windows(free.fleet)
    down = np.zeros(len(fleet.owner))
    failed = np.unique(window[fleet.times == fleet.stop[window]])
    failed = failed[np.append(np.diff(fleet.owner) == 0, False)[failed]]
    down[failed] = fleet.start[failed + 1] - fleet.stop[failed]
    return fleet.start - _before(down, fleet.owner)


def _before(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each window, the sum over its system's earlier ones."""
    sums = np.cumsum(values) - values
    return sums - sums[np.searchsorted(owner, owner)]


def _covariates_change(fleet: Fleet, spec: Specification) -> bool:
    windows = join_windows(fleet, spec.coding.columns)
    same = np.diff(windows.owner) == 0
    columns = (windows.columns[name] for name in spec.coding.columns)
    return any((x[1:] != x[:-1])[same].any() for x in columns)


def _signed_root(fleet: Fleet, spec: Specification, method: str) -> float:
    """The likelihood ratio's z. Covariates that change leave no even spread to condition on."""
    freed, frailty = (
        spec.parameters.named("level", "shape", "repair", "dispersion"),
        "+gamma" * (len(fleet) > 1),
    )
    full, null = (
        fit_one(fleet, spec.under(resolve(baseline + frailty), *freed))
        for baseline in (ALTERNATIVE[method], "constant")
    )
    (shape,) = full.parameters.named("shape")
    sign = np.sign(full.parameters.natural(full.linked)[shape] - full.parameters.nulls[shape])
    return float(sign * np.sqrt(2 * max(full.solution.loglik[0] - null.solution.loglik[0], 0)))
