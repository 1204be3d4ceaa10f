"""Whether the trace of a researcher's function computes what the function does.

Tracing can succeed and be wrong. A function may catch the error that a traced number raises and
return its fallback, or draw from NumPy once for all replicates. So a trace is used only if no error
was raised in it, and if it agrees with the function on a few replicates.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpeb.numerics.execution.tracing import Traced

if TYPE_CHECKING:
    from _typeshed import TraceFunction

#: The replicates on which the two are compared. A round choice, as each may take a second.
CHECKED_REPLICATES = 4
# Round choices: far above the rounding of float64, and far below what another branch or another
# random number would change.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-12

# These raise and catch errors of their own in any trace.
_MACHINERY = {"jax", "jaxlib", "jaxpeb", *sys.stdlib_module_names} - {"__main__"}
_ABOUT_TRACERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_ENDS_OF_LOOPS = (StopIteration, GeneratorExit)


def clean_trace(function: Callable[..., object], *examples: object) -> Traced | None:
    """The trace of `function`; None if an error was raised in it, whether or not it was caught."""
    observer = _ErrorObserver()
    before = sys.gettrace()  # such as a debugger's
    sys.settrace(observer.on_call)
    try:
        traced = Traced(function, *examples)
    except Exception:  # The user's code may raise anything when it meets a tracer.
        return None
    finally:
        sys.settrace(before)
    return None if observer.saw_error else traced


def agree(traced: np.ndarray, plain: np.ndarray) -> bool:
    """Whether rounding explains any difference between the two results."""
    if traced.shape != plain.shape:
        return False
    return np.allclose(traced, plain, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True)


class _ErrorObserver:
    """For `sys.settrace`, which reports each error that passes through a frame of this thread."""

    saw_error = False

    def on_call(self, frame: FrameType, event: str, _: object) -> "TraceFunction | None":
        if _package_of(frame) in _MACHINERY:
            return None
        frame.f_trace_lines = False
        return self._in_frame

    def _in_frame(self, frame: FrameType, event: str, detail: tuple[type, ...]) -> "TraceFunction":
        if event == "exception":
            kind = detail[0]
            if _package_of(frame) == "numpy":  # It catches its own errors in any trace too.
                self.saw_error |= issubclass(kind, _ABOUT_TRACERS)
            else:
                self.saw_error |= not issubclass(kind, _ENDS_OF_LOOPS)
        return self._in_frame


def _package_of(frame: FrameType) -> str:
    package, _, _ = str(frame.f_globals.get("__name__")).partition(".")
    return package
