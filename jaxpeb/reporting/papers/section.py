"""One table of a reproduction."""

import textwrap
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from jaxpeb.results.tables import as_text, from_rows, number

#: A row of a table, for programs.
Row = dict[str, str | float | None]
#: A quantity, its text in the print if it has one, and our value.
Entry = tuple[str, str | None, float]


class Section(NamedTuple):
    """A title, rows for programs, their table for people, and the reason for each difference."""

    title: str
    rows: list[Row]
    table: str
    notes: list[str]

    def __str__(self) -> str:
        notes = (textwrap.fill(note, 100) for note in self.notes)
        return "\n".join([textwrap.fill(self.title, 100), self.table, *notes])


def beside(title: str, entries: Iterable[Entry], *notes: str) -> Section:
    """A section of our values beside the printed ones."""
    listed = list(entries)
    rows: list[Row] = []
    shown = []
    for quantity, text, ours in listed:
        printed = None if text is None else float(text)
        rows.append({"quantity": quantity, "printed": printed, "ours": ours})
        shown.append({"quantity": quantity, "printed": text or "-", "ours": number(ours, 7)})
    table = from_rows(shown)
    if all(row["printed"] is None for row in rows):
        del table["printed"]
    return Section(title, rows, as_text(table), [*_agreement(listed), *notes])


def _agreement(entries: list[Entry]) -> list[str]:
    """Which of our values round to the printed ones."""
    printed = [(name, text, ours) for name, text, ours in entries if text is not None]
    if not printed:
        return []
    off = [name for name, text, ours in printed if not _rounds_to(ours, text)]
    if not off:
        return ["All agree to the printed digits."]
    agreeing = f"{len(printed) - len(off)} of {len(printed)}"
    return [f"{agreeing} agree to the printed digits, but not {'; '.join(off)}."]


def _rounds_to(value: float, text: str) -> bool:
    last_digit = 10.0 ** int(Decimal(text).as_tuple().exponent)
    return abs(value - float(text)) <= last_digit / 2
