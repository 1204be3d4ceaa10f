"""Rows that add up other rows."""

import re

import numpy as np

from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account, listed
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.numbers import to_numbers
from jaxpeb.reading.cells.table import Table, is_blank
from jaxpeb.reading.roles.roles import Roles

_SURE = (
    r"(grand |sub-? ?|sous-)?totals?|(gesamt|zwischen)?summe|(gesamt)?ergebnis|gesamt|totaal|totale"
)
_TOTAL, _SURE_TOTAL = (
    re.compile(rf"\b({words})\b", re.IGNORECASE) for words in (f"{_SURE}|sum|all|overall", _SURE)
)
_SUMMED = ("count", "exposure", "time", "gap", "frequency", "stop")
_ROUNDING = 1e-3  # Totals are often of figures that were rounded afterwards.


def skip_totals(table: Table, roles: Roles, account: Account) -> None:
    """Drop the rows that are labelled as totals, and are sums of other rows or have no time."""
    label = _labels(table, roles)
    marked = np.flatnonzero(label != "")
    if not len(marked) or len(marked) == len(label):
        return
    numbers = _numbers(table, roles)
    dated = [
        i
        for role in ("date", "time")
        for i in roles.candidates(role)
        if looks_like_dates(table.columns[i])
    ]
    timeless = np.isnan(numbers[:, marked]).all(axis=0)
    for i in dated:
        timeless = is_blank(table.columns[i][marked])
    sums = timeless | _are_sums(numbers, marked)
    names = set(table.columns[roles.best("system")[-1]]) if roles.has("system") else set()
    for row in marked[~sums]:
        stem = _TOTAL.sub("", label[row]).strip(" :-")
        words = (
            f"Row {table.rows[row]}, {label[row]!r}, looks like a total, but is no sum of other "
            "rows."
        )
        if stem and stem in names:
            raise InputError(f"{words} Remove it, or correct the rows that it sums.")
        if _SURE_TOTAL.search(label[row]) and "system" not in roles.declared:
            account.doubts.append(
                f"{words} It is read as a system. Remove it if it is none; --columns "
                f"system={roles.header('system') if roles.has('system') else ''} confirms it."
            )
            break
    if sums.any():
        rows = [str(row) for row in table.rows[marked[sums]]]
        account.notes.append(f"the totals in row{'s' * (len(rows) > 1)} {listed(rows, 6)} skipped")
        table.keep(~np.isin(np.arange(len(label)), marked[sums]))


def doubt_unlabelled_sums(table: Table, roles: Roles, account: Account) -> None:
    """Warn where a table of totals falls into runs that each end, or each start, with their sum."""
    numbers = np.nan_to_num(_numbers(table, roles))
    for way in (1, -1) if len(numbers) > 1 else ():
        if sums := _closing_sums(numbers[:, ::way]):
            rows = [str(row) for row in sorted(table.rows[::way][sums])]
            account.doubts.append(
                f"The failures and exposure of {counted(len(rows), 'row')} ({listed(rows, 6)}) "
                "are the sums of the rows beside them. Remove such subtotals, or start their ids "
                "with Total."
            )
            return


def _labels(table: Table, roles: Roles) -> np.ndarray:
    """Each row's cell that calls it a total: its id, or where that is blank any other text."""
    label, ids = np.full(len(table.rows), "", object), roles.candidates("system") or [0]
    nameless = np.any([is_blank(table.columns[i]) for i in ids], axis=0)
    for i in range(len(table.columns)) if nameless.any() else ids:
        if table.columns[i].dtype == object:
            texts, codes = table.distinct(i)
            rows = np.ones(len(label), bool) if i in ids else nameless
            seen = np.unique(codes[rows])
            hits = [k for k in seen if _TOTAL.search(str(texts[k]))]
            rows = rows & np.isin(codes, hits)
            label[rows] = table.columns[i][rows]
    return label


def _numbers(table: Table, roles: Roles) -> np.ndarray:
    """The (columns, rows) figures that a total would add up, in whichever mark reads more."""
    columns = [table.columns[roles.best(role)[0]] for role in _SUMMED if roles.has(role)]
    readings = [
        [to_numbers(cells, mark) for mark in (".,", ",.")[table.separator == ";"]]
        for cells in columns
    ]
    best = [min(pair, key=lambda x: np.isnan(x).sum()) for pair in readings]
    return np.array(best).reshape(len(best), len(table.rows))


def _are_sums(numbers: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Whether each marked row is the sum of all the plain rows, or of a run just beside it."""
    plain = np.nan_to_num(numbers)
    plain[:, marked] = 0
    below, found = np.cumsum(np.pad(plain, [(0, 0), (1, 0)]), axis=1), np.zeros(len(marked), bool)
    edges = below[:, np.unique([0, *marked, -1 % below.shape[1]])]
    for k, row in enumerate(marked):
        own, near = numbers[:, row, None], edges[:, max(k - 50, 0) : k + 50]
        # A run reaches to another total, or to an end of the table.
        runs = np.hstack(
            [abs(np.hstack([near, edges[:, [0, -1]]]) - below[:, row, None]), below[:, -1:]]
        )
        found[k] = (~(abs(runs - own) > _ROUNDING * own)).all(axis=0).any()
    return found


def _closing_sums(numbers: np.ndarray) -> list[int]:
    """The rows that each sum the run of two or more before them, if such runs fill the table."""
    found, running, length = [], [0.0] * len(numbers), 0
    for row, own in enumerate(numbers.T.tolist()):
        if (
            length > 1
            and 0 < own[0] == running[0]
            and all(0 < x == round(s, 9) for x, s in zip(own[1:], running[1:], strict=True))
        ):
            found.append(row)
            running, length = [0.0] * len(numbers), 0
        else:
            running, length = [x + s for x, s in zip(own, running, strict=True)], length + 1
    grand = length == 1 and found and np.allclose(running, numbers[:, found].sum(axis=1))
    return [*found, numbers.shape[1] - 1] if grand else found if length == 0 else []
