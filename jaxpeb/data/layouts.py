"""From records in each layout to windows, counts and times."""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.dates import looks_like_clock
from jaxpeb.data.flags import END, FAILURE, START, read_flags
from jaxpeb.data.records import Records
from jaxpeb.data.tables import MOST_ROWS
from jaxpeb.errors import InputError

_SAME_TIME = 1e-12  # Sums of times in a spreadsheet differ by this much, relatively.


class ReadWindows(NamedTuple):
    """The fields of a `Fleet`, with the window that each row of the table went into."""

    layout: str
    owner: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    times: np.ndarray | None
    window_of_row: np.ndarray


def read_events(records: Records) -> ReadWindows:
    """One row a failure, and one for each system's end."""
    roles = records.roles
    role = roles.first("time", "date")
    flagged = roles.has("event", "censored")
    extras = [name for name in ("start", "stop") if roles.has(name)]
    ends_beside = "stop" in extras and not flagged
    cells = records.cells(role)
    if role == "time" and roles.has("date") and looks_like_clock(cells):
        days = (str(day).removesuffix(" 00:00:00") for day in records.cells("date"))
        role, cells = (
            "date",
            np.array([f"{a} {b}" for a, b in zip(days, cells, strict=True)], object),
        )
    columns = [(cells, role, ends_beside)]
    time, *others = records.ages(columns + [(records.cells(name), name, True) for name in extras])
    beside = dict(zip(extras, others, strict=True))
    kinds = read_flags(records, time) if flagged else np.full(len(records), FAILURE)
    if "start" in beside and flagged and records.varies(beside["start"]):
        if "stop" in beside:
            raise InputError("There are start, stop and time columns. Choose a --layout.")
        return _spells(records, beside["start"], time, kinds)
    given = {name: records.per_system(x, x, name) for name, x in beside.items()}
    return _histories(records, np.arange(len(records)), time, kinds, given)


def read_gaps(records: Records) -> ReadWindows:
    """Times between failures, in the order of the rows."""
    gap = records.amounts(
        records.cells(records.roles.first("gap", "time")), "time between failures"
    )
    order = np.argsort(records.system, kind="stable")
    time = np.empty(len(gap))
    for rows in np.split(order, np.flatnonzero(np.diff(records.system[order])) + 1):
        time[rows] = np.cumsum(np.nan_to_num(gap[rows]))
    flagged = records.roles.has("event", "censored")
    kinds = read_flags(records, time) if flagged else np.full(len(records), FAILURE)
    if records.roles.has("start"):
        raise InputError("Times between failures count from age 0, so they take no start column.")
    given = {}
    if records.roles.has("stop"):
        end = records.amounts(records.cells("stop"), "end", optional=True)
        given["stop"] = records.per_system(end, end, "end")
    return _histories(records, np.arange(len(records)), time, kinds, given)


def read_wide(records: Records) -> ReadWindows:
    """One row a system: its end, and its failure times side by side."""
    roles, table = records.roles, records.table
    if not roles.numbered:
        raise InputError("One row a system needs numbered headers: failure 1, failure 2 and so on.")
    if not roles.has("system"):
        records.names = np.array([str(i + 1) for i in range(len(records))], object)
        records.system = np.arange(len(records))
    columns = [(table.columns[i], "failure time", True) for i in roles.numbered]
    extras = {"start": "start"} if roles.has("start") else {}
    if roles.has("stop", "exposure", "time"):
        extras["stop"] = roles.first("stop", "exposure", "time")
    optional = records.options.end is not None
    ages = records.ages([(records.cells(x), x, optional) for x in extras.values()] + columns)
    roles.used |= {f"failure {k}": i for k, i in enumerate(roles.numbered, 1)}
    given = {name: records.per_system(x, x, name) for name, x in zip(extras, ages, strict=False)}
    times = np.array(ages[len(extras) :])
    falls = np.sum(times < np.fmax.accumulate(times), axis=0) > 0
    records.complain(falls, "its failure times fall; give ages, not times between failures")
    repeated = np.bincount(records.system)[records.system] > 1
    records.complain(repeated, "this layout has one row a system, and it has more")
    column, row = np.nonzero(~np.isnan(times))
    return _histories(records, row, times[column, row], np.full(len(row), FAILURE), given)


def read_counts(records: Records) -> ReadWindows:
    """Totals: failures and exposure."""
    exposure = records.amounts(records.cells(records.roles.first("exposure", "time")), "exposure")
    counts = records.counts("count")
    records.complain((counts > 0) & (exposure == 0), "it has {} failures without exposure", counts)
    records.finish()
    order = np.argsort(records.system, kind="stable")
    return _in_order("counts", records, order, np.zeros(len(order)), exposure, counts, None)


def read_intervals(records: Records) -> ReadWindows:
    """Counts between inspections. Without starts, each interval begins where the last ended."""
    role = records.roles.first("stop", "time", "date")
    if records.roles.has("start"):
        start, stop = records.ages([(records.cells(x), x, False) for x in ("start", role)])
    else:
        (stop,) = records.ages([(records.cells(role), role, False)])
        order, start = np.lexsort((stop, records.system)), np.zeros(len(stop))
        start[order[1:]] = np.where(np.diff(records.system[order]) == 0, stop[order[:-1]], 0)
    counts = records.counts("count")
    records.complain((counts > 0) & (start == stop), "it has {} failures without exposure", counts)
    order, start = _order_windows(records, start, stop)
    records.finish()
    return _in_order("intervals", records, order, start, stop, counts, None)


def read_start_stop(records: Records) -> ReadWindows:
    """Windows, each of which may end in a failure."""
    start, stop = records.ages([(records.cells(x), x, False) for x in ("start", "stop")])
    return _spells(records, start, stop, read_flags(records, None))


def _spells(
    records: Records, start: np.ndarray, stop: np.ndarray, kinds: np.ndarray
) -> ReadWindows:
    records.complain(kinds == START, "a window's status is a failure or not; it cannot be a start")
    records.complain(
        np.isnan(start) & ~np.isnan(stop) & ("stop" not in records.roles.used), "the start is blank"
    )
    counts = _repeats(records, kinds)
    order, start = _order_windows(records, start, stop)
    # A window of no length may hold a tied failure, but only where the system was being watched.
    same = np.diff(records.system[order]) == 0
    touches = same & (start[order[1:]] == stop[order[:-1]])
    run = np.cumsum(np.append(True, ~touches)) - 1
    unwatched = np.bincount(run, np.nan_to_num(stop - start, nan=1)[order])[run] == 0
    records.complain(
        order[unwatched & (counts[order] > 0)], "the failure at {} has no exposure", stop
    )
    records.finish()
    times = np.repeat(stop[order], counts[order].astype(np.int64))
    return _in_order("start-stop", records, order, start, stop, counts, times)


def _order_windows(
    records: Records, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows by system and time, and the starts with rounding overlaps removed."""
    records.complain(stop < start, "the window stops at {} before it starts at {}", stop, start)
    order = np.lexsort((stop, start, records.system))
    earlier = np.full(len(order), np.nan)
    earlier[order[1:]] = np.where(np.diff(records.system[order]) == 0, stop[order[:-1]], np.nan)
    start = np.where(abs(start - earlier) <= _SAME_TIME * earlier, np.minimum(earlier, stop), start)
    hint = "" if records.roles.has("system") else " (no system column was found; see --columns)"
    problem = "the window from {} to {} overlaps the one that stops at {}" + hint
    records.complain(start < earlier, problem, start, stop, earlier)
    return order, start


def _in_order(
    layout: str,
    records: Records,
    order: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    counts: np.ndarray,
    times: np.ndarray | None,
) -> ReadWindows:
    whole = counts[order].astype(np.int64)
    return ReadWindows(
        layout, records.system[order], start[order], stop[order], whole, times, np.argsort(order)
    )


def _repeats(records: Records, kinds: np.ndarray) -> np.ndarray:
    """The number of failures that each row stands for."""
    failed = kinds == FAILURE
    if not records.roles.has("frequency", "count"):
        return failed.astype(float)
    role = records.roles.first("frequency", "count")
    frequency, header = records.counts(role, ~failed), records.header(role)
    sure = (
        role == "frequency" or role in records.roles.declared or header.casefold() in ("n", "count")
    )
    if not sure and records.roles.has("event", "censored") and (frequency[failed] > 1).any():
        raise InputError(
            f"The column {header!r} may count the failures of its row, or be a running total. Give "
            f"--columns frequency={header} for the first, or count= for the second."
        )
    problem = (
        "it is no failure, yet its frequency is {}; list each system by itself, or give "
        f"--columns {role}= if the column is no frequency"
    )
    records.complain(~failed & (frequency > 1), problem, frequency)
    repeats = np.where(failed, np.nan_to_num(frequency), 0)
    if repeats.sum() > 5 * MOST_ROWS:
        raise InputError(
            f"The frequencies add up to more than {5 * MOST_ROWS:,}. Give them as counts."
        )
    return repeats


def _histories(
    records: Records,
    row: np.ndarray,
    time: np.ndarray,
    kinds: np.ndarray,
    given: dict[str, np.ndarray],
) -> ReadWindows:
    """One window a system, from starts, failures and ends that came from these rows."""
    system, size = records.system[row], len(records.names)
    wide = "failure 1" in records.roles.used
    repeats = np.ones(len(row)) if wide else _repeats(records, kinds)
    repeats = np.where(np.isnan(time), 0, repeats).astype(np.int64)

    def complain(chosen: np.ndarray, problem: str, *values: np.ndarray) -> None:
        by_row = np.zeros((len(values), len(records)))
        by_row[:, row[chosen]] = [x[chosen] for x in values]
        records.complain(np.unique(row[chosen]), problem, *by_row)

    limits = {}
    for name, kind, word in (("start", START, "start"), ("stop", END, "end")):
        limit = limits[name] = given.get(name, np.full(size, np.nan)).copy()
        marks = np.flatnonzero(kinds == kind)
        marked, first = np.unique(system[marks], return_index=True)
        clash = np.zeros(len(row), bool)
        clash[np.delete(marks, first)] = True
        clash[marks] |= abs(limit[system[marks]] - time[marks]) > 0
        hint = "use start, stop and status columns for gaps"
        if not records.roles.has("system"):
            hint = "no system column was found; name it with --columns system=HEADER"
        complain(clash, f"it has a second {word}, at {{}}; {hint}", time)
        limit[marked] = time[marks[first]]
    start, stop = np.nan_to_num(limits["start"]), limits["stop"]

    last = np.full(size, np.nan)
    np.fmax.at(last, system[repeats > 0], time[repeats > 0])
    endless = np.isnan(stop) & (np.bincount(system[kinds == END], minlength=size) == 0)
    stop = _supply_ends(records, stop, endless, last)
    time = np.where(abs(time - stop[system]) <= _SAME_TIME * time, stop[system], time)
    failed = repeats > 0
    complain(
        failed & (time > stop[system]),
        "the failure at {} is after its end at {}",
        time,
        stop[system],
    )
    complain(
        failed & (time < start[system]),
        "the failure at {} is before its start at {}",
        time,
        start[system],
    )
    complain(failed & (stop == start)[system], "the failure at {} has no exposure", time)
    first_row = np.unique(records.system, return_index=True)[1]
    backwards = first_row[stop < start]
    records.complain(
        backwards,
        "it ends at {} before it starts at {}",
        stop[records.system],
        start[records.system],
    )
    records.finish()
    order = np.lexsort((time, system))
    counts = np.bincount(system, repeats, size).astype(np.int64)
    times = np.repeat(time[order], repeats[order])
    layout = "start-stop" if start.any() else "events"
    return ReadWindows(layout, np.arange(size), start, stop, counts, times, records.system)


def _supply_ends(
    records: Records, stop: np.ndarray, endless: np.ndarray, last: np.ndarray
) -> np.ndarray:
    end = records.options.end
    first_row = np.unique(records.system, return_index=True)[1]
    if end is not None:
        records.table.notes.append(
            f"--end set the end of {endless.sum():,} of {len(stop):,} systems"
        )
    if not endless.any():
        return stop
    if end is None:
        advice = (
            "Add an end row for each system, or give --end T (all were watched until the age T) or "
            "--end last-failure (each was watched until its last failure). Systems that never "
            "failed must be listed too, with an end row, or the rate comes out too high"
        )
        if endless.all():
            records.complain(first_row[:1], f"no system has an end of observation. {advice}")
        else:
            records.complain(first_row[endless][:1], f"it has no end of observation. {advice}")
            records.complain(first_row[endless][1:], "it has no end of observation")
        return stop
    if end == "last-failure":
        records.complain(first_row[endless & np.isnan(last)], "it has neither an end nor a failure")
    return np.where(endless, last if end == "last-failure" else float(end), stop)
