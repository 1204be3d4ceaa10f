"""Results go to standard output; progress and warnings go to standard error."""

import contextlib
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from jaxpeb.data.text import printable
from jaxpeb.progress import no_ticking, own_screen, ticking

if TYPE_CHECKING:
    import numpy as np

#: What `show` can write as JSON.
JsonValue: TypeAlias = (
    "str | float | np.generic | np.ndarray | Sequence[JsonValue] | Mapping[str, JsonValue] | None"
)
JsonObject: TypeAlias = dict[str, JsonValue]


def say(text: str) -> None:
    """Write to standard error, with no control codes from the data."""
    with own_screen():
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def show(as_json: bool, data: Callable[[], JsonValue], text: Callable[[], str]) -> None:
    """Write a result, as strict JSON or for people."""
    from jaxpeb.results import tables

    result = tables.as_json(data()) if as_json else _wrapped(text(), tables.terminal_width())
    emit(result + "\n")


def emit(text: str) -> None:
    """Write to standard output just so. What a program will read is never wrapped."""
    with own_screen():
        print(text, end="", flush=True)


def _wrapped(text: str, width: int) -> str:
    """Tables fit already, so a longer line is prose. It goes on under its own first word."""

    def fill(line: str) -> str:
        indent = "  " if line.startswith("- ") else ""
        return textwrap.fill(line, width, subsequent_indent=indent, break_on_hyphens=False)

    return "\n".join(fill(line) if len(line) > width else line for line in text.split("\n"))


def activity() -> contextlib.AbstractContextManager[None]:
    """On a terminal, count the seconds of any work that takes more than a moment."""
    return ticking(_doing)


def _doing() -> str:
    # Importing it would load JAX, which some commands never need.
    compiling = sys.modules.get("jaxpeb.numerics.execution.compiling")
    is_compiling = getattr(compiling, "is_compiling", None)  # It may be half imported.
    if is_compiling and is_compiling():
        return "Compiling, for later runs too"
    return "Working"


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """A function that moves a bar on standard error, or None where that is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with no_ticking(), Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Fleets", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
