"""The layouts that list each system's failures, and where its observation starts and ends."""

from dataclasses import replace
from functools import partial
from shlex import quote
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Actions
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.dates import looks_like_clock, looks_like_dates
from jaxpeb.reading.events.clock import Clock, Column, limit_columns
from jaxpeb.reading.events.codes import (
    Codes,
    account_for,
    event_codes,
    read_kinds,
    renewals,
    retirements,
)
from jaxpeb.reading.events.ends import end_as_year, supply_ends
from jaxpeb.reading.events.frequencies import frequencies
from jaxpeb.reading.events.intervals import spells
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import SAME_TIME, Windows
from jaxpeb.reading.roles.headers import is_place
from jaxpeb.reading.roles.words import END, FAILURE, KIND_NAMES, MAINTENANCE, PASSED, RENEWAL, START

_GAP = -1  # An end and the start that follows it, which leave a gap between two windows.


class Events(NamedTuple):
    """Times, each with its row of the table, its kind, and the failures that it stands for."""

    row: np.ndarray
    time: np.ndarray
    kinds: np.ndarray
    repeats: np.ndarray


def read_events(records: Records) -> Windows:
    """One row for each failure, and perhaps for each system's start and end."""
    roles = records.roles
    codes = event_codes(records)
    role = roles.first("time", "date")
    cells = records.cells(role)
    if role == "time" and roles.has("date") and looks_like_clock(cells):
        days = (str(day).removesuffix(" 00:00:00") for day in records.cells("date"))
        cells = np.array([f"{day} {clock}" for day, clock in zip(days, cells, strict=True)], object)
        role = "date"
    numeric = role == "time" and not looks_like_dates(cells)
    limits = limit_columns(records, "start", "stop", "retired", numeric=numeric)
    # A row without a time lists a system that never failed.
    listing = codes is None and (
        "stop" in limits or "retired" in limits or records.options.as_of is not None
    )
    clock = Clock(records, {"time": Column(records, cells, role, listing), **limits})
    raw = clock.values["time"]
    kinds = read_kinds(records, codes, raw)
    may_open = (kinds == START) | records.options.from_first_row
    first_start = records.least(raw[may_open], may_open)
    if clock.dated:
        first_start = np.fmin(first_start, clock.of_systems("start", raw=True))
    clock.count_from(first_start)
    own_starts = "start" in limits and limits["start"].records is records
    if own_starts and codes is not None and records.varies(clock.values["start"]).any():
        if "stop" in limits:
            raise InputError("There are start, stop and time columns. Choose a --layout.")
        return spells(records, clock, clock.ages("start"), clock.ages("time"), codes, kinds)
    return _from_rows(records, clock, clock.ages("time"), codes, kinds)


def read_gaps(records: Records) -> Windows:
    """Times between failures, in the order of the rows."""
    codes = event_codes(records)
    records.spared[:] = False  # The time up to a row that is passed over still counts.
    gap = records.amounts(
        records.cells(records.roles.first("gap", "time")), "time between failures"
    )
    order = np.argsort(records.system, kind="stable")
    time = np.empty(len(gap))
    for rows in np.split(order, np.flatnonzero(np.diff(records.system[order])) + 1):
        time[rows] = np.cumsum(np.nan_to_num(gap[rows]))
    if records.roles.has("start"):
        raise InputError("Times between failures count from age 0, so they take no start column.")
    limits = limit_columns(records, "stop", "retired", numeric=True)
    clock = Clock(records, {"time": Column(records, time, "gap"), **limits})
    clock.count_from(None)
    kinds = read_kinds(records, codes, time)
    return _from_rows(records, clock, time, codes, kinds)


def read_wide(records: Records) -> Windows:
    """One row for each system: its end, and its failure times side by side."""
    roles = records.roles
    table = records.table
    if not roles.numbered:
        raise InputError(
            "One row per system needs numbered headers: failure 1, failure 2 and so on."
        )
    if not roles.has("system"):
        records.names = np.array([str(i + 1) for i in range(len(records))], object)
        records.system = np.arange(len(records))
    if roles.has("exposure", "time") and not roles.has("stop"):
        roles.assign("stop", *roles.best(roles.first("exposure", "time")))
    names = {f"failure {k}": i for k, i in enumerate(roles.numbered, 1)}
    columns = {k: Column(records, table.columns[i], "failure time", True) for k, i in names.items()}
    clock = Clock(records, columns | limit_columns(records, "start", "stop", "retired"))
    clock.count_from(clock.of_systems("start", raw=True))
    roles.used["failure time"] = roles.numbered
    times = np.array([clock.ages(name) for name in names])
    falls = np.sum(times < np.fmax.accumulate(times), axis=0) > 0
    records.complain(falls, "its failure times fall; give ages, not times between failures")
    repeated = np.bincount(records.system)[records.system] > 1
    records.complain(repeated, "this layout has one row per system, and it has more")
    column, row = np.nonzero(~np.isnan(times))
    kinds = np.full(len(row), FAILURE)
    repeats = np.ones(len(row), np.int64)
    return _histories(records, clock, Events(row, times[column, row], kinds, repeats))


def _from_rows(
    records: Records, clock: Clock, time: np.ndarray, codes: Codes | None, kinds: np.ndarray
) -> Windows:
    """The windows where each row is one event, at its `time` and of its kind.

    `--end last-row`, `--start first-row` and a frequency change some kinds first. The result keeps
    every row's time and kind, for merging and for the checks.
    """
    if records.options.end == "last-row":
        kinds = _last_rows_as_ends(records, time, kinds, flagged=codes is not None)
    opening = np.zeros(0, int)
    if records.options.from_first_row:
        opening = _opening_failures(records, time, kinds)
        kinds[opening] = PASSED
    kinds, repeats, copies = frequencies(records, kinds, time)
    account_for(codes, kinds)
    repeats = np.where(np.isnan(time), 0, repeats).astype(np.int64)
    windows = _histories(records, clock, Events(np.arange(len(records)), time, kinds, repeats))
    said = np.bincount(records.system, retirements(codes, kinds), len(records.names)) > 0
    until = clock.at("--end")
    if until is not None:
        said &= records.greatest(time[kinds == END], kinds == END) <= until
    return replace(
        windows,
        retired=windows.retired | said,
        copies=copies,
        row_time=time,
        row_kinds=kinds,
        opening_rows=opening,
        renewals=renewals(records, time),
    )


def _opening_failures(records: Records, time: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The rows whose failure opens the observation. The wait for it is unknown, so it is none."""
    first = records.least(time)
    opens = (kinds == FAILURE) & (time == first[records.system])
    note = f"--start set the start of {np.isfinite(first).sum():,} of {len(first):,} systems"
    if opens.any():
        note += f", at {counted(opens.sum(), 'failure')} that only mark it"
    if np.isnan(first).any():
        note += ", and the others have no exposure"
    records.account.notes.append(note)
    return np.flatnonzero(opens)


def _last_rows_as_ends(
    records: Records, time: np.ndarray, kinds: np.ndarray, *, flagged: bool
) -> np.ndarray:
    """Without a flag, each system's latest row is its end. With one, no earlier row is an end."""
    order = np.lexsort((kinds == END, np.nan_to_num(time, nan=-1), records.system))
    last = np.zeros(len(order), bool)
    last[order[np.append(np.diff(records.system[order]) != 0, True)]] = True
    return np.where(last, kinds if flagged else END, np.where(kinds == END, PASSED, kinds))


def _histories(records: Records, clock: Clock, events: Events) -> Windows:
    """Each system's windows, from its starts, failures and ends.

    It finds each system's limits and gaps, refuses a failure outside them, and then gives every
    failure and preventive action to its window.
    """
    row, time, kinds, repeats = events
    size = len(records.names)
    system = records.system[row]
    failed = repeats > 0

    complain = partial(_complain, records, row)

    gap_ends, gap_starts = _gaps(system, time, kinds)
    kinds = kinds.copy()
    kinds[gap_ends] = _GAP
    kinds[gap_starts] = _GAP
    events = events._replace(kinds=kinds)
    start = np.nan_to_num(_limit(records, events, START, clock.of_systems("start")))
    stop = _limit(records, events, END, clock.of_systems("stop"))
    ended = np.bincount(system[kinds == END], minlength=size) > 0
    last_failure = records.greatest(time[failed], row[failed])
    last_row = records.greatest(time, row)
    stop, retired = supply_ends(records, clock, stop, ended, last_failure, last_row)
    stop = clock.through_the_day(stop, system[failed], time[failed])
    if records.options.from_first_row:
        start = np.fmax(start, np.fmin(records.least(time, row), stop))
    with np.errstate(invalid="ignore"):
        time = np.where(abs(time - stop[system]) <= SAME_TIME * time, stop[system], time)
    complain(failed & np.isinf(time), f"its date, {clock.open_end}, is a placeholder")
    late = "the failure at {} is after its end at {}" + _late_hint(records, clock)
    complain(failed & (time > stop[system]), late, time, stop[system])
    complain(
        failed & (time < start[system]),
        "the failure at {} is before its start at {}",
        time,
        start[system],
    )
    complain(failed & (stop == start)[system], "the failure at {} has no exposure", time)
    records.complain_of_systems(stop < start, "it ends at {} before it starts at {}", stop, start)
    records.finish()

    # A system's windows run from its start to its end, less its gaps.
    of_systems = np.arange(size)
    moments = _pairs(system, time)
    starts = np.sort(np.append(_pairs(of_systems, start), moments[gap_starts]))
    stops = np.sort(np.append(_pairs(of_systems, stop), moments[gap_ends]))
    window = np.minimum(np.searchsorted(stops, moments), len(stops) - 1)
    inside = (
        (starts[window].real == system)
        & (starts[window].imag <= time)
        & (time <= stops[window].imag)
    )
    complain(failed & ~inside, "the failure at {} lies between an end and the next start", time)
    records.finish()
    order = np.flatnonzero(failed)[np.lexsort((time[failed], system[failed]))]
    acted = np.flatnonzero((kinds == MAINTENANCE) & inside)
    if outside := np.sum((kinds == MAINTENANCE) & ~inside):
        records.account.notes.append(
            f"{counted(outside, 'preventive action')} outside the observation left out"
        )
    acted = acted[np.lexsort((time[acted], system[acted]))]
    logged = np.isin(kinds, (FAILURE, PASSED, MAINTENANCE, RENEWAL))
    return Windows(
        layout="start-stop" if starts.imag.any() else "events",
        owner=starts.real.astype(np.int64),
        start=starts.imag.copy(),
        stop=stops.imag.copy(),
        counts=np.bincount(window[failed], repeats[failed], len(stops)).astype(np.int64),
        clock=clock,
        times=np.repeat(time[order], repeats[order]),
        failure_row=np.repeat(row[order], repeats[order]),
        actions=Actions(system[acted], time[acted]),
        retired=retired,
        first_record=records.least(time[logged], row[logged]),
    )


def _complain(
    records: Records, row: np.ndarray, chosen: np.ndarray, problem: str, *values: np.ndarray
) -> None:
    """`Records.complain` for the `chosen` events, of which several may share a `row`."""
    if chosen.any():
        by_row = np.zeros((len(values), len(records)))
        for of_rows, of_events in zip(by_row, values, strict=True):
            of_rows[row[chosen]] = of_events[chosen]
        records.complain(np.unique(row[chosen]), problem, *by_row)


def _limit(records: Records, events: Events, kind: int, limit: np.ndarray) -> np.ndarray:
    """Each system's START or END: its event of this `kind`, or else its column's `limit`."""
    row, time, kinds, _ = events
    marks = np.flatnonzero(kinds == kind)
    system = records.system[row[marks]]
    marked, first = np.unique(system, return_index=True)
    clash = np.zeros(len(row), bool)
    clash[np.delete(marks, first)] = True
    clash[marks] |= np.isfinite(limit[system]) & (limit[system] != time[marks])
    problem = f"it has a second {KIND_NAMES[kind]}, at {{}}; {_second_limit_hint(records)}"
    _complain(records, row, clash, problem, time)
    limit[marked] = time[marks[first]]
    return limit


def _pairs(system: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Complex numbers, which sort by system and then by time."""
    pairs = system.astype(complex)
    pairs.imag = time
    return pairs


def _gaps(system: np.ndarray, time: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The (2, gaps) ends that a start follows, and those starts, in systems with several of one."""
    marks = np.flatnonzero((kinds == END) | (kinds == START))
    marks = marks[np.lexsort((kinds[marks], time[marks], system[marks]))]
    marks = marks[np.bincount(system[marks], minlength=1)[system[marks]] > 2]
    before = marks[:-1]
    after = marks[1:]
    gap = (system[before] == system[after]) & (kinds[before] == END) & (kinds[after] == START)
    return np.array([before[gap], after[gap]])


def _second_limit_hint(records: Records) -> str:
    if not records.roles.has("system"):
        return "no system column was found; name it with --columns system=HEADER"
    for i in records.roles.unknown():
        if is_place(records.table.headers[i]) and records.changes(i).any():
            both = f"{records.table.headers[i]}+{records.roles.header('system')}"
            hint = f"if ids repeat between places, give --columns system={quote(both)}"
            return hint.replace("{", "{{").replace("}", "}}")  # It becomes part of a format.
    return "if only a system's last row is its end, give --end last-row"


def _late_hint(records: Records, clock: Clock) -> str:
    if doubt := end_as_year(records, clock):
        return f"; the {doubt}"
    numbers = not clock.dated and "time" in records.roles.used and "stop" not in clock.values
    gaps = (
        numbers
        and records.is_clean
        and records.options.layout is None
        and not records.options.supplies_ends
    )
    return "; if the times count from the last failure, give --layout gaps" if gaps else ""
