"""Results go to standard output; progress and warnings go to standard error."""

import contextlib
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxpeb.data.text import printable

_QUIET_SECONDS = 2.0
_screen = threading.RLock()  # Held by whatever is writing to the terminal.
_has_bar = threading.Event()
_ticking = threading.Event()  # Set while the line of `activity` is on it.


def say(text: str) -> None:
    """Write to standard error, with no control codes from the data."""
    with own_screen():
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def show(as_json: bool, data: Callable[[], Any], text: Callable[[], str]) -> None:
    """Write a result, as strict JSON or for people."""
    from jaxpeb.results import tables

    result = tables.as_json(data()) if as_json else _wrapped(text(), tables.terminal_width())
    with own_screen():
        print(result, flush=True)


def _wrapped(text: str, width: int) -> str:
    """Tables fit already, so a longer line is prose. It goes on under its own first word."""

    def fill(line: str) -> str:
        indent = "  " * line.startswith("- ")
        return textwrap.fill(line, width, subsequent_indent=indent, break_on_hyphens=False)

    return "\n".join(fill(line) if len(line) > width else line for line in text.split("\n"))


@contextlib.contextmanager
def own_screen() -> Iterator[None]:
    """Keep the line of `activity` off the terminal."""
    with _screen:
        if _ticking.is_set():
            _ticking.clear()
            print("\r" + " " * 40, end="\r", file=sys.stderr, flush=True)
        yield


@contextlib.contextmanager
def activity() -> Iterator[None]:
    """On a terminal, count the seconds of any work that takes more than a moment."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        while not done.wait(0.5):
            with _screen:
                if (seconds := time.monotonic() - start) > _QUIET_SECONDS and not (
                    done.is_set() or _has_bar.is_set()
                ):
                    _ticking.set()
                    print(
                        f"\r{_doing()}: {seconds:.0f} s".ljust(40),
                        end="",
                        file=sys.stderr,
                        flush=True,
                    )

    if sys.stderr.isatty():
        threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        with own_screen():
            done.set()


def _doing() -> str:
    # Importing it would load JAX, which some commands never need.
    compiling = getattr(
        sys.modules.get("jaxpeb.numerics.execution.compiling"), "is_compiling", bool
    )
    return "Compiling, for later runs too" if compiling() else "Working"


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
