"""--where and --exclude: which rows can be failures, and which systems are kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpeb.data.text import Cell, counted, shown
from jaxpeb.errors import InputError, unknown
from jaxpeb.reading.account import Account, listed
from jaxpeb.reading.cells.table import MISSING, Table, is_spreadsheet_error
from jaxpeb.reading.events.records import Records, without_zeros
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.roles import locate
from jaxpeb.reading.roles.words import BLANK, FAILURE, MAINTENANCE, PASSED, RENEWAL, UNKNOWN


class Filter(NamedTuple):
    """The values that --where asks of one column, or that --exclude refuses."""

    flag: str
    header: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.flag} {self.header}={','.join(self.values)}"

    def column(self, table: Table) -> int:
        """Its position in `table`."""
        found = locate(self.header, table.headers)
        if not found:
            raise unknown(f"column for {self.flag}", self.header, table.headers)
        if len(found) > 1:
            raise InputError(f"Two columns are called {self.header!r}. Rename one for {self.flag}.")
        return found[0]

    def absent(self, table: Table) -> list[str]:
        """Those of its values that no row of `table` holds."""
        held = set(map(key_of, table.labels(self.column(table))))
        return [value or BLANK for value in self.values if key_of(value) not in held]

    def check(self, table: Table, account: Account) -> None:
        """Doubt a value that no row holds, and a spreadsheet's error that hides a row's value."""
        labels, codes = table.distinct(self.column(table))
        if absent := self.absent(table):
            held = listed([shown(label) or BLANK for label in labels[:100]])
            words = f"The column {self.header!r} holds {held}, and no {absent[0]} of {self.flag}."
            if self.flag == "--where" and len(absent) == len(self.values):
                raise InputError(words)
            account.doubts.append(f"{words} Check its spelling.")
        wanted = set(map(key_of, self.values))
        errors = [x for x in labels if is_spreadsheet_error(x) and key_of(x) not in wanted]
        if self.flag == "--exclude":  # It rightly keeps #N/A, as it keeps any blank.
            errors = [x for x in errors if key_of(x)]
        if errors:
            fate, other = ("leaves out", "keep") if self.flag == "--where" else ("keeps", "exclude")
            row = table.rows[np.argmax(labels[codes] == errors[0])]
            account.doubts.append(
                f"In row {row}, {self.header!r} is {errors[0]}, a spreadsheet's error, which "
                f"{self.flag} {fate}. Correct it, or list it among the values to {other}."
            )

    def rejected(self, table: Table) -> np.ndarray:
        """Which rows do not pass."""
        labels, codes = table.distinct(self.column(table))
        wanted = set(map(key_of, self.values))
        matches = np.array([key_of(label) in wanted for label in labels], bool)[codes]
        return ~matches if self.flag == "--where" else matches


def key_of(cell: Cell) -> str:
    """A value as it is compared: in any letter case, with 07 as 7, and a missing one as ""."""
    text = shown(cell).casefold()
    if text in MISSING or text == BLANK:
        return ""
    return {"true": "1", "false": "0"}.get(text) or without_zeros(text)


def filters_of(options: Options) -> list[Filter]:
    """All that the options give."""
    where = [Filter("--where", *pair) for pair in options.where.items()]
    return where + [Filter("--exclude", *pair) for pair in options.exclude.items()]


def divide_filters(options: Options, log: Table, register: Table) -> tuple[Options, list[Filter]]:
    """The options with the log's own filters, and the register's.

    A header that both have is the register's, unless only the log holds its values.
    """
    of_register = []
    for each in filters_of(options):
        if locate(each.header, register.headers):
            holds_none = len(each.absent(register)) == len(each.values)
            if not (holds_none and locate(each.header, log.headers)):
                of_register.append(each)
    left = [each for each in filters_of(options) if each not in of_register]
    where = {x.header: x.values for x in left if x.flag == "--where"}
    exclude = {x.header: x.values for x in left if x.flag == "--exclude"}
    return replace(options, where=where, exclude=exclude), of_register


def apply_filters(records: Records, layout: str) -> None:
    """Mark the rows that cannot be failures. Where a row is no single event, leave it out."""
    dropped = np.zeros(len(records), bool)
    for each in filters_of(records.options):
        i = each.column(records.table)
        rejected = each.rejected(records.table)
        records.roles.other.add(i)  # The user has said what it is for.
        rows = counted(rejected.sum(), "row")
        if layout in ("counts", "intervals", "wide") or [i] == records.roles.used.get("system"):
            dropped |= rejected
            records.account.notes.append(f"{each} left out {rows}")
            continue
        records.unwanted |= rejected
        if each.flag == "--exclude":
            records.void |= rejected
        records.account.notes.append(f"{each} passed over {rows}")
        _doubt_whole_systems(records, each, i, rejected)
    if dropped.any():
        _drop(records, dropped)


def without_unwanted(records: Records, kinds: np.ndarray) -> np.ndarray:
    """`kinds`, with what the filters pass over. Ends and starts stay."""
    passed = records.unwanted & np.isin(kinds, (FAILURE, UNKNOWN))
    passed |= records.void & np.isin(kinds, (MAINTENANCE, RENEWAL))
    records.spared |= passed
    return np.where(passed, PASSED, kinds).astype(np.int8)


def _doubt_whole_systems(records: Records, each: Filter, i: int, rejected: np.ndarray) -> None:
    """A column such as Site describes systems, which would keep their exposure."""
    several = np.bincount(records.system[rejected], minlength=1) > 1
    _, codes = records.table.distinct(i)
    if several.sum() > 1 and not records.varies(codes.astype(float)).any():
        records.account.doubts.append(
            f"{each.header!r} never changes within a system, and {each.flag} keeps the other "
            "systems, as having no failures. To leave them out, put that column in a --register."
        )


def _drop(records: Records, rows: np.ndarray) -> None:
    if rows.all():
        raise InputError("--where and --exclude leave no row.")
    records.finish()
    records.keep(~rows)
    if records.register is None:
        present, records.system = np.unique(records.system, return_inverse=True)
        records.names = records.names[present]
