"""Do systems differ in ways that a frailty cannot describe? Neither test needs a bootstrap."""

import numpy as np
from scipy.special import chdtrc, gammainc, ndtri

from jaxpeb.data.fleet import Fleet, select_systems
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.inference.grids.joint import joint
from jaxpeb.inference.hypotheses.expected import (
    count_probability,
    expected_by_system,
    expected_shares,
)
from jaxpeb.models.interface.fleet_model import common_baseline_of

# A tail takes one term for each smaller count, so larger counts are scaled down to this round
# number. The Poisson noise is then 6% of the count, and the frailty decides the tail.
_LARGEST_COUNT = 300
_TINY = 1e-300  # Stands for 0 in a logarithm.
_STEP = 1e-7  # of a difference quotient: about the root of the spacing of doubles
_LEAST_TAIL = 1e-15  # Near the spacing of doubles at 1. It keeps normal scores finite.


def common_shape_p(fitted: Fitted) -> float:
    """The p-value of the hypothesis that all systems age alike.

    Given its n_j free failures, system j's sum of -log(`expected_shares`) is a gamma of shape n_j.
    Let z_j be its normal score. An error in the common shape moves z along u_j = sqrt(n_j / sum n),
    so that direction is taken out, and the statistic is sum_j n_j (z_j - u_j (u . z))^2.
    """
    shares, system = expected_shares(fitted.spec, fitted.linked, fitted.records)
    n = np.bincount(system)
    log_sums = np.bincount(system, -np.log(np.clip(shares, _TINY, 1)))
    log_sums = log_sums[n > 0]
    n = n[n > 0]
    if len(n) < 2:
        raise NoEstimateError("It needs two systems that fail before their ends.")

    z = ndtri(np.clip(gammainc(n, log_sums), _LEAST_TAIL, 1 - _LEAST_TAIL))
    u = np.sqrt(n / n.sum())
    statistic = n @ (z - u * (u @ z)) ** 2
    # Satterthwaite's scaled chi-square has the same two moments.
    mean = n.sum() - n @ u**2
    half_variance = n @ n - 2 * n**2 @ u**2 + (n @ u**2) ** 2
    freedom = mean**2 / half_variance
    return float(chdtrc(freedom, statistic * mean / half_variance))


def outlier_p(fitted: Fitted) -> tuple[int, float]:
    """The most extreme system, and the chance of so many failures under a fit of the others.

    That chance is multiplied by the number of systems, any of which might have been the one
    (Bonferroni's correction).
    """
    system = _most_extreme(fitted)
    tail = _tail_given_the_others(fitted, system)
    return system, float(min(tail * len(fitted.records), 1))


def _most_extreme(fitted: Fitted) -> int:
    """The system with the largest (sqrt(n) - sqrt(W)) / sqrt(1 + W Var(a)).

    The divisor is in proportion to the standard deviation of sqrt(n).
    """
    fleet = fitted.records
    expected = np.maximum(expected_by_system(fitted.spec, fitted.linked, fleet), _TINY)
    # Without failures or exposure, the posterior of a is its prior.
    baseline = common_baseline_of(fitted.model)
    _, _, prior_variance = baseline.count_moments(fitted.linked, 0, np.zeros(1))
    excess = np.sqrt(fleet.failures) - np.sqrt(expected)
    return int(np.argmax(excess / np.sqrt(1 + expected * prior_variance)))


def _tail_given_the_others(fitted: Fitted, system: int) -> float:
    """P(N >= the failures of `system`), averaged over the posterior from all other systems."""
    fleet = fitted.records
    others = select_systems(fleet, np.delete(np.arange(len(fleet)), system))
    grid = joint(fit_one(others, fitted.spec, thorough=False), np.array([0]))
    linked = grid.linked[..., 0].copy()  # (p, nodes)

    failures = int(fleet.failures[system])
    scale = min(_LARGEST_COUNT / max(failures, 1), 1)
    alone = select_systems(fleet, np.array([system]))
    expected = scale * expected_by_system(fitted.spec, linked, alone)

    # What the others leave unknown of its level and its effects adds to the spread of the systems.
    # That is much where it shares a factor's level with few of them.
    slope = _slope_of_log_expected(fitted, alone)
    unknown = np.einsum("i,ijn,j->n", slope, grid.covariance[..., 0], slope)
    parameters = fitted.parameters
    delta = parameters.position[parameters.named("dispersion")[0]]
    linked[delta] += unknown * (1 + linked[delta])

    smaller_counts = np.arange(round(failures * scale))
    masses = count_probability(fitted.spec, linked[..., None], smaller_counts, expected)
    below = grid.weight[:, 0] @ np.nan_to_num(masses).sum(axis=1)
    return max(1 - below, 0)


def _slope_of_log_expected(fitted: Fitted, alone: Fleet) -> np.ndarray:
    """The (p,) derivatives of log W for one system, by differences."""
    steps = _STEP * np.eye(len(fitted.linked), len(fitted.linked) + 1)  # The last column is 0.
    expected = expected_by_system(fitted.spec, fitted.linked[:, None] + steps, alone)
    logs = np.log(np.maximum(expected[:, 0], _TINY))
    return (logs[:-1] - logs[-1]) / _STEP
