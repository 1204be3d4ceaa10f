"""Forecasts of failures: for each system, for a new one and for the whole fleet."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb.data.covariates import spelling
from jaxpeb.data.fleet import Fleet, last_windows
from jaxpeb.errors import InputError, check_positive, check_probability, check_whole, unknown
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts.systems import (
    PLUG_IN,
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posteriors,
)
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.models.interface.posterior import (
    Columns,
    Counts,
    Future,
    FutureCounts,
    SystemPosteriors,
)
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.execution.threads import in_parallel

_MOST_EXPECTED, _MOST_PERIODS = 1e12, 500
_LIMITS = ("lower", "upper", "p_none", "spares")

#: How much a system ages in a unit of the horizon: for all, by system, or a column's name.
Usage = float | Mapping[str, float] | str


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
        usage: np.ndarray | None = None,
    ) -> "Request":
        """From those of `Fit.predict`."""
        terms = spec.coding.given_terms({} if covariates is None else covariates)
        return cls(
            Future(check_positive("horizon", horizon), terms, usage=usage),
            check_probability("level", level),
            check_probability("spares", spares),
            choose_method(spec, method, get_args(PosteriorMethod)),
        )


def forecast(fitted: Fitted, fleets: np.ndarray, request: Request) -> Tables:
    """The forecasts of these fleets, with their systems listed fleet by fleet."""
    future, sizes = request.future, fitted.problem.blocks.sizes[fleets]
    plain, wide = (posteriors(fitted, each, fleets) for each in (PLUG_IN, request.method))

    def table(mixtures: Iterable[Counts], expected: np.ndarray) -> Columns:
        rows = np.hstack(list(in_parallel(lambda x: _limits(x, request), mixtures)))
        return {"expected": expected} | dict(zip(_LIMITS, rows, strict=True))

    each = _means(plain, future)
    together = np.add.reduceat(each, np.cumsum(sizes) - sizes)
    if not (together < _MOST_EXPECTED).all():
        what = (
            f"more than {_MOST_EXPECTED:.0e}" if fitted.model.offers.repair is None else "too many"
        )
        raise InputError(f"The horizon {future.horizon:g} gives {what} failures. Shorten it.")
    outlook, newcomer, new = wide.counts(future), None, _for_a_newcomer(future)
    if wide.has_new_system and not np.isnan(future.terms).any():
        newcomer = table(
            newcomers(fitted, fleets, wide.counts(new), request.method), _means(plain, new)
        )
    return Tables(
        table(outlook.mixtures, each), newcomer, table([fleet_totals(outlook, sizes)], together)
    )


def _for_a_newcomer(future: Future) -> Future:
    """It has the mean usage of the systems that run."""
    if future.usage is None:
        return future._replace(new=True)
    total, running = (
        future.usage.sum(axis=1, keepdims=True),
        np.count_nonzero(future.usage, 1, keepdims=True),
    )
    return future._replace(new=True, usage=np.where(running, total / np.maximum(running, 1), 1))


def by_period(fitted: Fitted, request: Request, periods: int) -> Columns:
    """One fleet's failures in equal parts of the horizon, and its spares up to the end of each."""
    if check_whole("periods", periods) > _MOST_PERIODS:
        raise InputError(f"{periods:,} periods exceed the limit of {_MOST_PERIODS}.")
    plain, wide = (posteriors(fitted, each) for each in (PLUG_IN, request.method))
    edges, rows = np.linspace(0, request.future.horizon, periods + 1), []

    def total(future: Future) -> np.ndarray:
        return _limits(fleet_totals(wide.counts(future), fitted.problem.blocks.sizes), request)[
            :, 0
        ]

    for start, stop in itertools.pairwise(edges):
        future = request.future._replace(delay=start, horizon=stop - start)
        so_far = total(request.future._replace(horizon=stop))
        rows.append([_means(plain, future).sum(), *total(future), so_far[-1]])
    names = ("expected", *_LIMITS, "cumulative_spares")
    when = {"period": np.arange(periods) + 1, "start": edges[:-1], "stop": edges[1:]}
    return when | dict(zip(names, np.transpose(rows), strict=True))


def usage_of(fleet: Fleet, usage: Usage | None) -> np.ndarray | None:
    """`Future.usage` for one fleet, with 0 for retired systems; None if it is 1 for all."""
    if usage is None:
        return ~fleet.retired[None] * 1.0 if fleet.retired.any() else None
    given: Iterable[object] = [usage] * len(fleet)
    if isinstance(usage, str):
        if (name := spelling(fleet, usage)) not in fleet.columns:
            raise InputError(fleet.faults.get(name) or str(unknown("column", usage, fleet.columns)))
        given = fleet.columns[name][last_windows(fleet)]
    elif hasattr(usage, "keys"):
        by_name = {str(name): x for name, x in usage.items()}  # type: ignore[union-attr]
        for name in by_name.keys() - set(fleet.names):
            raise unknown("system", name, fleet.names[:30])
        given = map(by_name.get, fleet.names)
    values = (
        0.0 if retired else check_positive(f"The usage of system {name}", x, or_zero=True)
        for name, x, retired in zip(fleet.names, given, fleet.retired, strict=True)
    )
    return np.fromiter(values, float)[None]


def _limits(counts: Counts, request: Request) -> np.ndarray:
    tail, every = (1 - request.level) / 2, np.arange(counts.systems)
    lower, upper, stock = counts.count_quantiles([tail, 1 - tail, request.spares])
    return np.array([lower, upper, counts.count_cdf(every * 0.0, every), stock])


def _means(plain: SystemPosteriors, future: Future) -> np.ndarray:
    return np.concatenate([mixture.moments()[0] for mixture in plain.counts(future).mixtures])


def newcomers(
    fitted: Fitted, fleets: np.ndarray, outlook: FutureCounts, method: SystemMethod
) -> list[Counts]:
    """The posterior of a new system's expected failures in each fleet.

    Under gamma frailty it is a ratio of gammas, since the mean factor of the systems seen divides
    the level. One gamma has too short a tail for that, so the default takes three for each node.
    """
    mean_factor_quantile = fitted.model.offers.mean_factor_quantile
    if outlook.totals or method != "posterior":
        return list(outlook.mixtures)
    if mean_factor_quantile is None or fitted.model.dispersion is None:
        return list(outlook.mixtures)
    runs = [(x.weight, x.mean, x.relative_variance) for x in outlook.independent]
    weight, mean, own = np.concatenate(runs, axis=-1)
    shared = outlook.shared[:, None]
    divisor = np.clip(shared - 1 / fitted.problem.blocks.failures[fleets], 0, own)
    scores, shares = np.array([[-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]])[..., None]
    factor = np.exp(np.minimum(-mean_factor_quantile(divisor, scores), 50))
    return [Mixture(weight * shares, mean * factor, own + shared - divisor + 0 * factor)]
