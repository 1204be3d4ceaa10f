"""DIC and WAIC, from the marginal likelihood: the frailties are integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, logsumexp

from jaxpeb.bayes.sampling import Sample

_CELLS_AT_ONCE = 2**20


class Criteria(NamedTuple):
    """dic = dbar + pd, and waic = -2 (lppd - p_waic)."""

    dbar: float
    pd: float
    dic: float
    waic: float
    p_waic: float


def criteria(sample: Sample) -> Criteria:
    """pD is the mean deviance less the deviance at the posterior mean of the natural parameters."""
    spec, fleet = sample.spec, sample.fleet
    linked, links = sample.chains.linked.reshape(len(spec.parameters), -1), spec.parameters.links
    draws, matrix = linked.shape[1], spec.coding.matrix(fleet)
    mean = [
        logsumexp(x) - np.log(draws) if link == "log" else x.mean()
        for link, x in zip(links.values(), linked, strict=True)
    ]
    if exact := sample.closed_form:
        mean = [np.log(exact.alpha / exact.theta)]
    at_mean = spec.model.pointwise(fleet, matrix, np.array(mean)[:, None])[0]

    first, second, log_sum = 0.0, 0.0, -np.inf
    size = max(
        _CELLS_AT_ONCE // (len(fleet.owner) + (0 if fleet.times is None else len(fleet.times))), 1
    )
    for i in range(0, draws, size):
        terms = spec.model.pointwise(fleet, matrix, linked[:, i : i + size])
        first, second = (
            first + (terms - at_mean).sum(axis=0),
            second + ((terms - at_mean) ** 2).sum(axis=0),
        )
        log_sum = np.logaddexp(log_sum, logsumexp(terms, axis=0))
    pd = -2 * np.sum(first) / draws
    if exact:
        pd = 2 * fleet.failures.sum() * (np.log(exact.alpha) - digamma(exact.alpha))
    dbar = -2 * at_mean.sum() + pd
    p_waic = np.sum(second - first**2 / draws) / (draws - 1)
    waic = -2 * (np.sum(log_sum - np.log(draws)) - p_waic)
    return Criteria(*map(float, (dbar, pd, dbar + pd, waic, p_waic)))
