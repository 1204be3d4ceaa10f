"""Numbers inside a kernel's static argument that are passed as arrays, such as a model's knots.

A dataclass names them in its `_kernel_values`. Objects that differ only there share one program.
"""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable
from typing import ClassVar, Protocol, TypeGuard

import numpy as np

from jaxpeb.numerics.types import Array

#: What an attribute that `_kernel_values` names may hold.
_Numbers = float | tuple[float, ...]


class FrozenDataclass(Hashable, Protocol):
    """An instance of a dataclass that can be hashed."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for a number, or for a tuple of `length` numbers."""

    length: int | None


#: What takes the place of such numbers: a placeholder, or the traced values.
_Change = Callable[[_Numbers], _Slot | Array | tuple[Array, ...]]
#: By `id`, what each object has become, so that one that occurs twice is still one object.
_Seen = dict[int, Hashable]


@functools.lru_cache(1024)  # A grid asks for the same few again and again.
def split(static: Hashable) -> tuple[Hashable, np.ndarray | None]:
    """`static` with a placeholder for each value, and those values; None if it has none."""
    numbers: list[float] = []

    def take(value: _Numbers) -> _Slot:
        numbers.extend(np.atleast_1d(value))
        return _Slot(len(value) if isinstance(value, tuple) else None)

    structure = _replaced(static, take, {})
    if not numbers:
        return structure, None
    return structure, np.array(numbers, float)


def join(static: Hashable, values: Array | None) -> Hashable:
    """A copy of `static` that holds the traced `values` of `split` in place of its own."""
    if values is None:
        return static
    remaining = iter(values)

    def give(old: _Numbers) -> Array | tuple[Array, ...]:
        if isinstance(old, tuple):
            return tuple(next(remaining) for _ in old)
        return next(remaining)

    return _replaced(static, give, {})


def is_own_dataclass(thing: Hashable) -> TypeGuard[FrozenDataclass]:
    """Whether it is an instance of one of this package's dataclasses."""
    return dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("jaxpeb.")


def _replaced(thing: Hashable, change: _Change, seen: _Seen) -> Hashable:
    """`thing` with each value changed; `thing` itself if it holds none."""
    if id(thing) not in seen:
        if isinstance(thing, tuple):
            seen[id(thing)] = _replaced_in_tuple(thing, change, seen)
        elif is_own_dataclass(thing):
            seen[id(thing)] = _replaced_in_dataclass(thing, change, seen)
        else:
            return thing
    return seen[id(thing)]


def _replaced_in_tuple(thing: tuple[Hashable, ...], change: _Change, seen: _Seen) -> Hashable:
    parts = [_replaced(part, change, seen) for part in thing]
    if all(map(operator.is_, parts, thing)):
        return thing
    rebuild = getattr(type(thing), "_make", tuple)  # A named tuple keeps its class.
    return rebuild(parts)


def _replaced_in_dataclass(thing: FrozenDataclass, change: _Change, seen: _Seen) -> Hashable:
    named = getattr(thing, "_kernel_values", ())
    uncompared = {field.name for field in dataclasses.fields(thing) if not field.compare}
    changed = {}
    for name, old in vars(thing).items():
        if name in uncompared or old is None:
            continue
        new = change(old) if name in named else _replaced(old, change, seen)
        if new is not old:
            changed[name] = new
    if not changed:
        return thing
    # The constructor is passed over, as its checks need numbers.
    result = copy.copy(thing)
    vars(result).update(changed)
    return result
