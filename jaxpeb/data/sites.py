"""The site of each system, from a column of the fleet."""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, last_windows
from jaxpeb.data.text import level_label
from jaxpeb.errors import InputError, unknown

#: The column of a simulated fleet's sites, which are numbered from 1.
SITE = "site"


class SiteIndex(NamedTuple):
    """The sites' names in order, and for each system the position of its site among them."""

    names: np.ndarray
    of_system: np.ndarray


def site_index(fleet: Fleet, column: str) -> SiteIndex:
    """The sites that `column` gives. Every system must stand at exactly one."""
    cells = _cells(fleet, column)
    is_blank = cells == "" if cells.dtype == object else np.isnan(cells)
    if is_blank.any():
        system = fleet.names[fleet.owner[is_blank.argmax()]]
        raise InputError(f"System {system} has a blank {column}. Give every system its site.")

    own = cells[last_windows(fleet)]
    moved = np.flatnonzero(cells != own[fleet.owner])
    if len(moved):
        system = fleet.owner[moved[0]]
        both = f"{level_label(cells[moved[0]])!r} and {level_label(own[system])!r}"
        raise InputError(
            f"System {fleet.names[system]} is at two sites: its {column} is {both}. Give it one "
            "site, or a new id from the time at which it moved."
        )
    values, of_system = np.unique(own.astype(str) if own.dtype == object else own, False, True)
    return SiteIndex(np.array(list(map(level_label, values.tolist())), object), of_system)


def check_two_levels(of_system: np.ndarray, column: str) -> None:
    """Raise an `InputError` unless these sites can be told from the fleet and from its systems."""
    sizes = np.bincount(of_system)
    if len(sizes) == 1:
        raise InputError(
            f"All systems have the same {column}, and one site cannot show how sites differ. Fit "
            "without sites."
        )
    if sizes.max() == 1:
        raise InputError(
            f"Every {column} has one system, so differences between sites cannot be told from "
            "those between systems. Fit without sites."
        )


def _cells(fleet: Fleet, column: str) -> np.ndarray:
    if column in fleet.columns:
        return fleet.columns[column]
    if column not in fleet.faults:
        raise unknown("column of sites", column, fleet.columns)
    # The reader found the place of the fault, and worded it for a covariate.
    _, _, fault = fleet.faults[column].partition("cannot be a covariate. ")
    fault = fault.replace("; give changing covariates with start, stop and status", "")
    raise InputError(f"Each system needs one site, and {column!r} does not give it. {fault}")
