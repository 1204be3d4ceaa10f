"""What the plots share."""

import io
import os
import unicodedata
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxpeb.data.text import printable
from jaxpeb.errors import check_choice
from jaxpeb.files import write_atomically
from jaxpeb.reporting.plots.fonts import drawable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
YELLOW = "#E69F00"
SKY = "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, PINK, YELLOW, SKY)

GREY = "#767676"
LIGHT_GREY = "#BBBBBB"

ROW_FONT_SIZE = 9  # In points, for the names of rows: the least that is readable on a phone.
ROW_LETTERS = 24  # of such a name, which leave over half of a narrow plot to its data

# An axis of ratios is marked at 1, 2 and 5 in each decade if its ends differ by a factor between
# these two. That gives it two to seven labels.
_NARROW_RATIO = 5
_WIDE_RATIO = 200


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """`ax`, or a new pyplot Axes, without its top and right spines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection=projection)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_ratios(ax: Axes) -> None:
    """Make the x axis logarithmic, with a few plain numbers however far the drawn data reach."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < _NARROW_RATIO * low:
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif high < _WIDE_RATIO * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")


def label(name: object, most: int = 30) -> str:
    """A name from the data as literal text, which matplotlib will not read as mathematics."""
    text = drawable(printable(str(name)))
    # A Chinese character takes the room of two letters.
    width = len(text) + sum(unicodedata.east_asian_width(x) in ("W", "F") for x in text)
    if width > most:  # Ids often differ only at their ends, so the middle goes.
        kept = max((most - 3) * len(text) // width // 2, 1)
        text = f"{text[:kept]}...{text[-kept:]}"
    return text.replace("$", r"\$")


def canvas(width: float, height: float) -> Figure:
    """A figure that pyplot does not hold, for writing to a file."""
    return Figure(figsize=(width, height), layout="constrained")


def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file's content."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()


def kind_of(path: str | os.PathLike[str]) -> str:
    """The picture format that a file's ending names."""
    ending = check_choice("picture ending", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))
    return ending.removeprefix(".")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure atomically."""
    write_atomically(path, render(figure, kind_of(path)))
