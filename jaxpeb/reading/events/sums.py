"""Rows that add up other rows."""

import re
from collections.abc import Iterable

import numpy as np

from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account, choose, exclusion, listed
from jaxpeb.reading.cells.dates import is_date, looks_like_dates
from jaxpeb.reading.cells.numbers import is_numeric, to_numbers
from jaxpeb.reading.cells.table import Table, is_blank, is_missing
from jaxpeb.reading.events.filters import Filter
from jaxpeb.reading.roles.roles import Roles

_SURE = (
    r"(grand |sub-? ?|sous-)?totals?|(gesamt|zwischen)?summe|(gesamt)?ergebnis|gesamt|totaal|totale"
)
_SURE_TOTAL = re.compile(rf"\b({_SURE})\b", re.IGNORECASE)
_TOTAL = re.compile(rf"\b({_SURE}|sum|all|overall)\b", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d].*")  # It starts with a letter, as "12 pumps" does not.
_SUMMED = ("count", "exposure", "time", "gap", "frequency", "stop")
_ROUNDING = 1e-3  # A round choice: totals are often of figures that were rounded afterwards.
# A total may sum the rows up to one of this many totals on either side. A round choice, which keeps
# the work from growing as the square of their number.
_NEAR_TOTALS = 50


def skip_totals(
    table: Table,
    roles: Roles,
    account: Account,
    filters: Iterable[Filter],
    systems: Iterable[str] = (),
) -> None:
    """Drop the rows that are labelled as totals and add up, or hold no record beside such a label.

    One that does not add up is questioned, unless the `filters` leave it out. The `systems` are
    known to be no totals.
    """
    label = _labels(table, roles)
    known = set(systems)
    label[[row for row in np.flatnonzero(label != "") if label[row] in known]] = ""
    marked = np.flatnonzero(label != "")
    if not len(marked) or len(marked) == len(label):
        return
    names = set(table.columns[roles.best("system")[-1]]) if roles.has("system") else set()
    stems = [_TOTAL.sub("", text).strip(" :-") for text in label[marked]]
    # "Total" and "P1 Total" name no system of their own, as "SUM-01" and "All Saints" may.
    in_ids = np.array([text in names for text in label[marked]])
    may_be_id = in_ids & np.array([bool(stem) and stem not in names for stem in stems])
    sure_word = np.array([bool(_SURE_TOTAL.search(x)) and not _has_digit(x) for x in label[marked]])

    numbers = _numbers(table, roles)
    is_dated = np.zeros(len(marked), bool)
    for cells in filter(looks_like_dates, table.columns):
        is_dated |= np.array([is_date(cell) for cell in cells[marked]])
    # A bare "Sum" or "All" may be a name too, if it has a make or the like beside it.
    is_bare = np.array([not stem for stem in stems])
    may_be_id |= in_ids & is_bare & ~sure_word & _have_words(table, marked)
    has_figures = ~np.isnan(numbers[:, marked]).all(axis=0)
    # One row's twin is no sum, and without counts a sum of ages is a coincidence.
    doubtful = may_be_id & ~sure_word
    adds_up = _are_sums(numbers, marked, fewest=np.where(doubtful, 2, 1))
    adds_up &= ~doubtful | roles.has("count")
    sums = np.where(has_figures, adds_up, ~is_dated & ~may_be_id)
    for k in np.flatnonzero(~has_figures & ~is_dated & may_be_id).tolist():
        sums[k] = _sums_another_column(table, marked, k)
    # Among events, a numbered name such as "Total-15" is no label.
    is_record = is_dated | (~sure_word & (not roles.has("count")))
    questioned = ~sums
    for each in filters:
        questioned &= ~each.rejected(table)[marked]
    for k in np.flatnonzero(questioned).tolist():
        text = label[marked[k]]
        row = table.rows[marked[k]]
        words = f"Row {row}, {text!r}, looks like a total, but is no sum of other rows."
        leave_out = exclusion(_header_of(table, marked[k], text), text)
        if stems[k] and stems[k] in names:
            raise InputError(f"{words} Check the rows that it sums; {leave_out} leaves it out.")
        may_be_total = _SURE_TOTAL.search(text) and not is_record[k] and np.sum(label == text) == 1
        if may_be_total and "system" not in roles.declared:
            confirm = choose("system", roles.header("system") if roles.has("system") else "")
            account.doubts.append(
                f"{words} It is read as a system. If it is none, give {leave_out}; {confirm} "
                "confirms it."
            )
            break
    if sums.any():
        rows = [str(row) for row in table.rows[marked[sums]]]
        noun = "rows" if len(rows) > 1 else "row"
        account.notes.append(f"the totals in {noun} {listed(rows, 6)} skipped")
        table.keep(~np.isin(np.arange(len(label)), marked[sums]))


def doubt_unlabelled_sums(table: Table, roles: Roles, account: Account) -> None:
    """Warn where a table of totals falls into runs that each end, or each start, with their sum."""
    numbers = np.nan_to_num(_numbers(table, roles))
    if len(numbers) < 2:
        return
    for way in (1, -1):  # down the table, and then up
        if sums := _closing_sums(numbers[:, ::way]):
            rows = [str(row) for row in sorted(table.rows[::way][sums])]
            account.doubts.append(
                f"The failures and exposure of {counted(len(rows), 'row')} ({listed(rows, 6)}) "
                "are the sums of the rows beside them. If they are subtotals, leave them out by "
                "their ids, with --exclude HEADER=ID,ID."
            )
            return


def _labels(table: Table, roles: Roles) -> np.ndarray:
    """Each row's cell that calls it a total: its id, or where that is blank any other text."""
    label = np.full(len(table.rows), "", object)
    ids = roles.candidates("system") or [0]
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


def _header_of(table: Table, position: int, label: str) -> str:
    """The header under which the row at this `position` has its `label`."""
    cells = [column[position] for column in table.columns]
    return table.headers[cells.index(label)]


def _numbers(table: Table, roles: Roles) -> np.ndarray:
    """The (columns, rows) figures that a total would add up, in whichever mark reads more."""
    columns = [table.columns[roles.best(role)[0]] for role in _SUMMED if roles.has(role)]
    marks = ",." if table.separator == ";" else ".,"  # The first wins a tie.
    best = []
    for cells in columns:
        readings = [to_numbers(cells, mark) for mark in marks]
        best.append(min(readings, key=lambda values: np.isnan(values).sum()))
    return np.array(best).reshape(len(best), len(table.rows))


def _have_words(table: Table, marked: np.ndarray) -> np.ndarray:
    """Which `marked` rows hold a word in a column of words, beside their label."""
    found = np.zeros(len(marked), bool)
    for cells in table.columns:
        if cells.dtype == object and not is_numeric(cells):
            words = [_WORD.fullmatch(str(x)) and not _TOTAL.search(str(x)) for x in cells[marked]]
            found |= np.array(words, bool) & ~is_missing(cells[marked])
    return found


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _sums_another_column(table: Table, marked: np.ndarray, k: int) -> bool:
    """Whether the k-th marked row adds up a column without a role, such as the costs."""
    for cells in table.columns:
        if not is_blank(cells[marked[k] :][:1])[0] and is_numeric(cells):
            numbers = to_numbers(cells, "," if table.separator == ";" else ".")[None]
            if numbers[0, marked[k]] > 0 and _are_sums(numbers, marked, np.ones(len(marked)))[k]:
                return True
    return False


def _are_sums(numbers: np.ndarray, marked: np.ndarray, fewest: np.ndarray) -> np.ndarray:
    """Whether each marked row is the sum of all the plain rows, or of a run just beside it.

    That must have the row's `fewest` rows.
    """
    plain = np.vstack([np.nan_to_num(numbers), np.ones(numbers.shape[1])])  # The last counts them.
    plain[:, marked] = 0
    before = np.cumsum(np.pad(plain, [(0, 0), (1, 0)]), axis=1)  # (columns, rows + 1)
    whole = before[:, -1:]
    # A run reaches to another total, or to an end of the table.
    edges = before[:, np.unique([0, *marked, plain.shape[1]])]
    found = np.zeros(len(marked), bool)
    for k, row in enumerate(marked):
        near = edges[:, max(k - _NEAR_TOTALS, 0) : k + _NEAR_TOTALS]
        reached = np.hstack([near, edges[:, [0, -1]]])
        runs = np.hstack([abs(reached - before[:, row, None]), whole])
        runs = runs[:-1, runs[-1] >= fewest[k]]
        own = numbers[:, row, None]
        differs = abs(runs - own) > _ROUNDING * own  # A blank differs from nothing.
        found[k] = (~differs).all(axis=0).any()
    return found


def _closing_sums(numbers: np.ndarray) -> list[int]:
    """The rows that each sum the run of two or more before them, if such runs fill the table."""
    found = []
    running = [0.0] * len(numbers)
    length = 0
    for row, own in enumerate(numbers.T.tolist()):
        if (
            length > 1
            and 0 < own[0] == running[0]
            and all(0 < x == round(s, 9) for x, s in zip(own[1:], running[1:], strict=True))
        ):
            found.append(row)
            running = [0.0] * len(numbers)
            length = 0
        else:
            running = [x + s for x, s in zip(own, running, strict=True)]
            length += 1
    if length == 0:
        return found
    # One row may be left over, if it is the grand total.
    if length == 1 and found and np.allclose(running, numbers[:, found].sum(axis=1)):
        return [*found, numbers.shape[1] - 1]
    return []
