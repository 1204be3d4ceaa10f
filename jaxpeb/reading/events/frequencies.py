"""Rows that stand for several failures, for none, or for many systems."""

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
    roles, failed = records.roles, kinds == FAILURE
    if not roles.has("frequency", "count"):
        return kinds, failed * 1.0, None
    role, flagged = roles.first("frequency", "count"), roles.has("event", "censored")
    frequency, header = records.counts(role, ~failed), records.header(role)
    several, declared = (frequency[failed] > 1).any(), role in roles.declared
    if (
        several
        and flagged
        and not (role == "frequency" or declared or header.casefold() in ("n", "count"))
    ):
        raise InputError(
            f"The column {header!r} may count the failures of its row, or be a running total. Give "
            f"{choose('frequency', header)} for the first, or count= for the second."
        )
    if several and not declared and plain(header) in ("quantity", "qty"):
        records.account.doubts.append(
            f"Each row counts as many failures as its {header!r}. If that is a number of parts, "
            f"give --columns frequency= to count each row once; frequency={header} confirms it."
        )
    if (
        time is not None
        and not flagged
        and not records.options.supplies_ends
        and not roles.has("stop")
    ):
        kinds = np.where(frequency == 0, END, kinds)
    many, copies = ~failed & (frequency > 1), None
    if time is not None:
        alone = np.bincount(records.system, failed)[records.system] == 0
        grouped, many = many & alone & (kinds == END), many & ~alone
        if grouped.any():
            copies = np.ones(len(records.names), np.int64)
            copies[records.system[grouped]] = np.minimum(frequency[grouped], 2 * MOST_ROWS)
            records.account.notes.append(
                f"{grouped.sum():,} end rows stand for {frequency[grouped].sum():,.0f} systems"
            )
    problem = (
        "it is no failure, yet its frequency is {}; give the unfailed systems an id of their "
        "own, or give "
        f"--columns {role}= if the column is no frequency"
    )
    records.complain(many & (kinds == END), problem, frequency)
    repeats = np.where(failed, np.nan_to_num(frequency), 0)
    if repeats.sum() > 5 * MOST_ROWS or (copies is not None and copies.sum() > MOST_ROWS):
        raise InputError("The frequencies add up to more than can be listed. Give them as counts.")
    return kinds, repeats, copies
