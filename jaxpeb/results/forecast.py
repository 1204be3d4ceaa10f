"""The `Forecast` that `Fit.predict` returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.seasons import as_of_day
from jaxpeb.data.text import counted, level_label
from jaxpeb.errors import JaxpebWarning, check_choice
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts import prediction
from jaxpeb.inference.forecasts.seasons import through_the_seasons
from jaxpeb.inference.forecasts.sites import sites_of
from jaxpeb.inference.forecasts.systems import ONE, as_mtbf
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.results.tables import (
    Entry,
    Table,
    as_frame,
    as_rows,
    from_rows,
    parts_as_html,
    parts_as_text,
)
from jaxpeb.results.units import titled

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ("lower", "upper", "spares", "cumulative_spares")
_MOST_SHOWN = 20  # systems in print: about a screen


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Failures over a horizon.

    Each part has `expected` (at the fitted hyperparameters), the prediction interval `lower` to
    `upper`, `p_none` (the probability of no failure) and `spares` (the least stock that covers the
    failures with the probability `spares_probability`). `mtbf`, from `mtbf_lower` to `mtbf_upper`,
    is the running time over each of those counts: the mean time between failures to be observed.

    Example:
        >>> import jaxpeb as peb
        >>> forecast = peb.fit(peb.datasets.load("radc-3"), "constant+gamma").predict(1000)
        >>> round(forecast.fleet["expected"])
        46
    """

    horizon: float
    level: float
    spares_probability: float
    method: str
    _systems: Columns
    _new_system: Columns | None
    _fleet: Columns
    _periods: Columns | None = None
    time_unit: str = ""
    _remarks: tuple[str, ...] = ()
    _has_usage: bool = False  # If so, the horizon is not in `time_unit`.
    _sites: Columns | None = None

    @property
    def systems(self) -> pd.DataFrame:
        """One row per system in service, from the end of its observation."""
        return as_frame(_whole_counts(self._systems), "system")

    @property
    def new_system(self) -> dict[str, float] | None:
        """A new system from age 0; None without its covariates, and for conjugate-2."""
        return as_rows(_whole_counts(self._new_system))[0] if self._new_system else None

    @property
    def fleet(self) -> dict[str, float]:
        """All the systems in service together."""
        return as_rows(_whole_counts(self._fleet))[0]

    @property
    def sites(self) -> pd.DataFrame | None:
        """For a fit with sites, the systems in service at each of them together."""
        return as_frame(_whole_counts(self._sites), "site") if self._sites else None

    @property
    def periods(self) -> pd.DataFrame | None:
        """If asked for, the fleet's failures in each period, and its spares so far."""
        return as_frame(_whole_counts(self._periods), "period") if self._periods else None

    def __repr__(self) -> str:
        return parts_as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return parts_as_html(parts_of(self))


def forecast_of(
    fitted: Fitted,
    request: prediction.Request,
    periods: int | str | None,
    site: str | float | None = None,
) -> Forecast:
    """`Fit.predict`: the engine's tables, with MTBFs added and retired systems left out."""
    fleet = fitted.records
    horizon = request.future.horizon
    if fleet.retired.all():
        warnings.warn("Every system is retired, so only a new one is forecast.", JaxpebWarning, 3)
    future = through_the_seasons(request.future, fitted.spec, fleet)
    request = request._replace(future=future, beside=_a_system_at(fitted, site))
    tables = prediction.forecast(fitted, ONE, request)

    usage = request.future.usage
    running_time = horizon * (np.ones(len(fleet)) if usage is None else usage[0])
    systems = _with_mtbf({"system": fleet.names} | tables.systems, running_time)
    new_system = None
    if tables.new_system:
        running = running_time[running_time > 0]
        new_system = _with_mtbf(tables.new_system, running.mean() if len(running) else horizon)

    sites = None
    if tables.sites:
        names, own_site = sites_of(fitted)
        sites = _with_mtbf({"site": names} | tables.sites, np.bincount(own_site, running_time))

    in_service = ~fleet.retired
    has_usage = bool((running_time[in_service] != horizon).any())
    remarks = []
    if retired := int(fleet.retired.sum()):
        remarks.append(f"It leaves out {counted(retired, 'retired system')}.")
    if has_usage:
        remarks.append("Each system ages by its usage times the horizon.")
    if new_system and sites:
        remarks.append(f"The new system is at {'a new site' if site is None else site}.")
    if future.seasons:
        today = np.datetime64(int(as_of_day(fleet)), "D")
        remarks.append(f"It follows the seasons from {today}.")
    return Forecast(
        horizon=horizon,
        level=request.level,
        spares_probability=request.spares,
        method=request.method,
        _systems={name: column[in_service] for name, column in systems.items()},
        _new_system=new_system,
        _fleet=_with_mtbf(tables.fleet, running_time.sum()),
        _periods=None if periods is None else prediction.by_period(fitted, request, periods),
        time_unit=fleet.time_unit,
        _remarks=tuple(remarks),
        _has_usage=has_usage,
        _sites=sites,
    )


def _a_system_at(fitted: Fitted, site: str | float | None) -> int | None:
    """The position of the first system at the site of this name."""
    if site is None:
        return None
    names, own_site = sites_of(fitted)
    label = check_choice("site", level_label(site), names.tolist())
    return int(np.argmax(names[own_site] == label))


def _with_mtbf(table: Columns, running_time: np.ndarray | float) -> Columns:
    """`table` with the running time over its counts, or NaN for what does not run."""
    counts = {"estimate": table["expected"], "lower": table["lower"], "upper": table["upper"]}
    with np.errstate(invalid="ignore", divide="ignore"):
        rates = {
            name: np.where(running_time > 0, count / running_time, np.nan)
            for name, count in counts.items()
        }
    return table | as_mtbf(rates)


def parts_of(forecast: Forecast, most: int = _MOST_SHOWN) -> list[str | Table]:
    """Its words and tables, with the `most` systems that expect most failures."""
    systems = sorted(system_rows(forecast), key=lambda row: -row["expected"])
    totals = [{"system": "whole fleet", **forecast.fleet}]
    if new_system := forecast.new_system:
        totals.append({"system": "a new system", **new_system})
    table = from_rows([*totals, *systems[:most]])
    shown = _without_mtbf(table)
    shown[titled("MTBF", forecast.time_unit)] = table["mtbf"]

    parts: list[str | Table] = [_heading(forecast), shown]
    if remarks := _remarks(forecast, not_shown=len(systems) - most):
        parts.append(" ".join(remarks))
    if sites := sorted(site_rows(forecast), key=lambda row: -row["expected"]):
        heading = "Site by site"
        if len(sites) > most:
            heading += f": the {most} of {len(sites):,} that expect most"
        parts += [heading, _without_mtbf(from_rows(sites[:most]))]
    if periods := period_rows(forecast):
        parts += ["The whole fleet, period by period", from_rows(periods)]
    return parts


def _without_mtbf(table: Table) -> dict[str, Entry]:
    return {name: column for name, column in table.items() if not name.startswith("mtbf")}


def _heading(forecast: Forecast) -> str:
    horizon = f"{forecast.horizon:g}"
    if not forecast._has_usage:  # noqa: SLF001 (this file owns the class)
        unit = forecast.time_unit.removesuffix("s") if horizon == "1" else forecast.time_unit
        horizon = f"{horizon} {unit}".rstrip()
    return (
        f"Failures over the next {horizon}: {forecast.level * 100:g}% prediction "
        f"intervals ({forecast.method}); spares cover {forecast.spares_probability * 100:g}%"
    )


def _remarks(forecast: Forecast, not_shown: int) -> list[str]:
    remarks = list(forecast._remarks)  # noqa: SLF001 (this file owns the class)
    if not_shown > 0:
        remarks.insert(0, f"Not shown: {counted(not_shown, 'system')} with fewer expected.")
    return remarks


def _whole_counts(table: Columns) -> Columns:
    """`table` with its counts as integers, unless one is infinite."""
    converted = dict(table)
    for name in _COUNTS:
        if name in table and np.isfinite(table[name]).all():
            converted[name] = table[name].astype(np.int64)
    return converted


def system_rows(forecast: Forecast) -> list[dict[str, float]]:
    """`forecast.systems` without pandas, which is slow to import."""
    return as_rows(forecast._systems)  # noqa: SLF001 (this file owns the class)


def period_rows(forecast: Forecast) -> list[dict[str, float]]:
    """The same for `forecast.periods`."""
    return as_rows(_whole_counts(forecast._periods or {}))  # noqa: SLF001 (this file owns the class)


def site_rows(forecast: Forecast) -> list[dict[str, float]]:
    """The same for `forecast.sites`."""
    return as_rows(_whole_counts(forecast._sites or {}))  # noqa: SLF001 (this file owns the class)
