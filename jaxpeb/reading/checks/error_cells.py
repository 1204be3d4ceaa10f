"""A spreadsheet's errors in columns that may hold any text, where they would pass for names."""

import numpy as np

from jaxpeb.reading.account import exclusion
from jaxpeb.reading.cells.table import is_missing, spreadsheet_errors
from jaxpeb.reading.events.records import Records

_TAKEN_FOR = {"system": "a system's id", "incident": "no incident", "renewal": "no replacement"}


def doubt_error_cells(log: Records) -> None:
    """Note the first error in each column of ids, incidents or replacements."""
    for records in log.with_register():
        for role in _TAKEN_FOR:
            for i in records.roles.used.get(role, []):
                _doubt_column(records, i, role)


def _doubt_column(records: Records, i: int, role: str) -> None:
    labels, codes = records.table.distinct(i)
    errors = spreadsheet_errors(labels)
    if not errors.any():
        return
    rows = errors[codes]
    if role != "system":  # #N/A is then a blank: the lookup found no incident or replacement.
        rows &= ~records.void & ~is_missing(labels)[codes]
    if not rows.any():
        return

    first = np.argmax(rows)
    header = records.table.headers[i]
    error = labels[codes[first]]
    remedy = "Correct it"
    if len(records.roles.used[role]) == 1:  # To exclude a part of an id would leave its system in.
        remedy += f", or leave such rows out with {exclusion(header, error)}"
    records.account.doubts.append(
        f"In {records.place} {records.table.rows[first]}, {header!r} is {error}, "
        f"a spreadsheet's error, which is taken for {_TAKEN_FOR[role]}. {remedy}."
    )
