"""Dates as people write them, as days."""

import contextlib
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxpeb.data.text import Cell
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
FIRST_OF_1970 = 25569  # in those days. Unix time and NumPy count from there.
# Records lie in the past, so a two-digit year more than ten years ahead is of the last century.
_LAST_SHORT_YEAR = dt.date.today().year % 100 + 10
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(r"[ T,:]+?(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.IGNORECASE)
# What may follow a time of day: Z, +00, -05:00, +0100 or GMT+1. A name such as CET says only that
# the time is local, as one without a zone is.
_ZONE = re.compile(
    r"(?P<time>.*(?::\d\d(?:\.\d+)?|[ap]m)) ?"
    r"(?:z|utc|gmt|[a-z]{2,3}t|(?:utc|gmt)?(?P<sign>[-+])(?P<h>\d\d?):?(?P<min>\d\d)?)",
    re.IGNORECASE,
)
# Seconds or milliseconds from 2001 to 2030. Any later could be a date with its hour, as 1999123123.
_UNIX = re.compile(r"1[0-8]\d{8}(?P<milli>\d{3})?(\.\d+)?")
# Without separators: 20210403 with its time of day, and 03042021, whose first zero is easily lost.
_PACKED_MOMENT = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})")
_PACKED_YEAR_LAST = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)")
_YEAR = re.compile(r"(1[89]|20)\d\d(\.0*)?")
_PARTS = re.compile(
    r"([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]*([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]+(\d+)\.?"
)


def looks_like_dates(column: np.ndarray) -> bool:
    """Whether most of the first filled cells are dates, and not numbers."""
    cells = first_filled(column) if column.dtype == object else []
    return 2 * sum(map(is_date, cells)) > len(cells)


def is_date(cell: Cell) -> bool:
    """Whether a cell is a date in some order, and no plain number."""
    plain = re.fullmatch(r"\d+([.,]\d*)?", str(cell))
    return not plain and not np.isnan([_days(cell, order) for order in DATE_ORDERS]).all()


def looks_like_years(column: np.ndarray) -> bool:
    """Whether the first filled cells are all years."""
    cells = first_filled(column)
    return bool(cells) and all(_YEAR.fullmatch(str(cell)) for cell in cells)


def with_years_as_dates(column: np.ndarray) -> tuple[np.ndarray, int]:
    """`column` with each bare year as its 1 January, and how many there were."""
    labels, codes = factorise(column)
    is_year = np.array([_YEAR.fullmatch(str(label)) is not None for label in labels], bool)
    labels[is_year] = [f"{str(year)[:4]}-01-01" for year in labels[is_year]]
    return labels[codes], int(is_year[codes].sum())


def day_of(moment: dt.datetime) -> float:
    """The days since the epoch."""
    return (moment - _EPOCH) / dt.timedelta(days=1)


def today() -> float:
    """The present, in days since the epoch."""
    return day_of(dt.datetime.now())


def moment_of(day: float) -> dt.datetime:
    """The inverse of `day_of`."""
    return _EPOCH + dt.timedelta(days=day)


def date_of(day: float) -> str:
    """The ISO date of a day since the epoch."""
    return moment_of(int(day)).date().isoformat()


def looks_like_clock(column: np.ndarray) -> bool:
    """Whether the first cells are times of day."""
    return all(_CLOCK.fullmatch(f" {cell}") for cell in column[:20])


def to_days(
    columns: Sequence[np.ndarray],
    order: str | None,
) -> list[np.ndarray]:
    """Each column in days since one epoch, with NaN for what is no date. One order serves all."""
    days, _ = days_and_order(columns, order)
    return days


def days_and_order(
    columns: Sequence[np.ndarray],
    order: str | None,
    sensible: Callable[[list[np.ndarray]], bool] = lambda _: True,
) -> tuple[list[np.ndarray], str]:
    """`to_days`, and the order: that given, or else the one that the dates show.

    Nearly any 18/02/21 can be read year first, so that counts only if the result is `sensible`.
    """
    labels, codes = factorise(np.concatenate([x.astype(object) for x in columns]))
    # Timestamps are nearly all distinct, but their dates and their times of day are few.
    parts = [_split(cell) for cell in labels]
    cells, day = factorise(np.fromiter((date for date, _ in parts), object, len(parts)))
    clock = np.array([fraction for _, fraction in parts])
    readings = {name: np.array([_days(cell, name) for cell in cells]) for name in DATE_ORDERS}

    def read(name: str) -> list[np.ndarray]:
        days = (readings[name][day] + clock)[codes]
        ends = np.cumsum([len(column) for column in columns])
        return np.split(days, ends[:-1])

    if order is not None:
        return read(order), order
    dated = ~np.isnan(list(readings.values())).all(axis=0)
    possible = [name for name, days in readings.items() if not np.isnan(days[dated]).any()]
    if not possible:
        first = cells[np.argmax(dated & np.isnan(readings["day-first"]))]
        second = cells[np.argmax(dated & np.isnan(readings["month-first"]))]
        raise InputError(
            f"The dates mix orders, as {first!r} and {second!r} do. Write them all alike."
        )
    if len(possible) > 1 and not sensible(read("year-first")):
        possible = [name for name in possible if name != "year-first"]
    for other in possible[1:]:
        differs = abs(readings[other] - readings[possible[0]]) > 0
        if differs.any():
            raise InputError(
                f"The date {cells[np.argmax(differs)]!r} is ambiguous: no date shows the order of "
                f"day, month and year. Settle it with --dates {possible[0]} or --dates {other}."
            )
    return read(possible[0]), possible[0]


def _split(cell: Cell) -> tuple[Cell, float]:
    """A timestamp's date, and the fraction of its day; any other cell as it is."""
    if isinstance(cell, str) and (cut := max(cell.rfind(" "), cell.rfind("T"))) > 5:
        fraction = _fraction(cell[cut + 1 :])
        if fraction is not None:
            return cell[:cut].rstrip(", "), fraction
    return cell, 0.0


@functools.lru_cache(2**17)  # The first power of 2 above the 86,400 seconds of a day.
def _fraction(clock: str) -> float | None:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", clock)
    if found is None:
        return None
    hours, minutes, seconds = map(int, found.groups("0"))
    return (hours * 3600 + minutes * 60 + seconds) / 86400


def _days(cell: Cell, order: str) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        moment = cell if isinstance(cell, dt.date) else _parse(cell, order)
        if not isinstance(moment, dt.datetime):
            moment = dt.datetime(moment.year, moment.month, moment.day)
        if moment.tzinfo:
            moment = moment.astimezone(dt.UTC).replace(tzinfo=None)
        return day_of(moment)
    return np.nan


def _parse(cell: Cell, order: str) -> dt.datetime:
    """The moment that a cell names. It raises a `ValueError` if there is none."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", text):  # A spreadsheet's serial day.
        return _EPOCH + dt.timedelta(days=float(text.replace(",", ".")))
    if unix := _UNIX.fullmatch(text):
        seconds = float(text) / 1000 if unix["milli"] else float(text)
        return _EPOCH + dt.timedelta(days=FIRST_OF_1970, seconds=seconds)
    if packed := _PACKED_MOMENT.fullmatch(text):
        return dt.datetime.fromisoformat("T".join(packed.groups()))
    if packed := _PACKED_YEAR_LAST.fullmatch(text):
        return _parse_day("/".join(packed.groups()), order)
    with contextlib.suppress(ValueError):
        return dt.datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    if zone := _ZONE.fullmatch(text):
        ahead = dt.timedelta(hours=int(zone["h"] or 0), minutes=int(zone["min"] or 0))
        return _parse(zone["time"], order) - (-ahead if zone["sign"] == "-" else ahead)
    if found := _CLOCK.search(text):
        return _parse_day(text[: found.start()], order) + _time_of_day(found)
    return _parse_day(text, order)


def _time_of_day(found: re.Match[str]) -> dt.timedelta:
    hours, minutes, seconds, half = found.groups("")
    hour = int(hours)
    if half:
        hour %= 12
    if half.lower() == "pm":
        hour += 12
    return dt.timedelta(hours=hour, minutes=int(minutes), seconds=float(seconds or 0))


def _parse_day(text: str, order: str) -> dt.datetime:
    """Such as "Mon, 3rd May 21" or "03/05/2021". `order` decides what the text leaves open."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text.lower())
    text = re.sub("[年月]", "-", text).removesuffix("日")
    spaced = re.sub(r"(?<=\d)(?=[a-z]{3})|(?<=[a-z]{3})(?=\d)", " ", text)  # as 03may2021 is not
    parts = _PARTS.fullmatch(spaced)
    if not parts or len(re.findall(r"\d+|[a-z]{3,}", text)) != 3:
        raise ValueError(text)
    first, second, third = parts.groups()
    if first.isdigit() and (len(first) == 4 or (order == "year-first" and len(third) < 3)):
        year, month, day = parts.groups()
    elif first.isalpha() or (order == "month-first" and second.isdigit()):
        month, day, year = parts.groups()
    else:
        day, month, year = parts.groups()
    return dt.datetime(_year(year), _month(month), int(day))


def _year(text: str) -> int:
    if len(text) == 4:
        return int(text)
    if len(text) != 2:
        raise ValueError(text)
    century = 2000 if int(text) <= _LAST_SHORT_YEAR else 1900
    return century + int(text)


def _month(text: str) -> int:
    """From its number, or from at least three letters of its name."""
    if len(text) > 2:
        for number, name in enumerate(_MONTHS.split(), 1):
            if name.startswith(text):
                return number
    return int(text)
