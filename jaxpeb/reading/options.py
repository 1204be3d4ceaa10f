"""The arguments of `read_fleet` that decide what the data leave open, checked."""

import contextlib
import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import SupportsFloat, TypedDict

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.errors import InputError, check_choice, check_positive
from jaxpeb.reading.cells.dates import DATE_ORDERS, is_date
from jaxpeb.reading.roles.headers import LAYOUTS, UNITS, ColumnChoices, parse_columns

Code = str | float
Codes = Code | Iterable[Code]
Date = str | dt.date | np.datetime64


class Given(TypedDict, total=False):
    """The arguments of `read_fleet` that `Options.of` takes."""

    layout: str | None
    columns: ColumnChoices | None
    end: float | Date | None
    records_from: Date | None
    end_code: Codes | None
    failure_codes: Codes | None
    maintenance_codes: Codes | None
    time_unit: str | None
    dates: str | None
    decimal: str | None


@dataclass(frozen=True)
class Options:
    """`end` is an age, "last-failure" or "last-row"; a date given for it is `as_of`."""

    layout: str | None
    columns: dict[str, list[str]]
    end: float | str | None
    as_of: str | dt.date | None
    records_from: str | dt.date | None
    end_codes: tuple[str, ...]
    failure_codes: tuple[str, ...]
    maintenance_codes: tuple[str, ...]
    time_unit: str | None
    dates: str | None
    decimal: str | None
    has_register: bool

    @classmethod
    def of(
        cls,
        layout: str | None = None,
        columns: ColumnChoices | None = None,
        end: float | Date | None = None,
        records_from: Date | None = None,
        end_code: Codes | None = None,
        failure_codes: Codes | None = None,
        maintenance_codes: Codes | None = None,
        time_unit: str | None = None,
        dates: str | None = None,
        decimal: str | None = None,
        has_register: bool = False,
    ) -> "Options":
        """From the arguments of `read_fleet`, checked. An `end` that is a date becomes `as_of`."""
        for kind, value, valid in (
            ("layout", layout, LAYOUTS),
            ("time unit", time_unit, UNITS),
            ("date order", dates, DATE_ORDERS),
            ("decimal mark", decimal, ".,"),
        ):
            if value is not None:
                check_choice(kind, value, valid)
        as_of = _date(end)
        since = _date(records_from)
        if records_from is not None and since is None:
            raise InputError(
                f"--records-from takes a date such as 2019-01-01, not {records_from!r}."
            )
        ends = _codes(end_code, separator="")
        failures = _codes(failure_codes, separator=",")
        actions = _codes(maintenance_codes, separator=",")
        if failure_codes is not None and not failures:
            raise InputError("--failure-codes needs at least one code.")
        every = [code.casefold() for code in (*ends, *failures, *actions)]
        for code in every:
            if every.count(code) > 1:
                raise InputError(f"The code {code!r} is given twice; each code has one meaning.")
        return cls(
            layout=layout,
            end=None if as_of else _end(end),
            columns=parse_columns(columns),
            as_of=as_of,
            records_from=since,
            end_codes=ends,
            failure_codes=failures,
            maintenance_codes=actions,
            time_unit=time_unit,
            dates=dates,
            decimal=decimal,
            has_register=has_register,
        )

    @property
    def supplies_ends(self) -> bool:
        """Whether --end was given, in any form."""
        return self.end is not None or self.as_of is not None


def _date(value: float | Date | None) -> str | dt.date | None:
    moment = value.astype("datetime64[s]").item() if isinstance(value, np.datetime64) else value
    return moment if isinstance(moment, str | dt.date) and is_date(moment) else None


def _end(end: float | Date | None) -> float | str | None:
    if end is None or (isinstance(end, str) and end in ("last-failure", "last-row")):
        return end
    if isinstance(end, str | bytes | SupportsFloat):
        with contextlib.suppress(ValueError, TypeError):
            return check_positive("--end", float(end))
    raise InputError(f"--end takes an age above 0, a date, last-failure or last-row, not {end!r}.")


def _codes(given: Codes | None, separator: str) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str):
        given = given.split(separator) if separator else [given]
    if not isinstance(given, Iterable):
        given = [given]
    texts = (shown(code).strip() for code in given)
    return tuple(dict.fromkeys(text for text in texts if text))
