"""Numbers inside a kernel's static argument that are passed as arrays, such as a model's knots.

A dataclass names them in its `_kernel_values`. Objects that differ only there share one program.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxpeb.numerics.types import Array


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for a number, or for a tuple of `length` numbers."""

    length: int | None


@functools.lru_cache(1024)  # A grid asks for the same few again and again.
def split(static: Hashable) -> tuple[Hashable, np.ndarray | None]:
    """`static` with a placeholder for each value, and those values; None if it has none."""
    numbers: list[float] = []

    def take(value: float | tuple[float, ...]) -> _Slot:
        numbers.extend(np.atleast_1d(value))
        return _Slot(len(value) if isinstance(value, tuple) else None)

    structure = _replaced(static, take, {})
    return structure, np.array(numbers, float) if numbers else None


def join(static: Hashable, values: Array | None) -> Any:
    """A copy of `static` that holds the traced `values` in place of its own."""
    if values is None:
        return static
    remaining = iter(values)

    def give(old: float | tuple[float, ...]) -> Array | tuple[Array, ...]:
        return tuple(next(remaining) for _ in old) if isinstance(old, tuple) else next(remaining)

    return _replaced(static, give, {})


def _replaced(thing: Any, change: Callable[[Any], object], seen: dict[int, Any]) -> Any:
    """`thing` with each value changed; `thing` itself if it holds none."""
    if id(thing) in seen:
        return seen[id(thing)]
    result = thing
    if isinstance(thing, tuple):
        parts = [_replaced(part, change, seen) for part in thing]
        if _differ(parts, thing):
            result = getattr(type(thing), "_make", tuple)(parts)
    elif dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("jaxpeb."):
        named = getattr(thing, "_kernel_values", ())
        skipped = {field.name for field in dataclasses.fields(thing) if not field.compare}
        old = {name: x for name, x in vars(thing).items() if name not in skipped and x is not None}
        new = {k: change(x) if k in named else _replaced(x, change, seen) for k, x in old.items()}
        if _differ(list(new.values()), list(old.values())):
            # The constructor is passed over, as its checks need numbers.
            result = copy.copy(thing)
            vars(result).update(new)
    seen[id(thing)] = result
    return result


def _differ(new: Sequence[object], old: Sequence[object]) -> bool:
    return any(one is not other for one, other in zip(new, old, strict=True))
