"""Dates as people write them, as days."""

import contextlib
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.cells.table import factorise, first_filled

DATE_ORDERS = ("day-first", "month-first", "year-first")
DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}

_EPOCH = dt.datetime(1899, 12, 30)  # Spreadsheets count days from here.
# Records lie in the past, so a two-digit year more than ten years ahead is of the last century.
_LAST_SHORT_YEAR = dt.date.today().year % 100 + 10
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(r"[ T,:]+?(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.IGNORECASE)
_PARTS = re.compile(
    r"([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]*([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]+(\d+)\.?"
)


def looks_like_dates(column: np.ndarray) -> bool:
    """Whether most of the first filled cells are dates, and not numbers."""
    cells = first_filled(column) if column.dtype == object else []
    return 2 * sum(map(is_date, cells)) > len(cells)


def is_date(cell: Any) -> bool:
    """Whether a cell is a date in some order, and no plain number."""
    plain = re.fullmatch(r"\d+([.,]\d*)?", str(cell))
    return not plain and not np.isnan([_days(cell, order) for order in DATE_ORDERS]).all()


def day_of(moment: dt.datetime) -> float:
    """The days since the epoch."""
    return (moment - _EPOCH) / dt.timedelta(days=1)


def today() -> float:
    """The present, in days since the epoch."""
    return day_of(dt.datetime.now())


def date_of(day: float) -> str:
    """The ISO date of a day since the epoch."""
    return (_EPOCH + dt.timedelta(days=int(day))).date().isoformat()


def looks_like_clock(column: np.ndarray) -> bool:
    """Whether the first cells are times of day."""
    return all(_CLOCK.fullmatch(f" {cell}") for cell in column[:20])


def to_days(
    columns: Sequence[np.ndarray],
    order: str | None,
    sensible: Callable[[list[np.ndarray]], bool] = lambda _: True,
) -> list[np.ndarray]:
    """Each column in days since one epoch, with NaN for what is no date. One order serves all.

    Nearly any 18/02/21 can be read year first, so that counts only if the result is `sensible`.
    """
    labels, codes = factorise(np.concatenate([x.astype(object) for x in columns]))
    # Timestamps are nearly all distinct, but their dates and their times of day are few.
    parts = [_split(cell) for cell in labels]
    cells, day = factorise(np.fromiter((date for date, _ in parts), object, len(parts)))
    clock = np.array([fraction for _, fraction in parts])
    readings = {name: np.array([_days(cell, name) for cell in cells]) for name in DATE_ORDERS}

    def read(name: str) -> list[np.ndarray]:
        return np.split(
            (readings[name][day] + clock)[codes], np.cumsum([len(x) for x in columns])[:-1]
        )

    if order is not None:
        return read(order)
    dated = ~np.isnan(list(readings.values())).all(axis=0)
    possible = [name for name, days in readings.items() if not np.isnan(days[dated]).any()]
    if not possible:
        first, second = (
            cells[np.flatnonzero(dated & np.isnan(readings[k]))[0]] for k in DATE_ORDERS[:2]
        )
        raise InputError(
            f"The dates mix orders, as {first!r} and {second!r} do. Write them all alike."
        )
    if len(possible) > 1 and not sensible(read("year-first")):
        possible = [name for name in possible if name != "year-first"]
    for other in possible[1:]:
        for i in np.flatnonzero(abs(readings[other] - readings[possible[0]]) > 0)[:1]:
            raise InputError(
                f"The date {cells[i]!r} is ambiguous: no date shows the order of day, month and "
                f"year. Settle it with --dates {possible[0]} or --dates {other}."
            )
    return read(possible[0])


def _split(cell: Any) -> tuple[Any, float]:
    """A timestamp's date, and the fraction of its day; any other cell as it is."""
    if isinstance(cell, str) and (cut := max(cell.rfind(" "), cell.rfind("T"))) > 5:
        fraction = _fraction(cell[cut + 1 :])
        if fraction is not None:
            return cell[:cut].rstrip(", "), fraction
    return cell, 0.0


@functools.lru_cache(2**17)
def _fraction(clock: str) -> float | None:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", clock)
    return found and (int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)) / 86400  # type: ignore[return-value]


def _days(cell: Any, order: str) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        moment = cell if isinstance(cell, dt.date) else _parse(cell, order)
        if not isinstance(moment, dt.datetime):
            moment = dt.datetime(moment.year, moment.month, moment.day)
        if moment.tzinfo:
            moment = moment.astimezone(dt.UTC).replace(tzinfo=None)
        return day_of(moment)
    return np.nan


def _parse(cell: Any, order: str) -> dt.datetime:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", text):  # A spreadsheet's serial day.
        return _EPOCH + dt.timedelta(days=float(text.replace(",", ".")))
    with contextlib.suppress(ValueError):
        return dt.datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    clock = dt.timedelta()
    if found := _CLOCK.search(text):
        hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
        clock = dt.timedelta(hours=hour, minutes=int(found[2]), seconds=float(found[3] or 0))
        text = text[: found.start()]
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text.lower())
    parts = _PARTS.fullmatch(re.sub(r"(?<=\d)(?=[a-z]{3})|(?<=[a-z]{3})(?=\d)", " ", text))
    if not parts or len(re.findall(r"\d+|[a-z]{3,}", text)) != 3:
        raise ValueError(text)
    first, second, third = parts.groups()
    if first.isdigit() and (len(first) == 4 or (order == "year-first" and len(third) < 3)):
        year, month, day = first, second, third
    elif first.isalpha() or (order == "month-first" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) not in (2, 4):
        raise ValueError(text)
    names = [
        i for i, name in enumerate(_MONTHS.split(), 1) if len(month) > 2 and name.startswith(month)
    ]
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    return dt.datetime(century + int(year), names[0] if names else int(month), int(day)) + clock
