"""Log-gamma differences and Bessel polynomials, exact to second order at a zero argument."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpy.polynomial import Polynomial

from jaxpeb.numerics.calculus.jets import Jet, from_jet
from jaxpeb.numerics.functions.elementary import (
    barrier,
    log,
    log1p,
    log1p_ratio_jet,
    polynomial,
    total,
)
from jaxpeb.numerics.types import Array

_STIRLING_FROM = 6
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_DEBYE_FROM = 14
_DEBYE_TERMS = 8


def _stirling_series(inverse: Array) -> Array:
    """lgamma(z) less Stirling's formula, for 1 / z = `inverse` of at most 1/6."""
    return inverse * polynomial(_STIRLING_SERIES, inverse * inverse)


def first_factors(n: Array, reduce: Callable[[Array], Array]) -> Array:
    """How often each of 1 + d, ..., 1 + 6 d divides the rising product of n, on a new axis."""
    beyond = [reduce(jnp.maximum(n - i, 0)) for i in range(1, _STIRLING_FROM + 1)]
    return barrier(jnp.stack([*map(jnp.subtract, beyond, beyond[1:]), beyond[-1]]))


def log_rising_jet(
    n: Array, d: Array, factors: Array, reduce: Callable[[Array], Array]
) -> tuple[Array, ...]:
    """The sum of log(1 + i d) over i < n and its two derivatives in d, each passed to `reduce`.

    The sum equals lgamma(n + 1/d) - lgamma(1/d) + n log d, which cancels as d goes to 0. Here the
    first factors are taken as they are and the others by Stirling's series, so nothing cancels.
    `factors` is `first_factors` with the same linear `reduce`.
    """
    i = jnp.arange(1, _STIRLING_FROM + 1, dtype=n.dtype).reshape(-1, *[1] * (factors.ndim - 1))
    slope = barrier(i / (1 + i * d))
    head = [total(factors * term) for term in (log1p(i * d), slope, -slope * slope)]

    shrink = barrier(slope[-1] / _STIRLING_FROM)
    r, step = jnp.maximum(n - _STIRLING_FROM, 0), d * shrink
    ratio, ratio1, ratio2, q = log1p_ratio_jet(r * step)
    s, s1, s2 = _stirling_jet(step * q)
    t, t1, t2 = map(barrier, _stirling_jet(step))
    half, rq = r - 0.5, r * q
    tail = reduce(r * ((1 + half * step) * ratio - 1) + s - t)
    tail1 = reduce(r * r * ratio1 + half * rq + s1 * q * q - t1)
    tail2 = reduce(r * r * r * ratio2 - half * rq * rq + (s2 * q * q - 2 * rq * s1) * q * q - t2)
    bend = shrink**3 * (shrink * tail2 - 2 * _STIRLING_FROM * tail1)
    return head[0] + tail, head[1] + shrink**2 * tail1, head[2] + bend


def _stirling_jet(inverse: Array) -> tuple[Array, Array, Array]:
    square = inverse * inverse
    slope = [(2 * k + 1) * c for k, c in enumerate(_STIRLING_SERIES)]
    bend = [2 * k * c for k, c in enumerate(slope)][1:]
    return _stirling_series(inverse), polynomial(slope, square), inverse * polynomial(bend, square)


@from_jet
def _log_rising(_: Array, d: Array, n: Array) -> Jet:
    value, slope, bend = log_rising_jet(n, d, first_factors(n, barrier), barrier)
    zero = jnp.zeros_like(value)
    return Jet(value, zero, slope, zero, zero, bend)


def log_rising(n: Array, d: Array) -> Array:
    """The sum of log(1 + i d) over i < n, elementwise, for whole n and d of 0 or more."""
    n = jnp.broadcast_to(n, jnp.broadcast_shapes(n.shape, d.shape))
    return _log_rising(n, d, n)


def stirling_error(z: Array) -> Array:
    """lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, for any z above 0."""
    low = jnp.minimum(z, _STIRLING_FROM)
    direct = jax.lax.lgamma(low) - (low - 0.5) * log(low) + low - math.log(2 * math.pi) / 2
    return jnp.where(z < _STIRLING_FROM, direct, _stirling_series(1 / jnp.maximum(z, 1)))


def log_factorial(n: Array) -> Array:
    """log n! for whole n."""
    positive = jnp.maximum(n, 1)
    return jnp.where(n > 0, positive * (log(positive) - 1) + _beyond_stirling(positive), 0)


def poisson_log_pmf(k: Array, mean: Array) -> Array:
    """log P(K = k) for a Poisson K, in Loader's (2000) form, which stays exact for large means."""
    positive = jnp.maximum(k, 1)
    gap = positive - mean
    return jnp.where(k > 0, gap - positive * log1p(gap / mean) - _beyond_stirling(positive), -mean)


def _beyond_stirling(n: Array) -> Array:
    """log n! - n log n + n, for whole n of at least 1."""
    value = 0.5 * log(2 * math.pi * n) + _stirling_series(1 / n)
    for k in range(1, _STIRLING_FROM):
        value = jnp.where(n == k, math.lgamma(k + 1) - k * math.log(k) + k, value)
    return value


@functools.cache
def _debye_coefficients() -> list[list[float]]:
    """(-1)^k u_k(p) / p^k as polynomials in p^2, by the recurrence of DLMF 10.41.9."""
    p, u, rows = Polynomial([0, 1]), Polynomial([1]), []
    for k in range(_DEBYE_TERMS):
        rows.append([float(c) * (-1) ** k for c in u.coef[k::2]])
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return rows


def log_bessel_polynomial(n: Array, x: Array) -> Array:
    """log of sqrt(2 / (pi x)) exp(1 / x) K_{n - 1/2}(1 / x), the Bessel polynomial y_{n-1}(x).

    Small n use the polynomial's own coefficients, and the others Debye's uniform expansion.
    """
    few = n < _DEBYE_FROM
    degree = jnp.clip(n - 1, 0, _DEBYE_FROM - 2)
    small_x, exact = jnp.where(few, x, 0), jnp.zeros_like(n * x)
    for j in range(_DEBYE_FROM - 2, 0, -1):
        exact = (1 + exact) * small_x * (jnp.maximum(degree - j + 1, 0) * (degree + j) * (0.5 / j))

    order = jnp.maximum(n, _DEBYE_FROM) - 0.5
    z = order * x
    root = jnp.sqrt(1 + z * z)
    inverse, rise = 1 / root, z / (1 + root)
    p2 = (z * inverse) ** 2
    series = polynomial([polynomial(row, p2) for row in _debye_coefficients()], x * inverse)
    leading = order * (log1p(z + z * rise) - rise)
    return jnp.where(few, log1p(exact), leading + 0.5 * log(series * series * inverse))
