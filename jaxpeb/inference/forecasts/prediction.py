"""Forecasts of failures: for each system, for a new one and for the whole fleet.

`expected` is at the fitted parameters. The limits, `p_none` and `spares` come from the predictive
distribution of the count, which the request's method averages over the parameters.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.seasons import check_seasons, periods_ahead
from jaxpeb.errors import InputError, check_positive, check_probability, check_whole
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.systems import (
    PLUG_IN,
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posterior_means,
    posteriors,
)
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.models.interface.fleet_model import FleetModel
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
from jaxpeb.numerics.types import Array, namespace

#: The columns of each table of a forecast.
COUNT_COLUMNS = ("expected", "lower", "upper", "p_none", "spares")

# Limits are whole numbers, which doubles hold up to 9e15. This leaves room for a long upper tail.
_MOST_EXPECTED = 1e12
_MOST_PERIODS = 500  # Each takes two forecasts of the fleet. A round limit against a slip.

# Gauss and Hermite's rule of three points for a standard normal.
_HERMITE_SCORES = np.array([-(3**0.5), 0, 3**0.5])[:, None]
_HERMITE_WEIGHTS = np.array([1 / 6, 2 / 3, 1 / 6])[:, None]
_LARGEST_LOG_FACTOR = 50  # Far beyond `_MOST_EXPECTED`, and far from overflow.


class Tables(NamedTuple):
    """Forecasts for each system, for a new one in each fleet (if it is defined), and each fleet.

    With sites, each of those has one too.
    """

    systems: Columns
    new_system: Columns | None
    fleet: Columns
    sites: Columns | None = None


class Request(NamedTuple):
    """The checked arguments of a forecast."""

    future: Future
    level: float
    spares: float
    method: SystemMethod
    beside: int | None = None  # `Future.beside` for the new system

    @classmethod
    def of(
        cls,
        spec: Specification,
        horizon: float,
        level: float,
        spares: float,
        method: str | None,
        covariates: Mapping[str, str | float] | None,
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
    future = request.future
    sizes = fitted.problem.blocks.sizes[fleets]
    at_estimates = posteriors(fitted, PLUG_IN, fleets)
    averaged = posteriors(fitted, request.method, fleets)

    expected = _expected(at_estimates, future)
    expected_totals = np.add.reduceat(expected, np.cumsum(sizes) - sizes)
    _check_countable(fitted, expected_totals, future.horizon)
    counts = averaged.counts(future)

    new_system = None
    has_all_covariates = not np.isnan(future.terms).any()
    if averaged.has_new_system and has_all_covariates:
        new = _for_a_new_system(future)._replace(beside=request.beside)
        new_counts = newcomers(fitted, fleets, averaged.counts(new), request.method)
        new_system = _table(new_counts, _expected(at_estimates, new), request)

    systems = _table(counts.mixtures, expected, request)
    totals = _table([fleet_totals(counts, sizes)], expected_totals, request)
    sites = None
    if counts.sites is not None:
        expected_at_sites = posterior_means(at_estimates.counts(future).sites or ())
        sites = _table(counts.sites, expected_at_sites, request)
    return Tables(systems, new_system, totals, sites)


def by_period(fitted: Fitted, request: Request, periods: int | str) -> Columns:
    """One fleet's failures in each part of the horizon, and its spares up to the end of each.

    The parts are so many equal ones, or the calendar's months or quarters.
    """
    labels, edges = _periods(fitted.records, request.future.horizon, periods)
    at_estimates = posteriors(fitted, PLUG_IN)
    averaged = posteriors(fitted, request.method)

    def limits_of_total(future: Future) -> np.ndarray:
        total = fleet_totals(averaged.counts(future), fitted.problem.blocks.sizes)
        return _limits(total, request)[:, 0]

    rows = []
    for start, stop in itertools.pairwise(edges):
        period = request.future._replace(delay=start, horizon=stop - start)
        *_, spares_so_far = limits_of_total(request.future._replace(horizon=stop))
        expected = _expected(at_estimates, period).sum()
        rows.append([expected, *limits_of_total(period), spares_so_far])
    when = {"period": labels, "start": edges[:-1], "stop": edges[1:]}
    names = (*COUNT_COLUMNS, "cumulative_spares")
    return when | dict(zip(names, np.transpose(rows), strict=True))


def _periods(fleet: Fleet, horizon: float, periods: int | str) -> tuple[np.ndarray, np.ndarray]:
    """Their names, and their edges from 0 to `horizon`."""
    if isinstance(periods, str):
        ahead = periods_ahead(fleet, horizon, check_seasons("periods", periods))
        _check_number_of_periods(len(ahead.season))
        return ahead.labels, ahead.edges
    _check_number_of_periods(check_whole("periods", periods))
    return np.arange(periods) + 1, np.linspace(0, horizon, periods + 1)


def _check_number_of_periods(periods: int) -> None:
    if periods > _MOST_PERIODS:
        raise InputError(f"{periods:,} periods exceed the limit of {_MOST_PERIODS}.")


def newcomers(
    fitted: Fitted, fleets: np.ndarray, counts: FutureCounts, method: SystemMethod
) -> list[Counts]:
    """The posterior of a new system's expected failures in each fleet, from its `counts`.

    Under gamma frailty it is a ratio of gammas, since the mean factor of the systems seen divides
    the level. One gamma has too short a tail for that, so the default takes three for each node:
    one at each of three quantiles of that divisor.
    """
    if counts.totals or counts.sites or method != "posterior":
        return list(counts.mixtures)
    if fitted.model.offers.mean_factor_quantile is None or fitted.model.dispersion is None:
        return list(counts.mixtures)

    # The arrays are (nodes, parts, fleets), and the variances are relative.
    runs = [(run.weight, run.mean, run.relative_variance) for run in counts.independent]
    weight, mean, own_variance = np.concatenate(runs, axis=-1)
    failures = fitted.problem.blocks.failures[fleets]
    parts = newcomer_parts(fitted.model, own_variance, counts.shared[:, None], failures)
    return [Mixture(weight * parts.share, mean * parts.factor, parts.relative_variance)]


class NewcomerParts(NamedTuple):
    """The three gammas of `newcomers`, on the last axis but one. `factor` multiplies the mean."""

    share: np.ndarray
    factor: np.ndarray
    relative_variance: np.ndarray


def newcomer_parts(
    model: FleetModel, own_variance: Array, level_variance: Array, failures: Array
) -> NewcomerParts:
    """From the (..., 1, fleets) relative variances of a new system's factor and of the level.

    It runs on NumPy arrays, or in a kernel.
    """
    xp = namespace(own_variance)
    mean_factor_quantile = model.offers.mean_factor_quantile
    assert mean_factor_quantile is not None
    # Of the level's variance, 1 / N is the Poisson noise of the N failures seen.
    divisor_variance = xp.clip(level_variance - 1 / failures, 0, own_variance)
    log_divisor = mean_factor_quantile(divisor_variance, _HERMITE_SCORES)
    factor = xp.exp(xp.minimum(-log_divisor, _LARGEST_LOG_FACTOR))
    remaining = own_variance + level_variance - divisor_variance + xp.zeros_like(factor)
    return NewcomerParts(_HERMITE_WEIGHTS, factor, remaining)


def _for_a_new_system(future: Future) -> Future:
    """It has the mean usage of the systems that run, or 1 if none does."""
    if future.usage is None:
        return future._replace(new=True)
    total = future.usage.sum(axis=1, keepdims=True)
    running = np.count_nonzero(future.usage, axis=1, keepdims=True)
    usage = np.where(running, total / np.maximum(running, 1), 1)
    return future._replace(new=True, usage=usage)


def _expected(at_estimates: SystemPosteriors, future: Future) -> np.ndarray:
    return posterior_means(at_estimates.counts(future).mixtures)


def _check_countable(fitted: Fitted, expected_totals: np.ndarray, horizon: float) -> None:
    if (expected_totals < _MOST_EXPECTED).all():
        return
    how_many = f"more than {_MOST_EXPECTED:.0e}"
    if fitted.model.offers.repair is not None:  # Simulated paths give up far sooner.
        how_many = "too many"
    raise InputError(f"The horizon {horizon:g} gives {how_many} failures. Shorten it.")


def _table(runs: Iterable[Counts], expected: np.ndarray, request: Request) -> Columns:
    limits = np.hstack(list(in_parallel(lambda run: _limits(run, request), runs)))
    return dict(zip(COUNT_COLUMNS, (expected, *limits), strict=True))


def _limits(counts: Counts, request: Request) -> np.ndarray:
    """The (4, systems) lower and upper limits, probability of no failure, and spares."""
    tail = (1 - request.level) / 2
    lower, upper, spares = counts.count_quantiles([tail, 1 - tail, request.spares])
    p_none = counts.count_cdf(np.zeros(counts.systems), np.arange(counts.systems))
    return np.array([lower, upper, p_none, spares])
