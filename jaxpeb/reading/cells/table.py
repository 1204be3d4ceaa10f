"""Cells by column."""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from jaxpeb.data.text import Cell
from jaxpeb.errors import InputError

# Round choices. The whole table is held in memory, so a larger one is refused before it is read.
MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000
MISSING = {"", "na", "n/a", "nan", "null", "none", "-", ".", "*", "?", "#n/a"}
# Spreadsheets translate their errors, so these are known by form: #REF! and #BEZUG!, #N/A and #N/D,
# the German #NV, and LibreOffice's own, such as Err:502.
_SPREADSHEET_ERROR = re.compile(r"#\S+[!?]|#[^\W\d]/[^\W\d]|#NV|Err:\d{3}")

#: The distinct cells in order of appearance, and each cell's position among them.
Distinct = tuple[np.ndarray, np.ndarray]


@dataclass
class Table:
    """A column is a float array, or an object array with "" for blanks."""

    headers: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray  # each row's number in the source, for messages
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    categorical: tuple[str, ...] = ()  # the headers that a DataFrame marks as factors
    units: dict[int, str] = field(default_factory=dict)  # from a row under the header
    _distinct: dict[int, Distinct] = field(default_factory=dict)

    @classmethod
    def of_distinct(cls, headers: list[str], columns: list[Distinct], rows: np.ndarray) -> "Table":
        """One from factorised columns. Equal cells share an object, which saves most memory."""
        cells = [labels[codes] for labels, codes in columns]
        return cls(headers, cells, rows, _distinct=dict(enumerate(columns)))

    def keep(self, chosen: np.ndarray) -> None:
        """Drop every row but the `chosen` ones."""
        self.columns = [column[chosen] for column in self.columns]
        self.rows = self.rows[chosen]
        self._distinct.clear()

    def replace_column(self, i: int, cells: np.ndarray) -> None:
        """Make `cells` column i."""
        self.columns[i] = cells
        self._distinct.pop(i, None)

    def copy(self) -> "Table":
        """One that can lose rows and gain columns while this stays whole."""
        distinct = dict(self._distinct)
        return replace(self, headers=[*self.headers], columns=[*self.columns], _distinct=distinct)

    def distinct(self, i: int) -> Distinct:
        """`factorise` of column i."""
        if i not in self._distinct:
            self._distinct[i] = factorise(self.columns[i])
        return self._distinct[i]

    def labels(self, i: int) -> np.ndarray:
        """The distinct cells of column i, in order of appearance."""
        labels, _ = self.distinct(i)
        return labels


class Factoriser:
    """Numbers a column's cells as they arrive: equal cells get one number."""

    def __init__(self) -> None:
        self._places: dict[Cell, int] = defaultdict(itertools.count().__next__)
        self._codes = [np.zeros(0, np.int32)]

    def extend(self, cells: list[Cell]) -> None:
        """Add the next cells."""
        self._codes.append(np.fromiter(map(self._places.__getitem__, cells), np.int32, len(cells)))

    def distinct(self) -> Distinct:
        """The distinct cells so far, and each cell's position among them."""
        return np.fromiter(self._places, object, len(self._places)), np.concatenate(self._codes)


def factorise(cells: np.ndarray) -> Distinct:
    """The distinct cells in order of appearance, and each cell's position among them."""
    if cells.dtype != object:
        cells = np.where(np.isnan(cells), "", cells.astype(object))
    factoriser = Factoriser()
    factoriser.extend(cells.tolist())
    return factoriser.distinct()


def is_blank(column: np.ndarray) -> np.ndarray:
    """Which cells hold nothing."""
    return column == "" if column.dtype == object else np.isnan(column)


def is_missing(cells: np.ndarray) -> np.ndarray:
    """Which cells are blank, or say that the value is missing."""
    labels, codes = factorise(cells)
    return np.array([str(label).casefold() in MISSING for label in labels], bool)[codes]


def is_spreadsheet_error(cell: Cell) -> bool:
    """Whether a cell holds what a failed formula leaves, such as #REF!."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def spreadsheet_errors(cells: np.ndarray) -> np.ndarray:
    """Which cells hold such an error."""
    if cells.dtype != object:
        return np.zeros(len(cells), bool)
    return np.fromiter(map(is_spreadsheet_error, cells), bool, len(cells))


def first_filled(column: np.ndarray, count: int = 20) -> list[Cell]:
    """The first cells that are not missing."""
    filled = (cell for cell in column[~is_blank(column)] if str(cell).casefold() not in MISSING)
    return list(itertools.islice(filled, count))


def check_bytes(size: int) -> None:
    """Refuse an input that is too large."""
    if size > MOST_BYTES:
        raise InputError(
            f"The input exceeds the limit of {MOST_BYTES // 10**6} MB. Give it as counts."
        )


def check_rows(rows: int) -> None:
    """Refuse a table that is too long."""
    if rows > MOST_ROWS:
        raise InputError(
            f"The input has {rows:,} rows; the limit is {MOST_ROWS:,}. Give it as counts."
        )
