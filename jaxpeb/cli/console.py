"""Results go to standard output; progress and warnings go to standard error."""

import contextlib
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from jaxpeb.data.text import printable

if TYPE_CHECKING:
    import numpy as np

#: What `show` can write as JSON.
JsonValue: TypeAlias = (
    "str | float | np.generic | np.ndarray | Sequence[JsonValue] | Mapping[str, JsonValue] | None"
)
JsonObject: TypeAlias = dict[str, JsonValue]

_QUIET_SECONDS = 2.0  # A round choice: a shorter wait needs no sign of life.
_TICK_SECONDS = 0.5  # Under a second, so that the count skips none.
_TICK_WIDTH = 40  # columns, which hold the longest line of `activity`
_screen = threading.RLock()  # Held by whatever is writing to the terminal.
_has_bar = threading.Event()
_ticking = threading.Event()  # Set while the line of `activity` is on it.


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


@contextlib.contextmanager
def own_screen() -> Iterator[None]:
    """Keep the line of `activity` off the terminal."""
    with _screen:
        if _ticking.is_set():
            _ticking.clear()
            print("\r" + " " * _TICK_WIDTH, end="\r", file=sys.stderr, flush=True)
        yield


@contextlib.contextmanager
def activity() -> Iterator[None]:
    """On a terminal, count the seconds of any work that takes more than a moment."""
    done = threading.Event()
    start = time.monotonic()

    def tick() -> None:
        while not done.wait(_TICK_SECONDS):
            with _screen:
                seconds = time.monotonic() - start
                if seconds <= _QUIET_SECONDS or done.is_set() or _has_bar.is_set():
                    continue
                _ticking.set()
                line = f"\r{_doing()}: {seconds:.0f} s"
                print(line.ljust(_TICK_WIDTH), end="", file=sys.stderr, flush=True)

    if sys.stderr.isatty():
        threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        with own_screen():
            done.set()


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
    with own_screen():
        _has_bar.set()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Fleets", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
