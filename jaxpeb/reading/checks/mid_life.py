"""Does each system's first row come later than any believable wear would put it?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, softmax, stdtr

from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.numbers import is_numeric, to_numbers
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.words import END, FAILURE, START

# The steepest power law that is believed of failures that show it; and of other rows, or of the
# first few failures alone.
STEEPEST_WEAR = 5.0
STEEPEST_ROUTINE = 2.5
# Round choices, at which `simulations/doubts.py` stays under 2%.
_P_VALUE = 1e-4
_P_OF_POWER_LAW = 0.004  # for the signs whose chance is exact under a power law
_LEAST_MEDIAN = 1.4  # twice an exponential's. A few systems that ended at a crisis do not reach it.
_PARTS = 40  # into which a system's records are cut
_FEWEST_ROWS = 3
_FEWEST_EARLIER = 2
_FEWEST_SYSTEMS = 8  # from whose counts a slope is found
_LEAST_WEAR = 2.0  # a beta. Below it, the failures of a system are not crowded enough to doubt.
_LEAST_INFORMATION = 1e-6  # Below it, the ends are equal but for rounding.
_MOST_COLUMNS = 30  # that are tried as the start

_CONFIRM = "--columns start= confirms that they begin at age 0."


class FirstRows(NamedTuple):
    """Where the rows lie, as shares of their systems' ends.

    Attributes:
        shares: Of every row between a system's start and its end.
        first, n: For each system, its least share, and its rows with each run counted once.
        beta: The power law that fits the `shares`, or the steepest that is believed.
    """

    shares: np.ndarray
    first: np.ndarray
    n: np.ndarray
    beta: float
    mostly_failures: bool

    def silences(self, until: np.ndarray) -> np.ndarray:
        """For each system with rows, minus the log of the chance of none before the share `until`.

        That chance is (1 - until^beta)^n. At the first row, the result is a standard exponential.
        """
        has_rows = self.n > 0
        return -self.n[has_rows] * np.log1p(-(until[has_rows] ** self.beta))


def first_rows(records: Records, windows: Windows) -> FirstRows | None:
    """None where the data or the user have said where observation starts, or rows are too few."""
    time = windows.row_time
    kinds = windows.row_kinds
    options = records.options
    if time is None or kinds is None or windows.start.any() or options.records_from is not None:
        return None
    if options.from_first_row or any("start" in x.roles.declared for x in records.with_register()):
        return None
    end = windows.ends
    logged = (kinds != END) & (time > 0) & (time < end[records.system])
    if logged.sum() < _FEWEST_ROWS or (kinds == START).any():
        return None
    system = records.system[logged]
    shares = time[logged] / end[system]
    first = np.fmin(records.least(shares, logged), 1)
    # The rows of a run count once, so n is the number of parts of the records that hold any.
    part = (_PARTS * (shares - first[system]) / (1 - first[system])).astype(np.int64)
    n = np.bincount(np.unique(system * _PARTS + part) // _PARTS, minlength=len(end))
    mostly_failures = bool(np.mean(kinds[logged] == FAILURE) > 1 / 2)
    steepest = STEEPEST_WEAR if mostly_failures else STEEPEST_ROUTINE
    return FirstRows(shares, first, n, min(_beta_of(shares), steepest), mostly_failures)


def start_in_a_column(records: Records, windows: Windows, rows: FirstRows | None) -> str:
    """Words for an unused column of ages or dates, before which no system has a row; or ""."""
    if rows is None:
        return ""
    end = windows.ends
    for header, age in _ages_of_systems(records, windows):
        with np.errstate(invalid="ignore", divide="ignore"):
            until = age / end
        before_all = ((until >= 0) & (until <= rows.first)).all()
        if before_all and rows.silences(until).sum() > -np.log(_P_OF_POWER_LAW):
            return (
                f"No system has a record before its {header!r}, which reads as steep wear. If "
                f"its records start there, give {choose('start', header)}; {_CONFIRM}"
            )
    return ""


def late_first_rows(windows: Windows, rows: FirstRows | None) -> str:
    """Words for the first sign of it in the times alone; or ""."""
    if rows is None:
        return ""
    if rows.mostly_failures and _counts_deny_wear(windows):
        sign = "Failures come late in each system's age, yet older systems have hardly more of them"
    elif rows.mostly_failures and _sets_in_at_once(rows.shares):
        sign = f"No system has a record in the first {rows.shares.min():.0%} of its age"
    elif _most_begin_late(rows, windows.ends):
        typical = np.median(rows.first[rows.n > 0])
        sign = f"A typical system has no record in the first {typical:.0%} of its age"
    else:
        return ""
    return (
        f"{sign}. That reads as steep wear. If the records begin in mid-life, give --start "
        f"first-row, or name each system's start with --columns start=HEADER; {_CONFIRM}"
    )


def _beta_of(shares: np.ndarray) -> float:
    """The power law's estimate from times at these `shares` of their systems' ends."""
    return -1 / np.log(shares).mean()


def _most_begin_late(rows: FirstRows, end: np.ndarray) -> bool:
    # Steep wear crowds the failures at one age. Late records let some systems fail, and end, at
    # ages at which most others have no record yet.
    has_rows = rows.n > 0
    usual_first_age = np.median((rows.first * end)[has_rows])
    if rows.mostly_failures and np.sum(end[has_rows] < usual_first_age) < _FEWEST_EARLIER:
        return False
    each = rows.silences(rows.first)
    return bool(np.median(each) >= _LEAST_MEDIAN and gammaincc(len(each), each.sum()) <= _P_VALUE)


def _sets_in_at_once(shares: np.ndarray) -> bool:
    """Whether failures, at these `shares` of their systems' ends, lack the early few of wear.

    Under a power law, -beta log(share) is a standard exponential. So the least of n shares lies
    above s with the probability (1 - s^beta)^n.
    """
    beta = _beta_of(shares)
    return bool(beta >= _LEAST_WEAR and (1 - shares.min() ** beta) ** len(shares) < _P_OF_POWER_LAW)


def _counts_deny_wear(windows: Windows) -> bool:
    """Whether the beta of the failure times is far above that of the counts.

    From age 0, a system that ends at T expects T^beta failures, and the two agree.
    """
    assert windows.times is not None
    end = windows.ends
    shares = windows.times / end[windows.failure_system]
    at_ends = np.sum(shares == 1)
    shares = shares[(shares > 0) & (shares < 1)]
    counts = np.bincount(windows.failure_system, minlength=len(end))[end > 0]
    # Where failures decide the ends, the counts need not grow with them.
    stopped = max(at_ends, np.sum(counts == counts.max())) > len(counts) / 3
    if len(counts) < _FEWEST_SYSTEMS or len(shares) < _FEWEST_SYSTEMS or stopped:
        return False
    of_times = _beta_of(shares)
    if of_times < _LEAST_WEAR:
        return False
    of_counts, variance = _slope_of_counts(counts, np.log(end[end > 0]))
    t = (of_counts - of_times) / np.sqrt(variance + of_times**2 / len(shares))
    return bool(of_counts < of_times / 2 and stdtr(len(counts) - 2, t) < _P_VALUE)


def _slope_of_counts(counts: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The slope of a Poisson regression on `x`, and a variance that allows for any frailty."""
    slopes = np.linspace(-STEEPEST_WEAR, 2 * STEEPEST_WEAR, 61)
    observed_mean = np.average(x, weights=counts)
    slope = np.interp(observed_mean, [softmax(b * x) @ x for b in slopes], slopes)
    expected = counts.sum() * softmax(slope * x)
    centred = x - observed_mean
    information = expected @ centred**2
    if information < _LEAST_INFORMATION:
        return slope, np.inf
    sandwich = np.sum(((counts - expected) * centred) ** 2) / information**2
    return slope, max(sandwich, 1 / information)


def _ages_of_systems(records: Records, windows: Windows) -> Iterator[tuple[str, np.ndarray]]:
    """The unused columns that hold one age for each system, as a number or as a date."""
    clock = windows.clock
    for source in records.with_register():
        for i in source.spare()[:_MOST_COLUMNS]:
            labels, codes = source.table.distinct(i)
            if len(labels) > len(records.names) + 1:
                continue
            if clock.dated and looks_like_dates(labels):
                values = clock.ages_on(source, i)
            elif not clock.dated and is_numeric(labels):
                values = to_numbers(labels, source.mark)[codes]
            else:
                continue
            if not source.varies(values).any():
                yield source.table.headers[i], source.greatest(values)
