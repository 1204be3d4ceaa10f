"""Which site or make a system has, to show beside its id."""

import numpy as np

from jaxpeb.data.fleet import Fleet, last_windows
from jaxpeb.results.fit import Fit, specification_of

_MOST_TRAITS = 3  # A round choice: each one widens the table of systems.
_MOST_VALUES = 50  # A round choice: a column with more values is taken for an id or free text.


def traits(result: Fit) -> dict[str, np.ndarray]:
    """Each system's value in a few columns such as site and make: factors, then other text."""
    fleet = result.fleet
    last = last_windows(fleet)
    coding = specification_of(result).coding
    names = [name for name in coding.given_columns if name in coding.levels]
    if coding.sites:
        names.insert(0, coding.sites)
    for name, column in fleet.columns.items():
        if name not in names and _groups_systems(fleet, column, column[last]):
            names.append(name)
    return {name: fleet.columns[name][last] for name in names[:_MOST_TRAITS]}


def _groups_systems(fleet: Fleet, by_window: np.ndarray, by_system: np.ndarray) -> bool:
    """Whether a column is text that never changes within a system, and that some systems share."""
    if by_window.dtype != object or (by_window != by_system[fleet.owner]).any():
        return False
    return 1 < len(set(by_system)) <= min(_MOST_VALUES, len(fleet) - 1)
