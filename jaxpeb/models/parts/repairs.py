"""What a repair does to a system's virtual age."""

import abc
from dataclasses import dataclass
from typing import ClassVar

from jaxpeb.models.parts.part import Part
from jaxpeb.numerics.types import Array


class Repair(Part):
    """At x since its last repair, a system fails at the rate a w(v + x), with v its virtual age.

    Subclass it to add your own rule: set `name`, and write `after` in elementwise `jax.numpy`. q
    lies in [0, 1]. The tests of repair take q = 1 as minimal repair and q = 0 as perfect repair.

    Example:
        >>> class Blend(Repair):
        ...     name = "blend"
        ...     def after(self, q, age, gap): return q**0.5 * age + q * gap
        >>> Blend().after(0.25, 10.0, 4.0)
        6.0
    """

    name: ClassVar[str]
    #: Whether the rule has the parameter q at all.
    has_q: ClassVar[bool] = True

    @abc.abstractmethod
    def after(self, q: Array, age: Array, gap: Array) -> Array:
        """The virtual age after a repair that came `gap` after the last one left it at `age`.

        It must hold in any unit of time: doubling `age` and `gap` doubles the result.
        """


@dataclass(frozen=True)
class KijimaI(Repair):
    """v becomes v + q x: a repair undoes only some of the wear since the last one (Kijima 1989).

    Example:
        >>> KijimaI().after(0.5, 10.0, 4.0)
        12.0
    """

    name = "kijima-1"

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        return age + q * gap


@dataclass(frozen=True)
class KijimaII(Repair):
    """v becomes q (v + x): a repair undoes some of all the wear so far (Kijima 1989).

    Example:
        >>> KijimaII().after(0.5, 10.0, 4.0)
        7.0
    """

    name = "kijima-2"

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        return q * (age + gap)


@dataclass(frozen=True)
class Renewal(Repair):
    """v becomes 0: a repair leaves a system as good as new.

    Example:
        >>> Renewal().after(0.5, 10.0, 4.0)
        0.0
    """

    name = "renewal"
    has_q = False

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        return 0 * gap
