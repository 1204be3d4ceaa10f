"""The Poisson-lognormal integral, by a trapezoid rule that adapts to each integrand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.polynomial import polyder

from jaxpeb.numerics.calculus.jets import Jet, from_jet
from jaxpeb.numerics.functions.elementary import barrier, log, log1p, polynomial
from jaxpeb.numerics.types import Array

NODES = 32
_DEPTH = 26.0  # The nodes reach to where the integrand has fallen by exp(-26).
_FINEST_STEP = 0.38  # What the double-exponential cliff on the right needs.
_SERIES_BELOW = 0.015

# log E exp(-(a/v)(e^y - 1 - y - y^2/2)) for y ~ N(0, v): row k holds the a-polynomial of v^(k+1).
_LAPLACE_SERIES: list[list[float]] = [
    [0, -1 / 8, 5 / 24],
    [0, -1 / 48, 11 / 48, -25 / 48, 5 / 16],
    [0, -1 / 384, 223 / 1920, -515 / 576, 1373 / 576, -985 / 384, 1105 / 1152],
    [
        0,
        -1 / 3840,
        27 / 640,
        -9583 / 11520,
        2089 / 384,
        -12227 / 768,
        26581 / 1152,
        -12455 / 768,
        565 / 128,
    ],
]
_SERIES_TABLE = np.array([row + [0] * (9 - len(row)) for row in [[], *_LAPLACE_SERIES]])


def log_poisson_lognormal(n: Array, mean: Array, s: Array) -> Array:
    """log E[a^n exp(-a mean)], where log a is normal with variance s and mean -s/2.

    Around its mode the integrand is exp(-c (e^y - 1 - y) - y^2 / (2 s)). Where that is narrow,
    Laplace's series is exact to rounding and smooth at s = 0; elsewhere it is summed on nodes.
    """
    n, mean, s = jnp.broadcast_arrays(n, mean, s)
    mode = _mode(n, mean, s)
    c = mean * jnp.exp(mode)
    peak = n * mode - c - s * (n - c) ** 2 / 2

    v = s / (1 + s * c)
    narrow = v < _SERIES_BELOW
    by_series = _laplace_series(barrier(c * v), v) - log1p(s * c) / 2
    wide_c, precision = jnp.where(narrow, 1.0, c), 1 / jnp.where(narrow, 1.0, s)
    by_nodes = _log_integral(wide_c, precision) + log(precision / (2 * math.pi)) / 2
    return peak + jnp.where(narrow, by_series, by_nodes)


@from_jet
def _laplace_series(a: Array, v: Array) -> Jet:
    def partial(by_a: int, by_v: int) -> Array:
        table = polyder(polyder(_SERIES_TABLE, by_v, axis=0), by_a, axis=1)
        rows = (np.trim_zeros(row, "b").tolist() or [0.0] for row in table)
        return barrier(polynomial([polynomial(row, a) for row in rows], v))

    return Jet(*(partial(*orders) for orders in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))))


@jax.custom_jvp
@jax.jit
def _mode(n: Array, mean: Array, s: Array) -> Array:
    """The root of x = s (n - 1/2 - mean e^x), through Wright's omega: w + log w = z."""
    free = s * (n - 0.5)
    log_scale = log(s * mean)
    z = jnp.maximum(free + log_scale, -80.0)
    soft = jnp.maximum(z, 0) + log1p(jnp.exp(-jnp.abs(z)))
    w = soft * (1 - log1p(soft) / (2 + soft))  # Winitzki's approximation, within 2%.
    for _ in range(3):
        w = w * (1 + (z - w - log(w)) / (1 + w))
    x = jnp.where(w > 1, log(w) - log_scale, free - w)
    pull = s * mean * jnp.exp(x)
    return barrier(x - (x - free + pull) / (1 + pull))


@_mode.defjvp
def _mode_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    n, mean, s = primals
    x = _mode(n, mean, s)
    a = jnp.exp(x)
    damping = 1 / (1 + s * mean * a)
    return x, ((n - 0.5 - mean * a) * damping) * tangents[2] - (s * a * damping) * tangents[1]


def _extent(c: Array, precision: Array) -> tuple[Array, Array]:
    """Points left and right of the mode at which the integrand has fallen by at least _DEPTH."""
    left = -jnp.sqrt(2 * _DEPTH / precision)
    for _ in range(3):
        rise = jnp.exp(left) - 1
        excess = c * (rise - left) + precision * left * left / 2 - _DEPTH
        left = left - excess / (c * rise + precision * left)
    ratio = _DEPTH / jnp.maximum(c, 1e-30)
    right = jnp.minimum(jnp.sqrt(2 * _DEPTH / (c + precision)), log1p(ratio + jnp.sqrt(2 * ratio)))
    return left, right


@from_jet
def _log_integral(c: Array, precision: Array) -> Jet:
    """The log-integral of exp(-c A - precision B); the moments of A and B are its derivatives."""
    c, precision = barrier(c), barrier(precision)
    left, right = map(barrier, _extent(lax.stop_gradient(c), lax.stop_gradient(precision)))
    last = NODES - 1
    step = barrier(jnp.minimum((right - left) / last, _FINEST_STEP))
    stretch = barrier(
        (right - left - step * last) / last**4
    )  # Steps grow along the smooth left tail.
    t = np.arange(NODES, dtype=c.dtype).reshape(-1, *[1] * c.ndim)
    y = right - t * step - t**4 * stretch
    a, b = barrier(jnp.exp(y) - 1 - y), barrier(y * y / 2)
    weight = barrier(jnp.exp(-c * a - precision * b) * (step + 4 * t**3 * stretch))
    mass, *sums = (barrier(jnp.sum(weight * f, axis=0)) for f in (1, a, b, a * a, a * b, b * b))
    inverse = barrier(1 / mass)
    ea, eb, eaa, eab, ebb = (x * inverse for x in sums)
    return Jet(log(mass), -ea, -eb, eaa - ea * ea, eab - ea * eb, ebb - eb * eb)
