"""The `Overhaul` that `Fit.overhaul` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import failure_costs
from jaxpeb.errors import check_positive
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts.overhaul import Costs, best_overhaul
from jaxpeb.inference.forecasts.systems import PLUG_IN, posteriors
from jaxpeb.results.tables import (
    Table,
    as_frame,
    number,
    parts_as_html,
    parts_as_text,
)
from jaxpeb.results.units import per, span

if TYPE_CHECKING:
    import pandas as pd

_MULTIPLES = np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 3])
_MOST_SHOWN = 20
_FIELDS = ("estimate", "lower", "upper")


@dataclass(frozen=True, eq=False, repr=False)
class Overhaul:
    """The age at which to overhaul, for the fleet and for each system in service.

    Attributes:
        age: The fleet's `estimate`, `lower` and `upper`. An infinite age means never.
        cost_rate: The same for the cost per system and unit of time at that age; NaN for never.
        reason: If the age is never, why; otherwise None.

    Example:
        >>> import jaxpeb as peb
        >>> plan = peb.fit(peb.datasets.load("closing-valves")).overhaul(1, 5)
        >>> plan.age["estimate"]
        inf
    """

    repair_cost: float
    overhaul_cost: float
    level: float
    time_unit: str
    age: dict[str, float]
    cost_rate: dict[str, float]
    reason: str | None
    _curve: Table
    _systems: Table

    @property
    def curve(self) -> pd.DataFrame:
        """The fleet's `cost_rate` for each overhaul age, from `lower` to `upper`."""
        return as_frame(self._curve, "age")

    @property
    def waiting(self) -> pd.DataFrame:
        """The cost at multiples of the best age, and its `extra` share over the least."""
        return as_frame(self._waiting, "multiple")

    @property
    def systems(self) -> pd.DataFrame:
        """Each system's best age with its limits and `cost_rate`, beside its `age_now`.

        `cost_of_waiting` is what its repairs now cost per unit of time, less that `cost_rate`.
        """
        return as_frame(self._systems, "system")

    def __repr__(self) -> str:
        return parts_as_text(self._parts())

    def _repr_html_(self) -> str:
        return parts_as_html(self._parts())

    @property
    def _waiting(self) -> Table:
        known = _MULTIPLES * self.age["estimate"] <= self._curve["age"][-1]
        ages, logs = (
            _MULTIPLES[known] * self.age["estimate"],
            np.log([self._curve[k] for k in ("age", "cost_rate")]),
        )
        least = self.cost_rate["estimate"]
        cost = np.where(_MULTIPLES[known] == 1, least, np.exp(np.interp(np.log(ages), *logs)))
        return {
            "multiple": _MULTIPLES[known],
            "age": ages,
            "cost_rate": cost,
            "extra": cost / least - 1,
        }

    def _parts(self) -> list[str | Table]:
        unit, percent = self.time_unit, f"{self.level * 100:g}%"
        age, lower, upper = (span(self.age[k], unit) for k in _FIELDS)
        parts: list[str | Table] = [
            f"Never overhaul. {self.reason}"
            + f" The data also allow a best age as low as {lower} ({percent} interval)."
            * bool(np.isfinite(self.age["lower"]))
        ]
        if self.reason is None:
            cost, least, most = (number(self.cost_rate[k]) for k in _FIELDS)
            parts = [
                f"Overhaul at the age of {age} ({percent} interval: {number(self.age['lower'])} "
                f"to {upper}). Each system then costs {cost} {per(unit)} ({least} to {most}).",
                "The cost of overhauling sooner or later",
                {**self._waiting, "extra": [f"{x:.1%}" for x in self._waiting["extra"]]},
            ]
        table = self._systems
        order = np.argsort(table["estimate"] - table["age_now"], kind="stable")[:_MOST_SHOWN]
        if not np.isfinite(table["estimate"]).any():
            return parts
        shown = {name: x[order] for name, x in table.items()}
        shown |= {k: [number(x) if x < np.inf else "never" for x in shown[k]] for k in _FIELDS}
        count = len(table["system"])
        more = f": {_MOST_SHOWN} of {count:,}" * (count > _MOST_SHOWN)
        return [*parts, f"Each system's own best age, the most overdue first{more}", shown]


def overhaul_of(
    fitted: Fitted, repair_cost: float | str, overhaul_cost: float, level: float
) -> Overhaul:
    """`Fit.overhaul`."""
    fleet = fitted.records
    if isinstance(repair_cost, str):
        repair_cost = float(failure_costs(fleet, repair_cost).mean())
    costs = Costs(
        check_positive("The repair cost", repair_cost),
        check_positive("The overhaul cost", overhaul_cost),
    )
    found = best_overhaul(fitted, costs, level)
    rates = np.concatenate([x.moments()[0] for x in posteriors(fitted, PLUG_IN).rates()])
    systems = {"system": fleet.names, "age_now": fleet.end, **found.systems}
    systems["cost_of_waiting"] = costs.repair * rates - systems["cost_rate"]
    age, cost_rate = (dict(zip(_FIELDS, x.tolist(), strict=True)) for x in found[:2])
    reason = None if np.isfinite(age["estimate"]) else _why_never(fitted, found.searched)
    in_service = {name: x[~fleet.retired] for name, x in systems.items()}
    return Overhaul(*costs, level, fleet.time_unit, age, cost_rate, reason, found.curve, in_service)


def _why_never(fitted: Fitted, searched: float) -> str:
    values = fitted.parameters.natural(fitted.linked)
    if fitted.model.offers.trend is None:
        return "The model's rate is constant, so an overhaul cannot lower it."
    for name in fitted.parameters.named("shape"):
        flat = fitted.parameters.nulls.get(name, -np.inf)
        if values[name] <= flat:
            return (
                f"{name} is {number(float(values[name]), 3)}, which is not above {flat:g}, so the "
                "rate does not rise with age."
            )
    return (
        f"The rate rises too little to repay it: up to the age of "
        f"{span(searched, fitted.records.time_unit)}, later is no dearer."
    )


def tables_of(plan: Overhaul) -> dict[str, Table]:
    """Its tables without pandas, which is slow to import."""
    return {"waiting": plan._waiting, "curve": plan._curve, "systems": plan._systems}  # noqa: SLF001 (this file owns the class)
