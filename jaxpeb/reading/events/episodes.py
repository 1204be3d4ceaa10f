"""Several rows that are one failure: by a column of incidents, or by how close they come."""

import re
from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import Actions
from jaxpeb.data.text import counted, shown
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.dates import DAYS_IN, looks_like_dates
from jaxpeb.reading.cells.numbers import decimal_mark, to_numbers
from jaxpeb.reading.cells.table import is_spreadsheet_error
from jaxpeb.reading.events.filters import key_of
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import role_of, unit_of

_OUTAGE_END = re.compile(r"(malfunction|outage|down ?time|repair).?end|restor|finish", re.I)
_OUTAGE_LENGTH = re.compile(r"down ?time|outage", re.I)
_NO_INCIDENT = {"tbd", "tba", "tbc", "unknown", "pending"}
_FEWEST_FAR = 5  # A round choice. One true incident may drag on, but not so often.
_SLACK = 1e-9  # relative. An age from dates carries a rounding error.


def merge_rows(records: Records, windows: Windows) -> Windows:
    """`windows` without the failures that continue an earlier one, which keeps its time."""
    by_incident = records.roles.has("incident")
    within = records.options.merge_within
    if records.roles.has("outage") and within is None:
        raise InputError("A column of outages is for --merge-within, which may be 0.")
    if not by_incident and within is None:
        return windows
    if windows.times is None or windows.row_time is None:
        raise InputError("Merging needs one row for each event, and these records have none such.")

    # A row with a frequency is listed once for each of its failures.
    rows = windows.failure_row[np.diff(windows.failure_row, prepend=-1) != 0]
    rows = np.append(windows.opening_rows, rows)
    rows = rows[np.argsort(records.system[rows], kind="stable")]
    first = np.arange(len(rows))  # For each of those, the one that begins its failure.
    if by_incident:
        first = _first_of_each(_incidents(records, rows))
        _note(records, f"{records.header('incident')} as incident", first, before=len(rows))
        _doubt_long_incidents(records, windows, rows, first)
    if within is not None:
        before = len(np.unique(first))
        follows = np.flatnonzero(_follows_closely(records, windows, rows, within))
        ties = np.hstack([[np.arange(len(rows)), first], [follows, follows - 1]])
        first = _first_of_each(_connected(ties, len(rows)))
        _note(records, f"--merge-within {within:g}", first, before)

    first_row = np.arange(len(records))
    first_row[rows] = rows[first]
    kept = first_row[windows.failure_row] == windows.failure_row
    window = np.repeat(np.arange(len(windows.owner)), windows.counts)
    return replace(
        windows,
        counts=np.bincount(window[kept], minlength=len(windows.owner)),
        times=windows.times[kept],
        failure_row=windows.failure_row[kept],
        first_row=first_row,
        renewals=_single_renewals(records, windows, first_row),
    )


def _single_renewals(records: Records, windows: Windows, first_row: np.ndarray) -> Actions:
    """Without those that repeat the one before: in the same failure, or within --merge-within."""
    assert windows.row_time is not None
    system, time = windows.renewals
    if len(time) < 2:
        return windows.renewals
    moments = records.system + 1j * np.nan_to_num(windows.row_time, posinf=0)
    order = np.argsort(moments)
    row = order[np.searchsorted(moments[order], system + 1j * time)]
    close = np.diff(time) <= (records.options.merge_within or 0) * (1 + _SLACK)
    repeats = (np.diff(system) == 0) & (close | (np.diff(first_row[row]) == 0))
    if repeats.any():
        records.account.notes.append(f"{counted(repeats.sum(), 'repeated renewal')} merged")
    kept = np.append(True, ~repeats)
    return Actions(system[kept], time[kept])


def _doubt_long_incidents(
    records: Records, windows: Windows, rows: np.ndarray, first: np.ndarray
) -> None:
    """A word such as TBD, for no incident, would tie rows that lie as far apart as failures do."""
    assert windows.row_time is not None
    time = windows.row_time[rows]
    between = np.diff(time)[(np.diff(records.system[rows]) == 0) & (np.diff(first) != 0)]
    if not between.any():
        return
    order = np.argsort(first, kind="stable")
    far = (np.diff(first[order]) == 0) & (np.diff(time[order]) > np.median(between[between > 0]))
    i = records.roles.take("incident")
    labels, codes = records.table.distinct(i)
    uses = np.bincount(codes[rows[order][1:][far]], minlength=1)
    if uses.max() >= _FEWEST_FAR and _keys(labels[[uses.argmax()]])[0]:
        records.account.doubts.append(
            f"The {records.table.headers[i]!r} {shown(labels[uses.argmax()])} ties "
            f"{uses.max():,} rows to others that lie as far away as failures do. If it stands for "
            "no incident, make it blank."
        )


def parents(records: Records, i: int, pointing: np.ndarray) -> np.ndarray:
    """For each of the `pointing` rows, the one whose id stands in its column i; -1 for any other.

    The ids are in the column of distinct values that leads to most rows of the same system.
    """
    table = records.table
    labels, codes = table.distinct(i)
    used, position = np.unique(codes[pointing], return_inverse=True)
    keys = _keys(labels[used])
    best = np.full(len(records), -1)
    most = 0
    for other in set(records.roles.unused()) - {i}:
        ids, id_codes = table.distinct(other)
        if 2 * len(ids) < len(records):  # An order may have a few rows, but not so many.
            continue
        row_of_id = np.zeros(len(ids), int)
        row_of_id[id_codes] = np.arange(len(records))
        row_of = dict(zip(_keys(ids), row_of_id.tolist(), strict=True)) | {"": -1}
        parent = np.array([row_of.get(key, -1) for key in keys], int)[position]
        within_system = np.sum((parent >= 0) & (records.system[parent] == records.system[pointing]))
        if within_system > most:
            best[pointing] = parent
            most = within_system
    return best


def _keys(labels: np.ndarray) -> list[str]:
    """Exports write "no incident" as a blank, as 0, or as a word. An error names none either."""
    keys = ("" if is_spreadsheet_error(label) else key_of(label) for label in labels)
    return ["" if key in _NO_INCIDENT else key.lstrip("0") for key in keys]


def _incidents(records: Records, rows: np.ndarray) -> np.ndarray:
    """A number for each of the `rows`, which those of one system and one incident share."""
    i = records.roles.take("incident")
    labels, codes = records.table.distinct(i)
    keys, key = np.unique(_keys(labels), return_inverse=True)
    named = np.flatnonzero((keys != "")[key[codes]])
    parent = parents(records, i, pointing=named)
    children = np.flatnonzero(parent >= 0)
    # The points of the graph are the rows, and then the incidents.
    ties = np.hstack([[named, len(records) + key[codes[named]]], [children, parent[children]]])
    incident = _connected(ties, len(records) + len(keys))[rows]
    return incident * len(records.names) + records.system[rows]


def _connected(ties: np.ndarray, points: int) -> np.ndarray:
    """A number for each point, which all that the (2, ties) pairs lead to share."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(ties.shape[1], bool), tuple(ties)), (points, points))
    _, component = connected_components(graph, directed=False)
    return component.astype(np.int64)


def _first_of_each(group: np.ndarray) -> np.ndarray:
    """For each entry, the position of the first with its `group`."""
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    return first[inverse]


def _follows_closely(
    records: Records, windows: Windows, rows: np.ndarray, within: float
) -> np.ndarray:
    """Which of the `rows`, in their order, come `within` the one before, or in an outage."""
    assert windows.row_time is not None
    time = windows.row_time[rows]
    reach = np.fmax(time + within, _outage_ends(records, windows)[rows])
    return in_reach(records.system[rows], time, reach)


def in_reach(system: np.ndarray, time: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Which failures, by `system` and `time`, come no later than the `reach` of an earlier one."""
    # Complex numbers compare by their real part first, so each system's maximum starts anew.
    furthest = np.maximum.accumulate(system + 1j * reach * (1 + _SLACK)).imag
    follows = np.zeros(len(time), bool)
    follows[1:] = (np.diff(system) == 0) & (time[1:] <= furthest[:-1])
    return follows


def _outage_ends(records: Records, windows: Windows) -> np.ndarray:
    """The age at which each row's outage ends, or NaN. Its column holds that, or its length."""
    assert windows.row_time is not None
    i = outage_column(records, windows)
    if i is None:
        return np.full(len(records), np.nan)
    header = records.table.headers[i]
    cells = records.table.columns[i]
    records.account.notes.append(f"outages from {header}")
    clock = windows.clock
    if clock.dated and looks_like_dates(cells):
        return clock.ages_on(records, i)
    values = to_numbers(cells, records.mark or decimal_mark([cells], records.table.separator))
    if not clock.dated and _is_end(header):
        return values
    own = unit_of(header)
    of_times = _unit_of_times(records, windows)
    if own != of_times and own in DAYS_IN and of_times in DAYS_IN:
        values = values * DAYS_IN[own] / DAYS_IN[of_times]
    return windows.row_time + values


def outage_column(records: Records, windows: Windows) -> int | None:
    """The one that the user named; or else an end, or a length whose header gives its unit."""
    if "outage" in records.roles.declared:
        return next(iter(records.roles.candidates("outage")), None)
    dated = windows.clock.dated
    for i in records.roles.unused():
        header = records.table.headers[i]
        if _is_end(header) and looks_like_dates(records.table.columns[i]) == dated:
            return i
        has_units = unit_of(header) in DAYS_IN and _unit_of_times(records, windows) in DAYS_IN
        if dated and _OUTAGE_LENGTH.search(header) and has_units:
            return i
    return None


def _is_end(header: str) -> bool:
    return role_of(header) == "stop" or _OUTAGE_END.search(header) is not None


def _unit_of_times(records: Records, windows: Windows) -> str:
    if windows.clock.dated or not records.roles.has("time"):
        return records.unit
    return records.options.time_unit or unit_of(records.roles.header("time"))


def _note(records: Records, option: str, first: np.ndarray, before: int) -> None:
    merged = counted(before - len(np.unique(first)), "row")
    records.account.notes.append(f"{option} merged {merged} into earlier failures")
