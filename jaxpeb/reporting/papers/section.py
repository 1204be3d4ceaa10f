"""One table of a reproduction."""

import textwrap
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

from jaxpeb.results.tables import as_text, from_rows, number


class Section(NamedTuple):
    """A title, rows for programs, their table for people, and the reason for each difference."""

    title: str
    rows: list[dict[str, Any]]
    table: str
    notes: list[str]

    def __str__(self) -> str:
        notes = (textwrap.fill(note, 100) for note in self.notes)
        return "\n".join([textwrap.fill(self.title, 100), self.table, *notes])


def beside(title: str, entries: Iterable[tuple[str, str | None, float]], *notes: str) -> Section:
    """A section of (quantity, printed text or None, our value) entries."""
    listed = list(entries)
    rows = [
        {"quantity": k, "printed": None if text is None else float(text), "ours": x}
        for k, text, x in listed
    ]
    shown = [{"quantity": k, "printed": text or "-", "ours": number(x, 7)} for k, text, x in listed]
    table = from_rows(shown)
    if all(text is None for _, text, _ in listed):
        del table["printed"]
    return Section(title, rows, as_text(table), [*_agreement(listed), *notes])


def _agreement(entries: list[tuple[str, str | None, float]]) -> list[str]:
    """Which of our values round to the printed ones."""
    printed = [(name, Decimal(text), x) for name, text, x in entries if text is not None]
    off = [
        name
        for name, text, x in printed
        if not abs(x - float(text)) <= 0.5 * 10.0 ** int(text.as_tuple().exponent)
    ]
    rest = (
        f"{len(printed) - len(off)} of {len(printed)} agree to the printed digits, but not "
        f"{'; '.join(off)}."
    )
    return [rest if off else "All agree to the printed digits."] * bool(printed)
