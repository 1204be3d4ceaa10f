"""Do the times count from age 0? They may be dates, or the records may begin in mid-life."""

import numpy as np
from scipy.special import gammaincc

from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import date_of, today
from jaxpeb.reading.cells.numbers import is_numeric, to_numbers
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import unit_of
from jaxpeb.reading.roles.words import END, FAILURE, START

_FIRST_DATE = 32874  # 1 January 1990, as a spreadsheet counts. Few logs are older.
_FIRST_YEAR = 1900
# The steepest power law that is believed of failures; and of other rows, which follow no wear.
_STEEPEST_WEAR = 5.0
_STEEPEST_ROUTINE = 2.5
# Round choices, at which `simulations/doubts.py` stays under 2%.
_P_VALUE = 1e-4
_LEAST_MEDIAN = 1.4  # twice an exponential's. A few systems that ended at a crisis do not reach it.
_PARTS = 40
_FEWEST_EARLIER = 2
_FEWEST_TIMES = 3
_MOST_COLUMNS = 30  # that are tried as the start


def numbers_as_dates(records: Records, windows: Windows) -> str:
    """Ages that all lie among a spreadsheet's days, among the years, or among dates as 20210402."""
    roles = records.roles
    times = windows.times
    if times is None or len(times) < _FEWEST_TIMES or windows.clock.dated or windows.start.any():
        return ""
    if "time" not in roles.used or "time" in roles.declared or records.options.time_unit:
        return ""
    header = roles.header("time")
    year = int(date_of(today())[:4])
    spans = {
        "a spreadsheet's dates": (_FIRST_DATE, today() + 366),
        "calendar years": (_FIRST_YEAR, year + 1),
        "dates without dashes": (_FIRST_YEAR * 10_000, (year + 1) * 10_000),
    }
    for what, (low, high) in spans.items():
        if low <= times.min() and times.max() <= high and unit_of(header) in ("", "days", "years"):
            return (
                f"Every {header!r} lies between {times.min():.10g} and {times.max():.10g}, as "
                f"{what} do. If they are dates, give {choose('date', header)}, with the in-service "
                f"dates or --start first-row; {choose('time', header)} confirms that they are ages."
            )
    return ""


def mid_life(records: Records, windows: Windows) -> str:
    """First rows that come later than any believable wear would put them.

    Under a power law, a system with n rows up to T has none before t with the probability
    (1 - (t / T)^beta)^n. Minus the logarithm of that, at its first row, is a standard exponential.
    """
    time = windows.row_time
    kinds = windows.row_kinds
    options = records.options
    if time is None or kinds is None or windows.start.any() or options.records_from is not None:
        return ""
    if options.from_first_row or any("start" in x.roles.declared for x in records.with_register()):
        return ""
    end = np.zeros(len(records.names))
    np.maximum.at(end, windows.owner, windows.stop)
    logged = (kinds != END) & (kinds != START) & (time > 0) & (time < end[records.system])
    if logged.sum() < _FEWEST_TIMES or (kinds == START).any():
        return ""
    system = records.system[logged]
    share = time[logged] / end[system]
    first = np.ones(len(end))
    np.minimum.at(first, system, share)
    # The rows of a run count once, so n is the number of parts of the records that hold any.
    part = (_PARTS * (share - first[system]) / (1 - first[system])).astype(np.int64)
    n = np.bincount(np.unique(system * _PARTS + part) // _PARTS, minlength=len(end))
    mostly_failures = np.mean(kinds[logged] == FAILURE) > 1 / 2
    steepest = _STEEPEST_WEAR if mostly_failures else _STEEPEST_ROUTINE
    beta = min(-1 / np.log(share).mean(), steepest)

    def silences(until: np.ndarray) -> np.ndarray:
        return -n[n > 0] * np.log1p(-(until[n > 0] ** beta))

    confirm = "--columns start= confirms that they begin at age 0."
    if not windows.clock.dated:
        for header, age in _ages_of_systems(records):
            with np.errstate(invalid="ignore", divide="ignore"):
                until = age / end
            before_all = ((until >= 0) & (until <= first)).all()
            if before_all and silences(until).sum() > -np.log(_P_VALUE):
                return (
                    f"No system has a record before its {header!r}, which reads as steep wear. If "
                    f"its records start there, give {choose('start', header)}; {confirm}"
                )
    # Steep wear crowds the failures at one age. Late records let some systems fail, and end, at
    # ages at which most others have no record yet.
    first_age = (first * end)[n > 0]
    if mostly_failures and np.sum(end[n > 0] < np.median(first_age)) < _FEWEST_EARLIER:
        return ""
    each = silences(first)
    if np.median(each) < _LEAST_MEDIAN or gammaincc(len(each), each.sum()) > _P_VALUE:
        return ""
    return (
        f"A typical system has no record in the first {np.median(first[n > 0]):.0%} of its age, "
        "which reads as steep wear. If the records begin in mid-life, give --start first-row, or "
        f"name each system's start with --columns start=HEADER; {confirm}"
    )


def _ages_of_systems(records: Records) -> list[tuple[str, np.ndarray]]:
    """The unused columns that hold one number for each system."""
    found = []
    for source in records.with_register():
        for i in source.spare()[:_MOST_COLUMNS]:
            labels, codes = source.table.distinct(i)
            if len(labels) <= len(records.names) + 1 and is_numeric(labels):
                values = to_numbers(labels, source.mark)[codes]
                if not source.varies(values).any():
                    age = np.full(len(records.names), np.nan)
                    np.fmax.at(age, source.system, values)
                    found.append((source.table.headers[i], age))
    return found
