"""Do groups of systems differ? A permutation test of each system's residuals from one pooled fit.

The likelihood ratio of the groups' own fits is far from chi-square where a group has few systems.
Here no group is fitted. Under the pooled fit, a system with n failures expects W, and its factor
has the variance delta and the posterior mean a. Its residuals are

    how many:  (n - W) / sqrt(W + delta W^2)
    how late:  sum over its failures of (u - 1/2) / sqrt(a W / 12),

where u is the share of W that had passed at the failure. Each has the mean 0 and a variance of
about 1 whatever the system's exposure, so systems can change places even between groups of unlike
age. The statistic is the between-group sum of squares of the whitened residuals.
"""

import math

import numpy as np
from scipy.special import chdtrc, gammaln

from jaxpeb.data.fleet import Fleet
from jaxpeb.inference.bootstrap import p_value
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.models.specification import Specification

# The chi-square of a likelihood ratio on f degrees of freedom has a bias of order f / n and the
# standard deviation sqrt(2 f). So each group needs an n of some multiple of sqrt(f). This round one
# keeps the size below 6.5% in `simulations/groups.py`.
_LARGE_GROUP = 20
#: With fewer ways to form the groups, no p-value can be below 5%.
FEWEST_ARRANGEMENTS = 21
_TINY = 1e-300  # Stands for the expected failures of a system without exposure, in a division.


def chi_square_holds(fleet: Fleet, spec: Specification, group: np.ndarray) -> bool:
    """Whether every group is large: in failures, and if the systems differ then in systems too."""
    freedom = group.max() * len(spec.parameters.free)
    sizes = [np.bincount(group, fleet.failures)]
    if spec.dispersions or spec.model.offers.common_baseline is None:
        sizes.append(np.bincount(group))
    return bool(np.min(sizes) >= _LARGE_GROUP * math.sqrt(freedom)) and not spec.coding.sites


def arrangements(group: np.ndarray, site: np.ndarray | None) -> float:
    """In how many ways the systems can form unnamed groups of these sizes, up to about 1e13.

    Where whole sites change places, it is those that count.
    """
    if site is not None:
        _, group, _ = _by_site(np.zeros((0, len(group))), group, site)
    sizes = np.bincount(group)
    of_one_size = np.bincount(sizes)
    log_count = gammaln(len(group) + 1) - gammaln(sizes + 1).sum() - gammaln(of_one_size + 1).sum()
    return round(math.exp(min(log_count, 30)))


def permutation_test(
    fleet: Fleet,
    spec: Specification,
    linked: np.ndarray,
    group: np.ndarray,
    replicates: int,
    seed: int,
) -> Hypothesis[float]:
    """The test for the pooled (p,) estimates `linked`, and each system's `group` from 0."""
    values = _residuals(fleet, spec, linked)
    block = np.zeros(len(fleet), int)  # Systems change places only within one.
    site = spec.coding.site_of_each(fleet)
    if site is not None:
        values, group, block = _by_site(values, group, site)
    white = _whitened(values)
    sizes = np.bincount(group)

    def between_groups(labels: np.ndarray) -> float:
        return sum(float((np.bincount(labels, x) ** 2 / sizes).sum()) for x in white)

    generator = np.random.default_rng(seed)
    in_order = np.argsort(block, kind="stable")
    shuffled = np.empty_like(group)
    permuted = np.empty(replicates)
    for i in range(replicates):
        shuffled[in_order] = group[np.argsort(block + generator.random(len(group)))]
        permuted[i] = between_groups(shuffled)

    statistic = between_groups(group)
    asymptotic_p = float(chdtrc(max(len(white), 1) * (len(sizes) - 1), statistic))
    p = p_value(statistic, permuted)
    return Hypothesis("permutation", statistic, p, asymptotic_p, replicates)


def _residuals(fleet: Fleet, spec: Specification, linked: np.ndarray) -> np.ndarray:
    """The (1 or 2, systems) residuals. A constant rate has only the first."""
    common = spec.model.offers.common_baseline
    assert common is not None
    window, _, start, stop, failed = common.at_risk(fleet, linked)
    expected, _ = common.expected(linked, start, stop, spec.coding.matrix(fleet).take(window))
    system = fleet.owner[window]
    total = np.maximum(np.bincount(system, expected, len(fleet)), _TINY)

    _, _, delta = common.count_moments(linked, 0, np.zeros(1))
    how_many = (fleet.failures - total) / np.sqrt(total + delta * total**2)
    if spec.model.offers.trend is None:
        return how_many[None]

    passed = np.cumsum(expected) - (np.cumsum(total) - total)[system]
    if fleet.times is None:  # A counted failure lies, on average, in the middle of its interval.
        passed -= expected / 2
    lateness = np.bincount(system, failed * (passed / total[system] - 0.5), len(fleet))
    factor = (1 + delta * fleet.failures) / (1 + delta * total)
    return np.array([how_many, lateness / np.sqrt(factor * total / 12)])


def _by_site(
    values: np.ndarray, group: np.ndarray, site: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals, groups and blocks of what may change places, where a site's systems are alike.

    Whole sites do if each lies in one group. Otherwise systems do, within their site.
    """
    group_of_site = np.zeros(site.max() + 1, int)
    group_of_site[site] = group
    if (group_of_site[site] != group).any():
        return values, group, site
    means = np.array([np.bincount(site, x) / np.bincount(site) for x in values])
    return means, group_of_site, np.zeros_like(group_of_site)


def _whitened(values: np.ndarray) -> np.ndarray:
    """Rows with the mean 0, the variance 1 and no correlation; fewer if some do not vary."""
    centred = values - values.mean(axis=1, keepdims=True)
    _, _, rows = np.linalg.svd(centred, full_matrices=False)
    return rows[: np.linalg.matrix_rank(centred)] * math.sqrt(values.shape[1] - 1)
