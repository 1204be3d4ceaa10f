"""What the plots share."""

import io
import os
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpeb.data.text import printable
from jaxpeb.errors import check_choice
from jaxpeb.files import write_atomically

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


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """`ax`, or a new pyplot Axes, without its top and right spines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection=projection)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(name: object, most: int = 30) -> str:
    """A name from the data as literal text, which matplotlib will not read as mathematics."""
    text = printable(str(name))
    if len(text) > most:
        text = text[: most - 3] + "..."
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
