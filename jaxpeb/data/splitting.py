"""A fleet's records, split into groups of systems or into failure modes."""

import collections

import numpy as np

from jaxpeb.data.covariates import spelling
from jaxpeb.data.fleet import (
    Fleet,
    failure_column,
    failure_windows,
    last_windows,
    select_failures,
    select_systems,
)
from jaxpeb.data.text import level_label
from jaxpeb.errors import InputError, unknown

_MOST_PARTS = 200  # A round limit. A column with more values is likely an id or free text.
_MOST_SPELLINGS_SHOWN = 6  # modes in one warning: a few lines


def split(fleet: Fleet, column: str, *, by_mode: bool) -> dict[str, Fleet]:
    """The records of each group in the order of their names, or of each mode, commonest first."""
    places = modes_of(fleet, column) if by_mode else groups_of(fleet, column)
    if len(places) > _MOST_PARTS:
        raise InputError(f"{column} has {len(places):,} values, and the limit is {_MOST_PARTS}.")
    select = select_failures if by_mode else select_systems
    return {name: select(fleet, chosen) for name, chosen in places.items()}


def groups_of(fleet: Fleet, column: str) -> dict[str, np.ndarray]:
    """For each value of a column, the positions of its systems."""
    name = spelling(fleet, column)
    if name not in fleet.columns:
        raise _why_no_groups(fleet, name)
    cells = fleet.columns[name]
    own = cells[last_windows(fleet)]
    changed = np.flatnonzero(cells != own[fleet.owner])
    if len(changed):
        raise InputError(
            f"System {fleet.names[fleet.owner[changed[0]]]} has more than one {name}, so it is in "
            "no one group. Use the column as a covariate instead."
        )
    return _positions_by_value(own)


def modes_of(fleet: Fleet, column: str) -> dict[str, np.ndarray]:
    """For each value, the positions of its failures. Letter case does not make another mode."""
    cells = failure_column(fleet, column)
    if cells.dtype == object:
        usual = {x: same[0] for same in _spellings(cells) for x in same}
        cells = np.array([usual[str(cell)] for cell in cells], object)
    modes = _positions_by_value(cells)
    return dict(sorted(modes.items(), key=lambda mode: -len(mode[1])))


def merged_spellings(fleet: Fleet, column: str) -> str:
    """Which values `modes_of` takes as one, in words; or ""."""
    cells = failure_column(fleet, column)
    merged = [same for same in _spellings(cells) if len(same) > 1]
    if not merged:
        return ""
    listed = [" = ".join(map(repr, same)) for same in merged[:_MOST_SPELLINGS_SHOWN]]
    if len(merged) > len(listed):
        listed.append("and more")
    return f"Values of {column} that differ only in letter case are one mode: {'; '.join(listed)}."


def _spellings(cells: np.ndarray) -> list[list[str]]:
    """The spellings of each value, with the commonest first."""
    by_value = collections.defaultdict(list)
    for text, _ in collections.Counter(map(str, cells)).most_common():
        by_value[text.casefold()].append(text)
    return list(by_value.values())


def _why_no_groups(fleet: Fleet, name: str) -> InputError:
    if name in fleet.failure_columns and _changes_within_a_system(fleet, name):
        return InputError(f"{name} describes failures, not systems. Fit it by mode instead.")
    if name not in fleet.faults:
        return unknown("column", name, fleet.columns)
    # The reader found the place of the fault, and worded it for a covariate.
    _, _, fault = fleet.faults[name].partition("cannot be a covariate. ")
    return InputError(f"Each system needs one {name}, to be in a group. {fault}")


def _changes_within_a_system(fleet: Fleet, name: str) -> bool:
    """Whether two failures of a system have other values, apart from blanks and letter case."""
    systems = fleet.owner[failure_windows(fleet)].tolist()
    cells = fleet.failure_columns[name].tolist()
    pairs = zip(systems, cells, strict=True)
    values = {(system, str(x).casefold()) for system, x in pairs if not _is_blank(x)}
    return len(values) > len({system for system, _ in values})


def _positions_by_value(cells: np.ndarray) -> dict[str, np.ndarray]:
    """Where each value stands, in the order of the values. A missing one is "(blank)"."""
    if cells.dtype == object:
        cells = cells.astype(str)
    values, codes = np.unique(cells, return_inverse=True)
    ends = np.cumsum(np.bincount(codes))
    places = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    labels = ("(blank)" if _is_blank(x) else level_label(x) for x in values.tolist())
    return dict(zip(labels, places, strict=False))


def _is_blank(cell: str | float) -> bool:
    return cell != cell or cell == ""
