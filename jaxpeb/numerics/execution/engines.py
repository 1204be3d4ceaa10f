"""Which engine runs a kernel: NumPy, which starts at once, or XLA, which must compile first."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Literal

import jax

from jaxpeb.errors import check_choice

Engine = Literal["numpy", "xla"]

#: Whether the trace in progress is for NumPy, which needs none of the hints that XLA does. JAX
#: keeps the traces for its two values apart.
for_numpy = jax.make_user_context(default_value=False)

_required: contextvars.ContextVar[Engine | None] = contextvars.ContextVar("engine", default=None)


@contextlib.contextmanager
def using(engine: Engine | None) -> Iterator[None]:
    """Run the kernels inside on this engine. An outer choice stands, and None makes none."""
    token = _required.set(_required.get() or engine)
    try:
        yield
    finally:
        _required.reset(token)


def required() -> Engine | None:
    """The engine that the caller or the user asked for; None leaves it to the size of the work."""
    setting = os.environ.get("JAXPEB_COMPILE") or "auto"
    if check_choice("JAXPEB_COMPILE", setting, ("auto", "always")) == "always":
        return _required.get() or "xla"
    return _required.get()
