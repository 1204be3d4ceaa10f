"""Text from the data stays text: never a formula in a CSV, never a control code in a terminal."""

import csv
import datetime as dt
import io
import math
import numbers
import re
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

#: What a cell of a file, a workbook or a DataFrame holds.
Cell: TypeAlias = str | float | dt.date | dt.time | dt.timedelta

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def shown(cell: Cell) -> str:
    """A cell as its user typed it: a spreadsheet's 7.0 is 7."""
    if not isinstance(cell, float):
        return str(cell)
    if math.isnan(cell):
        return ""
    return f"{cell:.0f}" if cell.is_integer() else repr(float(cell))


def counted(number: "int | np.integer", noun: str) -> str:
    """Such as "1 system" and "2,000 systems"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def with_column(column: str, value: str) -> str:
    """Such as "Site North", but "Site 3" for a value that already names its column."""
    if re.match(rf"{re.escape(column)}[\W\d_]", value, re.IGNORECASE):
        return value
    return f"{column} {value}"


def printable(text: str) -> str:
    """`text` with control codes spelt out."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def restore(text: str) -> str:
    """`text` without the apostrophe that `frame_to_csv` put before it."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def frame_to_csv(frame: "pd.DataFrame") -> str:
    """CSV in which an apostrophe guards any text that a spreadsheet would run as a formula."""

    def guarded(cell: Cell) -> str:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else shown(cell)

    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(guarded, frame.columns))
    writer.writerows(map(guarded, row) for row in frame.itertuples(index=False))
    return out.getvalue()


def p_text(p: float) -> str:
    """Such as "p = 0.03"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def level_label(value: object) -> str:
    """The name of a level or a site. 2017 and 2017.0 have the same."""
    if isinstance(value, numbers.Real):
        return f"{float(value) + 0.0:.15g}"  # Adding 0 makes -0 into 0.
    return str(value)
