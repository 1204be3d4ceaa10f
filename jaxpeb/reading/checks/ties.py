"""Does a column tie several rows into one failure, by a shared value or by naming another row?"""

import numpy as np
from scipy.special import gammaincc

from jaxpeb.data.text import shown
from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.table import is_missing
from jaxpeb.reading.checks.spacing import Spacing
from jaxpeb.reading.events.episodes import parents
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.headers import is_order_number

# Round choices, for a log that has tens of columns.
_LEAST_DISTINCT = 0.1  # of a column's filled rows. Modes and places have fewer values.
_LEAST_WITHIN_SYSTEM = 0.8  # of its ties
_LEAST_FOUND = 0.25  # of its values, among the ids. A few costs may equal one by chance.
_CLOSE = 0.2  # of the mean gap, for the median tie. A system's gaps have a median of 0.7.
_P_OF_SHARING = 1e-3
_P_OF_POINTING = 0.02  # That a value is another row's id is already a sign.


def tie_in(records: Records, i: int, spacing: Spacing) -> str:
    """Words for column i if it ties failures of one system together; or ""."""
    header = records.table.headers[i]
    labels, codes = records.table.distinct(i)
    is_order = is_order_number(header)
    if len(labels) in (1, len(records)) or looks_like_dates(labels):
        return ""
    commonest = np.argmax(np.bincount(codes))
    has_blanks = is_missing(labels[[commonest]])[0] or shown(labels[commonest]) == "0"
    rows = spacing.rows
    filled = rows[codes[rows] != commonest] if has_blanks else rows
    is_varied = len(labels) >= _LEAST_DISTINCT * len(filled)
    if not (is_varied or is_order):
        return ""

    row = _sharing(records, codes, filled, spacing, is_order=is_order)
    if row is None and has_blanks:
        row = _pointing(records, i, filled, spacing)
    if row is None:
        return ""
    return (
        f"The {header!r} {shown(labels[codes[row]])} has several rows, and each counts as a "
        f"failure. If such rows are one, give {choose('incident', header)}."
    )


def _sharing(
    records: Records, codes: np.ndarray, filled: np.ndarray, spacing: Spacing, *, is_order: bool
) -> int | None:
    """A row whose value an earlier failure has too, if such pairs are close beyond chance."""
    by_value = filled[np.argsort(codes[filled], kind="stable")]
    same = np.diff(codes[by_value]) == 0
    earlier = by_value[:-1][same]
    later = by_value[1:][same]
    within = records.system[earlier] == records.system[later]
    if not within.any():
        return None
    row = int(later[within][0])
    if is_order:
        return row
    # A column that describes systems ties all their rows, however those are spaced.
    if within.mean() < _LEAST_WITHIN_SYSTEM or not records.varies(codes.astype(float)).any():
        return None
    apart = spacing.apart(earlier[within], later[within])
    is_close = np.median(apart) < _CLOSE and _combined(-np.expm1(-apart)) < _P_OF_SHARING
    return row if is_close else None


def _pointing(records: Records, i: int, filled: np.ndarray, spacing: Spacing) -> int | None:
    """A row whose value is the id of another failure of its system, if that is no coincidence."""
    parent = parents(records, i, pointing=filled)
    children = filled[np.isin(parent[filled], spacing.rows) & (parent[filled] != filled)]
    within = records.system[parent[children]] == records.system[children]
    if not within.any() or within.mean() < _LEAST_WITHIN_SYSTEM:
        return None
    if np.mean(parent[filled] >= 0) < _LEAST_FOUND:
        return None
    children = children[within]
    # The chance that any other failure is of the same system, and at least as near on either side.
    failures = np.bincount(records.system[spacing.rows])[records.system[children]]
    near = np.minimum(2 * spacing.apart(parent[children], children), failures)
    return int(children[0]) if _combined(near / len(spacing.rows)) < _P_OF_POINTING else None


def _combined(p_values: np.ndarray) -> float:
    """Fisher's combination of independent p-values."""
    return float(gammaincc(len(p_values), -np.log(p_values).sum()))
