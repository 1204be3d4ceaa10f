"""The layouts in which each row is a window: totals, grouped counts, and start-stop."""

from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import Actions
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.events.clock import Clock, Column, limit_columns
from jaxpeb.reading.events.codes import (
    Codes,
    account_for,
    event_codes,
    read_kinds,
    renewals,
    retirements,
)
from jaxpeb.reading.events.ends import supply_ends
from jaxpeb.reading.events.frequencies import frequencies
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import SAME_TIME, Windows
from jaxpeb.reading.roles.words import MAINTENANCE, START


def read_counts(records: Records) -> Windows:
    """Totals: failures and exposure."""
    if not records.roles.has("exposure", "time"):
        return _counts_until_the_end(records)
    end = records.options.end
    role = records.roles.first("exposure", "time")
    exposure = records.amounts(records.cells(role), "exposure", isinstance(end, float))
    if records.options.supplies_ends and not (isinstance(end, float) and np.isnan(exposure).any()):
        raise InputError("--end is for records without ends, and these totals have their exposure.")
    if records.options.records_from is not None:
        raise InputError("--records-from is for dates, and these totals have their exposure.")
    exposure = np.nan_to_num(exposure, nan=float(end or np.nan))
    counts = records.counts("count")
    records.complain((counts > 0) & (exposure == 0), "it has {} failures without exposure", counts)
    records.finish()
    order = np.argsort(records.system, kind="stable")
    start = np.zeros(len(exposure))
    return _in_order("counts", records, Clock(records, {}), order, start, exposure, counts)


def _counts_until_the_end(records: Records) -> Windows:
    """One count for each system, whose exposure comes from its end.

    That is for a table without exposures. The end is in a column, the register or an option.
    """
    size = len(records.names)
    limits = limit_columns(records, "stop", "retired", numeric=True)
    if isinstance(records.options.end, str) or not (limits or records.options.supplies_ends):
        raise InputError(
            "No column holds the exposure. Name it with --columns exposure=HEADER, or give --end T "
            "if each system ran for the time T."
        )
    if records.has_repeats:
        raise InputError(
            "Without an exposure, each system has one row. Add the rows up, or name the ids with "
            "--columns system=HEADER (system=row-number makes each row a system)."
        )
    if records.options.as_of is not None:
        limits = {name: x._replace(what="date") for name, x in limits.items()}
    clock = Clock(records, limits)
    unknown = np.full(size, np.nan)
    clock.count_from(None)
    stop, retired = supply_ends(
        records, clock, clock.of_systems("stop"), np.zeros(size, bool), unknown, unknown
    )
    counts = np.zeros(size)
    counts[records.system] = records.counts("count")
    row = np.full(size, -1)
    row[records.system] = np.arange(len(records))
    records.complain_of_systems(
        (counts > 0) & (stop == 0), "it has {} failures without exposure", counts
    )
    records.finish()
    whole = counts.astype(np.int64)
    return Windows(
        "counts", np.arange(size), np.zeros(size), stop, whole, clock, row, retired=retired
    )


def read_intervals(records: Records) -> Windows:
    """Counts between inspections. Without starts, each interval begins where the last ended."""
    roles = records.roles
    clock, start, stop = _limits(records, roles.first("stop", "time", "date"))
    order = np.lexsort((stop, records.system))
    follows = np.diff(records.system[order]) == 0

    def previous(values: np.ndarray) -> np.ndarray:
        before = np.zeros(len(values))
        before[order[1:]] = np.where(follows, values[order[:-1]], 0)
        return before

    role = roles.first("count", "frequency", "cumulative")
    counts = records.counts(role)
    if role == "cumulative":
        before = previous(counts)
        records.complain(counts < before, "the running total falls from {} to {}", before, counts)
        counts = counts - before
    if start is None:
        start = previous(stop)
        if records.options.from_first_row:  # What the first row counts came at unknown ages.
            first = order[np.append(True, ~follows)]
            start[first] = stop[first]
            left_out = counted(np.nansum(counts[first]).astype(int), "failure")
            records.account.notes.append(f"--start left out {left_out} up to the first rows")
            counts[first] = 0
    records.complain((counts > 0) & (start == stop), "it has {} failures without exposure", counts)
    order, start = _order_windows(records, start, stop)
    records.finish()
    return _in_order("intervals", records, clock, order, start, stop, counts)


def read_start_stop(records: Records) -> Windows:
    """Windows, each of which may end in a failure."""
    # Each of these refuses a table that lacks the column.
    records.roles.first("start")
    records.roles.first("event", "censored")
    clock, start, stop = _limits(records, "stop")
    codes = event_codes(records)
    assert start is not None and codes is not None
    return spells(records, clock, start, stop, codes, read_kinds(records, codes, None))


def spells(
    records: Records,
    clock: Clock,
    start: np.ndarray,
    stop: np.ndarray,
    codes: Codes,
    kinds: np.ndarray,
) -> Windows:
    """The windows of rows that each have a start, a stop and a kind."""
    records.spared[:] = False  # A window that ends in no failure is exposure all the same.
    records.complain(kinds == START, "a window's status is a failure or not; it cannot be a start")
    for name, ages, other in (("start", start, stop), ("time", stop, start)):
        records.complain(
            np.isnan(ages) & ~np.isnan(other) & records.is_clean, f"the {name} is blank"
        )
    _, counts, _ = frequencies(records, kinds, None)
    account_for(codes, kinds)
    order, start = _order_windows(records, start, stop)
    # A window of no length may hold a tied failure, but only while the system was observed.
    same = np.diff(records.system[order]) == 0
    touches = same & (start[order[1:]] == stop[order[:-1]])
    run = np.cumsum(np.append(True, ~touches)) - 1
    unobserved = np.bincount(run, np.nan_to_num(stop - start, nan=1)[order])[run] == 0
    records.complain(
        order[unobserved & (counts[order] > 0)], "the failure at {} has no exposure", stop
    )
    records.complain(np.isinf(stop) & (counts > 0), "the failure has no date")
    records.finish()
    windows = _in_order("start-stop", records, clock, order, start, stop, counts)
    acted = order[kinds[order] == MAINTENANCE]
    failure_row = np.repeat(order, windows.counts)
    return replace(
        windows,
        times=stop[failure_row],
        failure_row=failure_row,
        actions=Actions(records.system[acted], stop[acted]),
        retired=np.bincount(records.system, retirements(codes, kinds), len(records.names)) > 0,
        row_time=stop,
        row_kinds=kinds,
        renewals=renewals(records, stop),
    )


def _limits(records: Records, role: str) -> tuple[Clock, np.ndarray | None, np.ndarray]:
    """The rows' starts, if they have any, and stops. With an as-of date, a blank stop is open."""
    if records.options.end is not None:
        raise InputError("--end takes only a date here, since each window has its own stop.")
    is_open = records.options.as_of is not None
    columns = {"stop": Column(records, records.cells(role), role, is_open)}
    if records.roles.has("start"):
        columns = {"start": Column(records, records.cells("start"), "start")} | columns
    clock = Clock(records, columns)
    starts = clock.values.get("start", np.full(len(records), np.nan))
    clock.count_from(records.least(starts))
    stop = clock.ages("stop")
    stop = np.where(np.isnan(stop) & is_open, np.inf, stop)
    start = clock.ages("start") if "start" in columns else None
    return clock, start, stop


def _order_windows(
    records: Records, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows by system and time, and the starts with rounding overlaps removed."""
    records.complain(stop < start, "the window stops at {} before it starts at {}", stop, start)
    order = np.lexsort((stop, start, records.system))
    earlier = np.full(len(order), np.nan)
    earlier[order[1:]] = np.where(np.diff(records.system[order]) == 0, stop[order[:-1]], np.nan)
    rounding = np.isfinite(earlier) & (abs(start - earlier) <= SAME_TIME * earlier)
    start = np.where(rounding, np.minimum(earlier, stop), start)
    hint = "" if records.roles.has("system") else " (no system column was found; see --columns)"
    problem = "the window from {} to {} overlaps the one that stops at {}" + hint
    records.complain(start < earlier, problem, start, stop, earlier)
    return order, start


def _in_order(
    layout: str,
    records: Records,
    clock: Clock,
    order: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    counts: np.ndarray,
) -> Windows:
    whole = counts[order].astype(np.int64)
    return Windows(layout, records.system[order], start[order], stop[order], whole, clock, order)
