"""Do the times agree with one another and with the dates, and is the exposure believable?"""

import datetime as dt
import re
from shlex import quote

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.errors import InputError
from jaxpeb.reading.account import exclusion
from jaxpeb.reading.cells.dates import (
    DATE_ORDERS,
    DAYS_IN,
    date_of,
    day_of,
    looks_like_dates,
    to_days,
    today,
)
from jaxpeb.reading.cells.table import Table
from jaxpeb.reading.checks.origins import late_origin
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import plain, unit_of

_TIMES = ("time", "start", "stop", "gap", "exposure", "failure time")
_UNIT_HEADERS = ("unit", "units", "timeunit", "uom", "unitoftime", "unitofmeasure")
_PLACEHOLDERS = [day_of(dt.datetime(*x)) for x in ((1899, 12, 30), (1900, 1, 1), (1970, 1, 1))]

# The thresholds of these checks are round choices, which trade a missed doubt against a needless
# one.
_OUTAGE_SHARE = 0.1  # of the time between windows; above it, short windows may be real
_OLDEST = 150 * 365  # days in service
_OPEN_END = 2.9e6  # days since the epoch. From about the year 9840, a date stands for no end.


def unit_of_time(records: Records) -> str:
    """The unit that the options, headers or a column of units give, if they agree; or ""."""
    found = {records.unit: "dates"} if records.unit else {}
    for source in records.with_register():
        table = source.table
        for role in _TIMES:
            for i in source.roles.used.get(role, []):
                if not looks_like_dates(table.columns[i]):
                    found.setdefault(_unit_of_column(table, i), repr(table.headers[i]))
        for i in source.spare():
            if plain(table.headers[i]) not in _UNIT_HEADERS:
                continue
            units = [unit_of(f"({label})") for label in table.labels(i)[:10] if label != ""]
            if units and all(units) and not records.unit:
                source.roles.used["unit"] = [i]
                found = dict.fromkeys(units, f"a row of {table.headers[i]!r}") | found
    found.setdefault(records.options.time_unit or "", "--time-unit")
    found.pop("", None)
    if len(found) > 1 and "dates" not in found.values():
        (one, first), (other, second) = list(found.items())[:2]
        raise InputError(
            f"The units differ: {first} is in {one}, and {second} in {other}. Convert them to one."
        )
    return next(iter(found), "")


def _unit_of_column(table: Table, i: int) -> str:
    """From its header, or from the row of units under that."""
    under_header = table.units.get(i, "").strip("()[] ")
    return unit_of(table.headers[i]) or unit_of(f"({under_header})")


def check_windows(records: Records, windows: Windows, layout: str) -> None:
    """Refuse windows that cannot be the observation, and note the doubts about the others."""
    if not (windows.stop > windows.start).any():
        raise InputError("No system was watched for any time. Check the times and exposures.")
    checks = [_outages, _inclusive_days, _running_totals, _far_end, _calendar, late_origin]
    if layout == "events" and not windows.clock.dated:
        checks.append(_not_ages)
    if layout == "events":
        checks.append(_work_ends)
    records.account.doubts += filter(None, (check(records, windows) for check in checks))


def _outages(records: Records, windows: Windows) -> str:
    """Short windows that each hold a failure are when the system was down, not when it ran."""
    if windows.layout != "start-stop" or windows.row is None or records.options.layout:
        return ""
    roles = records.roles
    same = np.diff(windows.owner) == 0
    span = windows.ends
    failing = (windows.counts > 0).mean() >= 0.5 or records.options.failure_codes
    touching = (same & (windows.start[1:] == windows.stop[:-1])).sum() > same.sum() / 2
    if not failing or touching or (windows.stop - windows.start).sum() > _OUTAGE_SHARE * span.sum():
        return ""
    end = "DATE" if windows.clock.dated else "T"
    words = (
        "The windows are short and far apart, and hold the failures, as outages do. They would "
        "be the only exposure. If each is an outage, give --columns "
        f"time={quote(roles.header('start'))},stop= "
        f"and --end {end}; if the systems ran only then, give --layout start-stop."
    )
    if same.any() and windows.counts.all():
        raise InputError(words)
    return words


def _inclusive_days(records: Records, windows: Windows) -> str:
    if windows.row is None or not windows.clock.dated:
        return ""
    gaps = (windows.start[1:] - windows.stop[:-1])[np.diff(windows.owner) == 0]
    days = gaps * records.days_in_unit()
    if not len(days) or not np.allclose(days, 1):
        return ""
    return (
        "Every window starts one day after the last one stops, and that day is read as a gap. "
        "If the stop dates are included, move each to the next day."
    )


def _running_totals(records: Records, windows: Windows) -> str:
    """Counts that never fall within any system may be failures so far."""
    roles = records.roles
    same = np.diff(windows.owner) == 0
    if windows.times is not None or "count" not in roles.used or "count" in roles.declared:
        return ""
    steps = np.diff(windows.counts)[same]
    longer = np.diff(windows.stop)[same] > 0
    # By chance, five rises and no fall come in under 1% of tables.
    if (steps < 0).any() or (steps > 0).sum() < 5 or not longer.all():
        return ""
    header = roles.header("count")
    return (
        f"{header!r} never falls within a system. If it is a running total, give --columns "
        f"cumulative={quote(header)}; count={quote(header)} confirms that it is not."
    )


def _far_end(records: Records, windows: Windows) -> str:
    """An end of 99999 is a placeholder, and one far beyond all others a slip."""
    ends = windows.ends
    top = ends.max()
    rest = ends[ends < top]
    if not len(rest):
        return ""
    is_placeholder = re.fullmatch(r"9{4,}", shown(float(top))) and top > 5 * rest.max()
    is_alone = len(rest) > 4 and len(rest) == len(ends) - 1
    is_slip = is_alone and top > 1000 * rest.max() > 0
    if not is_placeholder and not is_slip:
        return ""
    return (
        f"System {records.names[ends.argmax()]} ends at {top:g}, far beyond the others. If that "
        "stands for still in service, leave it blank and give --end."
    )


def _calendar(records: Records, windows: Windows) -> str:
    """An in-service date may be a placeholder or in the wrong century, and an end still to come."""
    clock = windows.clock
    if not clock.dated:
        return ""
    last = clock.day(windows.owner, windows.stop)
    # Beside other years, or the 1 January of a neighbour, 1970 is a year like any other.
    placeholders = [
        day
        for day in _PLACEHOLDERS
        if not clock.years and not np.isin([day - 365, day + 365], clock.origin).any()
    ]
    too_old = np.bincount(windows.owner, last - clock.origin[windows.owner] > _OLDEST) > 0
    odd = np.isin(clock.origin, placeholders) | too_old
    if odd.any():
        first = int(np.argmax(odd))
        return (
            f"System {records.names[first]} entered service on {date_of(clock.origin[first])}, "
            "and its age or that date looks like a slip or a placeholder. Check its dates, and "
            f"their century{_or_leave_out(records, first)}."
        )
    if last.max() > today() + 366 and last.max() < _OPEN_END:
        return (
            f"System {records.names[windows.owner[last.argmax()]]} is watched until "
            f"{date_of(last.max())}, which has not come. Give the date up to which the records "
            "are complete, as --end DATE."
        )
    return ""


def _or_leave_out(records: Records, system: int) -> str:
    """The advice to do without a system, where one column holds the ids."""
    holder = records.register or records
    if len(holder.roles.used.get("system", [])) != 1:
        return ""
    option = exclusion(holder.roles.header("system"), records.names[system])
    return f"; or leave it out with {option}"


def _not_ages(records: Records, windows: Windows) -> str:
    """The first sign that the times are something other than ages."""
    return _against_dates(records, windows) or _gaps(records, windows) or _crowded(records, windows)


def _against_dates(records: Records, windows: Windows) -> str:
    """An age must rise with the date of its row, and no faster than the calendar."""
    table = records.table
    time = windows.clock.values["time"]
    header = records.roles.header("time")
    unit = DAYS_IN.get(unit_of(header), 0.0)
    orders = [records.options.dates] if records.options.dates else DATE_ORDERS
    for i in records.spare():
        if not looks_like_dates(table.columns[i]) or not records.changes(i).any():
            continue
        readings = []
        for order in orders:
            (day,) = to_days([table.columns[i]], order)
            rows = np.flatnonzero(~np.isnan(day + time) & ~records.spared)
            found = _conflicts(records.system, day, time, rows, unit)
            readings.append((-len(rows), len(found), found))
        # Believe the order that reads the most rows, and then that with the fewest conflicts.
        _, _, conflicts = min(readings)
        if conflicts:
            what, row = conflicts[0]
            dates = table.headers[i]
            return (
                f"In row {table.rows[row]}, {header!r} {what} as {dates!r} rises, so it may be a "
                "meter that was reset, or the length of a repair. To go by the dates, give "
                f"--columns date={quote(dates)},time= and the in-service dates; "
                f"other={quote(dates)} confirms the times."
            )
    return ""


def _conflicts(
    system: np.ndarray, day: np.ndarray, time: np.ndarray, rows: np.ndarray, unit: float
) -> list[tuple[str, int]]:
    """Each way in which `time` conflicts with `day` in these `rows`, and its first row.

    `unit` is the days in a unit of `time`, or 0 if that is unknown.
    """
    rows = rows[np.lexsort((time[rows], day[rows], system[rows]))]
    same = np.diff(system[rows]) == 0
    run = np.diff(time[rows])[same]
    passed = np.diff(day[rows])[same]
    later = rows[1:][same]
    wrong = {
        "falls": run < 0,
        "outruns the calendar": run * unit > 1.1 * passed + 2,  # with slack for rounded readings
        "barely moves": np.full(len(run), 0 < unit * run.sum() < passed.sum() / 200),
    }
    return [(what, later[steps][0]) for what, steps in wrong.items() if steps.any()]


def _gaps(records: Records, windows: Windows) -> str:
    """Rows that are listed system by system, with times in no order, may be gaps."""
    time = windows.clock.values["time"]
    same = np.diff(records.system) == 0
    grouped = (~same).sum() < len(records.names)
    steps = np.diff(time)[same & ~np.isnan(np.diff(time))]
    if (
        records.options.layout
        or not grouped
        or min((steps < 0).sum(), (steps > 0).sum()) < max(2, len(steps) / 5)
    ):
        return ""
    if not records.options.supplies_ends and "stop" not in windows.clock.values:
        return ""  # Each system's end row has the largest time, which a gap's would not.
    return (
        f"{records.roles.header('time')!r} goes up and down within each system. If it is the time "
        "since the last failure, give --layout gaps; --layout events confirms that it is the age."
    )


def _crowded(records: Records, windows: Windows) -> str:
    end = records.options.end
    times = windows.times
    if not isinstance(end, float) or times is None or len(times) < 3 or times.max() > end / 50:
        return ""
    return (
        f"Every failure comes in the first 2% of the time up to --end {end:g}. Check that "
        f"{records.roles.header('time')!r} is the age at the failure, in the same unit."
    )


def _work_ends(records: Records, windows: Windows) -> str:
    """An end just after each system's only failure is the end of the repair."""
    roles = records.roles
    if (
        "stop" not in roles.used
        or "stop" in roles.declared
        or windows.times is None
        or len(windows.times) < 3
    ):
        return ""
    after = windows.stop[np.repeat(np.arange(len(windows.owner)), windows.counts)] - windows.times
    if not after.any() or (after > windows.times / 20).any():
        return ""
    header = roles.header("stop")
    return (
        f"Each {header!r} follows its failure at once. If it is the end of the repair, give "
        f"--columns stop= and --end; stop={quote(header)} confirms that observation ended then."
    )
