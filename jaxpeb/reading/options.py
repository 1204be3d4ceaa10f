"""The arguments of `read_fleet` that settle what the data leave open, checked."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.errors import InputError, check_choice, check_positive
from jaxpeb.reading.cells.dates import DATE_ORDERS, is_date
from jaxpeb.reading.roles.headers import LAYOUTS, UNITS, ColumnChoices, parse_columns

Code = str | float
Codes = Code | Iterable[Code]
Date = str | dt.date | np.datetime64


@dataclass(frozen=True)
class Options:
    """`end` is an age, "last-failure" or "last-row"; a date given for it is `as_of`."""

    layout: str | None
    columns: dict[str, list[str]]
    end: float | str | None
    as_of: object
    records_from: object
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
        """From the arguments as the user gave them."""
        for kind, value, valid in (
            ("layout", layout, LAYOUTS),
            ("time unit", time_unit, UNITS),
            ("date order", dates, DATE_ORDERS),
            ("decimal mark", decimal, ".,"),
        ):
            if value is not None:
                check_choice(kind, value, valid)
        as_of, since = _date(end), _date(records_from)
        if records_from is not None and since is None:
            raise InputError(
                f"--records-from takes a date such as 2019-01-01, not {records_from!r}."
            )
        codes = _codes(end_code, ""), _codes(failure_codes, ","), _codes(maintenance_codes, ",")
        if failure_codes is not None and not codes[1]:
            raise InputError("--failure-codes needs at least one code.")
        every = [code.casefold() for listed in codes for code in listed]
        for code in (code for code in every if every.count(code) > 1):
            raise InputError(f"The code {code!r} is given twice; each code has one meaning.")
        age = None if as_of else _end(end)
        chosen = parse_columns(columns)
        return cls(
            layout, chosen, age, as_of, since, *codes, time_unit, dates, decimal, has_register
        )

    @property
    def supplies_ends(self) -> bool:
        """Whether --end was given, in any form."""
        return self.end is not None or self.as_of is not None


def _date(value: Any) -> object:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    return value if isinstance(value, str | dt.date) and is_date(value) else None


def _end(end: Any) -> float | str | None:
    if end is None or end in ("last-failure", "last-row"):
        return end
    try:
        return check_positive("--end", float(end))
    except (ValueError, TypeError):
        raise InputError(
            f"--end takes an age above 0, a date, last-failure or last-row, not {end!r}."
        ) from None


def _codes(given: Codes | None, separator: str) -> tuple[str, ...]:
    if isinstance(given, str):
        given = given.split(separator) if separator else [given]
    listed = given if isinstance(given, Iterable) else [] if given is None else [given]
    return tuple(dict.fromkeys(text for code in listed if (text := shown(code).strip())))
