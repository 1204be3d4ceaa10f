"""Numbers as people write them, with either decimal mark."""

import itertools
import numbers
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.cells.table import first_filled

_GROUPING = r" '’\u00a0\u202f\u2009"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NOT_DIGITS = {mark: re.compile(rf"[{other}{_GROUPING}]") for mark, other in (".,", ",.")}


def decimal_mark(columns: Sequence[np.ndarray], separator: str) -> str | None:
    """The decimal mark that these columns use, or None where no cell shows one."""
    texts = [
        [cell for cell in column if isinstance(cell, str)]
        for column in columns
        if column.dtype == object
    ]
    shown: dict[str, str] = {}
    either = None
    for cell in _marked(texts):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            shown.setdefault(marks[0], cell)
            if len(shown) == 2 or len(cell) > 7:
                break
        elif marks:
            either = either or cell
    if len(shown) == 2:
        raise InputError(
            f"The numbers mix decimal marks: {shown['.']!r} and {shown[',']!r}. Use one throughout."
        )
    if shown or either is None:
        return next(iter(shown), None)
    # Every mark stands before exactly three digits, as in 1.234.
    mark = "." if "." in either else ","
    if separator == ",":
        return "."
    marked = [text for text in texts if any(mark in cell for cell in text)]
    grouped = not any(re.fullmatch(r"\d{4,}", cell) for cell in itertools.chain(*marked))
    if not grouped:
        return mark
    raise InputError(
        f"{either!r} is ambiguous: its {'point' if mark == '.' else 'comma'} may be a decimal mark "
        "or may group thousands. Settle it with --decimal . or --decimal ,"
    )


def _marked(texts: list[list[str]]) -> Iterable[str]:
    for text in texts:
        yield from (cell for cell in text if "," in cell or "." in cell)


def to_numbers(column: np.ndarray, mark: str | None) -> np.ndarray:
    """The column as floats, with NaN for what is blank or no number."""
    if column.dtype != object:
        return np.where(np.isfinite(column), column, np.nan)
    mark = mark or "."
    is_number = _NUMBER[mark].fullmatch
    ungrouped = _NOT_DIGITS[mark].sub

    def convert(cell: object) -> float:
        if not isinstance(cell, str):
            return float(cell) if isinstance(cell, numbers.Real | Decimal | np.bool_) else np.nan
        cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
        if cell.replace(mark, "", 1).isdecimal():
            return float(cell.replace(",", "."))
        if is_number(cell):
            return float(ungrouped("", cell).replace(",", ".").replace("−", "-"))
        return np.nan

    values = np.fromiter(map(convert, column), float, len(column))
    return np.where(np.isfinite(values), values, np.nan)


def is_numeric(cells: np.ndarray) -> bool:
    """Whether most of the first filled cells are numbers, in either mark."""
    sample = np.array(first_filled(cells, 200) or [""], object)
    return any(np.isfinite(to_numbers(sample, mark)).mean() > 0.5 for mark in ".,")
