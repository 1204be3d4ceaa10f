"""Does a column matter at all? One test of all its levels together.

Where each system has one level, the systems' residuals are permuted among the levels. Unlike the
likelihood ratio, that holds its size with many levels of a few systems each.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxpeb.data.fleet import Fleet, last_windows
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.bootstrap import p_value
from jaxpeb.inference.hypotheses.deviances import likelihood_ratio
from jaxpeb.inference.hypotheses.expected import expected_by_system
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.models.interface.fleet_model import common_baseline_of

# So many give a p-value as small as 0.0002, which can fail a check among 50 columns.
_PERMUTATIONS = 4999
# With more systems than this, the permutations' own chi-square approximation serves.
_PERMUTED_UP_TO = 1000
# With fewer systems than this, permutations cannot show anything, and the model must be trusted.
_FEWEST_TO_PERMUTE = 8
_TINY = 1e-300


class _Residuals(NamedTuple):
    """Each system's failures less their mean, in standard deviations; and its precision."""

    score: np.ndarray
    weight: np.ndarray


def factor_test(fitted: Fitted, column: str) -> Hypothesis[float]:
    """The test that every free effect of this `column` is 0, for the fit of one fleet."""
    names = [term for term in fitted.spec.coding.terms_of(column) if term not in fitted.spec.fixed]
    held = fitted.parameters.mask(*names)
    null = fitted.problem.maximise(np.array([0]), np.where(held, 0, fitted.solution.theta), held)
    deviance, p = likelihood_ratio(fitted.solution.loglik, null.loglik, len(names))
    by_ratio = Hypothesis("likelihood-ratio", float(deviance[0]), float(p[0]), float(p[0]))
    group = group_of_each(fitted.records, column)
    few = len(fitted.records) < _FEWEST_TO_PERMUTE
    if group is None or few or fitted.spec.coding.sites or not null.valid[0]:
        return by_ratio
    statistic, by_permutation = _between_groups(_residuals(fitted, null.linked[:, 0]), group)
    return Hypothesis("permutation", statistic, by_permutation, by_ratio.p_value)


def unused_column_test(fitted: Fitted) -> tuple[str, float]:
    """The unused column that explains most, and its p-value times the number of those tried."""
    fleet = fitted.records
    groups = {}
    for name in fleet.columns:
        if name not in fitted.spec.coding.used_columns and name not in fleet.faults:
            group = group_of_each(fleet, name)
            # A column with more values than that is an id, or a measurement.
            if group is not None and 0 < group.max() < len(fleet) / 2:
                groups[name] = group
    if not groups:
        raise NoEstimateError("No unused column puts the systems into groups.")
    residuals = _residuals(fitted, fitted.linked)
    p_values = {name: _between_groups(residuals, group)[1] for name, group in groups.items()}
    best = min(p_values, key=p_values.__getitem__)
    return best, min(p_values[best] * len(groups), 1.0)


def group_of_each(fleet: Fleet, column: str) -> np.ndarray | None:
    """Each system's value of `column`, numbered from 0; None if it changes within a system."""
    cells = fleet.columns[column]
    own = cells[last_windows(fleet)]
    if (cells != own[fleet.owner]).any():
        return None
    _, group = np.unique(own.astype(str) if own.dtype == object else own, return_inverse=True)
    return group


def _residuals(fitted: Fitted, linked: np.ndarray) -> _Residuals:
    """On the scale of square roots, where a system with very many failures does not decide alone.

    With sites, a system's mean is that of its site.
    """
    fleet = fitted.records
    expected = np.maximum(expected_by_system(fitted.spec, linked, fleet), _TINY)
    site = fitted.spec.coding.site_of_each(fleet)
    if site is not None:
        factors = common_baseline_of(fitted.model).fleet_moments(
            linked, fleet.failures, expected, site
        )
        expected = expected * (np.bincount(site, factors.mean) / np.bincount(site))[site]
    parameters = fitted.parameters
    delta = sum(linked[parameters.position[name]] for name in parameters.named("dispersion"))
    spread = 1 + delta * expected
    # Freeman and Tukey's residual, which has nearly the mean 0 even for a small count.
    roots = np.sqrt(fleet.failures) + np.sqrt(fleet.failures + 1) - np.sqrt(4 * expected + 1)
    score = roots / np.sqrt(spread)
    return _Residuals(score - score.mean(), expected / spread)


def _between_groups(residuals: _Residuals, group: np.ndarray) -> tuple[float, float]:
    """sum_g (sum_j sqrt(w_j) z_j)^2 / sum_j w_j, over the variance of z; and its p-value."""
    score, weight = residuals
    order = np.argsort(group, kind="stable")
    first = np.flatnonzero(np.diff(group[order], prepend=-1))
    loading = np.sqrt(weight / np.bincount(group, weight)[group])[order]
    variance = max(score.var(ddof=1), _TINY)

    def statistic(scores: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(scores * loading, first, axis=-1) ** 2).sum(axis=-1) / variance

    observed = float(statistic(score[order]))
    if len(score) > _PERMUTED_UP_TO:
        return observed, float(chdtrc(len(first) - 1, observed))
    permuted = np.random.default_rng(0).permuted(np.tile(score, (_PERMUTATIONS, 1)), axis=1)
    return observed, p_value(observed, statistic(permuted))
