"""The rows of a table as typed values, with every contradiction gathered for one message."""

import re
from collections.abc import Sequence
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import SPARE
from jaxpeb.data.text import counted, restore, shown
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account, Skipped
from jaxpeb.reading.cells.dates import DAYS_IN, looks_like_dates, looks_like_years
from jaxpeb.reading.cells.numbers import decimal_mark, to_numbers
from jaxpeb.reading.cells.table import Table, factorise, is_blank, is_missing, spreadsheet_errors
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.headers import role_of
from jaxpeb.reading.roles.roles import Roles

_MOST_SHOWN = 25  # rows with one problem: a round choice, about a screenful
# Those before the digits of an id, or of a part of one; and those after its point.
_ZEROS = re.compile(r"(?:^|(?<=/))0+(?=\d+(?:\.0+)?(?:/|$))|(?<=\d)\.0+(?=/|$)")

#: Whether a cell may be blank: one answer for all rows, or a mask.
MayBeBlank = bool | np.ndarray
#: Some rows, by a mask or by their positions.
Rows = np.ndarray | slice
_ALL_ROWS = slice(None)


class Blame(NamedTuple):
    """The numbers of the rows that have one problem, in the "log" or the "register"."""

    table: str
    rows: np.ndarray
    problem: str


class BadRows(InputError):
    """Problems of single rows, or of a few systems, without which the rest might read."""

    def __init__(self, message: str, blames: list[Blame]) -> None:
        super().__init__(message)
        self._blames = blames

    def rows(self) -> list[Skipped]:
        """All of them, where the message has only the first. A million take seconds to list."""
        found = []
        for table, rows, problem in self._blames:
            found += [Skipped(table, row, problem) for row in rows.tolist()]
        return found


class Records:
    """A table whose columns are asked for by role: the log, or its register.

    Attributes:
        names, system: The systems' ids, and each row's position among them.
        place: What messages call a row: "row" or "register row".
        register: The records that list the systems, one in each row, if there are any.
        spared: The rows that are passed over, of which nothing is asked.
        unwanted: The rows that --where or --exclude says are no failures.
        void: Those that --exclude says did not take place at all.
        unit: The unit of time, once dates or durations have been converted to one.
    """

    def __init__(
        self, table: Table, roles: Roles, options: Options, account: Account, place: str = "row"
    ) -> None:
        self.table = table
        self.roles = roles
        self.options = options
        self.account = account
        self.mark = options.decimal
        self.unit = ""
        self.place = place
        self.register: Records | None = None
        self.spared = np.zeros(len(self), bool)
        self.unwanted = np.zeros(len(self), bool)
        self.void = np.zeros(len(self), bool)
        self._problems: list[tuple[int, str]] = []
        self._bad: list[tuple[np.ndarray, str]] = []
        self._unshown = 0
        self.names = np.array(["1"], object)
        self.system = np.zeros(len(self), np.int64)
        if roles.has("system"):
            roles.take("system")
            self.names, self.system = identify(table, roles.used["system"])
            blank = np.all([is_blank(table.columns[i]) for i in roles.used["system"]], axis=0)
            self.complain(blank, "the system is blank; fill it in on every row")

    def __len__(self) -> int:
        return len(self.table.rows)

    def cells(self, role: str) -> np.ndarray:
        """The raw cells of the column that plays `role`."""
        return self.table.columns[self.roles.take(role)]

    def peek(self, role: str) -> np.ndarray:
        """The same, without taking the role."""
        return self.table.columns[self.roles.best(role)[0]]

    def header(self, role: str) -> str:
        """The header of that column."""
        return self.table.headers[self.roles.take(role)]

    def with_register(self) -> list["Records"]:
        """These records, and then their register if they have one."""
        return [self] if self.register is None else [self, self.register]

    def holder(self, role: str) -> "Records | None":
        """The records that have a column for a fact of each system: the register's come first."""
        if self.register is not None and self.register.roles.has(role):
            return self.register
        return self if self.roles.has(role) else None

    def spare(self) -> list[int]:
        """The unused columns of which the user has said nothing."""
        headers = self.table.headers
        unused = set(self.roles.unused()) - self.roles.other - set(self.roles.candidates("amount"))
        refused = {role for role in self.roles.declared if not self.roles.has(role)}
        unused = {i for i in unused if role_of(headers[i]) not in refused}
        return [i for i in sorted(unused) if headers[i] and not headers[i].endswith(SPARE)]

    def keep(self, chosen: np.ndarray) -> None:
        """Drop every row but the `chosen` ones, before any problem has been noted."""
        self.table.keep(chosen)
        self.system = self.system[chosen]
        self.spared = self.spared[chosen]
        self.unwanted = self.unwanted[chosen]
        self.void = self.void[chosen]
        vars(self).pop("has_repeats", None)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some system has several rows."""
        return bool(np.bincount(self.system).max(initial=0) > 1)

    def varies(self, values: np.ndarray) -> np.ndarray:
        """Which systems have two different numbers among `values`."""
        return self.greatest(values) > self.least(values)

    def greatest(self, values: np.ndarray, rows: Rows = _ALL_ROWS) -> np.ndarray:
        """The greatest of each system's `values`, or NaN. They are those of the `rows`."""
        greatest = np.full(len(self.names), np.nan)
        np.fmax.at(greatest, self.system[rows], values)
        return greatest

    def least(self, values: np.ndarray, rows: Rows = _ALL_ROWS) -> np.ndarray:
        """The least, likewise."""
        return -self.greatest(-values, rows)

    def changes(self, i: int) -> np.ndarray:
        """Which systems have two different cells in column i, blanks aside."""
        labels, codes = self.table.distinct(i)
        return self.varies(np.where((labels == "")[codes], np.nan, codes))

    def dates_of_systems(self) -> list[int]:
        """The columns without a role that hold one date or year for each system."""
        columns = self.table.columns
        unknown = self.roles.unknown()
        dated = [i for i in unknown if looks_like_dates(columns[i]) or looks_like_years(columns[i])]
        return [i for i in dated if not self.changes(i).any()]

    def complain(self, rows: np.ndarray, problem: str, *values: np.ndarray) -> None:
        """Note `problem` for these rows (a mask or positions), filled in with each row's values."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        positions = positions[~self.spared[positions]]
        self.blame(positions, problem)
        self._unshown += max(len(positions) - _MOST_SHOWN, 0)
        for i in positions[:_MOST_SHOWN]:
            text = problem.format(*(shown(column[i]) for column in values)) if values else problem
            self._problems.append((int(i), text))

    def blame(self, positions: np.ndarray, problem: str) -> None:
        """Note that `problem` would go with these rows, whether or not its message shows them."""
        if len(positions):
            gist, *_ = re.split(r"[;.] ", problem)
            self._bad.append((positions, gist.replace("{}", "...")))

    def complain_of_systems(self, systems: np.ndarray, problem: str, *values: np.ndarray) -> None:
        """The same for a mask of systems and their values, at each one's first row."""
        if systems.any():
            lister = self if self.register is None else self.register
            spared = lister.spared
            lister.spared = np.zeros(len(lister), bool)
            _, first = np.unique(lister.system, return_index=True)
            lister.complain(first[systems], problem, *(x[lister.system] for x in values))
            lister.spared = spared
            self.blame(np.flatnonzero(systems[self.system]), problem)

    @property
    def is_clean(self) -> bool:
        """Whether no problem has been noted."""
        return not self._problems

    def finish(self, of_log: Sequence[Blame] = ()) -> None:
        """Raise one error with every problem noted so far. A register's has those `of_log` too."""
        if self.register is not None and not self.register.is_clean:
            self.register.finish(self._blames())
        if not self._problems:
            return
        lines = [
            f"  {self.place} {self.table.rows[i]}, system "
            f"{self.names[self.system[i]] or '(blank)'}: {text}"
            for i, text in sorted(self._problems)
        ]
        count = len(lines) + self._unshown
        if self._unshown:
            lines.append(f"  and {self._unshown:,} more like these")
        head = f"The data have {counted(count, 'problem')}; correct and read again:"
        blames = [*self._blames(), *of_log]
        self._problems = []
        self._bad = []
        self._unshown = 0
        raise BadRows("\n".join([head, *lines]), blames)

    def _blames(self) -> list[Blame]:
        table = "log" if self.place == "row" else "register"
        return [Blame(table, self.table.rows[at], problem) for at, problem in self._bad]

    def decide_mark(self, columns: list[np.ndarray]) -> None:
        """Decide the decimal mark from `columns`, if it is still open."""
        numeric = [column for column in columns if not looks_like_dates(column)]
        self.mark = self.mark or decimal_mark(numeric, self.table.separator)

    def days_in_unit(self) -> float:
        """The length of the unit to which dates and durations are converted; by default a day."""
        self.unit = self.unit or self.options.time_unit or "days"
        if self.unit not in DAYS_IN:
            raise InputError(f"Dates cannot become {self.unit}. Choose another --time-unit.")
        return DAYS_IN[self.unit]

    def amounts(self, cells: np.ndarray, what: str, optional: MayBeBlank = False) -> np.ndarray:
        """Numbers of 0 or more; NaN where a cell is bad, or blank and `optional`."""
        if cells.dtype == object and any(isinstance(cell, timedelta) for cell in cells[:20]):
            unit = timedelta(days=self.days_in_unit())
            cells = np.array([x / unit if isinstance(x, timedelta) else x for x in cells], object)
        self.decide_mark([cells])
        values = to_numbers(cells, self.mark)
        self.check_filled(cells, values, what, "a number", optional)
        self.complain(values < 0, f"the {what} {{}} is negative", values)
        return np.where(values < 0, np.nan, values + 0.0)

    def counts(self, role: str, optional: MayBeBlank = False) -> np.ndarray:
        """Whole numbers of 0 or more."""
        values = self.amounts(self.cells(role), role, optional)
        fractional = (values % 1 > 0) | (values > 2**52)
        self.complain(fractional, f"the {role} {{}} is not a whole number", values)
        return np.where(fractional, np.nan, values)

    def per_system(
        self, values: np.ndarray, cells: np.ndarray, what: str, hint: str = ""
    ) -> np.ndarray:
        """The one value that each system's rows give, or NaN; rows may leave it blank."""
        single = np.full(len(self.names), np.nan)
        given = np.flatnonzero(~np.isnan(values))[::-1]
        single[self.system[given]] = values[given]
        other = ~np.isnan(values) & (values != single[self.system])
        self.complain(other, f"the {what} {{}} differs from that in its earlier rows{hint}", cells)
        return single

    def check_filled(
        self, cells: np.ndarray, values: np.ndarray, what: str, kind: str, optional: MayBeBlank
    ) -> None:
        """Complain of the cells that gave no value, unless they are blank and `optional`."""
        bad = np.isnan(values)
        missing = np.zeros(len(cells), bool)
        missing[bad] = is_missing(cells[bad])
        self.complain(missing & ~np.asarray(optional), f"the {what} is blank or missing")
        is_error = np.zeros(len(cells), bool)
        is_error[bad] = spreadsheet_errors(cells[bad])
        is_error &= ~missing
        self.complain(is_error, f"the {what} '{{}}' is a spreadsheet's error", cells)
        self.complain(bad & ~missing & ~is_error, f"the {what} '{{}}' is not {kind}", cells)


def identify(table: Table, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The ids that these columns give together, and each row's position among them."""
    texts = []
    for labels, codes in map(table.distinct, columns):
        texts.append((np.array([restore(shown(label)) for label in labels], object), codes))
    if len(texts) == 1:
        labels, codes = texts[0]
        names, merged = factorise(labels)
        return names, merged[codes].astype(np.int64)
    parts = zip(*(labels[codes] for labels, codes in texts), strict=True)
    ids, system = factorise(np.fromiter(parts, object, len(table.rows)))
    names = np.array(["/".join(each) for each in ids], object)
    if len(set(names)) < len(names):  # "a/b" with "c" is not "a" with "b/c".
        names = np.array([repr(each) for each in ids], object)
    return names, system.astype(np.int64)


def without_zeros(name: str) -> str:
    """An id as a spreadsheet would keep it: 007 and 7.0 are 7."""
    return _ZEROS.sub("", name)
