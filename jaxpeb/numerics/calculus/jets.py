"""Hand autodiff a function's first two derivatives, computed together in one pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeb.numerics.calculus.autodiff import Params, directional
from jaxpeb.numerics.functions.elementary import barrier, total
from jaxpeb.numerics.types import Array


class Jet(NamedTuple):
    """f(x, y) and its partial derivatives."""

    f: Array
    x: Array
    y: Array
    xx: Array
    xy: Array
    yy: Array


def from_jet(jet: Callable[..., Jet]) -> Callable[..., Array]:
    """The function f(x, y, *constants) whose derivatives are those that `jet` returns.

    Either everything is elementwise, or x has one more leading axis, which f sums over.
    Orders above two come from differentiating `jet` itself.
    """
    jet = jax.jit(jet)

    @jax.custom_jvp
    def first_order(*at: Array) -> Sequence[Array]:
        return jet(*at)[:3]

    @jax.custom_jvp
    def value(*at: Array) -> Array:
        return jet(*at).f

    def first_order_rule(at: Sequence[Array], tangents: Sequence[Array]) -> tuple[Params, Params]:
        f, x, y, xx, xy, yy = jet(*at)
        slopes = ((x, y), (xx, xy), (xy, yy))
        return (f, x, y), tuple(map(_change, (f, x, y), slopes, [tangents] * 3))

    def value_rule(at: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        f, *slopes = first_order(*at)
        return f, _change(f, slopes, tangents)

    first_order.defjvp(first_order_rule, symbolic_zeros=True)
    value.defjvp(value_rule, symbolic_zeros=True)
    return value


def _change(value: Array, slopes: Sequence[Array], tangents: Sequence[Array]) -> Array:
    terms = [
        slope * tangent
        for slope, tangent in zip(slopes, tangents, strict=False)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    terms = [total(term) if term.ndim > value.ndim else term for term in terms]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


def forward_jet(function: Callable[[Array, Array], Array], x: Array, y: Array) -> Jet:
    """The jet of an elementwise `function`, by forward autodiff."""

    def first_order(at: Params) -> Params:
        f, (by_x, by_y) = directional(lambda xy: function(*xy), at)
        return f, by_x, by_y

    slopes, (by_x, by_y) = directional(first_order, (x, y))
    return Jet(*map(barrier, (*slopes, by_x[1], by_y[1], by_y[2])))
