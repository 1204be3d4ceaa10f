"""A line on standard error that shows long work going on, on a terminal or in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2.0  # A round choice: a shorter wait needs no sign of life.
_TICK_SECONDS = 0.5  # Under a second, so that the count skips none.


class _Screen:
    """What all threads know of the line.

    Attributes:
        lock: Held by whatever is writing.
        owner: The work whose line it is. Work inside that shows none of its own.
        width: Of what is on the screen now.
    """

    lock = threading.RLock()
    owner: object = None
    width = 0


@contextlib.contextmanager
def ticking(doing: str | Callable[[], str]) -> Iterator[None]:
    """Once the work has taken more than a moment, show what it is `doing` and count its seconds."""
    done = threading.Event()
    start = time.monotonic()

    def tick() -> None:
        while not done.wait(_TICK_SECONDS):
            seconds = time.monotonic() - start
            with _Screen.lock:
                if seconds > _QUIET_SECONDS and _Screen.owner is done:
                    _write(f"{doing() if callable(doing) else doing}: {seconds:.0f} s")

    with _Screen.lock:
        if _Screen.owner is None and _is_watched():
            threading.Thread(target=tick, daemon=True).start()
            _Screen.owner = done
    try:
        yield
    finally:
        done.set()
        if _Screen.owner is done:
            with own_screen():
                _Screen.owner = None


@contextlib.contextmanager
def counting(things: str) -> Iterator[Callable[[int, int], None]]:
    """`ticking`, with a function to call with the `things` done and those to do."""
    text = "Starting"

    def count(done: int, total: int) -> None:
        nonlocal text
        text = f"{done:,} of {total:,} {things} ({done / total:.0%})"

    with ticking(lambda: text):
        yield count


@contextlib.contextmanager
def own_screen() -> Iterator[None]:
    """Keep the line off the screen, for a moment's writing."""
    with _Screen.lock:
        if _Screen.width:
            print("\r" + " " * _Screen.width, end="\r", file=sys.stderr, flush=True)
            _Screen.width = 0
        yield


@contextlib.contextmanager
def no_ticking() -> Iterator[None]:
    """Keep the line off the screen, for work that shows its progress in another way."""
    with own_screen():
        previous = _Screen.owner
        _Screen.owner = no_ticking
    try:
        yield
    finally:
        _Screen.owner = previous


def _write(line: str) -> None:
    _Screen.width = max(_Screen.width, len(line))
    print("\r" + line.ljust(_Screen.width), end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    """Whether standard error goes to a terminal, or to a cell of a Jupyter notebook."""
    streams = type(sys.stderr).__mro__
    if any(stream.__module__.startswith("ipykernel.") for stream in streams):
        return True
    # A windowed program has no standard error, and one that logs it may have a bare stand-in.
    is_terminal = getattr(sys.stderr, "isatty", None)
    return bool(is_terminal and is_terminal())
