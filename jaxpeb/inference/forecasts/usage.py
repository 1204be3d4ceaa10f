"""How much each system of a fleet ages in a unit of a forecast's horizon."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from jaxpeb.data.covariates import spelling
from jaxpeb.data.fleet import Fleet, last_windows
from jaxpeb.errors import InputError, check_positive, unknown

#: As a user gives it: one number for all, by system, or the name of a column.
Usage = float | Mapping[str, float] | str

_MOST_SUGGESTED = 30  # names, in the error for an unknown system: a few lines of text


@runtime_checkable
class _BySystem(Protocol):
    """A dict, or a pandas Series, which is no `Mapping`."""

    def items(self) -> Iterable[tuple[str, float]]: ...


def usage_of(fleet: Fleet, usage: Usage | None) -> np.ndarray | None:
    """The (1, systems) `Future.usage`, with 0 for retired systems; None if it is 1 for all."""
    if usage is None:
        if not fleet.retired.any():
            return None
        return np.where(fleet.retired, 0.0, 1.0)[None]

    checked = np.zeros(len(fleet))
    rows = zip(fleet.names, _as_given(fleet, usage), fleet.retired, strict=True)
    for i, (name, value, retired) in enumerate(rows):
        if not retired:
            checked[i] = check_positive(f"The usage of system {name}", value, or_zero=True)
    return checked[None]


def _as_given(fleet: Fleet, usage: Usage) -> Iterable[Usage | None]:
    """One unchecked value for each system."""
    if isinstance(usage, str):
        column = spelling(fleet, usage)
        if column not in fleet.columns:
            fault = fleet.faults.get(column)
            raise InputError(fault or str(unknown("column", usage, fleet.columns)))
        return fleet.columns[column][last_windows(fleet)]
    if isinstance(usage, _BySystem):
        by_name = {str(name): value for name, value in usage.items()}
        strangers = by_name.keys() - set(fleet.names)
        if strangers:
            raise unknown("system", next(iter(strangers)), fleet.names[:_MOST_SUGGESTED])
        return map(by_name.get, fleet.names)
    return [usage] * len(fleet)
