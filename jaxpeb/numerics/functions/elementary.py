"""Logarithms that vectorise, and ratios whose derivatives stay exact at zero."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.types import Array

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(11)]
_ADD_UP_TO = 6  # So few rows add up faster in one fused loop than by a reduction.
_LOG1P_BEND = [(-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(7)]
_EXPM1_BEND = [1 / ((k + 3) * math.factorial(k)) for k in range(6)]


def barrier(x: Array) -> Array:
    """`x`, stored once. Otherwise XLA recomputes cheap-looking work inside each of its users."""
    return x if for_numpy.value else _barrier(x)


@jax.custom_jvp
def _barrier(x: Array) -> Array:
    return lax.optimization_barrier(x)


_barrier.defjvps(lambda tangent, *_: tangent)


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """c[0] + c[1] x + c[2] x^2 + ..., by Horner's rule."""
    value = jnp.asarray(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def with_derivative(
    function: Callable[[Array], Array], derivative: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """An elementwise `function` that autodiff differentiates by calling `derivative`."""
    wrapped = jax.custom_jvp(jax.jit(function))
    wrapped.defjvps(lambda tangent, _, x: tangent * derivative(x))
    return wrapped


def _log_of_sum(x: Array, offset: float) -> Array:
    # On a CPU, XLA calls the C library for each float64 logarithm, three times slower than this.
    if x.dtype != jnp.float64:
        return jnp.log1p(x) if offset else jnp.log(x)
    whole = x + offset
    bits = lax.bitcast_convert_type(whole, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    if offset:
        fraction = jnp.where(exponent == 0, x, fraction)
    s = fraction / (fraction + 2)
    value = exponent.astype(x.dtype) * math.log(2) + s * polynomial(_ATANH_SERIES, s * s)
    special = jnp.where(whole == 0, -jnp.inf, jnp.where(whole > 0, whole, jnp.nan))
    return barrier(jnp.where((whole > 0) & (whole < jnp.inf), value, special))


_log = with_derivative(lambda x: _log_of_sum(x, 0.0), lambda x: 1 / x)
_log1p = with_derivative(lambda x: _log_of_sum(x, 1.0), lambda x: 1 / (1 + x))


def log(x: Array) -> Array:
    """The natural logarithm."""
    return jnp.log(x) if for_numpy.value else _log(x)


def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return jnp.log1p(x) if for_numpy.value else _log1p(x)


def _ratio_chain(jet: Callable[[Array], tuple[Array, Array, Array]]) -> Callable[[Array], Array]:
    """The function of which `jet` gives the value and two derivatives."""
    slope = with_derivative(lambda x: barrier(jet(x)[1]), jax.jit(lambda x: barrier(jet(x)[2])))
    return with_derivative(lambda x: barrier(jet(x)[0]), slope)


def _near_zero(x: Array) -> Array:
    """Where a power series beats a formula that divides by x."""
    return jnp.abs(x) < (2.0**-7 if x.dtype == jnp.float64 else 2.0**-3)


@jax.custom_jvp
def _with_slope(value: Array, slope: Array, x: Array) -> Array:
    """`value`, whose derivative in x is taken to be `slope`."""
    return value


_with_slope.defjvps(None, None, lambda tangent, _, value, slope, x: tangent * slope)


def log1p_ratio_jet(x: Array) -> tuple[Array, Array, Array, Array]:
    """L(x) = log(1 + x) / x, L'(x), L''(x) and 1 / (1 + x), with one division besides the log's."""
    near = _near_zero(x)
    tiny = jnp.finfo(x.dtype).eps ** 2
    safe = x + tiny
    shared = barrier(1 / (safe * (1 + safe)))
    inverse, damping = shared * (1 + safe), shared * safe
    value = log1p(safe) * inverse
    slope = (damping - value) * inverse
    bend = jnp.where(near, polynomial(_LOG1P_BEND, x), -(damping * damping + 2 * slope) * inverse)
    slope = jnp.where(near, -(damping * damping + x * bend) / 2, slope)
    # The quotient is accurate at 0, but autodiff's derivative of it is not.
    return _with_slope(value, slope, x), slope, bend, damping


def _expm1_ratio_jet(x: Array) -> tuple[Array, Array, Array]:
    near, grown = _near_zero(x), jnp.exp(x)
    inverse = 1 / jnp.where(near, 1, x)
    value = (grown - 1) * inverse
    slope = (grown - value) * inverse
    bend = jnp.where(near, polynomial(_EXPM1_BEND, x), (grown - 2 * slope) * inverse)
    slope = jnp.where(near, (grown - x * bend) / 2, slope)
    return jnp.where(near, grown - x * slope, value), slope, bend


#: log(1 + x) / x, which is 1 at x = 0.
log1p_ratio = _ratio_chain(lambda x: log1p_ratio_jet(x)[:3])
#: (exp(x) - 1) / x, which is 1 at x = 0.
expm1_ratio = _ratio_chain(_expm1_ratio_jet)


def total(x: Array) -> Array:
    """The sum over the leading axis, between barriers: fused with more, it would not vectorise."""
    if len(x) == 1:
        return x[0]
    if len(x) <= _ADD_UP_TO and not for_numpy.value:
        return barrier(functools.reduce(jnp.add, x))
    return barrier(jnp.sum(barrier(x), axis=0))


def broadcast(x: Array, shape: tuple[int, ...]) -> Array:
    """`x` broadcast to `shape`, so that reverse mode sums between barriers, as `total` does."""
    return jnp.broadcast_to(x, shape) if for_numpy.value else _broadcast(x, shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _broadcast(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(x, shape)


@_broadcast.defjvp
def _broadcast_jvp(
    shape: tuple[int, ...], at: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    stored = lax.optimization_barrier
    return jnp.broadcast_to(at[0], shape), stored(jnp.broadcast_to(stored(tangents[0]), shape))
