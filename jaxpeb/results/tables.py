"""Columns of arrays as text, JSON or pandas. Text and JSON do not import pandas, which is slow."""

from __future__ import annotations

import itertools
import json
import math
import numbers
import re
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxpeb.data.text import printable

if TYPE_CHECKING:
    import pandas as pd

#: A cell, a column or a part of a JSON document. As in pandas, its type depends on its name, which
#: no annotation can say.
Entry: TypeAlias = Any
#: Columns by name. They are arrays or lists, of one length.
Table = Mapping[str, Entry]
Row = dict[str, Entry]

_GAP = "  "  # between columns of text
_LARGEST_IN_FULL = 1e9  # A longer row of digits is harder to read than an exponent.
_NUMBER_AS_TEXT = re.compile(r"-?\d|-$|inf$|never$|no limit$")
# An upper limit of so many times its estimate bounds nothing in practice. A round choice.
_NO_LIMIT_RATIO = 1e4


def number(value: Entry, digits: int = 4) -> str:
    """A cell as text, with `digits` significant digits and "-" for a missing number."""
    if value is None:
        return "-"
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return printable(str(value))
    if math.isnan(value):
        return "-"
    if isinstance(value, numbers.Integral):
        return f"{value:.0f}"
    if 10 ** (digits - 1) <= abs(float(value)) < _LARGEST_IN_FULL:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def is_no_limit(estimate: float, upper: float) -> bool:
    """Whether `upper` is infinite, or is huge both in itself and beside its `estimate`."""
    return upper == math.inf or (upper >= _LARGEST_IN_FULL and upper / _NO_LIMIT_RATIO > estimate)


def upper_limit(estimate: float, upper: float, digits: int = 4) -> str:
    """`upper` as text, or "no limit"."""
    return "no limit" if is_no_limit(estimate, upper) else number(upper, digits)


def _with_open_limits(table: Table) -> Table:
    """`table` with "no limit" in its column `upper`, where that is so of its estimate."""
    name = next((name for name in ("estimate", "expected") if name in table), None)
    if name is None or "upper" not in table:
        return table
    uppers = []
    for estimate, upper in zip(table[name], table["upper"], strict=True):
        are_numbers = isinstance(estimate, float) and isinstance(upper, float | int)
        uppers.append("no limit" if are_numbers and is_no_limit(estimate, upper) else upper)
    return {**table, "upper": uppers}


def terminal_width() -> int:
    """The columns of the terminal, or of COLUMNS; without either, there is no limit."""
    return shutil.get_terminal_size((sys.maxsize, 24)).columns


def as_text(table: Table, *, header: bool = True, keys: int = 1) -> str:
    """An aligned plain table: words to the left, numbers to the right.

    One that is wider than the terminal goes on below, with its first `keys` columns repeated.
    """
    columns: list[list[str]] = []
    for name, values in _with_open_limits(table).items():
        cells = [number(value) for value in values]
        if header:
            cells.insert(0, printable(name))
        width = max(map(len, cells), default=0)
        pad = str.ljust if _holds_words(values, first=not columns) else str.rjust
        columns.append([pad(cell, width) for cell in cells])
    return "\n\n".join(_side_by_side(part) for part in _wrapped(columns, keys))


def _holds_words(values: Iterable[Entry], *, first: bool) -> bool:
    """Whether a column has text that is no formatted number. In the first, any text is a name."""
    texts = [value for value in values if isinstance(value, str)]
    if first:
        return bool(texts)
    return not all(map(_NUMBER_AS_TEXT.match, texts))


def _wrapped(columns: list[list[str]], keys: int) -> list[list[list[str]]]:
    """Padded columns in parts that fit the terminal. Each has the keys and at least one more."""
    room = terminal_width()
    parts = [columns[: keys + 1]]
    for column in columns[keys + 1 :]:
        if column:
            first_line = _GAP.join(cells[0] for cells in [*parts[-1], column])
            if len(first_line) > room:
                parts.append(columns[:keys])
        parts[-1].append(column)
    return parts


def _side_by_side(columns: list[list[str]]) -> str:
    return "\n".join(_GAP.join(row).rstrip() for row in zip(*columns, strict=True))


def as_cells(table: Table, digits: int = 4) -> list[list[str]]:
    """Each row's cells as text for people."""
    rows = as_rows(_with_open_limits(table))
    return [[number(cell, digits) for cell in row.values()] for row in rows]


def as_html(table: Table, digits: int = 4) -> str:
    """The table for a notebook, where it scrolls sideways on a narrow screen."""
    head = "".join(f"<th>{escape(name)}</th>" for name in table)
    rows = []
    for row in as_cells(table, digits):
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in row)
        rows.append(f"<tr>{cells}</tr>")
    body = "".join(rows)
    return f'<div style="overflow-x: auto"><table><tr>{head}</tr>{body}</table></div>'


def paragraphs(*texts: str) -> str:
    """Each text as a paragraph of HTML."""
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def parts_as_text(parts: Sequence[str | Table]) -> str:
    """Paragraphs and tables, one under another."""
    return "\n\n".join(printable(x) if isinstance(x, str) else as_text(x) for x in parts)


def parts_as_html(parts: Sequence[str | Table]) -> str:
    """The same for a notebook."""
    return "".join(paragraphs(x) if isinstance(x, str) else as_html(x) for x in parts)


def with_limits(estimate: float, lower: float, upper: float, digits: int = 3) -> str:
    """Such as "12.5 (8.1 to 20)", or "12.5 (8.1 to no limit)"."""
    limits = f"{number(lower, digits)} to {upper_limit(estimate, upper, digits)}"
    return f"{number(estimate, digits)} ({limits})"


def as_frame(table: Table, index: str | None = None) -> pd.DataFrame:
    """The table as a DataFrame, with the column `index` as its index."""
    import pandas as pd

    frame = pd.DataFrame(dict(table))
    return frame.set_index(index) if index else frame


def from_frame(frame: pd.DataFrame) -> dict[str, Entry]:
    """The columns of `frame`, with its index first if that is named."""
    whole = frame.reset_index() if frame.index.name else frame
    return {str(name): whole[name].tolist() for name in whole}


def as_rows(table: Table) -> list[Row]:
    """One dict per row."""
    columns = [x.tolist() if isinstance(x, np.ndarray) else x for x in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def from_rows(rows: Sequence[Mapping[str, Entry]]) -> dict[str, list[Entry]]:
    """The columns of `rows`, with NaN where a row lacks one."""
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {name: [row.get(name, math.nan) for row in rows] for name in names}


def as_json(value: Entry, indent: int | None = 2) -> str:
    """Strict JSON: what is not a finite number becomes null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Entry) -> Entry:
    """`value` in the types that `json` writes."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
