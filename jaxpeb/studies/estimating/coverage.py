"""How often the intervals of per-system rates, and of forecasts, cover what was simulated.

No limit is computed. With F the posterior's distribution function and tail = (1 - level) / 2, an
equal-tailed interval covers a true rate r when tail <= F(r) <= 1 - tail. It covers a count y when
F(y) >= tail and F(y - 1) < 1 - tail.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxpeb.inference.forecasts.prediction import newcomers
from jaxpeb.inference.forecasts.systems import (
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posteriors,
    rounds,
)
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.inference.grids.block_grid import BlockGrid
from jaxpeb.models.interface.posterior import Counts, Future, SystemPosteriors
from jaxpeb.numerics.distributions.saddlepoint import Bounded
from jaxpeb.numerics.execution.threads import unshared_cache
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.future import sample_future
from jaxpeb.studies.estimating.block_coverage import count_cdfs, rate_cdfs
from jaxpeb.studies.estimating.block_fit import BlockFit

RATE_COLUMNS = ("rate_coverage", "rate_too_low", "rate_too_high")
COUNT_COLUMNS = ("count_coverage", "new_count_coverage", "fleet_count_coverage", "spares_suffice")

#: F at the true values, by what it is of: "rate", shaped (systems, fleets); and "count",
#: "fleet_count" and "new_count", which have F(y - 1) and F(y), shaped (2, systems or 1, fleets).
_Cdfs = dict[str, np.ndarray]
_Distribution = TypeVar("_Distribution", bound=Counts)


@dataclass
class Coverage:
    """Of one block's fits, by one method. `horizon` is None where no forecast is wanted."""

    fit: BlockFit
    method: PosteriorMethod | None
    level: float
    rates: bool
    horizon: float | None

    def columns(self) -> dict[str, np.ndarray]:
        """Each (replicates,) column: the share of a fleet's systems in which its event happened.

        It is NaN for a failed fit, and for a column that was not asked for or does not apply.
        """
        fit = self.fit
        names = (*RATE_COLUMNS, *COUNT_COLUMNS)
        columns = {name: np.full(fit.fleets.count, np.nan) for name in names}

        def record(fleets: np.ndarray, cdfs: _Cdfs) -> None:
            for name, happened in _events(cdfs, self.level).items():
                columns[name][fleets] = happened.mean(axis=0)

        left = fit.fitted.valid.copy()
        has_gammas = fit.spec.model.offers.mean_factor_quantile is not None
        if self._chosen == "posterior" and has_gammas and fit.grid:
            for fleets, cdfs in self._from_grid(fit.grid):
                record(fleets, cdfs)
                left[fleets] = False
        for fleets in rounds(fit.fitted, np.flatnonzero(left)):
            systems = posteriors(fit.fitted, self._chosen, fleets)
            record(
                fleets, self._exact(systems, fleets, rates=self.rates, counts=bool(self.horizon))
            )
        return columns

    @property
    def _chosen(self) -> SystemMethod:
        return choose_method(self.fit.spec, self.method)

    @unshared_cache
    def _future(self) -> Array:
        """(3, rows, lanes): the true rates, failures over the horizon, and those of new systems."""
        fleets = self.fit.fleets
        draw = fleets.block
        static = (fleets.true_model, self.fit.problem.plan.lanes)
        span = np.array([draw.first, draw.used], np.uint32)
        horizon = np.array(self.horizon or 0.0)
        return sample_future(static, fleets.setting, draw.arrays, draw.truth, span, horizon)

    def _from_grid(self, grid: BlockGrid) -> Iterator[tuple[np.ndarray, _Cdfs]]:
        """The fleets whose grid holds their posterior; and then again, exactly, those in doubt."""
        fitted = grid.fitted
        bounded = self._bounded(grid)
        usable = fitted.valid & ~grid.joined([own.missed for _, own in grid])
        yield (
            np.flatnonzero(usable),
            {key: np.asarray(x.value)[..., usable] for key, x in bounded.items()},
        )

        for is_rate in {key == "rate" for key in bounded}:
            own = {key: x for key, x in bounded.items() if (key == "rate") == is_rate}
            for fleets in rounds(fitted, np.flatnonzero(usable & _in_doubt(own, self.level))):
                systems = fitted.model.posteriors(fitted.problem.blocks, fleets, grid.nodes(fleets))
                yield fleets, self._exact(systems, fleets, rates=is_rate, counts=not is_rate)

    def _bounded(self, grid: BlockGrid) -> dict[str, Bounded]:
        """`_Cdfs` from the device, each with its error."""
        fit = self.fit
        model = fit.spec.model
        by_slice = []
        for first, own in grid:
            found = {}
            if self.rates:
                found["rate"] = rate_cdfs(model, fit.arrays, own, self._future, first)
            if self.horizon:
                static = (model, not fit.fleets.coding.terms)
                inputs = (fit.arrays, own, self._future, np.array(self.horizon), first)
                found["count"], found["fleet_count"], new = count_cdfs(static, *inputs)
                if new:
                    found["new_count"] = new
            by_slice.append(found)
        return jax.tree.map(lambda *x: grid.joined(x)[..., : fit.fleets.systems, :], *by_slice)

    def _exact(
        self, systems: SystemPosteriors, fleets: np.ndarray, *, rates: bool, counts: bool
    ) -> _Cdfs:
        """On the host, from the posteriors of these fleets' systems.

        It gives F at the true `rates`, at the true `counts`, or both. The counts are those of each
        system, of the whole fleet, and of a new system where that has no covariates to choose.
        """
        fit = self.fit
        true_rates, true_counts, new_counts = np.asarray(self._future)[
            :, : fit.fleets.systems, fleets
        ]
        cdfs = {}
        if rates:
            with np.errstate(divide="ignore"):
                runs = _with_values(systems.rates(), np.log(true_rates.T))
                parts = [mixture.cdf(log_rates, index) for mixture, log_rates, index in runs]
            cdfs["rate"] = np.concatenate(parts).reshape(len(fleets), -1).T
        if not counts:
            return cdfs

        own_covariates = fit.spec.coding.given_terms({})
        future = Future(self.horizon or 0.0, own_covariates, seeds=fit.fleets.first + fleets)
        forecast = systems.counts(future)
        totals = fleet_totals(forecast, np.full(len(fleets), fit.fleets.systems), future.seeds)
        cdfs["count"] = _count_cdfs(list(forecast.mixtures), true_counts)
        cdfs["fleet_count"] = _count_cdfs([totals], true_counts.sum(axis=0, keepdims=True))
        if systems.has_new_system and not fit.fleets.coding.terms:
            expected = systems.counts(future._replace(new=True))
            of_new = newcomers(fit.fitted, fleets, expected, self._chosen)
            cdfs["new_count"] = _count_cdfs(of_new, new_counts[:1])
        return cdfs


def _events(cdfs: _Cdfs, level: float) -> dict[str, np.ndarray]:
    """By column, whether its event happened: (systems or 1, fleets).

    The spares suffice if the fleet's count y is at most its quantile at `level`: F(y - 1) < level.
    """
    tail = (1 - level) / 2
    events = {}
    for key, cdf in cdfs.items():
        if key == "rate":
            events["rate_too_low"] = cdf > 1 - tail
            events["rate_too_high"] = cdf < tail
            events["rate_coverage"] = ~events["rate_too_low"] & ~events["rate_too_high"]
        else:
            events[f"{key}_coverage"] = (cdf[1] >= tail) & (cdf[0] < 1 - tail)
    if "fleet_count" in cdfs:
        events["spares_suffice"] = cdfs["fleet_count"][0] < level
    return events


def _in_doubt(bounded: dict[str, Bounded], level: float) -> np.ndarray:
    """The (fleets,) in which an error may reach across a limit that `_events` tests."""
    tail = (1 - level) / 2
    doubts = []
    for key, (value, error) in bounded.items():
        if key == "rate":
            gaps = np.minimum(np.abs(value - tail), np.abs(value - (1 - tail)))
        else:
            gaps = np.abs([value[0] - (1 - tail), value[1] - tail])
        if key == "fleet_count":
            gaps[0] = np.minimum(gaps[0], np.abs(value[0] - level))
        doubts.append(~(gaps > error).reshape(-1, gaps.shape[-1]).all(axis=0))
    return np.any(doubts, axis=0)


def _count_cdfs(forecasts: list[Counts], counts: np.ndarray) -> np.ndarray:
    """F(y - 1) and F(y) at the (systems, fleets) counts y."""
    return np.array([_count_cdf(forecasts, y.T).T for y in (counts - 1, counts)])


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
