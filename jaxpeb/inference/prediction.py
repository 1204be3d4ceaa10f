"""Forecasts of failures: for each system, for a new one and for the whole fleet."""

from collections.abc import Iterator, Mapping
from typing import get_args

import numpy as np

from jaxpeb.errors import InputError, check_positive, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.systems import PosteriorMethod, choose_method, posteriors
from jaxpeb.models.posterior import Columns, Future, Outlook
from jaxpeb.numerics.mixture import Mixture

_SIMULATE_UP_TO = 500  # systems; the sum of more is as good as a gamma
_DRAWS = 20_000  # for a Monte Carlo error of 0.001 in the probability of a 97.5% limit
_MOST_EXPECTED = 1e12


def forecast(
    fitted: Fitted,
    horizon: float,
    level: float,
    spares: float,
    method: str | None,
    covariates: Mapping[str, object] | None,
) -> tuple[str, Columns, Columns | None, Columns]:
    """The method, and tables for the systems, a new system (if it is defined) and the fleet."""
    chosen = choose_method(fitted.spec, method, get_args(PosteriorMethod))
    tail, spares = (1 - check_probability("level", level)) / 2, check_probability("spares", spares)
    terms = fitted.spec.coding.given_terms({} if covariates is None else covariates)
    future = Future(check_positive("horizon", horizon), terms)
    plain, wide = posteriors(fitted, "plug-in"), posteriors(fitted, chosen)

    def table(mixtures: Iterator[Mixture], expected: np.ndarray) -> Columns:
        def summarise(mixture: Mixture) -> np.ndarray:
            every = np.arange(mixture.mean.shape[-1])
            counts = map(mixture.count_quantile, (tail, 1 - tail, spares))
            return np.array([*counts, mixture.count_cdf(every * 0.0, every)])

        lower, upper, stock, none = np.concatenate([summarise(m) for m in mixtures], axis=1)
        return {
            "expected": expected,
            "lower": lower,
            "upper": upper,
            "p_none": none,
            "spares": stock,
        }

    def expected(future: Future) -> np.ndarray:
        return np.concatenate([mixture.moments()[0] for mixture in plain.counts(future).mixtures])

    each = expected(future)
    if not each.sum() < _MOST_EXPECTED:
        raise InputError(f"The horizon {horizon:g} gives more than {_MOST_EXPECTED:.0e} failures.")
    outlook = wide.counts(future)
    systems = {"system": fitted.records.names} | table(outlook.mixtures, each)
    fleet = table(iter([_total(outlook, len(each))]), each.sum(keepdims=True))
    newcomer, new = None, future._replace(new=True)
    if wide.has_new_system and not np.isnan(terms).any():
        newcomer = table(wide.counts(new).mixtures, expected(new))
    return chosen, systems, newcomer, fleet


def _total(outlook: Outlook, systems: int) -> Mixture:
    """The posterior of the fleet's expected failures.

    At each node it is a gamma with the right two moments. That is exact for gammas of one scale
    and close for a large fleet; any other sum is simulated, with a fixed seed.
    """
    generator, nodes, drawn = np.random.default_rng(0), None, 0.0
    mean = variance = np.zeros(1)
    one_scale = True
    for part in outlook.independent:
        weight = np.broadcast_to(part.weight, part.mean.shape)
        node_weight = weight[..., 0].sum(axis=1)
        within = weight / np.maximum(node_weight, 1e-300)[:, None, None]
        values = np.where(within > 0, part.mean, 0)
        own = (within * values).sum(axis=1, keepdims=True)
        mean = mean + own.sum(axis=(1, 2))
        variance = variance + (
            within * (values**2 * part.relative_variance + (values - own) ** 2)
        ).sum(axis=(1, 2))
        scale = part.mean * part.relative_variance
        one_scale &= part.table is None and np.allclose(scale, scale[:, :1, :1], rtol=1e-9, atol=0)
        if systems <= _SIMULATE_UP_TO:
            if nodes is None:
                nodes = np.searchsorted(np.cumsum(node_weight), (np.arange(_DRAWS) + 0.5) / _DRAWS)
            drawn = drawn + part.sample(generator, nodes).sum(axis=1)
    shared = outlook.shared[:, 0] + np.zeros_like(mean)
    if one_scale or nodes is None:
        relative = variance / np.where(mean > 0, mean, 1) ** 2 + shared
        return Mixture(node_weight[:, None, None], mean[:, None, None], relative[:, None, None])
    return Mixture(
        np.full((1, 1, 1), 1 / _DRAWS), np.reshape(drawn, (-1, 1, 1)), shared[nodes, None, None]
    )
