"""The Poisson-lognormal integral, by a trapezoid rule that adapts to each integrand.

The tests hold it within 1e-7 of mpmath's integral, for standard deviations of log a up to 3.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.polynomial import polyder

from jaxpeb.numerics.calculus.jets import Jet, from_jet
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log, log1p, polynomial
from jaxpeb.numerics.types import Array

#: Of the trapezoid rule. The cost is in proportion, and this round number meets the 1e-7 above.
NODES = 32
# The nodes reach to where the integrand has fallen by exp(-26), which is 5e-12.
_LOG_DROP = 26.0
# The longest step on the right, where the integrand falls like exp(-c e^y). There the rule's error
# is of the order exp(-pi^2 / step), which is 5e-12 too.
_RIGHT_STEP = 0.38
# The variance v of the integrand below which Laplace's series is used. At this v the series is
# within 1e-12 of a trapezoid rule on 801 nodes.
_SERIES_BELOW = 0.015
# From Winitzki's start, Newton's steps leave Wright's omega within 1e-4, 3e-9 and 5e-15 of SciPy's.
_OMEGA_STEPS = 3
# For the left end of the nodes. Every step stays beyond the root, so fewer only waste some reach.
_EXTENT_STEPS = 3

# log E exp(-(a/v)(e^y - 1 - y - y^2/2)) for y ~ N(0, v). Entry [k][j] multiplies v^k a^j.
_LAPLACE_SERIES: list[list[float]] = [
    [0],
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
_SERIES_TABLE = np.array(
    [row + [0] * (len(_LAPLACE_SERIES[-1]) - len(row)) for row in _LAPLACE_SERIES]
)


def log_poisson_lognormal(n: Array, mean: Array, s: Array) -> Array:
    """log E[a^n exp(-a mean)], where log a is normal with variance s and mean -s/2. Elementwise.

    Let log a = mode + y, and c = mean exp(mode). The expectation is then exp(peak) times

        (2 pi s)^(-1/2) times the integral of exp(-c (e^y - 1 - y) - y^2 / (2 s)) dy,

    with peak = n mode - c - s (n - c)^2 / 2. That integrand is nearly normal, with the variance
    v = s / (1 + s c). Where v is small, Laplace's series gives the integral and is smooth at s = 0.
    Elsewhere it is summed on nodes.
    """
    n, mean, s = jnp.broadcast_arrays(n, mean, s)
    mode = _mode(n, mean, s)
    c = mean * jnp.exp(mode)
    peak = n * mode - c - s * (n - c) ** 2 / 2

    v = s / (1 + s * c)
    narrow = v < _SERIES_BELOW
    by_series = _laplace_series(barrier(c * v), v) - log1p(s * c) / 2
    # Both branches are differentiated, so the nodes get harmless values where they are not used.
    wide_c = jnp.where(narrow, 1.0, c)
    precision = 1 / jnp.where(narrow, 1.0, s)
    by_nodes = _log_integral(wide_c, precision) + log(precision / (2 * math.pi)) / 2
    return peak + jnp.where(narrow, by_series, by_nodes)


@from_jet
def _laplace_series(a: Array, v: Array) -> Jet:
    """The log of the integral over Laplace's approximation to it, where a = c v."""

    def derivative(by_a: int, by_v: int) -> Array:
        table = polyder(polyder(_SERIES_TABLE, by_v, axis=0), by_a, axis=1)
        rows = (np.trim_zeros(row, "b").tolist() or [0.0] for row in table)
        return barrier(polynomial([polynomial(row, a) for row in rows], v))

    return Jet(
        f=derivative(0, 0),
        x=derivative(1, 0),
        y=derivative(0, 1),
        xx=derivative(2, 0),
        xy=derivative(1, 1),
        yy=derivative(0, 2),
    )


@jax.custom_jvp
@jax.jit
def _mode(n: Array, mean: Array, s: Array) -> Array:
    """The mode of the integrand in x = log a: the root of x = s (n - 1/2) - w, w = s mean e^x.

    That w solves w + log w = s (n - 1/2) + log(s mean), so it is Wright's omega function.
    """
    upper_bound = s * (n - 0.5)
    log_scale = log(s * mean)
    # The floor keeps w above 0 where s or the mean is 0, in float32 too.
    w = _wright_omega(jnp.maximum(upper_bound + log_scale, -80.0))
    # Two forms of the same x. The second would cancel for a large w.
    x = jnp.where(w > 1, log(w) - log_scale, upper_bound - w)
    # One Newton step on x itself undoes the floor and the rounding.
    w = s * mean * jnp.exp(x)
    return barrier(x - (x - upper_bound + w) / (1 + w))


@_mode.defjvp
def _mode_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Implicit differentiation of the mode's equation. n is data, and has no derivative."""
    n, mean, s = primals
    _, mean_tangent, s_tangent = tangents
    x = _mode(n, mean, s)
    a = jnp.exp(x)
    damping = 1 / (1 + s * mean * a)
    return x, ((n - 0.5 - mean * a) * damping) * s_tangent - (s * a * damping) * mean_tangent


def _wright_omega(z: Array) -> Array:
    """The root of w + log w = z, by Newton's method."""
    softplus = jnp.maximum(z, 0) + log1p(jnp.exp(-jnp.abs(z)))  # log(1 + e^z)
    w = softplus * (1 - log1p(softplus) / (2 + softplus))  # Winitzki's approximation, within 2%.
    for _ in range(_OMEGA_STEPS):
        w = w * (1 + (z - w - log(w)) / (1 + w))
    return w


@from_jet
def _log_integral(c: Array, precision: Array) -> Jet:
    """The log-integral of exp(-c A - precision B) over y, with A = e^y - 1 - y and B = y^2 / 2.

    Its first derivatives are minus the means of A and B under that weight, and its second are their
    covariances. So one pass over the nodes gives them all.
    """
    c = barrier(c)
    precision = barrier(precision)
    left, right = _extent(lax.stop_gradient(c), lax.stop_gradient(precision))
    y, spacing = stretched_nodes(barrier(left), barrier(right), NODES, _RIGHT_STEP)
    a = barrier(jnp.exp(y) - 1 - y)
    b = barrier(y * y / 2)
    weight = barrier(jnp.exp(-c * a - precision * b) * spacing)

    mass, *sums = (barrier(jnp.sum(weight * f, axis=0)) for f in (1, a, b, a * a, a * b, b * b))
    over_mass = barrier(1 / mass)
    mean_a, mean_b, mean_aa, mean_ab, mean_bb = (x * over_mass for x in sums)
    return Jet(
        f=log(mass),
        x=-mean_a,
        y=-mean_b,
        xx=mean_aa - mean_a * mean_a,
        xy=mean_ab - mean_a * mean_b,
        yy=mean_bb - mean_b * mean_b,
    )


def stretched_nodes(
    left: Array, right: Array, count: int, longest_step: Array | float
) -> tuple[Array, Array]:
    """The (count, ...) points y(t) = right - step t - stretch t^4 at t = 0, 1, ..., and |y'(t)|.

    They are evenly spaced if the `longest_step` allows that. Otherwise the steps grow along the
    smooth left tail.
    """
    last = count - 1
    step = barrier(jnp.minimum((right - left) / last, longest_step))
    stretch = barrier((right - left - step * last) / last**4)
    t = np.arange(count, dtype=left.dtype).reshape(-1, *[1] * left.ndim)
    return right - t * step - t**4 * stretch, step + 4 * t**3 * stretch


def _extent(c: Array, precision: Array) -> tuple[Array, Array]:
    """Points left and right of the mode at which c A + precision B is at least `_LOG_DROP`."""
    left = -jnp.sqrt(2 * _LOG_DROP / precision)  # where B alone is enough
    for _ in range(_EXTENT_STEPS):
        expm1 = jnp.exp(left) - 1
        excess = c * (expm1 - left) + precision * left * left / 2 - _LOG_DROP
        left = left - excess / (c * expm1 + precision * left)

    # On the right, A is at least B; and A alone reaches any t by y = log(1 + t + sqrt(2 t)).
    t = _LOG_DROP / jnp.maximum(c, 1e-30)
    by_normal = jnp.sqrt(2 * _LOG_DROP / (c + precision))
    return left, jnp.minimum(by_normal, log1p(t + jnp.sqrt(2 * t)))
