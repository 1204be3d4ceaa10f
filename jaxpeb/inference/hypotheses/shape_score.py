"""The statistics behind the checks. None needs a bootstrap."""

import numpy as np
from scipy.special import chdtrc, gammainc, gammaln, kl_div, ndtri, xlogy

from jaxpeb.data.fleet import Fleet, select_systems
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.grids.joint import joint
from jaxpeb.inference.hypotheses.goodness import expected_shares
from jaxpeb.inference.quantities import core_positions
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.numerics.groups import sum_by

_BINS, _FAILURES_IN_A_BIN = 6, 5
# A contrast of bins with less of its variance left than this is one that the fit has used up.
_LEAST_LEFT = 0.3
_MOST_NUISANCES = 20  # With more, the effects are taken as known, which makes the test cautious.
_LARGEST_COUNT = 300  # Beyond this the frailty alone decides a tail, so counts are scaled down.


def shape_p(fitted: Fitted) -> float:
    """The score test of a free factor on the rate in each of a few bins of age.

    The score of a bin is its failures, less those expected at each system's posterior mean. Its
    variance allows for the frailty and for the estimated parameters.
    """
    baseline = common_baseline_of(fitted.model)
    fleet, linked = fitted.records, fitted.linked
    rows = baseline.at_risk(fleet, linked)
    system, matrix = fleet.owner[rows.window], fitted.spec.coding.matrix(fleet).take(rows.window)
    ages = rows.stop if fleet.times is not None else (rows.start + rows.stop) / 2
    count = min(
        max(_BINS, 2 * len(fitted.parameters.named("level", "shape", "repair"))),
        rows.failures.sum() // _FAILURES_IN_A_BIN,
    )
    cuts = np.unique(np.quantile(np.repeat(ages, rows.failures), np.arange(1, count) / count))
    edges, own_bin = np.concatenate([[0], cuts, [np.inf]]), np.searchsorted(cuts, ages)

    def parts(at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start, stop = baseline.at_risk(fleet, at)[2:4]
        if fleet.times is None:
            cells = baseline.expected(at, start, stop, matrix)[0] * (
                own_bin == np.arange(len(cuts) + 1)[:, None]
            )
        else:
            low, high = (np.clip(x, edges[:-1, None], edges[1:, None]) for x in (start, stop))
            cells = baseline.expected(at, low, high, matrix)[0]
        each = sum_by(system, cells)
        return each, *baseline.count_moments(at, fleet.failures, each.sum(axis=0))[1:]

    each, mean, variance = parts(linked)
    expected, cov = each @ mean, fitted.solution.linked_cov[..., 0]
    free = np.flatnonzero(np.diag(cov) > 0)
    if len(free) > _MOST_NUISANCES:
        core = np.isin(free, core_positions(fitted.spec))
        cov = np.linalg.inv(np.linalg.inv(cov[np.ix_(free, free)])[np.ix_(core, core)])
        free = free[core]
    else:
        cov = cov[np.ix_(free, free)]
    # Steps along the covariance's own axes, each a small share of a standard error.
    sd = np.sqrt(np.diag(cov))
    slopes = np.zeros((len(free), len(expected)))
    for slope, axis in zip(
        slopes, (sd[:, None] * np.linalg.cholesky(cov / np.outer(sd, sd))).T, strict=True
    ):
        moved = linked.copy()
        moved[free] += 1e-4 * axis
        other, other_mean, _ = parts(moved)
        slope[:] = (other @ other_mean - expected) / 1e-4
    spread = np.diag(expected) - (each * variance) @ each.T - slopes.T @ slopes
    scale = np.sqrt(np.maximum(expected, 1e-300))
    left, axes = np.linalg.eigh(spread / np.outer(scale, scale))
    # With a few failures in each bin, Pearson's residuals would reject twice too often.
    seen = np.bincount(own_bin, rows.failures, len(expected))
    residuals = np.sign(seen - expected) * np.sqrt(2 * np.maximum(kl_div(seen, scale**2), 0))
    scores, kept = axes.T @ residuals, left > _LEAST_LEFT
    if not kept.any():
        raise NoEstimateError("These ages leave nothing over that the baseline does not fit.")
    return float(chdtrc(kept.sum(), (scores[kept] ** 2 / left[kept]).sum()))


def common_shape_p(fitted: Fitted) -> float:
    """Given its count, a system's sum of -log(share of its expected failures so far) is a gamma.

    The statistic is the weighted sum of squares of their normal scores, less any common trend.
    """
    shares, system = expected_shares(fitted.spec, fitted.linked, fitted.records)
    n, depth = np.bincount(system), np.bincount(system, -np.log(np.clip(shares, 1e-300, 1)))
    n, depth = n[n > 0], depth[n > 0]
    if len(n) < 2:
        raise NoEstimateError("It needs two systems that fail before their ends.")
    scores, trend = ndtri(np.clip(gammainc(n, depth), 1e-15, 1 - 1e-15)), np.sqrt(n / n.sum())
    statistic = n @ (scores - trend * (trend @ scores)) ** 2
    # Satterthwaite's chi-square has the same two moments.
    mean = n.sum() - n @ trend**2
    squares = n @ n - 2 * n**2 @ trend**2 + (n @ trend**2) ** 2
    return float(chdtrc(mean**2 / squares, statistic * mean / squares))


def outlier_p(fitted: Fitted) -> tuple[int, float]:
    """The most extreme system, and the chance of so many failures under a fit of the others.

    That chance is multiplied by the number of systems, any of which might have been the one.
    """
    baseline = common_baseline_of(fitted.model)
    fleet, coding = fitted.records, fitted.spec.coding

    def totals(part: Fleet, linked: np.ndarray) -> np.ndarray:
        rows = baseline.at_risk(part, linked)
        expected = baseline.expected(
            linked, rows.start, rows.stop, coding.matrix(part).take(rows.window)
        )[0]
        return sum_by(part.owner[rows.window], expected)

    mean = np.maximum(totals(fleet, fitted.linked), 1e-300)
    system = int(
        np.argmax(
            (np.sqrt(fleet.failures) - np.sqrt(mean))
            / np.sqrt(1 + mean * baseline.count_moments(fitted.linked, 0, 0 * mean[:1])[2])
        )
    )
    others = fit_one(
        select_systems(fleet, np.delete(np.arange(len(fleet)), system)), fitted.spec, thorough=False
    )
    grid, n = joint(others, np.array([0])), int(fleet.failures[system])
    linked, scale = grid.linked[..., 0].copy(), min(_LARGEST_COUNT / max(n, 1), 1)
    mean = scale * totals(select_systems(fleet, np.array([system])), linked)
    # The uncertainty of the fleet's level adds to the spread of the systems.
    i = fitted.parameters.position[fitted.parameters.named("dispersion")[0]]
    linked[i] += linked[i] / len(others.records) + 1 / others.records.failures.sum()
    k = np.arange(round(n * scale))
    below = np.exp(
        xlogy(k, mean) - gammaln(k + 1) + baseline.count_moments(linked[..., None], k, mean)[0]
    )
    tail = max(1 - grid.weight[:, 0] @ np.nan_to_num(below).sum(axis=1), 0)
    return system, float(min(tail * len(fleet), 1))
