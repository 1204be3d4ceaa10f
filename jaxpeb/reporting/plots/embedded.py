"""A plot as an SVG for the report: one drawing, which serves a phone and a laptop."""

import io
import textwrap
from collections.abc import Callable

import matplotlib
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator

from jaxpeb.reporting.plots.fonts import text_for_browser
from jaxpeb.reporting.plots.style import canvas

_WIDTH = 4.6  # In inches. On a phone of 390 pixels, a point of text is then 1.1 pixels.
_LETTERS_IN_AN_INCH = 12  # of an axis's label at 10 points, with some room to spare
_MOST_TICK_GAPS = 4  # With more, numbers such as 0.0005 run into each other.
_MOST_MARKS = 1000  # Each takes 100 bytes, so beyond this a bitmap of them is smaller.
_BITMAP_DPI = 200  # about two dots for each pixel of the page


def as_svg(draw: Callable[[Axes], object], height: float) -> bytes:
    """What `draw` puts on one Axes, so many inches high. The same plot gives the same bytes."""
    content = io.BytesIO()
    with text_for_browser(), matplotlib.rc_context({"svg.hashsalt": "jaxpeb"}):
        figure = canvas(_WIDTH, height)
        ax = figure.add_subplot()
        draw(ax)
        _fit_in(ax, height)
        figure.savefig(content, format="svg", dpi=_BITMAP_DPI, metadata={"Date": None})
    return content.getvalue()


def _fit_in(ax: Axes, height: float) -> None:
    """Keep the labels within the drawing, and its file small."""
    ax.set_ylabel(textwrap.fill(ax.get_ylabel(), int(height * _LETTERS_IN_AN_INCH)))
    ax.xaxis.label.set_wrap(True)
    for each in (ax, *ax.child_axes):
        if isinstance(each.xaxis.get_major_locator(), AutoLocator):
            each.xaxis.set_major_locator(MaxNLocator(_MOST_TICK_GAPS, steps=[1, 2, 2.5, 5, 10]))
    for line in ax.lines:
        if len(line.get_path()) > _MOST_MARKS and line.get_linestyle() == "None":
            line.set_rasterized(True)
    for collection in ax.collections:
        if max(len(collection.get_paths()), len(collection.get_offsets())) > _MOST_MARKS:  # type: ignore[arg-type]
            collection.set_rasterized(True)
