"""Rows of text or of a sheet as a table: find the separator and the header."""

import csv
import io
import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxpeb.data.text import Cell, counted
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.table import Distinct, Factoriser, Table, check_rows

# Round choices. Rows are turned into columns in chunks, so that they are never all held twice.
_ROWS_AT_ONCE = 2048
# The header is sought in so many filled rows, and the separator in so many characters.
_HEADER_WITHIN = 60
_SEPARATOR_WITHIN = 200_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARK_OF_UNIT = re.compile(r"[-–—#]|[(\[]\D*[)\]]")
_SYMBOL_OF_UNIT = re.compile(
    r"[km]?[$€£¥]|%|°[cf]|date|[dmy]{2,4}([-/. :][dmyhs]{1,4})+", re.IGNORECASE
)
_WORD_OF_UNIT = re.compile(
    r"(h|hr|hour|min|d|day|week|month|year|cycle|mile|km)s?|usd|eur|gbp|chf|[ac][ua]d|jpy|cny|kw",
    re.IGNORECASE,
)

#: How many known headers a row holds.
Score = Callable[[Sequence[str]], int]
#: A row's number in its source, and its cells.
Row = tuple[int, Sequence[Cell]]


def from_text(text: str, score: Score) -> Table:
    """The table in CSV and its relatives."""
    check_rows(max(text.count("\n"), text.count("\r")))
    separator = _separator(text, score)
    table = from_rows(_rows(text, separator, strict=True), score, row_names=separator in " \t")
    table.separator = separator
    return table


def _rows(text: str, separator: str, *, strict: bool) -> Iterator[Row]:
    # This takes a quarter of the memory of a StringIO.
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)

    # A space after a closing quote is harmless, but the strict parser would refuse it.
    lines = (re.sub(r'"[ ]+(?=[,;\t|]|$)', '"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"Row {reader.line_num}: a quote is not closed ({error}).") from error


def _separator(text: str, score: Score) -> str:
    """The one that shows the most known headers, or if none does the commonest."""
    head = text[:_SEPARATOR_WITHIN]
    scores = {separator: _header_score(head, separator, score) for separator in _SEPARATORS}
    marks = [separator for separator in _SEPARATORS if separator != " "]
    if any(scores[mark] >= 2 for mark in marks):  # Then spaces only part the words of headers.
        scores[" "] = 0
    if not any(scores.values()):
        return max(marks, key=head[:2000].count)
    return max(scores, key=scores.__getitem__)


def _header_score(text: str, separator: str, score: Score) -> int:
    filled = _filled(_rows(text, separator, strict=False))
    top = [cells for _, cells in itertools.islice(filled, _HEADER_WITHIN)]
    if separator == " ":  # Any sentence splits at spaces, so the next row must match it.
        top = [row for row, below in itertools.pairwise(top) if len(below) - len(row) in (0, 1)]
    return max((_row_score(cells, score) for cells in top), default=0)


def _row_score(cells: Sequence[Cell], score: Score) -> int:
    return 0 if _is_data(cells) else score([str(cell) for cell in cells])


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(cell != "" and str(cell).strip() for cell in row[1]))


def from_rows(rows: Iterable[Row], score: Score, *, row_names: bool = False) -> Table:
    """The table under the row that looks most like a header, as `score` rates them.

    Titles above it, a row of units, comments and repeats of the header are skipped, with a note.
    `row_names` allows a first column that has no header.
    """
    filled = _filled(rows)
    top = list(itertools.islice(filled, _HEADER_WITHIN))
    if not top:
        raise InputError("The input is empty. It needs a header row and at least one row of data.")
    at = _header_position(top, score)
    header_number, header_cells = top[at]
    header = [" ".join(str(cell).split()).lstrip("#").strip() for cell in header_cells]
    named = sum(map(bool, header))
    for number, cells in top[:at]:
        if sum(cell != "" for cell in cells) >= named and any(map(_looks_numeric, cells[1:])):
            raise InputError(
                f"Row {number} looks like data, but the header is in row {header_number}."
            )
    notes = [f"{counted(at, 'title row')} skipped"] if at else []
    body = top[at + 1 :]
    units = {}
    if len(body) > 1 and _are_units(body[0][1], below=[cells for _, cells in body[1:]]):
        number, cells = body.pop(0)
        units = {i: str(cell) for i, cell in enumerate(cells) if cell}
        notes.append(f"the units in row {number} skipped")
    if row_names and body and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        header = ["", *header]  # R's write.table names its rows and gives them no header.

    def is_skipped(cells: Sequence[Cell]) -> bool:
        return cells == header_cells or (str(cells[0])[:1] in "#`" and _is_comment(cells, named))

    columns, numbers, skipped = _columns(itertools.chain(body, filled), len(header), is_skipped)
    if skipped:
        notes.append(f"{skipped} comment or repeated header rows skipped")
    table = Table.of_distinct(header, columns, numbers)
    return replace(table, notes=notes, units=units)


def _are_units(cells: Sequence[Cell], below: list[Sequence[Cell]]) -> bool:
    """Whether a row holds only units, or else a unit over figures and nothing that a record would.

    Among blanks, a bare "D" or "H" may as well be an id.
    """
    texts = [str(cell).strip() for cell in cells]
    only_units = True
    over_figures = False
    for i, text in enumerate(texts):
        column = [str(row[i]).strip() for row in below if i < len(row)]
        has_figures = any(re.match(r"[-+$€£¥]?\d", cell) for cell in column)
        is_word = _WORD_OF_UNIT.fullmatch(text) and (all(texts) or has_figures)
        if is_word or _SYMBOL_OF_UNIT.fullmatch(text):
            over_figures |= has_figures and text not in column
        elif text and not _MARK_OF_UNIT.fullmatch(text):
            if text in column or re.search(r"\d", text.replace("1/0", "")):
                return False
            only_units = False
    return only_units or over_figures


def _header_position(top: list[Row], score: Score) -> int:
    """Of the row with the most known headers, or else of the first that fills two cells."""
    scores = [_row_score(cells, score) for _, cells in top]
    if any(scores):
        return int(np.argmax(scores))
    widths = np.array([sum(cell != "" for cell in cells) for _, cells in top])
    return int(np.argmax(widths >= min(widths.max(), 2)))


def _columns(
    rows: Iterator[Row], width: int, is_skipped: Callable[[Sequence[Cell]], bool]
) -> tuple[list[Distinct], np.ndarray, int]:
    """The cells by column, the numbers of their rows, and how many rows were skipped."""
    numbers = array("q")
    skipped = 0
    columns = [Factoriser() for _ in range(width)]
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        kept = []
        for number, cells in chunk:
            if is_skipped(cells):
                skipped += 1
                continue
            numbers.append(number)
            kept.append(cells if len(cells) == width else _to_width(number, cells, width))
        for column, cells in zip(columns, zip(*kept, strict=True), strict=False):
            column.extend([cell.strip() if isinstance(cell, str) else cell for cell in cells])
    return [column.distinct() for column in columns], np.array(numbers), skipped


def _to_width(number: int, cells: Sequence[Cell], width: int) -> list[Cell]:
    if any(str(cell).strip() for cell in cells[width:]):
        raise InputError(
            f"Row {number} has {len(cells)} cells and the header has {width}: {list(cells)}. "
            "A value that holds the separator, as a decimal comma may, needs quotes."
        )
    return [*cells[:width], *[""] * (width - len(cells))]


def _is_data(cells: Sequence[Cell]) -> bool:
    """Whether a row is a label and then numbers alone, which no header is."""
    values = [cell for cell in cells[1:] if cell != ""]
    return bool(values) and all(map(_looks_numeric, values))


def _looks_numeric(cell: Cell) -> bool:
    return re.fullmatch(r"\s*[-+]?[\d.,]+\s*", str(cell)) is not None


def _is_comment(cells: Sequence[Cell], width: int) -> bool:
    """A short row that starts with "# " or a code fence, and holds no number; "#7" is a system."""
    short = sum(cell != "" for cell in cells) < max(width, 2)
    marked = re.match("#[ #]|#$|```", str(cells[0])) is not None
    return short and marked and not any(map(_looks_numeric, cells[1:]))
