"""Hand autodiff a function's first two derivatives, computed together in one pass.

A jet is a function's value with its derivatives up to some order, here the second. They often share
most of their work, or need a care about cancellation that autodiff would not take.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeb.numerics.calculus.autodiff import Params, directional
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.types import Array


class Jet(NamedTuple):
    """f(x, y) and its partial derivatives: `x` is df/dx, `xy` is d2f/dx dy, and so on."""

    f: Array
    x: Array
    y: Array
    xx: Array
    xy: Array
    yy: Array


def from_jet(jet: Callable[..., Jet]) -> Callable[..., Array]:
    """The function f(x, y, *constants) whose derivatives are those that `jet` returns.

    Either everything is elementwise, or f is a sum of terms over one more leading axis of x. In
    that case `x`, `xx` and `xy` keep that axis. The constants have no derivatives, and orders above
    two come from differentiating `jet` itself.
    """
    jet = jax.jit(jet)

    @jax.custom_jvp
    def value(*at: Array) -> Array:
        return jet(*at).f

    @jax.custom_jvp
    def first_order(*at: Array) -> Params:
        found = jet(*at)
        return found.f, found.x, found.y

    def value_rule(at: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        f, *slopes = first_order(*at)
        return f, _differential(f, slopes, tangents)

    def first_order_rule(at: Sequence[Array], tangents: Sequence[Array]) -> tuple[Params, Params]:
        f, x, y, xx, xy, yy = jet(*at)
        differentials = (
            _differential(f, (x, y), tangents),
            _differential(x, (xx, xy), tangents),
            _differential(y, (xy, yy), tangents),
        )
        return (f, x, y), differentials

    value.defjvp(value_rule, symbolic_zeros=True)
    first_order.defjvp(first_order_rule, symbolic_zeros=True)
    return value


def _differential(value: Array, slopes: Sequence[Array], tangents: Sequence[Array]) -> Array:
    """The sum of slope times tangent, shaped like `value`. Tangents known to be 0 cost nothing."""
    terms = [
        slope * tangent
        for slope, tangent in zip(slopes, tangents, strict=False)  # The constants come last.
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    if not terms:
        return jnp.zeros_like(value)
    first, *others = (total(term) if term.ndim > value.ndim else term for term in terms)
    return sum(others, first)


def forward_jet(function: Callable[[Array, Array], Array], x: Array, y: Array) -> Jet:
    """The jet of an elementwise `function`, by forward autodiff."""

    def first_order(at: Params) -> Params:
        f, (f_x, f_y) = directional(lambda xy: function(*xy), at)
        return f, f_x, f_y

    (f, f_x, f_y), (along_x, along_y) = directional(first_order, (x, y))
    _, f_xx, _ = along_x
    _, f_xy, f_yy = along_y
    return Jet(*map(barrier, (f, f_x, f_y, f_xx, f_xy, f_yy)))
