"""What baselines, frailties and repair rules share."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")

if TYPE_CHECKING:
    # Users set `name` and `parameters` on their classes, and mypy lets no property override those.
    def computed_attribute(getter: Callable[[Owner], Value]) -> Value: ...
else:
    computed_attribute = property


class Part(abc.ABC):  # noqa: B024 (its subclasses have the abstract methods)
    """Instances of one class that hold no values are equal."""

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return type(self) is type(other) and not vars(self) and not vars(other)

    def __hash__(self) -> int:
        return hash(type(self))
