"""The parts of an HTML page that has no outside resources."""

import base64
import os
from collections.abc import Callable, Iterable, Mapping
from html import escape
from pathlib import Path

from matplotlib.axes import Axes

from jaxpeb._version import __version__
from jaxpeb.files import write_atomically
from jaxpeb.inference.hypotheses.checks import Check
from jaxpeb.reporting.plots.embedded import as_svg
from jaxpeb.results.tables import Table, as_cells

_LONG = 12  # characters, beyond which a cell may wrap. No single number has more.
_WRAPPED = 9  # characters, to which the style sheet lets such a cell shrink
_ACROSS_A_PHONE = 46  # characters of a table, with one for each gap, that 390 pixels hold
_OUTCOMES = {True: "fails", False: "holds", None: "not checked"}


def write_page(path: str | os.PathLike[str], title: str, parts: Iterable[str]) -> None:
    """Write the page atomically."""
    style = Path(__file__).with_name("page.css").read_text()
    body = "\n".join([heading(title, 1), *parts, note(f"Made by jaxpeb {__version__}.")])
    write_atomically(
        path,
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{style}</style></head>\n"
        f"<body><main>\n{body}\n</main></body></html>\n",
    )


def heading(text: str, rank: int = 2) -> str:
    """Of a section."""
    return f"<h{rank}>{escape(text)}</h{rank}>"


def note(text: str) -> str:
    """A paragraph in small print."""
    return f'<p class="note">{escape(text)}</p>'


def answers(findings: Iterable[tuple[str, str]]) -> str:
    """A box of headlines, each with its evidence."""
    items = (
        f"<li><strong>{escape(headline)}</strong> {escape(support)}</li>"
        for headline, support in findings
    )
    return f'<ul class="findings">{"".join(items)}</ul>'


def check_list(checks: Mapping[str, Check]) -> str:
    """Each check with its outcome, and those that fail first."""
    items = []
    for name, check in sorted(checks.items(), key=lambda item: not item[1].failed):
        outcome = _OUTCOMES[check.failed]
        answer = check.answer.removeprefix("Not checked. ")
        items.append(
            f'<li class="{outcome.replace(" ", "-")}">'
            f"<strong>{escape(name)}: {outcome}.</strong> {escape(answer)}</li>"
        )
    return f'<ul class="checks">{"".join(items)}</ul>'


def folded(summary: str, content: str) -> str:
    """HTML that opens at a click on the text `summary`."""
    return f"<details><summary>{escape(summary)}</summary>{content}</details>"


def table(columns: Table) -> str:
    """With three digits. If it is too wide for a phone, each row becomes labelled lines there."""
    names = [name.replace("_", " ") for name in columns]
    rows = as_cells(columns, 3)
    is_wide = _least_width(names, rows) > _ACROSS_A_PHONE
    head = "".join(_cell("th", name) for name in names)
    lines = []
    for row in rows:
        labelled = zip(row, names, strict=True)
        cells = "".join(_cell("td", text, name if is_wide else None) for text, name in labelled)
        lines.append(f"<tr>{cells}</tr>")
    return (
        f'<div class="{"table wide" if is_wide else "table"}"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table></div>"
    )


def _least_width(names: list[str], rows: list[list[str]]) -> int:
    """In characters, once headers and long cells have wrapped."""
    width = 0
    for name, *cells in zip(names, *rows, strict=True):
        lengths = map(_letters, [*name.split(), *cells])
        width += 1 + max((_WRAPPED if x > _LONG else x for x in lengths), default=0)
    return width


def _letters(text: str) -> int:
    """At most how many letters wide it is. Those of other scripts may each take the room of two."""
    return len(text) + sum(not character.isascii() for character in text)


def _cell(tag: str, text: str, label: str | None = None) -> str:
    attributes = ' class="long"' if _letters(text) > _LONG else ""
    if label is not None:
        attributes += f' data-label="{escape(label)}"'
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def figure(draw: Callable[[Axes], object], height: float, caption: str) -> str:
    """What `draw` puts on one Axes, so many inches high."""
    content = base64.b64encode(as_svg(draw, height)).decode()
    return (
        f'<figure><img src="data:image/svg+xml;base64,{content}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
