"""Logarithms that vectorise, and ratios whose derivatives stay exact at zero."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

_MANTISSA_BITS = 52  # of a float64
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # the float64 sqrt(1/2), read as an integer
# 2 atanh(s) / s, in powers of s^2. For |s| < 0.172 the first term left out is 6e-19 of the sum.
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(11)]

# A ratio's second derivative in closed form has a rounding error of about eps / x^2. Below these
# sizes of x its power series is the more accurate.
_SERIES_BELOW_FLOAT64 = 2.0**-7
_SERIES_BELOW_FLOAT32 = 2.0**-3
# The second derivative of log(1 + x) / x. The first term left out is below 2e-14, or 4e-6 in
# float32.
_LOG1P_RATIO_SERIES = [(-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(7)]
# The second derivative of (exp(x) - 1) / x. The first term left out is below 4e-17 in float64.
_EXPM1_RATIO_SERIES = [1 / ((k + 3) * math.factorial(k)) for k in range(6)]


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


def log(x: Array) -> Array:
    """The natural logarithm."""
    return jnp.log(x) if for_numpy.value else _log(x)


def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return jnp.log1p(x) if for_numpy.value else _log1p(x)


def _log_of_sum(x: Array, offset: float) -> Array:
    """log(x + offset) for an offset of 0 or 1, by arithmetic that vectorises.

    On a CPU, XLA calls the C library for each float64 logarithm, three times slower than this.
    The bits give x + offset = 2^e (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). Then, as in
    fdlibm, the logarithm is e log 2 + 2 atanh(s), with s = f / (f + 2).
    """
    if x.dtype != jnp.float64:
        return jnp.log1p(x) if offset else jnp.log(x)
    argument = x + offset
    bits = lax.bitcast_convert_type(argument, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    fraction = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    if offset:  # Where e is 0, f is x itself, with the digits that 1 + x rounded away.
        fraction = jnp.where(exponent == 0, x, fraction)
    s = fraction / (fraction + 2)
    value = exponent.astype(x.dtype) * math.log(2) + s * polynomial(_ATANH_SERIES, s * s)

    # log 0 is -inf, log inf is inf, and that of a negative number is NaN.
    limit = jnp.where(argument == 0, -jnp.inf, jnp.where(argument > 0, argument, jnp.nan))
    ordinary = (argument > 0) & (argument < jnp.inf)
    return barrier(jnp.where(ordinary, value, limit))


_log = with_derivative(lambda x: _log_of_sum(x, 0.0), lambda x: 1 / x)
_log1p = with_derivative(lambda x: _log_of_sum(x, 1.0), lambda x: 1 / (1 + x))


def log1p_ratio_jet(x: Array) -> tuple[Array, Array, Array, Array]:
    """L(x) = log(1 + x) / x, L'(x), L''(x) and 1 / (1 + x), with one division besides the log's.

    Differentiating x L = log(1 + x) gives

        L + x L' = 1 / (1 + x),    2 L' + x L'' = -1 / (1 + x)^2.

    Away from 0 these lead from L to its derivatives. Near 0 that would cancel, so L'' comes from
    its series, and L' from L''.
    """
    near_zero = _near_zero(x)
    # L(0) is then no 0 / 0, and moves by less than rounding.
    nonzero = x + jnp.finfo(x.dtype).eps ** 2
    both_inverses = barrier(1 / (nonzero * (1 + nonzero)))
    over_x = both_inverses * (1 + nonzero)
    # At 0 this is a huge number times a tiny one, and autodiff's derivative of that would cancel.
    over_sum = _with_slope(both_inverses * nonzero, -1 / (1 + x) ** 2, x)

    value = log1p(nonzero) * over_x
    slope = (over_sum - value) * over_x
    by_series = polynomial(_LOG1P_RATIO_SERIES, x)
    curvature = jnp.where(near_zero, by_series, -(over_sum * over_sum + 2 * slope) * over_x)
    slope = jnp.where(near_zero, -(over_sum * over_sum + x * curvature) / 2, slope)
    # The quotient is accurate at 0, but autodiff's derivative of it is not.
    return _with_slope(value, slope, x), slope, curvature, over_sum


def _expm1_ratio_jet(x: Array) -> tuple[Array, Array, Array]:
    """E(x) = (exp(x) - 1) / x, E'(x) and E''(x).

    Differentiating x E = exp(x) - 1 gives E + x E' = exp(x) and 2 E' + x E'' = exp(x). Away from 0
    these lead from E to E'', and near 0 from the series of E'' back to E.
    """
    near_zero = _near_zero(x)
    exp_x = jnp.exp(x)
    over_x = 1 / jnp.where(near_zero, 1, x)

    value = (exp_x - 1) * over_x
    slope = (exp_x - value) * over_x
    by_series = polynomial(_EXPM1_RATIO_SERIES, x)
    curvature = jnp.where(near_zero, by_series, (exp_x - 2 * slope) * over_x)
    slope = jnp.where(near_zero, (exp_x - x * curvature) / 2, slope)
    value = jnp.where(near_zero, exp_x - x * slope, value)
    return value, slope, curvature


def _near_zero(x: Array) -> Array:
    """Where a power series beats a formula that divides by x."""
    limit = _SERIES_BELOW_FLOAT64 if x.dtype == jnp.float64 else _SERIES_BELOW_FLOAT32
    return jnp.abs(x) < limit


@jax.custom_jvp
def _with_slope(value: Array, slope: Array, x: Array) -> Array:
    """`value`, whose derivative in x is taken to be `slope`."""
    return value


_with_slope.defjvps(None, None, lambda tangent, _, value, slope, x: tangent * slope)


def _from_derivatives(jet: Callable[[Array], Sequence[Array]]) -> Callable[[Array], Array]:
    """The function f for which `jet(x)` begins with f(x), f'(x) and f''(x)."""

    def derivative(order: int) -> Callable[[Array], Array]:
        return lambda x: barrier(jet(x)[order])

    slope = with_derivative(derivative(1), jax.jit(derivative(2)))
    return with_derivative(derivative(0), slope)


#: log(1 + x) / x, which is 1 at x = 0.
log1p_ratio = _from_derivatives(log1p_ratio_jet)
#: (exp(x) - 1) / x, which is 1 at x = 0.
expm1_ratio = _from_derivatives(_expm1_ratio_jet)
