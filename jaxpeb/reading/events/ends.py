"""The ends of the systems whose own rows give none."""

import datetime as dt

import numpy as np

from jaxpeb.reading.cells.dates import looks_like_years
from jaxpeb.reading.events.clock import Clock
from jaxpeb.reading.events.records import Records


def supply_ends(
    records: Records,
    clock: Clock,
    stop: np.ndarray,
    ended: np.ndarray,
    last_failure: np.ndarray,
    last_row: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each system's end, and whether its retirement date made it. An open end is infinite.

    `stop` has the ends that are known, and `ended` the systems with an end row, readable or not.
    """
    options = records.options
    retirement = clock.of_systems("retired")
    until = clock.at("--end")
    retired = np.isfinite(retirement) & ~(retirement > (stop if until is None else until))
    stop = np.fmin(stop, retirement) if clock.dated else np.where(np.isnan(stop), retirement, stop)
    endless = (np.isnan(stop) & ~ended) | (np.isinf(stop) & (options.end is not None))
    if options.supplies_ends:
        count = endless.sum() if until is None else (endless | (stop > until)).sum()
        records.account.notes.append(f"--end set the end of {count:,} of {len(stop):,} systems")
    if until is not None:
        return np.where(endless, np.inf, stop), retired
    if options.end is None:
        _complain(records, clock, endless)
        return stop, retired
    if isinstance(options.end, float):
        if doubt := end_as_year(records, clock):
            records.account.doubts.append(f"The {doubt}; --time-unit days confirms the age.")
        return np.where(endless, options.end, stop), retired
    last = last_row if options.end == "last-row" else last_failure
    what = "a row" if options.end == "last-row" else "a failure"
    records.complain_of_systems(endless & np.isnan(last), f"it has neither an end nor {what}")
    return np.where(endless, last, stop), retired


def end_as_year(records: Records, clock: Clock) -> str:
    """Words for an --end such as 2024 beside dates, which is an age; or ""."""
    end = records.options.end
    if not clock.dated or not isinstance(end, float) or not looks_like_years(np.array([end])):
        return ""
    if records.options.time_unit not in (None, "months", "years") or end > dt.date.today().year + 1:
        return ""
    return f"--end {end:g} is an age. If it is a year, give --end {end:g}-12-31"


def _complain(records: Records, clock: Clock, endless: np.ndarray) -> None:
    until = (
        "DATE (the records are complete up to it)"
        if clock.dated
        else "T (all were watched until the age T)"
    )

    advice = (
        f"Add an end row for each system, or give --end {until}, --end last-row (each system's "
        "last row is its end) or --end last-failure (each was watched until its last failure). "
        "Systems that never failed must be listed too, with an end row or in a --register, or the "
        "rate comes out too high"
    )
    first = endless & (np.cumsum(endless) == 1)
    if endless.all():
        records.complain_of_systems(first, f"no system has an end of observation. {advice}")
        records.blame(np.arange(len(records)), "it has no end")  # so skipping rows is no remedy
    else:
        records.complain_of_systems(first, f"it has no end of observation. {advice}")
        records.complain_of_systems(endless & ~first, "it has no end of observation")
