"""Compile a chain of kernels side by side, though each needs the results of the one before.

A kernel needs only the shapes of its arguments to be compiled. So in a rehearsal each call returns
zeros at once, and the next kernel is traced while XLA works. That suits only code which neither
branches on what those kernels return, nor keeps any of it.
"""

import contextlib
import contextvars
from collections.abc import Collection, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from jax import ShapeDtypeStruct
from jax.tree_util import PyTreeDef


class Rehearsal(NamedTuple):
    """The `kernels` that only compile, on the threads of `pool`. All others run as usual.

    Attributes:
        shapes: For each program that was begun, the leaves and the structure of its results.
    """

    kernels: Collection[object]
    pool: ThreadPoolExecutor
    shapes: dict[Hashable, tuple[list[ShapeDtypeStruct], PyTreeDef]]


current: contextvars.ContextVar[Rehearsal | None] = contextvars.ContextVar(
    "rehearsal", default=None
)


@contextlib.contextmanager
def rehearsing(*kernels: object) -> Iterator[None]:
    """Inside, these kernels only compile. One that fails to will raise at its first real call."""
    with ThreadPoolExecutor() as pool:
        token = current.set(Rehearsal(kernels, pool, {}))
        try:
            yield
        finally:
            current.reset(token)
