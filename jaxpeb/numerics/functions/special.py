"""Log-gamma differences and Bessel polynomials, exact to second order at a zero argument.

DLMF is the NIST Digital Library of Mathematical Functions. Throughout, S is the error of Stirling's
formula as a function of 1 / z:

    S(1 / z) = lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpy.polynomial import Polynomial

from jaxpeb.numerics.calculus.jets import Jet, from_jet
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log, log1p, log1p_ratio_jet, polynomial
from jaxpeb.numerics.types import Array

# S(u) / u in powers of u^2. With B the Bernoulli numbers, term k is B_2k / (2k (2k - 1)), from
# k = 1 (DLMF 5.11.1).
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
# From this z on, the series' error is below its next term, 1 / (156 z^13) = 5e-13.
_STIRLING_FROM = 6

# From this n on, and with so many terms, the first term left out of Debye's expansion is below
# 2e-10. Each smaller n costs one more step of Horner's rule for every element.
_DEBYE_FROM = 14
_DEBYE_TERMS = 8

#: A linear map that is applied to each system's term, such as the sum over a fleet.
Reduction = Callable[[Array], Array]


def _stirling_series(u: Array) -> Array:
    """S(u), for u of at most 1/6."""
    return u * polynomial(_STIRLING_SERIES, u * u)


def _stirling_jet(u: Array) -> tuple[Array, Array, Array]:
    """S(u), S'(u) and S''(u), for u of at most 1/6."""
    square = u * u
    slope_series = [(2 * k + 1) * c for k, c in enumerate(_STIRLING_SERIES)]
    curvature_series = [2 * k * c for k, c in enumerate(slope_series) if k > 0]
    value = _stirling_series(u)
    slope = polynomial(slope_series, square)
    curvature = u * polynomial(curvature_series, square)
    return value, slope, curvature


def stirling_error(z: Array) -> Array:
    """lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, for any z above 0."""
    small = jnp.minimum(z, _STIRLING_FROM)
    direct = jax.lax.lgamma(small) - (small - 0.5) * log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(z < _STIRLING_FROM, direct, _stirling_series(1 / jnp.maximum(z, 1)))


def log_rising(n: Array, d: Array) -> Array:
    """The sum of log(1 + i d) over i < n, elementwise, for whole n and d of 0 or more."""
    n = jnp.broadcast_to(n, jnp.broadcast_shapes(n.shape, d.shape))
    return _log_rising(n, d, n)


@from_jet
def _log_rising(_: Array, d: Array, n: Array) -> Jet:
    """A jet has two variables. Here the first is idle, and n is a constant."""
    value, slope, curvature = log_rising_jet(n, d, first_factors(n, barrier), barrier)
    zero = jnp.zeros_like(value)
    return Jet(f=value, x=zero, y=slope, xx=zero, xy=zero, yy=curvature)


def first_factors(n: Array, reduce: Reduction) -> Array:
    """The powers m_1, ..., m_6 of `log_rising_jet`, each passed to `reduce`, on a new first axis.

    For i below 6, m_i is 1 if n > i, and else 0. m_6 is max(n - 6, 0).
    """
    beyond = [reduce(jnp.maximum(n - i, 0)) for i in range(1, _STIRLING_FROM + 1)]
    present = map(jnp.subtract, beyond, beyond[1:])
    return barrier(jnp.stack([*present, beyond[-1]]))


def log_rising_jet(
    n: Array, d: Array, factors: Array, reduce: Reduction
) -> tuple[Array, Array, Array]:
    """R(n, d), the sum of log(1 + i d) over i < n, and its two derivatives in d.

    R equals lgamma(n + 1/d) - lgamma(1/d) + n log d, which cancels as d goes to 0. Here 1 + 6 d is
    taken out of each factor from i = 6 on, which leaves

        R(n, d) = m_1 log(1 + d) + ... + m_6 log(1 + 6 d) + R(r, s),

    with r = max(n - 6, 0) and s = d / (1 + 6 d). As 1 / s is at least 6, Stirling's series gives
    R(r, s), and nothing cancels.

    Args:
        n: Whole numbers.
        d: 0 or more. It must be constant along any axis that `reduce` sums over.
        factors: `first_factors(n, reduce)`. It is an argument because it does not depend on d.
        reduce: What is applied to each of the three results.
    """
    i = jnp.arange(1, _STIRLING_FROM + 1, dtype=n.dtype).reshape(-1, *[1] * (factors.ndim - 1))
    slopes = barrier(i / (1 + i * d))
    terms = (log1p(i * d), slopes, -slopes * slopes)
    head, head_slope, head_curvature = (total(factors * term) for term in terms)

    shrink = barrier(slopes[-1] / _STIRLING_FROM)  # 1 / (1 + 6 d)
    r = jnp.maximum(n - _STIRLING_FROM, 0)
    tail, by_s, by_ss = _rising_by_stirling(r, d * shrink, reduce)
    # The chain rule, with s' = shrink^2 and s'' = -12 shrink^3.
    tail_curvature = shrink**3 * (shrink * by_ss - 2 * _STIRLING_FROM * by_s)
    return head + tail, head_slope + shrink**2 * by_s, head_curvature + tail_curvature


def _rising_by_stirling(r: Array, s: Array, reduce: Reduction) -> tuple[Array, Array, Array]:
    """R(r, s) and its two derivatives in s, for s of at most 1/6.

    With L(x) = log(1 + x) / x and q = 1 / (1 + r s),

        R(r, s) = r ((1 + (r - 1/2) s) L(r s) - 1) + S(s q) - S(s).

    A name that ends in 1 or 2 is a first or second derivative.
    """
    ratio, ratio1, ratio2, q = log1p_ratio_jet(r * s)
    upper, upper1, upper2 = _stirling_jet(s * q)
    lower, lower1, lower2 = map(barrier, _stirling_jet(s))
    r_less_half = r - 0.5
    rq = r * q
    value = reduce(r * ((1 + r_less_half * s) * ratio - 1) + upper - lower)
    slope = reduce(r * r * ratio1 + r_less_half * rq + upper1 * q * q - lower1)
    curvature = reduce(
        r * r * r * ratio2
        - r_less_half * rq * rq
        + (upper2 * q * q - 2 * rq * upper1) * q * q
        - lower2
    )
    return value, slope, curvature


def log_factorial(n: Array) -> Array:
    """log n! for whole n."""
    positive = jnp.maximum(n, 1)
    return jnp.where(n > 0, positive * (log(positive) - 1) + _factorial_remainder(positive), 0)


def poisson_log_pmf(k: Array, mean: Array) -> Array:
    """log P(K = k) for a Poisson K, in Loader's (2000) form, which stays exact for large means:

    (k - mean) - k log(1 + (k - mean) / mean) - (log k! - k log k + k).
    """
    positive = jnp.maximum(k, 1)
    gap = positive - mean
    return jnp.where(
        k > 0, gap - positive * log1p(gap / mean) - _factorial_remainder(positive), -mean
    )


def _factorial_remainder(n: Array) -> Array:
    """log n! - n log n + n = log(2 pi n) / 2 + S(1 / n), for whole n of at least 1."""
    value = 0.5 * log(2 * math.pi * n) + _stirling_series(1 / n)
    for k in range(1, _STIRLING_FROM):
        value = jnp.where(n == k, math.lgamma(k + 1) - k * math.log(k) + k, value)
    return value


def log_bessel_polynomial(n: Array, x: Array) -> Array:
    """log of sqrt(2 / (pi x)) exp(1 / x) K_{n - 1/2}(1 / x), the Bessel polynomial y_{n-1}(x).

    Small n use the polynomial's own coefficients, and the others Debye's uniform expansion. Both
    are smooth at x = 0, where the result is 0.
    """
    small = n < _DEBYE_FROM
    degree = jnp.clip(n - 1, 0, _DEBYE_FROM - 2)
    less_one = _bessel_polynomial_less_one(degree, jnp.where(small, x, 0))
    by_debye = _log_bessel_by_debye(jnp.maximum(n, _DEBYE_FROM) - 0.5, x)
    return jnp.where(small, log1p(less_one), by_debye)


def _bessel_polynomial_less_one(degree: Array, x: Array) -> Array:
    """y_m(x) - 1, the sum of (m + j)! / ((m - j)! j!) (x / 2)^j over j = 1, ..., m = `degree`."""
    value = jnp.zeros_like(degree * x)
    for j in range(_DEBYE_FROM - 2, 0, -1):
        # Coefficient j over coefficient j - 1, which is 0 beyond the degree.
        ratio = jnp.maximum(degree - j + 1, 0) * (degree + j) * (0.5 / j)
        value = (1 + value) * x * ratio
    return value


def _log_bessel_by_debye(order: Array, x: Array) -> Array:
    """log of sqrt(2 / (pi x)) exp(1 / x) K_order(1 / x), for a large order (DLMF 10.41.4).

    With z = order x, root = sqrt(1 + z^2) and p = z / root, it is

        order (asinh z - z / (1 + root)) - log(root) / 2 + log sum_k (-1)^k u_k(p) / order^k.
    """
    z = order * x
    root = jnp.sqrt(1 + z * z)
    over_root = 1 / root
    fraction = z / (1 + root)
    p_squared = (z * over_root) ** 2
    coefficients = [polynomial(row, p_squared) for row in _debye_coefficients()]
    series = polynomial(coefficients, x * over_root)  # in powers of p / order
    leading = order * (log1p(z + z * fraction) - fraction)
    return leading + 0.5 * log(series * series * over_root)


@functools.cache
def _debye_coefficients() -> list[list[float]]:
    """(-1)^k u_k(p) / p^k as polynomials in p^2, by the recurrence of DLMF 10.41.9."""
    p = Polynomial([0, 1])
    u = Polynomial([1])
    rows = []
    for k in range(_DEBYE_TERMS):
        rows.append([float(c) * (-1) ** k for c in u.coef[k::2]])
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return rows
