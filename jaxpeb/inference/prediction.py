"""Forecasts of failures: for each system, for a new one and for the whole fleet."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb.errors import InputError, check_positive, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.systems import (
    PLUG_IN,
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posteriors,
)
from jaxpeb.models.posterior import Columns, Future, Outlook
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.mixture import Mixture
from jaxpeb.numerics.threads import in_parallel

_SIMULATE_UP_TO = 500  # systems; the sum of more is as good as a gamma
_DRAWS = 20_000  # for a Monte Carlo error of 0.001 in the probability of a 97.5% limit
_MOST_EXPECTED = 1e12


class Tables(NamedTuple):
    """Forecasts for each system, for a new one in each fleet (if it is defined), and each fleet."""

    systems: Columns
    new_system: Columns | None
    fleet: Columns


class Request(NamedTuple):
    """The checked arguments of a forecast."""

    future: Future
    level: float
    spares: float
    method: SystemMethod

    @classmethod
    def of(
        cls,
        spec: Specification,
        horizon: float,
        level: float,
        spares: float,
        method: str | None,
        covariates: Mapping[str, object] | None,
    ) -> "Request":
        """From those of `Fit.predict`."""
        terms = spec.coding.given_terms({} if covariates is None else covariates)
        return cls(
            Future(check_positive("horizon", horizon), terms),
            check_probability("level", level),
            check_probability("spares", spares),
            choose_method(spec, method, get_args(PosteriorMethod)),
        )


def forecast(fitted: Fitted, fleets: np.ndarray, request: Request) -> Tables:
    """The forecasts of these fleets, with their systems listed fleet by fleet."""
    future, tail, sizes = (
        request.future,
        (1 - request.level) / 2,
        fitted.problem.blocks.sizes[fleets],
    )
    plain, wide = (posteriors(fitted, each, fleets) for each in (PLUG_IN, request.method))

    def table(mixtures: Iterable[Mixture], expected: np.ndarray) -> Columns:
        def summarise(mixture: Mixture) -> np.ndarray:
            every = np.arange(mixture.mean.shape[-1])
            counts = map(mixture.count_quantile, (tail, 1 - tail, request.spares))
            return np.array([*counts, mixture.count_cdf(every * 0.0, every)])

        lower, upper, stock, none = np.concatenate(list(in_parallel(summarise, mixtures)), axis=1)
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
    together = np.add.reduceat(each, np.cumsum(sizes) - sizes)
    if not (together < _MOST_EXPECTED).all():
        raise InputError(
            f"The horizon {future.horizon:g} gives more than {_MOST_EXPECTED:.0e} failures."
        )
    outlook, newcomer, new = wide.counts(future), None, future._replace(new=True)
    if wide.has_new_system and not np.isnan(future.terms).any():
        newcomer = table(wide.counts(new).mixtures, expected(new))
    return Tables(
        table(outlook.mixtures, each), newcomer, table([fleet_totals(outlook, sizes)], together)
    )


def fleet_totals(outlook: Outlook, sizes: np.ndarray) -> Mixture:
    """The posterior of each fleet's expected failures.

    At each node it is two gammas with the right three moments. That is exact for gammas of one
    scale, and close for any others or for a large fleet. A sum of other posteriors is simulated
    with a fixed seed, one fleet at a time.
    """
    generator, nodes, drawn, cumulants, weights = np.random.default_rng(0), None, 0.0, [], []
    for part in outlook.independent:
        weight = np.broadcast_to(part.weight, part.mean.shape)
        weights.append(weight.sum(axis=1))
        within = weight / np.maximum(weights[-1], 1e-300)[:, None]
        values = np.where(within > 0, part.mean, 0)
        mean, variance = (within * values).sum(axis=1), values**2 * part.relative_variance
        gap = values - mean[:, None]
        third = 2 * values * variance * part.relative_variance + 3 * gap * variance + gap**3
        cumulants.append([mean, *((within * x).sum(axis=1) for x in (variance + gap**2, third))])
        if (part.table is not None or part.mean.shape[1] > 1) and sizes.sum() <= _SIMULATE_UP_TO:
            if nodes is None:
                nodes = np.searchsorted(
                    np.cumsum(weights[0][:, 0]), (np.arange(_DRAWS) + 0.5) / _DRAWS
                )
            drawn = drawn + part.sample(generator, nodes).sum(axis=1)
    first = np.cumsum(sizes) - sizes
    mean, variance, third = np.add.reduceat(np.concatenate(cumulants, axis=-1), first, axis=-1)
    shared = outlook.shared + np.zeros_like(mean)
    if nodes is not None:
        return Mixture(
            np.full((1, 1, 1), 1 / _DRAWS), np.reshape(drawn, (-1, 1, 1)), shared[nodes, None]
        )
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(variance / mean / mean)
        excess = np.fmax(third / mean / mean / mean / (2 * relative**2), 1)
    # Relative variances v r and v / r, at odds of 1 to r, have the mean square (r - 1 + 1 / r) v^2.
    half = (np.where(relative > 0, excess, 1) + 1) / 2
    ratio = (half + np.sqrt(half**2 - 1))[:, None]
    odds = np.concatenate([np.ones_like(ratio), ratio], axis=1) / (1 + ratio)
    spread = relative[:, None] * np.concatenate([ratio, 1 / ratio], axis=1) + shared[:, None]
    return Mixture(np.hstack(weights)[:, None, first] * odds, mean[:, None] + 0 * odds, spread)
