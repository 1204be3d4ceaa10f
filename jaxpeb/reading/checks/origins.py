"""Do the times count from age 0? They may be dates, or the records may begin in mid-life."""

import re
from typing import NamedTuple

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
# Up to a third of five-digit ages spell a date, so eight do by a chance of 1 in 10,000.
_FEWEST_SPELLED = 8
_DAY = "(0[1-9]|[12][0-9]|3[01])"
_MONTH = "(0[1-9]|1[0-2])"
_DAY_AND_MONTH = (_DAY + _MONTH, _MONTH + _DAY)


class Numbering(NamedTuple):
    """A way of writing dates as numbers, and whether a column of dates may hold them."""

    name: str
    readable: bool = True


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
    """Ages that could all be dates, in one of the ways of numbering them."""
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
    found = _numbering_of(times)
    if found is None:
        return ""
    remedy = "write them as dates, such as 2021-04-03"
    if role == "time" and found.readable:
        remedy = f"give {choose('date', header)}, with the in-service dates or --start first-row"
    return (
        f"Every {header!r}, from {times.min():.14g} to {times.max():.14g}, looks like "
        f"{found.name}. If they are dates, {remedy}; --columns date= confirms that they are ages."
    )


def _numbering_of(times: np.ndarray) -> Numbering | None:
    """The first way of numbering dates that would give all these `times`."""
    days = np.array([_FIRST_DATE, today() + 366])
    seconds = np.array([_FIRST_SECOND, (days[1] - FIRST_OF_1970) / DAYS_IN["seconds"]])
    years = np.array([_FIRST_YEAR, int(date_of(today())[:4]) + 1])
    whole = not (times % 1).any()
    spans = [
        (days, Numbering("a spreadsheet's dates")),
        (years, Numbering("calendar years", readable=whole)),
        (years * 10**2, Numbering("a year and its month or week", readable=False)),
        (years * 10**3, Numbering("a year and its day", readable=False)),
        (years * 10**4, Numbering("dates without dashes")),
        (years * 10**8, Numbering("dates and times without dashes")),
        (years * 10**10, Numbering("dates and times without dashes")),
        (seconds, Numbering("Unix seconds")),
        (1000 * seconds, Numbering("Unix milliseconds")),
    ]
    for (low, high), numbering in spans:
        if low <= times.min() and times.max() <= high:
            return numbering
    if not whole:
        return None
    # The dates below do not sort as numbers do, so only their digits give them away.
    if _spelled(times, 8, [f"{both}(19|20).." for both in _DAY_AND_MONTH]):
        return Numbering("dates without dashes")
    if _spelled(times, 6, [f"..{_MONTH}{_DAY}", *(f"{both}.." for both in _DAY_AND_MONTH)]):
        return Numbering("six-digit dates", readable=False)
    return None


def _spelled(times: np.ndarray, digits: int, patterns: list[str]) -> bool:
    """Whether one of the `patterns` fits all the `times`, which may have lost a leading zero."""
    if times.min() < 10 ** (digits - 2) or times.max() >= 10**digits:
        return False
    distinct = np.unique(times)
    return len(distinct) >= _FEWEST_SPELLED and any(
        all(re.fullmatch(pattern, f"{time:0{digits}.0f}") for time in distinct)
        for pattern in patterns
    )
