"""The parts of an HTML page that has no outside resources."""

import base64
import os
import warnings
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path

from matplotlib.axes import Axes

from jaxpeb._version import __version__
from jaxpeb.files import write_atomically
from jaxpeb.reporting.plots.style import canvas, render
from jaxpeb.results.tables import Table, as_html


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


def table(columns: Table) -> str:
    """With three digits."""
    return as_html({name.replace("_", " "): x for name, x in columns.items()}, 3)


def figure(draw: Callable[[Axes], object], height: float, caption: str) -> str:
    """What `draw` puts on one Axes, so many inches high."""
    picture = canvas(7.5, height)
    with warnings.catch_warnings():
        # A name in a script that the plot's font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(picture.add_subplot())
        content = base64.b64encode(render(picture)).decode()
    return (
        f'<figure><img src="data:image/png;base64,{content}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
