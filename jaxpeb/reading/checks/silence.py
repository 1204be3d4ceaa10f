"""Do the whole fleet's records begin on one date, long after its systems entered service?"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaincc, xlogy

from jaxpeb.data.text import counted
from jaxpeb.reading.cells.dates import date_of
from jaxpeb.reading.checks.mid_life import STEEPEST_ROUTINE, STEEPEST_WEAR
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows

# Round choices, at which `simulations/doubts.py` stays under 2%.
_FEWEST_FAILURES = 4
_EARLY_FAILURES = 30  # by which a silence is judged
# The p-value of a sudden onset, and the steepest beta that is tried against it. Few failures can
# hardly tell the two apart, and late records are commoner than such wear.
_ONSET = (0.003, 14.0)
_ONSET_AMONG_FEW = (0.01, 7.0)
_STRAY_RATIO = 20  # Stray records are so many times rarer than the rest, and fewer.
_LEAST_SILENT = 0.2  # of the exposure, in which they lie


def silent_years(records: Records, windows: Windows) -> str:
    """Words for years with hardly a record, and then a steady stream; or ""."""
    clock = windows.clock
    options = records.options
    first_record = windows.first_record
    if not clock.dated or first_record is None or windows.times is None:
        return ""
    if options.records_from is not None or options.from_first_row:
        return ""
    days = np.sort(clock.day(windows.failure_system, windows.times))
    if len(days) < _FEWEST_FAILURES:
        return ""
    start = clock.day(windows.owner, windows.start)
    stop = clock.day(windows.owner, windows.stop)

    def exposure_until(day: float) -> float:
        return np.clip(day - start, 0, stop - start).sum()

    def is_sudden(first: float, strays: int) -> bool:
        onset = first - 1  # A date alone may stand for any time in the day before.
        silence = np.clip(onset - start, 0, stop - start) / records.days_in_unit()
        is_long = _is_long(onset, days[strays:], exposure_until)
        return is_long and _beats_wear(windows, windows.start + silence, strays)

    first = np.nanmin(clock.day(np.arange(len(first_record)), first_record))
    before = "no records"
    strays = _strays(days, exposure_until)
    if strays and is_sudden(days[strays], strays):
        first = days[strays]
        before = f"only {counted(strays, 'failure')}"
    elif not is_sudden(first, 0):
        return ""
    return (
        f"The log has {before} before {date_of(first)}, which is "
        f"{exposure_until(first) / exposure_until(np.inf):.0%} of the exposure, and that reads as "
        "steep wear. If the records start late, give that day as --records-from DATE; "
        f"--records-from {date_of(np.nanmin(clock.origin))} confirms that they are complete."
    )


def _is_long(onset: float, days: np.ndarray, exposure_until: Callable[[float], float]) -> bool:
    """Whether the silence is unlikely under mild wear; or if over half, under a steady rate."""
    count = min(len(days), _EARLY_FAILURES)
    silent = exposure_until(onset)
    whole = exposure_until(np.inf)
    if silent <= 0:
        return False
    early = exposure_until(days[count - 1])
    under_mild_wear = (1 - (silent / early) ** STEEPEST_ROUTINE) ** (count - 1)
    under_steady = (1 - silent / whole) ** len(days)
    return under_mild_wear < 0.01 or (silent > whole / 2 and under_steady < 0.001)


def _beats_wear(windows: Windows, late_start: np.ndarray, strays: int) -> bool:
    """Steep wear sets in gradually and late records at once, which enough failures can show.

    If the records are whole, the gain in log-likelihood from starting them after the first few
    `strays` is about a gamma of shape `strays` + 1. Their number was chosen to suit, so the p-value
    is divided among as many choices.
    """
    assert windows.times is not None
    window = np.repeat(np.arange(len(windows.owner)), windows.counts)
    kept = (windows.times > late_start[window]) & (late_start < windows.stop)[window]
    times = windows.times[kept]
    window = window[kept]
    p_value, steepest = _ONSET if len(times) >= _EARLY_FAILURES else _ONSET_AMONG_FEW
    late = _power_law_fit(times, late_start[window], windows.stop[window], steepest)
    whole = _power_law_fit(times, windows.start[window], windows.stop[window], steepest)
    return bool(gammaincc(strays + 1, max(late - whole, 0)) < p_value / (strays + 1))


def _strays(days: np.ndarray, exposure_until: Callable[[float], float]) -> int:
    """How many failures, on these sorted `days`, precede the steady stream of records.

    It is the likeliest step from one steady rate to another, among those that are steep enough.
    """
    few = np.arange(min(len(days) // _STRAY_RATIO, _EARLY_FAILURES) + 1)
    silent = np.array([exposure_until(day) for day in days[few]])
    with np.errstate(divide="ignore", invalid="ignore"):
        before = few / silent
        after = (len(days) - few) / (exposure_until(np.inf) - silent)
        log_likelihood = xlogy(few, before) + xlogy(len(days) - few, after)
    is_step = (_STRAY_RATIO * before <= after) & (silent > _LEAST_SILENT * exposure_until(np.inf))
    return int(np.argmax(np.where(is_step, log_likelihood, -np.inf)))


def _power_law_fit(
    times: np.ndarray, start: np.ndarray, stop: np.ndarray, steepest: float
) -> float:
    """The best log-likelihood of the `times`, each in its window, given the windows' counts.

    A time has the density beta t^(beta - 1) / (stop^beta - start^beta), whatever the frailty.
    """
    log_shares = np.log(times / stop).sum()
    entries, counts = np.unique(start / stop, return_counts=True)

    def log_likelihood(beta: float) -> float:
        watched = np.log1p(-(entries**beta))
        return len(times) * np.log(beta) + (beta - 1) * log_shares - counts @ watched

    return max(map(log_likelihood, np.geomspace(1 / STEEPEST_WEAR, steepest, 100)))
