"""The `Overhaul` that `Fit.overhaul` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import failure_costs
from jaxpeb.errors import check_positive
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.overhaul import Costs, best_overhaul
from jaxpeb.inference.forecasts.systems import PLUG_IN, posterior_means, posteriors
from jaxpeb.models.interface.posterior import Columns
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

_MULTIPLES = np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 3])  # of the best age, in `waiting`
_MOST_SHOWN = 20  # systems in print: about a screen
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
    _curve: Columns
    _systems: Columns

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
    def _waiting(self) -> Columns:
        best_age = self.age["estimate"]
        least = self.cost_rate["estimate"]
        multiples = _MULTIPLES[_MULTIPLES * best_age <= self._curve["age"][-1]]
        ages = multiples * best_age
        log_curve = (np.log(self._curve["age"]), np.log(self._curve["cost_rate"]))
        interpolated = np.exp(np.interp(np.log(ages), *log_curve))
        cost = np.where(multiples == 1, least, interpolated)
        return {"multiple": multiples, "age": ages, "cost_rate": cost, "extra": cost / least - 1}

    def _parts(self) -> list[str | Table]:
        return [*self._fleet_parts(), *self._system_parts()]

    def _fleet_parts(self) -> list[str | Table]:
        unit = self.time_unit
        percent = f"{self.level * 100:g}%"
        age, lower, upper = (span(self.age[name], unit) for name in _FIELDS)
        if self.reason is not None:
            words = f"Never overhaul. {self.reason}"
            if np.isfinite(self.age["lower"]):
                words += f" The data also allow a best age as low as {lower} ({percent} interval)."
            return [words]

        cost, least, most = (number(self.cost_rate[name]) for name in _FIELDS)
        waiting = self._waiting
        return [
            f"Overhaul at the age of {age} ({percent} interval: {number(self.age['lower'])} "
            f"to {upper}). Each system then costs {cost} {per(unit)} ({least} to {most}).",
            "The cost of overhauling sooner or later",
            {**waiting, "extra": [f"{share:.1%}" for share in waiting["extra"]]},
        ]

    def _system_parts(self) -> list[str | Table]:
        table = self._systems
        if not np.isfinite(table["estimate"]).any():
            return []
        time_left = table["estimate"] - table["age_now"]
        order = np.argsort(time_left, kind="stable")[:_MOST_SHOWN]
        shown = {name: column[order] for name, column in table.items()}
        ages = {name: [span(age, unit="") for age in shown[name]] for name in _FIELDS}

        title = "Each system's own best age, the most overdue first"
        if len(time_left) > _MOST_SHOWN:
            title += f": {_MOST_SHOWN} of {len(time_left):,}"
        return [title, {**shown, **ages}]


def overhaul_of(
    fitted: Fitted, repair_cost: float | str, overhaul_cost: float, level: float
) -> Overhaul:
    """`Fit.overhaul`: the engine's best ages, beside what each system in service costs today."""
    fleet = fitted.records
    if isinstance(repair_cost, str):
        repair_cost = float(failure_costs(fleet, repair_cost).mean())
    costs = Costs(
        check_positive("The repair cost", repair_cost),
        check_positive("The overhaul cost", overhaul_cost),
    )
    best = best_overhaul(fitted, costs, level)
    rates_now = posterior_means(posteriors(fitted, PLUG_IN).rates())
    systems = {"system": fleet.names, "age_now": fleet.end, **best.systems}
    systems["cost_of_waiting"] = costs.repair * rates_now - systems["cost_rate"]
    age = dict(zip(_FIELDS, best.age.tolist(), strict=True))
    return Overhaul(
        repair_cost=costs.repair,
        overhaul_cost=costs.overhaul,
        level=level,
        time_unit=fleet.time_unit,
        age=age,
        cost_rate=dict(zip(_FIELDS, best.cost_rate.tolist(), strict=True)),
        reason=None if np.isfinite(age["estimate"]) else _why_never(fitted, best.searched),
        _curve=best.curve,
        _systems={name: column[~fleet.retired] for name, column in systems.items()},
    )


def _why_never(fitted: Fitted, searched: float) -> str:
    values = fitted.parameters.natural(fitted.linked)
    if fitted.model.offers.trend is None:
        return "The model's rate is constant, so an overhaul cannot lower it."
    for name in fitted.parameters.named("shape")[-1:]:  # A spline's last one holds in the end.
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
