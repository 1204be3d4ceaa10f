"""The `Overhaul` that `Fit.overhaul` and `Fits.overhaul` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.models.interface.posterior import Columns
from jaxpeb.results.tables import (
    Table,
    as_frame,
    is_no_limit,
    number,
    parts_as_html,
    parts_as_text,
    upper_limit,
)
from jaxpeb.results.units import per, span

if TYPE_CHECKING:
    import pandas as pd

_MULTIPLES = np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 3])  # of the best age, in `waiting`
_MOST_SHOWN = 20  # systems in print: about a screen
_FIELDS = ("estimate", "lower", "upper")


class Breakdown(NamedTuple):
    """The modes or groups of a plan: their column, the words above their table, and that table."""

    column: str
    title: str
    table: Table


@dataclass(frozen=True, eq=False, repr=False)
class Overhaul:
    """The age at which to overhaul, for the fleet and for each system in service.

    Attributes:
        repair_cost: The mean cost of one repair.
        age: The fleet's `estimate`, `lower` and `upper`. An infinite age means never.
        cost_rate: The same for the cost per system and unit of time at that age; NaN for never.
        reason: If the age is never, why; otherwise None.
        overhauled: Whether ages count from each system's last preventive action.
        notes: What was assumed.
        cautions: Why the answer may be wrong. Each is also a warning.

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
    overhauled: bool = False
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    _by: Breakdown | None = None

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
        Before its best age their mean cost until then counts instead, if that is lower. So it is
        above 0 only where an overhaul is overdue.
        """
        return as_frame(self._systems, "system")

    @property
    def parts(self) -> pd.DataFrame | None:
        """From `Fits.overhaul`, a row for each mode or group, with its `repair_cost`.

        A mode has the `failures` that a system expects up to the best age, and their `cost_rate`.
        A group has its `systems` in service, its own best age with limits, and its `cost_rate`.
        """
        return as_frame(self._by.table, "name") if self._by else None

    def __repr__(self) -> str:
        return parts_as_text(self._blocks())

    def _repr_html_(self) -> str:
        return parts_as_html(self._blocks())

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

    def _blocks(self) -> list[str | Table]:
        answer, *details = self._fleet_blocks()
        remarks = [*self.cautions, *self.notes]
        return [answer, *remarks, *self._part_blocks(), *details, *self._system_blocks()]

    def _part_blocks(self) -> list[str | Table]:
        if self._by is None:
            return []
        column, title, table = self._by
        shown = {column if name == "name" else name: x for name, x in _ages_as_text(table).items()}
        return [title, shown]

    def _fleet_blocks(self) -> list[str | Table]:
        unit = self.time_unit
        percent = f"{self.level * 100:g}%"
        age, lower, upper = (span(self.age[name], unit) for name in _FIELDS)
        if self.reason is not None:
            words = f"Never overhaul. {self.reason}"
            if np.isfinite(self.age["lower"]):
                words += f" The data also allow a best age as low as {lower} ({percent} interval)."
            return [words]

        cost, least = (number(self.cost_rate[name]) for name in ("estimate", "lower"))
        most = upper_limit(self.cost_rate["estimate"], self.cost_rate["upper"])
        if is_no_limit(self.age["estimate"], self.age["upper"]):
            upper = "never"
        waiting = self._waiting
        return [
            f"Overhaul at the age of {age} ({percent} interval: {number(self.age['lower'])} "
            f"to {upper}). Each system then costs {cost} {per(unit)} ({least} to {most}).",
            "The cost of overhauling sooner or later",
            {**waiting, "extra": [f"{share:.1%}" for share in waiting["extra"]]},
        ]

    def _system_blocks(self) -> list[str | Table]:
        table = self._systems
        if not np.isfinite(table["estimate"]).any():
            return []
        time_left = table["estimate"] - table["age_now"]
        order = np.argsort(time_left, kind="stable")[:_MOST_SHOWN]
        shown = {name: column[order] for name, column in table.items()}

        title = "Each system's own best age, the most overdue first"
        if len(time_left) > _MOST_SHOWN:
            title += f": {_MOST_SHOWN} of {len(time_left):,}"
        return [title, _ages_as_text(shown)]


def _ages_as_text(table: Table) -> Table:
    """`table` with "never" for an age that is infinite, and for a limit that is as good as that."""
    if "estimate" not in table:
        return table
    pairs = zip(table["estimate"], table["upper"], strict=True)
    ages = {**table, "upper": [np.inf if is_no_limit(*pair) else pair[1] for pair in pairs]}
    return ages | {name: [span(age, unit="") for age in ages[name]] for name in _FIELDS}


def with_names(limits: np.ndarray) -> dict[str, float]:
    """(estimate, lower, upper) as a dict."""
    return dict(zip(_FIELDS, limits.tolist(), strict=True))


def tables_of(plan: Overhaul) -> dict[str, Table]:
    """Its tables without pandas, which is slow to import."""
    tables: dict[str, Table] = {"waiting": plan._waiting, "curve": plan._curve}  # noqa: SLF001 (this file owns the class)
    tables["systems"] = plan._systems  # noqa: SLF001 (the same)
    if by := plan._by:  # noqa: SLF001 (the same)
        tables["parts"] = by.table
    return tables
