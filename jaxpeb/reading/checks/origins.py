"""Do the times count from age 0? They may be dates, or the records may begin in mid-life."""

import numpy as np

from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import DAYS_IN, FIRST_OF_1970, date_of, today
from jaxpeb.reading.checks.mid_life import first_rows, late_first_rows, start_in_a_column
from jaxpeb.reading.checks.silence import silent_years
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import unit_of

_FIRST_DATE = 32874  # 1 January 1990, as a spreadsheet counts. Few logs are older.
_FIRST_SECOND = 1.1e9  # Late in 2004, in Unix time. Few logs that count so are older.
_FIRST_YEAR = 1900
_FEWEST_TIMES = 3  # A round choice. Fewer ages may lie in such a span by chance.


def late_origin(records: Records, windows: Windows) -> str:
    """The first sign that the records do not begin at age 0, from the surest to the vaguest."""
    rows = first_rows(records, windows)
    return (
        _numbers_as_dates(records, windows)
        or start_in_a_column(records, windows, rows)
        or silent_years(records, windows)
        or late_first_rows(windows, rows)
    )


def _numbers_as_dates(records: Records, windows: Windows) -> str:
    """Ages that all lie in a span that dates would, in one of the ways of numbering them."""
    roles = records.roles
    role = "time" if "time" in roles.used else "stop"
    if role not in roles.used or windows.clock.dated or "date" in roles.declared:
        return ""
    if windows.layout == "counts":
        return ""
    times = windows.stop if windows.times is None else windows.times
    header = roles.header(role)
    unit = records.options.time_unit or unit_of(header)
    if len(times) < _FEWEST_TIMES or unit not in ("", "days", "years"):
        return ""
    times = np.append(times, windows.start[windows.start > 0])
    year = int(date_of(today())[:4])
    days = np.array([_FIRST_DATE, today() + 366])
    seconds = np.array([_FIRST_SECOND, (days[1] - FIRST_OF_1970) / DAYS_IN["seconds"]])
    spans = {
        "a spreadsheet's dates": days,
        "calendar years": (_FIRST_YEAR, year + 1),
        "dates without dashes": (_FIRST_YEAR * 10_000, (year + 1) * 10_000),
        "Unix seconds": seconds,
        "Unix milliseconds": 1000 * seconds,
    }
    remedy = "write them as dates"
    if role == "time":
        remedy = f"give {choose('date', header)}, with the in-service dates or --start first-row"
    for what, (low, high) in spans.items():
        if low <= times.min() and times.max() <= high:
            return (
                f"Every {header!r} lies between {times.min():.13g} and {times.max():.13g}, as "
                f"{what} do. If they are dates, {remedy}; --columns date= confirms that they are "
                "ages."
            )
    return ""
