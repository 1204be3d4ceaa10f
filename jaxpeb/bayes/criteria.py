"""DIC and WAIC, from the marginal likelihood: the frailties are integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, logsumexp

from jaxpeb.bayes.sampling import Sample

_CELLS_AT_ONCE = 2**20  # draws times records: a round bound on memory, of 8 MB for each array


class Criteria(NamedTuple):
    """With the deviance D = -2 log-likelihood, and l_u the log-likelihood of the unit u:

    Attributes:
        dbar: The posterior mean of D.
        pd: dbar, less D at the posterior mean of the natural parameters.
        dic: dbar + pd (Spiegelhalter et al. 2002).
        waic: -2 (lppd - p_waic), where lppd = sum_u log E[exp l_u] (Watanabe 2010).
        p_waic: sum_u Var[l_u].
    """

    dbar: float
    pd: float
    dic: float
    waic: float
    p_waic: float


class _UnitMoments(NamedTuple):
    """Each unit's E[l_u] less a centre, Var[l_u] and log E[exp l_u], over the draws."""

    mean_excess: np.ndarray
    variance: np.ndarray
    log_mean_likelihood: np.ndarray


def criteria(sample: Sample) -> Criteria:
    """The criteria of `sample`, whose units are those of `FleetModel.pointwise`."""
    coding = sample.spec.coding
    at_mean = sample.spec.model.pointwise(sample.fleet, coding, _posterior_mean(sample))[0]
    moments = _unit_moments(sample, centre=at_mean)

    if exact := sample.closed_form:
        # pD = 2 N (log E[rate] - E[log rate]), for N failures and a gamma posterior.
        pd = 2 * sample.fleet.failures.sum() * (np.log(exact.alpha) - digamma(exact.alpha))
    else:
        pd = -2 * moments.mean_excess.sum()
    dbar = -2 * at_mean.sum() + pd
    p_waic = moments.variance.sum()
    waic = -2 * (moments.log_mean_likelihood.sum() - p_waic)
    return Criteria(float(dbar), float(pd), float(dbar + pd), float(waic), float(p_waic))


def _posterior_mean(sample: Sample) -> np.ndarray:
    """The posterior mean of the natural parameters, in its (p, 1) linked form."""
    if exact := sample.closed_form:
        return np.array([[np.log(exact.alpha / exact.theta)]])
    means = []
    for link, draws in zip(sample.spec.parameters.links.values(), sample.pooled, strict=True):
        if link == "log":
            means.append(logsumexp(draws) - np.log(len(draws)))
        else:
            means.append(draws.mean())
    return np.array(means)[:, None]


def _unit_moments(sample: Sample, centre: np.ndarray) -> _UnitMoments:
    """Sum over a few draws at a time. About `centre`, the variance loses nothing to rounding."""
    fleet = sample.fleet
    linked = sample.pooled
    draws = linked.shape[1]
    records = len(fleet.owner)
    if fleet.times is not None:
        records += len(fleet.times)
    at_once = max(_CELLS_AT_ONCE // records, 1)

    sums = np.zeros(centre.shape)
    squares = np.zeros(centre.shape)
    log_sums = np.full(centre.shape, -np.inf)
    for first in range(0, draws, at_once):
        some = linked[:, first : first + at_once]
        logliks = sample.spec.model.pointwise(fleet, sample.spec.coding, some)
        excess = logliks - centre
        sums += excess.sum(axis=0)
        squares += (excess**2).sum(axis=0)
        log_sums = np.logaddexp(log_sums, logsumexp(logliks, axis=0))
    return _UnitMoments(
        mean_excess=sums / draws,
        variance=(squares - sums**2 / draws) / (draws - 1),
        log_mean_likelihood=log_sums - np.log(draws),
    )
