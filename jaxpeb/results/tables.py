"""Columns of arrays as text, JSON or pandas. Text and JSON do not import pandas, which is slow."""

from __future__ import annotations

import json
import math
import numbers
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpeb.data.text import printable

if TYPE_CHECKING:
    import pandas as pd

Table = Mapping[str, Any]


def number(value: Any, digits: int = 4) -> str:
    """A cell as text, with `digits` significant digits and "-" for a missing number."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return "-" if value is None else printable(str(value))
    if math.isnan(value):
        return "-"
    whole = isinstance(value, numbers.Integral) or 10 ** (digits - 1) <= abs(float(value)) < 1e9
    return f"{value:.0f}" if whole else f"{value:.{digits}g}"


def terminal_width() -> int:
    """The columns of the terminal, or of COLUMNS; without either, there is no limit."""
    return shutil.get_terminal_size((sys.maxsize, 24)).columns


def as_text(table: Table, *, header: bool = True, keys: int = 1) -> str:
    """An aligned plain table: words to the left, numbers to the right.

    One that is wider than the terminal goes on below, with its first `keys` columns repeated.
    """
    lines: list[list[str]] = []
    for name, values in table.items():
        cells = [printable(name)] * header + [number(value) for value in values]
        width = max(map(len, cells), default=0)
        words = any(isinstance(v, str) and not re.match(r"-?\d|-$|inf$|never$", v) for v in values)
        left = words or (not lines and any(isinstance(v, str) for v in values))
        lines.append([cell.ljust(width) if left else cell.rjust(width) for cell in cells])
    parts, room = [lines[: keys + 1]], terminal_width() + 2
    for column in lines[keys + 1 :]:
        if column and sum(len(x[0]) + 2 for x in [*parts[-1], column]) > room:
            parts.append(lines[:keys])
        parts[-1].append(column)
    return "\n\n".join(
        "\n".join("  ".join(row).rstrip() for row in zip(*part, strict=True)) for part in parts
    )


def as_html(table: Table, digits: int = 4) -> str:
    """The table as HTML, which scrolls sideways on a narrow screen."""
    head = "".join(f"<th>{escape(name)}</th>" for name in table)
    rows = (
        "".join(f"<td>{escape(number(cell, digits))}</td>" for cell in row.values())
        for row in as_rows(table)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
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
    """Such as "12.5 (8.1 to 20)"."""
    return f"{number(estimate, digits)} ({number(lower, digits)} to {number(upper, digits)})"


def as_frame(table: Table, index: str | None = None) -> pd.DataFrame:
    """The table as a DataFrame, with the column `index` as its index."""
    import pandas as pd

    frame = pd.DataFrame(dict(table))
    return frame.set_index(index) if index else frame


def from_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """The columns of `frame`, with its index first if that is named."""
    whole = frame.reset_index() if frame.index.name else frame
    return {str(name): whole[name].tolist() for name in whole}


def as_rows(table: Table) -> list[dict[str, Any]]:
    """One dict per row."""
    columns = [x.tolist() if isinstance(x, np.ndarray) else x for x in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def from_rows(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The columns of `rows`, with NaN where a row lacks one."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, math.nan) for row in rows] for name in names}


def as_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON: what is not a finite number becomes null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
