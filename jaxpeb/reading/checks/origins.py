"""Do the times count from age 0? They may be dates, or the records may begin in mid-life."""

import numpy as np
from scipy.special import gammaincc, softmax, stdtr

from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import date_of, today
from jaxpeb.reading.cells.numbers import is_numeric, to_numbers
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import unit_of
from jaxpeb.reading.roles.words import END, FAILURE, START

_FIRST_DATE = 32874  # 1 January 1990, as a spreadsheet counts. Few logs are older.
_FIRST_YEAR = 1900
# The steepest power law that is believed of failures that show it; and of other rows, or of the
# first few failures alone.
_STEEPEST_WEAR = 5.0
_STEEPEST_ROUTINE = 2.5
# Round choices, at which `simulations/doubts.py` stays under 2%.
_P_VALUE = 1e-4
_LEAST_MEDIAN = 1.4  # twice an exponential's. A few systems that ended at a crisis do not reach it.
_PARTS = 40
_EARLY_FAILURES = 30  # by which a silence is judged
_FEWEST_EARLIER = 2
_FEWEST_SYSTEMS = 8  # from whose counts a slope is found
_LEAST_WEAR = 2.0  # a beta. Below it, the failures of a system are not crowded enough to doubt.
_LEAST_INFORMATION = 1e-6  # Below it, the ends are equal but for rounding.
_FEWEST_TIMES = 3
_MOST_COLUMNS = 30  # that are tried as the start


def late_origin(records: Records, windows: Windows) -> str:
    """The first sign that the records do not begin at age 0."""
    return (
        _numbers_as_dates(records, windows)
        or _silence(records, windows)
        or _mid_life(records, windows)
    )


def _numbers_as_dates(records: Records, windows: Windows) -> str:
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


def _silence(records: Records, windows: Windows) -> str:
    """Years without any record, and then a steady stream, are records that start late."""
    clock = windows.clock
    first_record = windows.first_record
    if not clock.dated or first_record is None or records.options.records_from is not None:
        return ""
    if records.options.from_first_row:
        return ""
    assert windows.times is not None
    days = np.sort(clock.day(windows.failure_system, windows.times))
    if len(days) < 4:
        return ""
    first = np.nanmin(clock.day(np.arange(len(first_record)), first_record))
    start, stop = (clock.day(windows.owner, age) for age in (windows.start, windows.stop))
    count = min(len(days), _EARLY_FAILURES)

    def exposure_until(day: float) -> np.ndarray:
        return np.clip(day - start, 0, stop - start)

    silent = exposure_until(first).sum()
    early = exposure_until(days[count - 1]).sum()
    whole = exposure_until(np.inf).sum()
    if silent <= 0:
        return ""
    # The chances of so long a silence: under mild wear, and under a steady rate.
    under_mild_wear = (1 - (silent / early) ** _STEEPEST_ROUTINE) ** (count - 1)
    under_steady = (1 - silent / whole) ** len(days)
    if under_mild_wear >= 0.01 and (silent <= whole / 2 or under_steady >= 0.001):
        return ""
    # Steep wear sets in gradually and late records at once, which enough failures can show. If the
    # records are whole, the gain from starting them at the first is about a standard exponential.
    late_start = windows.start + exposure_until(first) / records.days_in_unit()
    gain = _power_law_fit(windows, late_start) - _power_law_fit(windows, windows.start)
    if len(days) >= _EARLY_FAILURES and gain < -np.log(0.02):
        return ""
    return (
        f"There are no records before {date_of(first)}, which is {silent / whole:.0%} of the "
        "exposure, and that reads as steep wear. If the records start late, give that day as "
        f"--records-from DATE; --records-from {date_of(np.nanmin(clock.origin))} confirms that "
        "they are complete."
    )


def _power_law_fit(windows: Windows, start: np.ndarray) -> float:
    """The best log-likelihood of the failure times after `start`, given each window's count.

    A time has the density beta t^(beta - 1) / (stop^beta - start^beta), whatever the frailty.
    """
    assert windows.times is not None
    used = (windows.counts > 0) & (start < windows.stop)
    counts = windows.counts[used]
    stop = windows.stop[used]
    shares = windows.times[np.repeat(used, windows.counts)] / np.repeat(stop, counts)
    log_shares = np.log(shares[shares > 0]).sum()

    def log_likelihood(beta: float) -> float:
        watched = np.log1p(-((start[used] / stop) ** beta))
        return counts.sum() * np.log(beta) + (beta - 1) * log_shares - counts @ watched

    return max(map(log_likelihood, np.geomspace(1 / _STEEPEST_WEAR, _STEEPEST_WEAR, 100)))


def _mid_life(records: Records, windows: Windows) -> str:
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
    remedy = (
        "If the records begin in mid-life, give --start first-row, or name each system's start "
        f"with --columns start=HEADER; {confirm}"
    )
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
    if mostly_failures and _counts_deny_wear(windows, end):
        return (
            "Failures come late in each system's age, which reads as steep wear, yet older systems "
            f"have hardly more of them. {remedy}"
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
        f"which reads as steep wear. {remedy}"
    )


def _counts_deny_wear(windows: Windows, end: np.ndarray) -> bool:
    """Whether the beta of the failure times is far above that of the counts.

    From age 0, a system that ends at T expects T^beta failures, and the two agree.
    """
    assert windows.times is not None
    shares = windows.times / end[windows.failure_system]
    at_ends = np.sum(shares == 1)
    shares = shares[(shares > 0) & (shares < 1)]
    counts = np.bincount(windows.failure_system, minlength=len(end))[end > 0]
    # Where failures decide the ends, the counts need not grow with them.
    stopped = max(at_ends, np.sum(counts == counts.max())) > len(counts) / 3
    if len(counts) < _FEWEST_SYSTEMS or len(shares) < _FEWEST_SYSTEMS or stopped:
        return False
    of_times = -1 / np.log(shares).mean()
    if of_times < _LEAST_WEAR:
        return False
    of_counts, variance = _slope_of_counts(counts, np.log(end[end > 0]))
    t = (of_counts - of_times) / np.sqrt(variance + of_times**2 / len(shares))
    return bool(of_counts < of_times / 2 and stdtr(len(counts) - 2, t) < _P_VALUE)


def _slope_of_counts(counts: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The slope of a Poisson regression on `x`, and a variance that allows for any frailty."""
    slopes = np.linspace(-_STEEPEST_WEAR, 2 * _STEEPEST_WEAR, 61)
    observed_mean = np.average(x, weights=counts)
    slope = np.interp(observed_mean, [softmax(b * x) @ x for b in slopes], slopes)
    expected = counts.sum() * softmax(slope * x)
    centred = x - observed_mean
    information = expected @ centred**2
    if information < _LEAST_INFORMATION:
        return slope, np.inf
    sandwich = np.sum(((counts - expected) * centred) ** 2) / information**2
    return slope, max(sandwich, 1 / information)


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
