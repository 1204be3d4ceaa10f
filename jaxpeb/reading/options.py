"""The arguments of `read_fleet` that decide what the data leave open, checked."""

import contextlib
import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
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
#: Header to values; or as the command line has them, "HEADER=A,B".
Filters = Mapping[str, Codes | None] | str | Sequence[str]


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
    register_dates: str | None
    where: Filters | None
    exclude: Filters | None
    merge_within: float | str | None
    renewal_codes: Codes | None
    start: str | None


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
    register_dates: str | None
    where: dict[str, tuple[str, ...]]
    exclude: dict[str, tuple[str, ...]]
    merge_within: float | None
    renewal_codes: tuple[str, ...]
    from_first_row: bool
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
        register_dates: str | None = None,
        where: Filters | None = None,
        exclude: Filters | None = None,
        merge_within: float | str | None = None,
        renewal_codes: Codes | None = None,
        start: str | None = None,
        has_register: bool = False,
    ) -> "Options":
        """From the arguments of `read_fleet`, checked. An `end` that is a date becomes `as_of`."""
        for kind, value, valid in (
            ("layout", layout, LAYOUTS),
            ("time unit", time_unit, UNITS),
            ("date order", dates, DATE_ORDERS),
            ("date order", register_dates, DATE_ORDERS),
            ("decimal mark", decimal, ".,"),
            ("value of --start", start, ["first-row"]),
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
        renewals = _codes(renewal_codes, separator=",")
        # A failure may bring a replacement, so only those two meanings can go together.
        failed_or_renewed = {code.casefold() for code in (*failures, *renewals)}
        every = [*(code.casefold() for code in (*ends, *actions)), *failed_or_renewed]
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
            register_dates=register_dates,
            where=_filters("--where", where),
            exclude=_filters("--exclude", exclude),
            merge_within=length("--merge-within", merge_within),
            renewal_codes=renewals,
            from_first_row=start is not None,
            has_register=has_register,
        )

    @property
    def supplies_ends(self) -> bool:
        """Whether --end was given, in any form."""
        return self.end is not None or self.as_of is not None


def length(flag: str, given: float | str | None) -> float | None:
    """A span of time of 0 or more, which the command line gives as text."""
    if given is None:
        return None
    with contextlib.suppress(ValueError, TypeError):
        given = float(given)
    return check_positive(flag, given, or_zero=True)


def _filters(flag: str, given: Filters | None) -> dict[str, tuple[str, ...]]:
    """Each header's values as text, where "" is a blank."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = []
        for text in given if isinstance(given, list | tuple) else [given]:
            header, sign, listed = str(text).partition("=")
            if not sign:
                raise InputError(f"Write {flag} as HEADER=VALUE,VALUE, not {text!r}.")
            pairs.append((header, listed.split(",")))
    filters: dict[str, tuple[str, ...]] = {}
    for header, values in pairs:
        each = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
        texts = ["" if value is None else shown(value).strip() for value in each]
        if not texts:
            raise InputError(f"{flag} needs at least one value of {header!r}.")
        name = str(header).strip()
        filters[name] = (*filters.get(name, ()), *texts)
    return filters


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
