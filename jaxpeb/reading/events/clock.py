"""Times as ages: numbers as they are, and dates since each system entered service."""

from collections.abc import Callable
from shlex import quote
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Calendar
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import (
    DAYS_IN,
    FIRST_OF_1970,
    date_of,
    days_and_order,
    looks_like_dates,
    looks_like_years,
    to_days,
    today,
    with_years_as_dates,
)
from jaxpeb.reading.cells.numbers import to_numbers
from jaxpeb.reading.events.records import MayBeBlank, Records
from jaxpeb.reading.roles.headers import unit_of

_FAR_AHEAD = 30 * 365  # days. A date beyond, such as 9999-12-31, stands for "still in service".
_ENDS = ("stop", "retired")


class Column(NamedTuple):
    """Times in the log or the register. `optional` says which cells may be blank."""

    records: Records
    cells: np.ndarray
    what: str
    optional: MayBeBlank = False


class Clock:
    """The columns of times of one reading. The first decides whether they are dates.

    Attributes:
        values: By name, the numbers or the days since the epoch. An open end is infinite.
        origin: Each system's day of entering service, once `count_from` has found it.
        open_end: The first date that stood for an open end.
        years: How many dates were bare years.
        order: That of day, month and year in which the dates were read.
    """

    def __init__(self, records: Records, columns: dict[str, Column]) -> None:
        """Read the `columns` of times. The first decides whether the clock is a calendar."""
        self._records = records
        self._columns = columns
        self.origin = np.full(len(records.names), np.nan)
        self.open_end = ""
        self.years = 0
        self.order = records.options.dates
        options = records.options
        flags = {"--end": options.as_of, "--records-from": options.records_from}
        self._given = {flag: date for flag, date in flags.items() if date is not None}
        if columns:
            first = next(iter(columns.values()))
            self.dated = first.what == "date" or looks_like_dates(first.cells)
        else:
            self.dated = bool(self._given)
        if not self.dated:
            records.decide_mark([x.cells for x in columns.values() if x.records is records])
            self.dated = self._are_serial_days()
        self._dates = [k for k, x in columns.items() if self.dated or looks_like_dates(x.cells)]
        if not self.dated and (self._dates or self._given):
            self._check_calendar()
        self.values = {
            k: x.records.amounts(x.cells, x.what, x.optional)
            for k, x in columns.items()
            if k not in self._dates
        }
        self._days: dict[str, float] = {}
        if self._dates or self._given:
            self._read_dates()

    def count_from(self, first_start: np.ndarray | None) -> None:
        """Find the origins: the in-service dates, or else each system's `first_start`."""
        records = self._records
        if not (self._dates or self._given) or records.holder("in_service") is not None:
            return
        if first_start is None or np.isnan(first_start).all() or not self.dated:
            if records.options.from_first_row:
                records.finish()  # If no date could be read, that is the cause.
            headers = [
                x.table.headers[i] for x in records.with_register() for i in x.dates_of_systems()
            ]
            example = f", as in {choose('in_service', headers[0])}" if headers else ""
            raise InputError(
                "With dates, each system's age needs its in-service date. Add that column, give a "
                f"--register that has it, or name it with --columns in_service=HEADER{example}. "
                "--start first-row counts from each system's first row instead."
            )
        unknown = ~np.isfinite(first_start)  # A date such as 9999-12-31 starts nothing.
        records.complain_of_systems(unknown, "it has no start and no in-service date")
        records.account.notes.append("ages count from each system's first start")
        self.origin = np.where(unknown, np.nan, first_start)

    def ages(self, name: str) -> np.ndarray:
        """One column, as ages."""
        if name not in self._dates:
            return self.values[name]
        records, cells, _, _ = self._columns[name]
        day = self.values[name]
        origin = self.origin[records.system]
        problem = "the date {} is before the in-service date; check the century of both"
        records.complain(day < origin, problem, cells)
        return self._age(np.where(day < origin, np.nan, day - origin))

    def of_systems(self, name: str, *, raw: bool = False) -> np.ndarray:
        """A column with one age, or one `raw` value, for each system; NaN where it has none."""
        if name not in self.values:
            return np.full(len(self._records.names), np.nan)
        records, cells, what, _ = self._columns[name]
        hint = f"; if it is not the system's, give --columns {name}="
        return records.per_system(self.values[name] if raw else self.ages(name), cells, what, hint)

    def at(self, flag: str) -> np.ndarray | None:
        """Each system's age at the date of --end or --records-from, if that was given."""
        if flag not in self._days:
            return None
        return np.maximum(self._age(self._days[flag] - self.origin), 0)

    def ages_on(self, records: Records, i: int) -> np.ndarray:
        """Each row's age on its date in column i, which has no role. It is NaN without a date."""
        (day,) = to_days([records.table.columns[i]], self.order)
        return self._age(day - self.origin[records.system])

    def day(self, system: np.ndarray, age: np.ndarray) -> np.ndarray:
        """The days since the epoch at these ages."""
        return self.origin[system] + age * self._records.days_in_unit()

    @property
    def calendar(self) -> Calendar | None:
        """The dates of the ages, if every system's origin is known."""
        if not np.isfinite(self.origin).all():
            return None
        return Calendar(self.origin - FIRST_OF_1970, self._records.days_in_unit())

    def through_the_day(self, end: np.ndarray, system: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each system's `end`. One at midnight moves on to a failure later that day."""
        if not self.dated:
            return end
        # The rounding and the 1e-8 absorb the error of days since 1899.
        with np.errstate(invalid="ignore"):
            day = self.day(system, end[system]).round(6)
            late = (day % 1 == 0) & (self.day(system, time) < day + 1 - 1e-8)
        end = end.copy()
        np.fmax.at(end, system[late], time[late])
        return end

    def _age(self, days: np.ndarray) -> np.ndarray:
        # To the millisecond, since days since 1899 carry rounding errors below that.
        return np.round(days * 86400, 3) / round(self._records.days_in_unit() * 86400)

    def _read_dates(self) -> None:
        """Read all the dates in one order, and keep the origins and each column's days."""
        records = self._records
        columns = [self._columns[name] for name in self._dates]
        holder = records.holder("in_service")
        origins = np.zeros(0) if holder is None else self._as_dates(holder.cells("in_service"))
        cells = [self._as_dates(x.cells) if looks_like_years(x.cells) else x.cells for x in columns]
        given = np.fromiter(self._given.values(), object, len(self._given))

        def sensible(days: list[np.ndarray]) -> bool:
            """Whether no date comes before its system entered service."""
            if holder is None:
                return True
            origin = holder.greatest(days[0])
            pairs = zip(columns, days[2:], strict=True)
            return not any((day < origin[x.records.system]).any() for x, day in pairs)

        read, self.order = days_and_order([origins, given, *cells], self.order, sensible)
        origin, given_days, *days = read
        if holder is not None and holder is not records:
            self._doubt_registers_order(origins, read, sensible)
        self._days = dict(zip(self._given, given_days, strict=True))
        for flag, date in self._given.items():
            if np.isnan(self._days[flag]):
                raise InputError(f"{flag} {date} is no date in the order of --dates.")
        if holder is not None:
            self.origin = holder.per_system(origin, origins, "in-service date")
            known = ~np.isnan(self.origin)
            holder.check_filled(origins, origin, "in-service date", "a date", True)
            records.complain_of_systems(~known, "the in-service date is blank or missing")
        for name, column, day in zip(self._dates, columns, days, strict=True):
            column.records.check_filled(column.cells, day, column.what, "a date", column.optional)
            far = day > today() + _FAR_AHEAD
            if far.any() and (name in _ENDS or name == "time"):
                self.open_end = self.open_end or date_of(day[far][0])
                day = np.where(far, np.inf, day)
            self.values[name] = day
        records.days_in_unit()

    def _as_dates(self, cells: np.ndarray) -> np.ndarray:
        dates, years = with_years_as_dates(cells)
        self.years += years
        if years:
            self._records.account.notes.append(f"{counted(years, 'year')} read as 1 January")
        return dates

    def _doubt_registers_order(
        self,
        cells: np.ndarray,
        read: list[np.ndarray],
        sensible: Callable[[list[np.ndarray]], bool],
    ) -> None:
        """Another program may have written the register. Its in-service `cells` are `read[0]`."""
        options = self._records.options
        if options.dates or options.register_dates:
            return
        other = "month-first" if self.order == "day-first" else "day-first"
        (swapped,) = to_days([cells], other)
        differs = abs(swapped - read[0]) > 0
        all_read = (np.isnan(swapped) == np.isnan(read[0])).all()
        if differs.any() and all_read and sensible([swapped, *read[1:]]):
            self._records.account.doubts.append(
                f"No in-service date of the register shows its order, so {cells[differs][0]!r} is "
                f"read {self.order}, as the log's are. If it is not, give --register-dates "
                f"{other}; --dates {self.order} confirms it."
            )

    def _check_calendar(self) -> None:
        """Dates go with numbers only if those are known to be calendar time, and in what unit."""
        records = self._records
        name = next(iter(self._columns))
        role = self._columns[name].what
        unit = unit_of(records.roles.header(role)) if records.roles.has(role) else ""
        unit = records.options.time_unit or (unit if DAYS_IN.get(unit, 0) >= 1 else "")
        if unit and records.holder("in_service") is not None:
            records.unit = unit
            return
        if "retired" in self._dates:  # It still says which systems are retired.
            self._dates.remove("retired")
            del self._columns["retired"]
        if self._dates or self._given:
            what = next(iter(self._given), None) or f"the {self._columns[self._dates[0]].what}"
            unused = f" Or give --columns {self._dates[0]}= to leave it out." if self._dates else ""
            raise InputError(
                f"The times are numbers, and {what} is a date. If they are calendar time since the "
                "in-service date, give that date and their --time-unit. If the records have dates, "
                f"name them with --columns date=HEADER.{unused}"
            )

    def _are_serial_days(self) -> bool:
        """Whether numbers are a spreadsheet's dates, which only the user can confirm."""
        records = self._records
        holder = records.holder("in_service")
        columns = [x for x in self._columns.values() if x.what != "retirement"]
        if holder is None or not columns:
            return False
        (in_service,) = to_days([holder.peek("in_service")], "day-first")
        origin = holder.greatest(in_service)
        since = np.concatenate(
            [to_numbers(x.cells, records.mark) - origin[x.records.system] for x in columns]
        )
        if np.isnan(since).all() or (since < 0).any():
            return False
        if "in_service" not in holder.roles.declared:
            raise InputError(
                "The times may be a spreadsheet's dates, as none is below its in-service date. "
                f"Give --columns in_service={quote(holder.roles.header('in_service'))} if so, or "
                "in_service= if they are ages."
            )
        return True


def limit_columns(records: Records, *names: str, numeric: bool = False) -> dict[str, Column]:
    """The columns that hold each system's start, stop or retirement, in the log or the register.

    Beside `numeric` times, a register's exposure or age is its system's stop.
    """
    register = records.register
    columns = {}
    for name in names:
        what = "retirement" if name == "retired" else name
        holder = records.holder(name)
        if holder is not None:
            columns[name] = Column(holder, holder.cells(name), what, optional=True)
            continue
        needs_stop = name == "stop" and numeric and not records.options.supplies_ends
        if needs_stop and register is not None and register.roles.has("exposure", "time"):
            cells = register.cells(register.roles.first("exposure", "time"))
            columns[name] = Column(register, cells, what, optional=True)
    return columns
