"""The `Forecast` that `Fit.predict` returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.text import counted
from jaxpeb.errors import JaxpebWarning
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts import prediction
from jaxpeb.inference.forecasts.systems import ONE, as_mtbf
from jaxpeb.results.tables import (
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
_MOST_SHOWN = 20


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
    _systems: Table
    _new_system: Table | None
    _fleet: Table
    _periods: Table | None = None
    time_unit: str = ""
    _remarks: tuple[str, ...] = ()

    @property
    def systems(self) -> pd.DataFrame:
        """One row per system in service, from the end of its observation."""
        return as_frame(_whole(self._systems), "system")

    @property
    def new_system(self) -> dict[str, float] | None:
        """A new system from age 0; None without its covariates, and for conjugate-2."""
        return as_rows(_whole(self._new_system))[0] if self._new_system else None

    @property
    def fleet(self) -> dict[str, float]:
        """All the systems in service together."""
        return as_rows(_whole(self._fleet))[0]

    @property
    def periods(self) -> pd.DataFrame | None:
        """If asked for, the fleet's failures in each period, and its spares so far."""
        return as_frame(_whole(self._periods), "period") if self._periods else None

    def __repr__(self) -> str:
        return parts_as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return parts_as_html(parts_of(self))


def forecast_of(fitted: Fitted, request: prediction.Request, periods: int | None) -> Forecast:
    """`Fit.predict`."""
    fleet, (horizon, usage) = fitted.records, (request.future.horizon, request.future.usage)
    if fleet.retired.all():
        warnings.warn("Every system is retired, so only a new one is forecast.", JaxpebWarning, 3)
    systems, new, whole = prediction.forecast(fitted, ONE, request)
    time = horizon * (np.ones(len(fleet)) if usage is None else usage[0])

    def with_mtbf(table: Table, time: np.ndarray | float) -> Table:
        counts = {"estimate": table["expected"], "lower": table["lower"], "upper": table["upper"]}
        with np.errstate(invalid="ignore", divide="ignore"):
            rates = {k: np.where(time > 0, x / time, np.nan) for k, x in counts.items()}
        return {**table, **as_mtbf(rates)}

    named = with_mtbf({"system": fleet.names} | systems, time)
    retired = int(fleet.retired.sum())
    return Forecast(
        horizon,
        request.level,
        request.spares,
        request.method,
        {name: x[~fleet.retired] for name, x in named.items()},
        with_mtbf(new, time[time > 0].mean() if time.any() else horizon) if new else None,
        with_mtbf(whole, time.sum()),
        None if periods is None else prediction.by_period(fitted, request, periods),
        fleet.time_unit,
        (f"It leaves out {counted(retired, 'retired system')}.",) * bool(retired)
        + ("Each system ages by its usage times the horizon.",)
        * bool((time != horizon * ~fleet.retired).any()),
    )


def parts_of(forecast: Forecast, most: int = _MOST_SHOWN) -> list[str | Table]:
    """Its words and tables, with the `most` systems that expect most failures."""
    rows, periods = system_rows(forecast), period_rows(forecast)
    rows.sort(key=lambda row: -row["expected"])
    totals = [{"system": "whole fleet", **forecast.fleet}]
    totals += [{"system": "a new system", **forecast.new_system}] if forecast.new_system else []
    table, remarks = from_rows(totals + rows[:most]), forecast._remarks  # noqa: SLF001 (this file owns the class)
    shown = {name: x for name, x in table.items() if not name.startswith("mtbf")}
    shown[titled("MTBF", forecast.time_unit)] = table["mtbf"]
    unit = "" if any("usage" in x for x in remarks) else f" {forecast.time_unit}".rstrip()
    head = (
        f"Failures over the next {forecast.horizon:g}{unit}: {forecast.level * 100:g}% prediction "
        f"intervals ({forecast.method}); spares cover {forecast.spares_probability * 100:g}%"
    )
    more = [f"{len(rows) - most:,} more systems expect fewer."] * (len(rows) > most)
    parts: list[str | Table] = [head, shown]
    parts += [" ".join([*more, *remarks])] if more or remarks else []
    return [*parts, "The whole fleet, period by period", from_rows(periods)] if periods else parts


def _whole(table: Table) -> Table:
    """`table` with its counts as integers, unless one is infinite."""
    return {
        name: x.astype(np.int64) if name in _COUNTS and np.isfinite(x).all() else x
        for name, x in table.items()
    }


def system_rows(forecast: Forecast) -> list[dict[str, float]]:
    """`forecast.systems` without pandas, which is slow to import."""
    return as_rows(forecast._systems)  # noqa: SLF001 (this file owns the class)


def period_rows(forecast: Forecast) -> list[dict[str, float]]:
    """The same for `forecast.periods`."""
    return as_rows(_whole(forecast._periods or {}))  # noqa: SLF001 (this file owns the class)
