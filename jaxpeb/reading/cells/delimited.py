"""Rows of text or of a sheet as a table: find the separator and the header."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.cells.table import Table, check_rows

_ROWS_AT_ONCE = 2048
_HEADER_WITHIN = 60
_SEPARATORS = (",", ";", "\t", "|", " ")
_UNIT = re.compile(
    r"|-|[(\[]\D*[)\]]|(h|hr|hour|d|day|week|month|year|cycle|mile|km)s?", re.IGNORECASE
)

#: How many known headers a row holds.
Score = Callable[[Sequence[str]], int]
Row = tuple[int, Sequence[Any]]


def from_text(text: str, score: Score) -> Table:
    """The table in CSV and its relatives."""
    check_rows(max(text.count("\n"), text.count("\r")))

    def rows(part: str, separator: str, *, strict: bool) -> Iterator[Row]:
        lines: Iterable[str] = io.TextIOWrapper(
            io.BytesIO(part.encode()), "utf-8"
        )  # A quarter of StringIO's size.
        if separator == " ":
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        # A space after a closing quote is harmless, but the strict parser would refuse it.
        lines = (
            re.sub(r'"[ ]+(?=[,;\t|]|$)', '"', line) if '" ' in line else line for line in lines
        )
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            if strict:
                raise InputError(
                    f"Row {reader.line_num}: a quote is not closed ({error})."
                ) from error

    def header_score(separator: str) -> int:
        head = itertools.islice(
            _filled(rows(text[:200_000], separator, strict=False)), _HEADER_WITHIN
        )
        top = [cells for _, cells in head]
        if separator == " ":  # Any sentence splits at spaces, so the next row must match it.
            top = [a for a, b in itertools.pairwise(top) if len(b) - len(a) in (0, 1)]
        return max((score(cells) for cells in top if not _is_data(cells)), default=0)

    scores = [header_score(separator) for separator in _SEPARATORS]
    scores[-1] *= max(scores[:-1]) < 2
    separator = _SEPARATORS[int(np.argmax(scores))]
    if not max(scores):
        separator = max(_SEPARATORS[:-1], key=text[:2000].count)
    table = from_rows(rows(text, separator, strict=True), score, row_names=separator in " \t")
    table.separator = separator
    return table


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(cell != "" and str(cell).strip() for cell in row[1]))


def from_rows(rows: Iterable[Row], score: Score, *, row_names: bool = False) -> Table:
    """The table under the row that looks most like a header."""
    filled = _filled(rows)
    top = list(itertools.islice(filled, _HEADER_WITHIN))
    if not top:
        raise InputError("The input is empty. It needs a header row and at least one row of data.")
    scores = [0 if _is_data(cells) else score([str(cell) for cell in cells]) for _, cells in top]
    widths = [sum(cell != "" for cell in cells) for _, cells in top]
    at = int(np.argmax(scores if any(scores) else np.array(widths) >= min(max(widths), 2)))
    header = [" ".join(str(cell).split()).lstrip("#").strip() for cell in top[at][1]]
    named = sum(map(bool, header))
    for number, cells in top[:at]:
        if sum(cell != "" for cell in cells) >= named and any(map(_looks_numeric, cells[1:])):
            raise InputError(
                f"Row {number} looks like data, but the header is in row {top[at][0]}."
            )
    notes = [f"{at} title row{'s' * (at > 1)} skipped"] if at else []
    body, units = top[at + 1 :], {}
    if len(body) > 1 and all(_UNIT.fullmatch(str(cell).strip()) for cell in body[0][1]):
        units = {i: str(cell) for i, cell in enumerate(body[0][1]) if cell}
        notes.append(f"the units in row {body.pop(0)[0]} skipped")
    if row_names and body and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        header = ["", *header]  # R's write.table names its rows and gives them no header.
    numbers, width, skipped = list[int](), len(header), 0
    columns: list[list[Any]] = [[] for _ in header]
    texts: list[dict[str, str]] = [{} for _ in header]
    remaining = itertools.chain(body, filled)
    while chunk := list(itertools.islice(remaining, _ROWS_AT_ONCE)):
        kept = []
        for number, cells in chunk:
            if cells == top[at][1] or (str(cells[0])[:1] in "#`" and _is_comment(cells, named)):
                skipped += 1
                continue
            numbers.append(number)
            kept.append(cells if len(cells) == width else _fitted(number, cells, width))
        for column, known, cells in zip(columns, texts, zip(*kept, strict=True), strict=False):
            # Equal texts share one object, which takes a fraction of the memory.
            column += [
                known.setdefault(x := c.strip(), x) if isinstance(c, str) else c for c in cells
            ]
    notes += [f"{skipped} comment or repeated header rows skipped"] * bool(skipped)
    arrays = [np.fromiter(column, object, len(column)) for column in columns]
    return Table(header, arrays, np.array(numbers), notes=notes, units=units)


def _fitted(number: int, cells: Sequence[Any], width: int) -> list[Any]:
    if any(str(cell).strip() for cell in cells[width:]):
        raise InputError(
            f"Row {number} has {len(cells)} cells and the header has {width}: {list(cells)}. "
            "A value that holds the separator, as a decimal comma may, needs quotes."
        )
    return [*cells[:width], *[""] * (width - len(cells))]


def _is_data(cells: Sequence[Any]) -> bool:
    """Whether a row is a label and then numbers alone, which no header is."""
    values = [cell for cell in cells[1:] if cell != ""]
    return bool(values) and all(map(_looks_numeric, values))


def _looks_numeric(cell: Any) -> bool:
    return re.fullmatch(r"\s*[-+]?[\d.,]+\s*", str(cell)) is not None


def _is_comment(cells: Sequence[Any], width: int) -> bool:
    """A short row that starts with "# " or a code fence, and holds no number; "#7" is a system."""
    short = sum(cell != "" for cell in cells) < max(width, 2)
    marked = re.match("#[ #]|#$|```", str(cells[0])) is not None
    return short and marked and not any(map(_looks_numeric, cells[1:]))
