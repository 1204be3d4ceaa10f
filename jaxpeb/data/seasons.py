"""The calendar of a fleet: which quarter or month each age falls in."""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxpeb.data.fleet import Calendar, Fleet, cut_windows, failure_windows
from jaxpeb.errors import InputError, check_choice

Seasons = Literal["quarter", "month"]

#: The column that names each window's season, and so the name of their factor.
SEASON = "season"
SEASON_NAMES: dict[Seasons, tuple[str, ...]] = {
    "quarter": ("Q1", "Q2", "Q3", "Q4"),
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
}

_SECOND = 1 / 86400  # in days
_SHORTEST_PERIOD = 60 * _SECOND  # A shorter one at the end of a horizon is a matter of rounding.
# An interval such as 1 January to 1 February is one month, whichever day its ends stand for.
_INTERVAL_SLACK = 1.5


class PeriodsAhead(NamedTuple):
    """The quarters or months of a horizon, of which the first and the last may be parts.

    Attributes:
        edges: (periods + 1,), from 0 to the horizon.
        season, labels: Each one's, such as "Jan" and "2027-01".
    """

    edges: np.ndarray
    season: np.ndarray
    labels: np.ndarray


def check_seasons(name: str, value: object) -> Seasons:
    """`value`, if it is "quarter" or "month"."""
    valid: tuple[Seasons, ...] = get_args(Seasons)
    return check_choice(f"value of {name}", value, valid)


def calendar_of(fleet: Fleet, purpose: str) -> Calendar:
    """The fleet's calendar, or an `InputError` which says that `purpose` needs one."""
    if fleet.calendar is None:
        raise InputError(
            f"{purpose} need dates, and these records have only ages. Read a log with the date of "
            "each failure, and each system's in-service date."
        )
    return fleet.calendar


def as_of_day(fleet: Fleet) -> float:
    """The last day of the records, of the systems in service if there are any."""
    days = calendar_of(fleet, "Forecasts by the calendar").day(np.arange(len(fleet)), fleet.end)
    return float(days.max() if fleet.retired.all() else days[~fleet.retired].max())


def with_seasons(fleet: Fleet, seasons: Seasons) -> Fleet:
    """`fleet` with each window in one season, which the column `SEASON` names."""
    cut, number = in_periods(fleet, seasons)
    names = np.array(SEASON_NAMES[seasons], object)
    # A fleet that was merged with one that had the column has gaps in it, which this fills.
    faults = {name: fault for name, fault in fleet.faults.items() if name != SEASON}
    return replace(cut, columns=cut.columns | {SEASON: names[number % len(names)]}, faults=faults)


def in_periods(fleet: Fleet, seasons: Seasons) -> tuple[Fleet, np.ndarray]:
    """`fleet` with each window in one quarter or month, and its number from the first of 1970."""
    clock = _Clock(fleet, seasons)
    if fleet.layout == "counts":
        raise InputError("Totals do not say in which seasons the failures came. Give their dates.")
    if fleet.times is None:
        return fleet, clock.of_intervals()
    return clock.of_times()


def periods_ahead(fleet: Fleet, horizon: float, seasons: Seasons) -> PeriodsAhead:
    """Those in the `horizon` after the fleet's as-of date."""
    clock = _Clock(fleet, seasons)
    days_per_unit = clock.calendar.days_per_unit
    today = as_of_day(fleet)
    if horizon * days_per_unit > 1e6:  # NumPy's dates would soon overflow.
        raise InputError(f"The horizon {horizon:g} is beyond any calendar. Shorten it.")
    first = clock.number(today + _SHORTEST_PERIOD)
    last = max(clock.number(today + horizon * days_per_unit - _SHORTEST_PERIOD), first)
    number = np.arange(int(first), int(last) + 1)
    inner_edges = (clock.start(number[1:]) - today).round(4) / days_per_unit
    edges = np.concatenate([[0], inner_edges, [horizon]])
    return PeriodsAhead(edges, clock.names(number), clock.labels(number))


class _Clock:
    """The quarters or months of one fleet's calendar, numbered from the first of 1970.

    A window holds its stop and not its start, so each period begins just before its midnight. A
    failure that has only a date stands for the whole day up to it, so periods then begin a day
    sooner.
    """

    def __init__(self, fleet: Fleet, seasons: Seasons) -> None:
        self.calendar = calendar_of(fleet, "Seasons")
        self._fleet = fleet
        self._names = SEASON_NAMES[seasons]
        self._months = 12 // len(self._names)
        self._lead = _SECOND
        if fleet.times is not None:
            days = self.calendar.day(fleet.owner[failure_windows(fleet)], fleet.times)
            if (np.abs(days - days.round()) < _SECOND / 2).all():
                self._lead = 1 - _SECOND

    def number(self, day: np.ndarray | float) -> np.ndarray:
        """The period in which each `day` lies."""
        date = np.floor(day + self._lead).astype("datetime64[D]")
        return date.astype("datetime64[M]").astype(int) // self._months

    def start(self, number: np.ndarray) -> np.ndarray:
        """The day on which each of these periods begins."""
        month = (number * self._months).astype("datetime64[M]")
        return month.astype("datetime64[D]").astype(int) - self._lead

    def names(self, number: np.ndarray) -> np.ndarray:
        """Their seasons."""
        return np.array(self._names, object)[number % len(self._names)]

    def labels(self, number: np.ndarray) -> np.ndarray:
        """Such as "2027-01" or "2027-Q1"."""
        if self._months == 1:
            return number.astype("datetime64[M]").astype(str).astype(object)
        years = 1970 + number // len(self._names)
        return years.astype(str).astype(object) + "-" + self.names(number)

    def of_intervals(self) -> np.ndarray:
        """The period of each window of counts, which cannot be cut."""
        fleet = self._fleet
        start = self.calendar.day(fleet.owner, fleet.start)
        stop = self.calendar.day(fleet.owner, fleet.stop)
        number = self.number((start + stop) / 2)
        early = start < self.start(number) - _INTERVAL_SLACK
        late = stop > self.start(number + 1) + _INTERVAL_SLACK
        if (early | late).any():
            window = np.argmax(early | late)
            dates = np.array([start[window], stop[window]]).round().astype("datetime64[D]")
            raise InputError(
                f"System {fleet.names[fleet.owner[window]]} has one count from {dates[0]} to "
                f"{dates[1]}, which spans more than one season. Give the failures' dates, or "
                "counts that each lie within a season."
            )
        return number

    def of_times(self) -> tuple[Fleet, np.ndarray]:
        """The fleet with its windows cut where a period begins, and the period of each."""
        fleet = self._fleet
        # The margin keeps a window that was cut before from being cut again by rounding.
        first = self.number(self.calendar.day(fleet.owner, fleet.start) + _SECOND / 10)
        last = self.number(self.calendar.day(fleet.owner, fleet.stop) - _SECOND / 10)
        pieces = np.maximum(last - first, 0) + 1
        offset = np.cumsum(pieces) - pieces
        window = np.repeat(np.arange(len(pieces)), pieces)
        number = first[window] + np.arange(len(window)) - offset[window]

        start = self.calendar.age(fleet.owner[window], self.start(number))
        start[offset] = fleet.start
        return cut_windows(fleet, window, start), number
