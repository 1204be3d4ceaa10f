"""Rows that stand for several failures, for none, or for many systems."""

from shlex import quote

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.table import MOST_ROWS
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.headers import plain
from jaxpeb.reading.roles.words import END, FAILURE


def frequencies(
    records: Records, kinds: np.ndarray, time: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows' kinds, the failures of each row, and how many systems each system stands for.

    With `time`, an end row may stand for many unfailed systems, and a frequency of 0 for an end.
    """
    roles = records.roles
    failed = kinds == FAILURE
    if not roles.has("frequency", "count"):
        return kinds, failed.astype(float), None
    role = roles.first("frequency", "count")
    frequency = records.counts(role, optional=~failed)
    if (frequency[failed] > 1).any() and role not in roles.declared:
        _doubt_header(records, role)
    ends_elsewhere = roles.has("event", "censored", "stop") or records.options.supplies_ends
    if time is not None and not ends_elsewhere:
        kinds = np.where(frequency == 0, END, kinds)
    many = ~failed & (frequency > 1)
    copies = None
    if time is not None:
        never_failed = np.bincount(records.system, failed)[records.system] == 0
        copies = _copies(records, many & never_failed & (kinds == END), frequency)
        many &= ~never_failed
    problem = (
        "it is no failure, yet its frequency is {}; give the unfailed systems an id of their own, "
        f"or give --columns {role}= if the column is no frequency"
    )
    records.complain(many & (kinds == END), problem, frequency)
    repeats = np.where(failed, np.nan_to_num(frequency), 0)
    if repeats.sum() > 5 * MOST_ROWS or (copies is not None and copies.sum() > MOST_ROWS):
        raise InputError("The frequencies add up to more than can be listed. Give them as counts.")
    return kinds, repeats, copies


def _doubt_header(records: Records, role: str) -> None:
    """Where a column that the user did not name would make several failures of one row."""
    header = records.header(role)
    is_plain = role == "frequency" or header.casefold() in ("n", "count")
    if records.roles.has("event", "censored") and not is_plain:
        raise InputError(
            f"The column {header!r} may count the failures of its row, or be a running total. Give "
            f"{choose('frequency', header)} for the first, or count= for the second."
        )
    if plain(header) in ("quantity", "qty"):
        records.account.doubts.append(
            f"Each row counts as many failures as its {header!r}. If that is a number of parts, "
            f"give --columns frequency= to count each row once; frequency={quote(header)} "
            "confirms it."
        )


def _copies(records: Records, grouped: np.ndarray, frequency: np.ndarray) -> np.ndarray | None:
    """How many systems each stands for, if some end rows are of `grouped` systems."""
    if not grouped.any():
        return None
    copies = np.ones(len(records.names), np.int64)
    # The cap keeps their sum from overflowing, and is still more than is accepted.
    copies[records.system[grouped]] = np.minimum(frequency[grouped], 2 * MOST_ROWS)
    records.account.notes.append(
        f"{grouped.sum():,} end rows stand for {frequency[grouped].sum():,.0f} systems"
    )
    return copies
