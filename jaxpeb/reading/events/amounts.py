"""Which columns add up when rows are merged into one failure, and their sums."""

import re

import numpy as np

from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.content import MOST_CODES

_AMOUNT = re.compile(
    r"cost|price|amount|spend|expense|kosten|co[uû]t|down ?time|labou?r|[$€£¥]", re.I
)
# Round choices. Serial numbers fill at least this share of their range, or lie within this ratio.
_SERIAL_DENSITY = 0.5
_SERIAL_RATIO = 1.5
_FEWEST_STEPS = 8  # So many amounts all rise with age by chance in under 1% of logs.


def is_amount(records: Records, i: int, values: np.ndarray, windows: Windows) -> bool:
    """Whether column i, with these `values` by row, is a cost or its like.

    The user may say, or the header. Otherwise it is one unless its numbers are those of codes,
    of ids, of a meter, or of the systems.
    """
    if "amount" in records.roles.declared:
        return i in records.roles.candidates("amount")
    if i in records.roles.other:
        return False
    if _AMOUNT.search(records.table.headers[i]):
        return True
    if not records.varies(values).any():
        return False
    return not (_are_labels(values[~np.isnan(values)]) or _is_meter(records, values, windows))


def _are_labels(numbers: np.ndarray) -> bool:
    """Codes are whole and repeat. Ids are whole and fill their range, or all lie close together."""
    distinct = np.unique(numbers)
    is_narrow = abs(distinct).max() < _SERIAL_RATIO * abs(distinct).min()
    are_codes = len(distinct) <= min(len(numbers) / 2, MOST_CODES)
    is_dense = len(distinct) >= _SERIAL_DENSITY * (np.ptp(distinct) + 1)
    is_serial = is_dense and len(distinct) > len(numbers) / 2
    return bool(is_narrow or (not (distinct % 1).any() and (are_codes or is_serial)))


def _is_meter(records: Records, values: np.ndarray, windows: Windows) -> bool:
    """Whether the `values` never fall from one failure of a system to its next."""
    rows = windows.failure_row[~np.isnan(values[windows.failure_row])]
    steps = np.diff(values[rows])[np.diff(records.system[rows]) == 0]
    return len(steps) >= _FEWEST_STEPS and bool((steps >= 0).all())


def summed(values: np.ndarray, first_row: np.ndarray) -> np.ndarray:
    """For each row that begins a failure, the sum of its rows' `values`; NaN if all are."""
    known = np.bincount(first_row, ~np.isnan(values), len(values)) > 0
    return np.where(known, np.bincount(first_row, np.nan_to_num(values), len(values)), np.nan)
