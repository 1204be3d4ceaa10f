"""How often the intervals of per-system rates, and of forecasts, cover what was simulated.

No limit is computed. With F the posterior's distribution function and tail = (1 - level) / 2, an
equal-tailed interval covers a true rate r when tail <= F(r) <= 1 - tail. It covers a count y when
F(y) >= tail and F(y - 1) < 1 - tail.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from jaxpeb.inference.forecasts.prediction import newcomers
from jaxpeb.inference.forecasts.systems import PosteriorMethod, choose_method, posteriors, rounds
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.models.interface.posterior import Counts, Future, SystemPosteriors
from jaxpeb.simulation.future import sample_future
from jaxpeb.studies.estimating.block_fit import BlockFit

RATE_COLUMNS = ("rate_coverage", "rate_too_low", "rate_too_high")
COUNT_COLUMNS = ("count_coverage", "new_count_coverage", "fleet_count_coverage", "spares_suffice")

#: By column, whether its event happened: (fleets, systems), or (fleets, 1) for a whole fleet's.
_Events = dict[str, np.ndarray]
_Distribution = TypeVar("_Distribution", bound=Counts)


def system_coverage(
    fit: BlockFit, method: PosteriorMethod | None, level: float, rates: bool, horizon: float | None
) -> dict[str, np.ndarray]:
    """Each (replicates,) column: the share of a fleet's systems in which its event happened.

    It is NaN for a failed fit, and for a column that was not asked for or does not apply.
    """
    draw = fit.fleets.block
    fitted = fit.fitted
    true_rates, true_counts, new_counts = _simulate_future(fit, horizon or 0.0)
    own_covariates = fit.spec.coding.given_terms({})
    has_covariates = bool(fit.fleets.coding.terms)
    tail = (1 - level) / 2

    columns = {name: np.full(draw.used, np.nan) for name in (*RATE_COLUMNS, *COUNT_COLUMNS)}
    for fleets in rounds(fitted):
        chosen = choose_method(fit.spec, method)
        systems = posteriors(fitted, chosen, fleets)
        events: _Events = {}
        if rates:
            events |= _rate_events(systems, true_rates[:, fleets].T, tail)
        if horizon is not None:
            future = Future(horizon, own_covariates, seeds=draw.first + fleets)
            events |= _count_events(systems, future, true_counts[:, fleets].T, level)
            if systems.has_new_system and not has_covariates:
                expected = systems.counts(future._replace(new=True))
                forecast = newcomers(fitted, fleets, expected, chosen)
                one_new_system = new_counts[:1, fleets].T
                events["new_count_coverage"] = _covers(forecast, one_new_system, tail)
        for name, happened in events.items():
            columns[name][fleets] = happened.mean(axis=1)
    return columns


def _simulate_future(fit: BlockFit, horizon: float) -> np.ndarray:
    """(3, systems, lanes): the true rates, failures over `horizon`, and those of new systems."""
    fleets = fit.fleets
    draw = fleets.block
    future = sample_future(
        fleets.true_model,
        fleets.setting,
        draw.arrays,
        draw.truth,
        np.uint32(draw.first),
        np.array(horizon),
    )
    return np.asarray(future)[:, : fleets.systems]


def _rate_events(systems: SystemPosteriors, true_rates: np.ndarray, tail: float) -> _Events:
    """Whether each system's interval covers its true rate, or lies below it, or above it."""
    with np.errstate(divide="ignore"):
        runs = _with_values(systems.rates(), np.log(true_rates))
        parts = [mixture.cdf(log_rates, index) for mixture, log_rates, index in runs]
    below_truth = np.concatenate(parts).reshape(true_rates.shape)
    too_low = below_truth > 1 - tail
    too_high = below_truth < tail
    return {
        "rate_coverage": ~too_low & ~too_high,
        "rate_too_low": too_low,
        "rate_too_high": too_high,
    }


def _count_events(
    systems: SystemPosteriors, future: Future, true_counts: np.ndarray, level: float
) -> _Events:
    """Whether the forecasts cover each system's count and the fleet's.

    The spares suffice if the fleet's count y is at most its quantile at `level`: F(y - 1) < level.
    """
    tail = (1 - level) / 2
    fleets, size = true_counts.shape
    forecast = systems.counts(future)
    totals = [fleet_totals(forecast, np.full(fleets, size), future.seeds)]
    true_totals = true_counts.sum(axis=1, keepdims=True)
    return {
        "count_coverage": _covers(list(forecast.mixtures), true_counts, tail),
        "fleet_count_coverage": _covers(totals, true_totals, tail),
        "spares_suffice": _count_cdf(totals, true_totals - 1) < level,
    }


def _covers(forecasts: Sequence[Counts], counts: np.ndarray, tail: float) -> np.ndarray:
    reaches_lower = _count_cdf(forecasts, counts) >= tail
    within_upper = _count_cdf(forecasts, counts - 1) < 1 - tail
    return reaches_lower & within_upper


def _count_cdf(forecasts: Iterable[Counts], counts: np.ndarray) -> np.ndarray:
    """P(Y <= count) for each of the (fleets, systems) counts, which may be -1."""
    parts = []
    for forecast, values, index in _with_values(forecasts, counts):
        probability = forecast.count_cdf(np.maximum(values, 0), index)
        possible = values >= 0
        parts.append(probability * possible)  # A product, so that a NaN stays one.
    return np.concatenate(parts).reshape(counts.shape)


def _with_values(
    runs: Iterable[_Distribution], values: np.ndarray
) -> Iterator[tuple[_Distribution, np.ndarray, np.ndarray]]:
    """Each run of systems, with its part of the (fleets, systems) values, and their index in it."""
    flat = values.ravel()
    first = 0
    for run in runs:
        index = np.arange(run.systems)
        yield run, flat[first + index], index
        first += run.systems
