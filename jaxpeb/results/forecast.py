"""The `Forecast` that `Fit.predict` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.results.tables import Table, as_frame, as_rows, as_text, from_rows

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ("lower", "upper", "spares")
_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Failures over a horizon.

    Each part has `expected` (at the fitted hyperparameters), the prediction interval `lower` to
    `upper`, `p_none` (the probability of no failure) and `spares` (the least stock that covers the
    failures with the probability `spares_probability`).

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

    @property
    def systems(self) -> pd.DataFrame:
        """One row a system, from the end of its observation."""
        return as_frame(_whole(self._systems), "system")

    @property
    def new_system(self) -> dict[str, float] | None:
        """A new system from age 0; None without its covariates, and for conjugate-2."""
        return as_rows(_whole(self._new_system))[0] if self._new_system else None

    @property
    def fleet(self) -> dict[str, float]:
        """All the observed systems together."""
        return as_rows(_whole(self._fleet))[0]

    def __repr__(self) -> str:
        rows = sorted(as_rows(_whole(self._systems)), key=lambda row: -row["expected"])
        totals = [{"system": "whole fleet", **self.fleet}]
        totals += [{"system": "a new system", **self.new_system}] if self.new_system else []
        more = f"\nand {len(rows) - _MOST_SHOWN:,} systems with fewer" * (len(rows) > _MOST_SHOWN)
        return (
            f"Failures over the next {self.horizon:g}: {self.level * 100:g}% prediction intervals "
            f"({self.method}); spares cover {self.spares_probability * 100:g}%\n\n"
            f"{as_text(from_rows(totals + rows[:_MOST_SHOWN]))}{more}"
        )


def _whole(table: Table) -> Table:
    """`table` with its counts as integers, unless one is infinite."""
    return {
        name: x.astype(np.int64) if name in _COUNTS and np.isfinite(x).all() else x
        for name, x in table.items()
    }


def system_rows(forecast: Forecast) -> list[dict[str, float]]:
    """`forecast.systems` without pandas, which is slow to import."""
    return as_rows(forecast._systems)  # noqa: SLF001 (this file owns the class)
