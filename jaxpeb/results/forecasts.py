"""The `Forecasts` that `Fits.predict` returns: one for each mode or group, and their total."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.costs import MeanCost, cost_rules
from jaxpeb.data.text import with_column
from jaxpeb.inference.forecasts.prediction import Request
from jaxpeb.inference.forecasts.seasons import through_the_seasons
from jaxpeb.inference.forecasts.total_draws import draw_total
from jaxpeb.results import forecast
from jaxpeb.results.forecast import Forecast, forecast_of, period_rows
from jaxpeb.results.overhaul_inputs import RepairCost, mean_costs
from jaxpeb.results.parts import Parts
from jaxpeb.results.tables import Row, Table, as_frame, from_rows, parts_as_html, parts_as_text

if TYPE_CHECKING:
    import pandas as pd

_MOST_OF_A_PART = 5  # systems in print, as in a fit by mode


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Mapping[str, Forecast]):
    """The `Forecast` of each mode or group, by name, and their total.

    The parts are taken as independent, and the total's limits come from draws of their sum. Its
    `spares` are a stock that all the parts share, which is less than the sum of theirs.

    Attributes:
        total: `expected`, `lower`, `upper`, `p_none` and `spares` for the whole fleet. With a
            repair cost, it also has the expected `cost`, from `cost_lower` to `cost_upper`.
        notes: What was done with parts that have no estimate, and with blank costs and credits.

    Example:
        >>> import jaxpeb as peb
        >>> log = {"time": [2, 5, 7, 10], "event": [1, 1, 1, 0]}
        >>> log["mode"] = ["seal", "leak", "seal", ""]
        >>> modes = peb.fit_by_mode(peb.read_fleet(log), "mode", "constant")
        >>> total = modes.predict(20, repair_cost={"seal": 10, "leak": 50}).total
        >>> round(total["expected"]), round(total["cost"])
        (6, 140)
    """

    column: str
    total: dict[str, float]
    notes: tuple[str, ...]
    _forecasts: dict[str, Forecast]
    _rows: list[Row]
    _periods: list[Row]

    def __getitem__(self, name: str) -> Forecast:
        return self._forecasts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._forecasts)

    def __len__(self) -> int:
        return len(self._forecasts)

    def summary(self) -> pd.DataFrame:
        """The entries of `total` for each part by itself."""
        return as_frame(from_rows(self._rows), "name")

    @property
    def periods(self) -> pd.DataFrame | None:
        """If asked for, `Forecast.periods` for all the parts together."""
        return as_frame(from_rows(self._periods), "period") if self._periods else None

    def __repr__(self) -> str:
        return parts_as_text(self._blocks())

    def _repr_html_(self) -> str:
        return parts_as_html(self._blocks())

    def _blocks(self) -> list[str | Table]:
        table = from_rows([*self._rows, {"name": "total", **self.total}])
        shown = {self.column if name == "name" else name: x for name, x in table.items()}
        each = {name: forecast.parts_of(x, _MOST_OF_A_PART) for name, x in self.items()}
        heading = next(iter(each.values()))[0]
        blocks: list[str | Table] = [heading, shown, *self.notes]
        if self._periods:
            blocks += ["The total, period by period", from_rows(self._periods)]
        for name, (_, *details) in each.items():
            blocks += [f"== {with_column(self.column, name)} ==", *details]
        return blocks


def forecasts_of(
    parts: Parts,
    requests: Mapping[str, Request],
    periods: int | str | None,
    sites: Mapping[str, str | float | None],
    repair_cost: RepairCost | None,
) -> Forecasts:
    """`Fits.predict`, with each part's own request and the site of its new system."""
    notes = list(parts.notes)
    costs = {}
    if repair_cost is not None:
        costs = mean_costs(repair_cost, parts.fleets, parts.fleet, parts.column)
    if isinstance(repair_cost, str):
        notes.append(cost_rules(parts.fleet, repair_cost, parts.column))
    each = {
        name: forecast_of(fitted, requests[name], periods, sites[name])
        for name, fitted in parts.fits.items()
    }

    draws = _Draws(parts, requests)
    horizon = draws.request.future.horizon
    counts = draws.of_each(0.0, horizon)
    rows = {name: {"name": name, **_counts_of(x.fleet)} for name, x in each.items()}
    expected = sum(row["expected"] for row in rows.values())
    total = draws.summary(expected, np.sum(list(counts.values()), axis=0))
    total["p_none"] = float(np.prod([row["p_none"] for row in rows.values()]))  # exact, if tiny
    if costs:
        total |= _add_costs(rows, costs, counts, draws)
    return Forecasts(
        column=parts.column,
        total=total,
        notes=tuple(filter(None, notes)),
        _forecasts=each,
        _rows=list(rows.values()),
        _periods=_period_totals(each, draws),
    )


def rows_of(forecasts: Forecasts) -> tuple[list[Row], list[Row]]:
    """Its `summary` and its `periods` without pandas, which is slow to import."""
    return forecasts._rows, forecasts._periods  # noqa: SLF001 (this file owns the class)


class _Draws:
    """Seeded draws of each part's failures, and the limits of their sums."""

    def __init__(self, parts: Parts, requests: Mapping[str, Request]) -> None:
        self._parts = parts
        self._requests = requests
        self.request = next(iter(requests.values()))  # All have its horizon and its levels.
        self.generator = np.random.default_rng(0)

    def of_each(self, start: float, stop: float) -> dict[str, np.ndarray]:
        """For that stretch of the horizon."""
        counts = {}
        for name, fitted in self._parts.fits.items():
            request = self._requests[name]
            future = through_the_seasons(request.future, fitted.spec, fitted.records)
            future = future._replace(delay=start, horizon=stop - start)
            counts[name] = draw_total(fitted, future, request.method, self.generator)
        return counts

    def of_all(self, start: float, stop: float) -> np.ndarray:
        """Their sum."""
        return np.sum(list(self.of_each(start, stop).values()), axis=0)

    def limits(self, values: np.ndarray) -> list[float]:
        """The prediction interval, and the quantile that the spares must cover."""
        tail = (1 - self.request.level) / 2
        wanted = [tail, 1 - tail, self.request.spares]
        return list(np.quantile(values, wanted, method="inverted_cdf").tolist())

    def summary(self, expected: float, counts: np.ndarray) -> dict[str, float]:
        """The columns of a forecast."""
        lower, upper, spares = (int(x) if np.isfinite(x) else x for x in self.limits(counts))
        row = {"expected": expected, "lower": lower, "upper": upper}
        return row | {"p_none": float((counts == 0).mean()), "spares": spares}


def _counts_of(row: Mapping[str, float]) -> Row:
    return {name: value for name, value in row.items() if not name.startswith("mtbf")}


def _add_costs(
    rows: Mapping[str, Row],
    costs: Mapping[str, MeanCost],
    counts: Mapping[str, np.ndarray],
    draws: _Draws,
) -> dict[str, float]:
    """Add its cost to each of the `rows`, and give that of the total."""

    def columns(expected: float, spent: np.ndarray) -> dict[str, float]:
        lower, upper, _ = draws.limits(spent)
        return {"cost": expected, "cost_lower": lower, "cost_upper": upper}

    spent = []
    for name, row in rows.items():
        spent.append(costs[name].draw_totals(counts[name], draws.generator))
        row.update(columns(row["expected"] * costs[name].mean, spent[-1]))
    return columns(sum(row["cost"] for row in rows.values()), np.sum(spent, axis=0))


def _period_totals(each: Mapping[str, Forecast], draws: _Draws) -> list[Row]:
    """The total in each period. There are none if the parts' calendars give different periods."""
    tables = [period_rows(x) for x in each.values()]
    if len({tuple(row["stop"] for row in rows) for rows in tables}) > 1:
        return []
    totals: list[Row] = []
    for rows in zip(*tables, strict=True):
        when = {name: rows[0][name] for name in ("period", "start", "stop")}
        expected = sum(row["expected"] for row in rows)
        total = draws.summary(expected, draws.of_all(when["start"], when["stop"]))
        so_far = total
        if totals:
            so_far = draws.summary(np.nan, draws.of_all(0.0, when["stop"]))
        totals.append(when | total | {"cumulative_spares": so_far["spares"]})
    return totals
