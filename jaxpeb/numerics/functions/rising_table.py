"""The sum over a fleet of R(n, d) = sum of log(1 + i d) over i < n, as one polynomial.

On a segment of d, R(n, d) is a polynomial in log(d + offset) to 13 digits. A table holds its
coefficients for every count n. A fleet's polynomial is then the sum of its systems' rows, and
Newton's method in d makes no more passes over the systems.

In x = d + offset, R is singular at offset - 1 / i, which is 0 or less while n <= 1 / offset. So in
log x it is analytic within pi of the real axis. There are two kinds of segment, each for every
power of two:

- one from d = 0, with an offset that suits the fleet's largest count;
- one about a larger d, with no offset.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxpeb.numerics.calculus.jets import Jet, from_jet
from jaxpeb.numerics.execution import devices
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log, polynomial
from jaxpeb.numerics.types import Array

# Over a width of 4 in log x, the error falls by 3.4 with each term, so to 1e-13.
_WIDTH = 4.0
_TERMS = 24
# Counts up to 2^11, and d from 2^-11 to 2^4 at a segment's lower end, make a table of 7 MB.
_COUNT_BITS = 11
_HIGHEST_POWER = 4
# A segment spans a factor of 55. It begins 2^2 to 2^3 below the guess, and so reaches 7 times it.
_POWERS_BELOW_GUESS = 2
_FROM_ZERO_UP_TO = 7  # offsets, for the guess; that leaves the same room above it
_SYSTEMS_IN_A_STEP = 10  # Padded fleets come in tens, and longer steps compile for longer.

_COUNTS = 2**_COUNT_BITS + 1
# The segments from 0 come first. That of the offset 2^-k has the 2^k + 1 rows from 2^k - 1 + k.
_FIRST_WITHOUT_OFFSET = 2 ** (_COUNT_BITS + 1) + _COUNT_BITS


class Rising(NamedTuple):
    """Each fleet's polynomial in u = 2 log((d + offset) / least) / width - 1, from -1 to 1.

    Attributes:
        coefficients: (terms, lanes), from the constant up.
        offset, least: (lanes,). `least` is NaN for a fleet that the table lacks.
    """

    coefficients: Array
    offset: Array
    least: Array

    def __call__(self, d: Array) -> Array:
        """The (lanes,) sums, or NaN beyond the segment."""
        return _value(d, d, *self)


def table() -> Array:
    """The (rows, terms) coefficients, on the device in use."""
    return _table_on(devices.usable_devices()[0])


def summed_rising(rows: Array, n: Array, guess: Array) -> Rising:
    """From the `table`, for the (systems, lanes) counts n and a d near the (lanes,) `guess`."""
    most = barrier(jnp.max(n, axis=0))
    _, bits = jnp.frexp(jnp.maximum(most - 1, 0))  # the least k with most <= 2^k
    _, above_guess = jnp.frexp(guess)
    power = above_guess - 1 - _POWERS_BELOW_GUESS
    offset = _power_of_two(-bits)
    from_zero = guess <= _FROM_ZERO_UP_TO * offset
    listed = (bits <= _COUNT_BITS) & (from_zero | (power <= _HIGHEST_POWER))

    first_row: Array = jnp.where(
        from_zero,
        (1 << bits) - 1 + bits,
        _FIRST_WITHOUT_OFFSET + (power + _COUNT_BITS) * _COUNTS,
    )
    # A fleet that is not listed may read any row.
    first_row = barrier(jnp.where(listed, first_row, 0).astype(jnp.int32))
    row = barrier(first_row + jnp.minimum(n, _COUNTS).astype(jnp.int32))
    least = jnp.where(from_zero, offset, _power_of_two(power))
    return Rising(
        coefficients=barrier(_sum_of_rows(jnp.asarray(rows), row).T),
        offset=barrier(jnp.where(from_zero, offset, 0)),
        least=barrier(jnp.where(listed, least, jnp.nan)),
    )


def _power_of_two(power: Array) -> Array:
    """2^power for whole numbers, from the bits of a float64. XLA's own takes an exponential."""
    return jax.lax.bitcast_convert_type((power.astype(jnp.int64) + 1023) << 52, jnp.float64)


def _sum_of_rows(rows: jax.Array, row: Array) -> Array:
    """The (lanes, terms) sums of the `rows` that the (systems, lanes) `row` names."""
    step = math.gcd(len(row), _SYSTEMS_IN_A_STEP)

    def add(i: Array, so_far: Array) -> Array:
        some = jax.lax.dynamic_slice_in_dim(row, i * step, step)
        for one in barrier(some):
            so_far += rows.at[one].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return so_far

    return jax.lax.fori_loop(0, len(row) // step, add, jnp.zeros((row.shape[1], _TERMS)))


@from_jet
def _value(_: Array, d: Array, coefficients: Array, offset: Array, least: Array) -> Jet:
    """A jet has two variables. Here the first is idle."""
    x = d + offset
    log_x = log(x / least)
    u = barrier(jnp.where((log_x >= 0) & (log_x <= _WIDTH), 2 * log_x / _WIDTH - 1, jnp.nan))
    first = [k * c for k, c in enumerate(coefficients) if k >= 1]
    second = [k * (k - 1) * c for k, c in enumerate(coefficients) if k >= 2]
    value, by_u, by_uu = (_by_halves(c, u) for c in (list(coefficients), first, second))
    u_slope = 2 / (_WIDTH * x)
    zero = jnp.zeros_like(value)
    curvature = u_slope**2 * (by_uu - by_u * _WIDTH / 2)
    return Jet(f=value, x=zero, y=by_u * u_slope, xx=zero, xy=zero, yy=curvature)


def _by_halves(coefficients: list[Array], u: Array) -> Array:
    """A polynomial from its even and its odd powers, which a processor works on side by side."""
    square = u * u
    return barrier(
        polynomial(coefficients[::2], square) + u * polynomial(coefficients[1::2], square)
    )


@functools.cache
def _table_on(device: jax.Device) -> Array:
    from_zero = [_segment(2**k + 1, 2.0**-k, 2.0**-k) for k in range(_COUNT_BITS + 1)]
    powers = range(-_COUNT_BITS, _HIGHEST_POWER + 1)
    without_offset = [_segment(_COUNTS, 0.0, 2.0**power) for power in powers]
    with jax.enable_x64(True):
        return jax.device_put(np.concatenate([*from_zero, *without_offset]), device)


def _segment(counts: int, offset: float, least: float) -> np.ndarray:
    """The (counts, terms) coefficients that interpolate R at Chebyshev's points."""
    u = chebyshev.chebpts1(_TERMS)
    d = least * np.exp((u + 1) * _WIDTH / 2) - offset
    factors = np.log1p(np.arange(counts - 1)[:, None] * d)
    values = np.vstack([np.zeros(_TERMS), np.cumsum(factors, axis=0)])
    # In two steps, since a direct solution for the powers would be ill-conditioned.
    to_chebyshev, to_powers = _changes_of_basis()
    return (values @ to_chebyshev) @ to_powers


@functools.cache
def _changes_of_basis() -> tuple[np.ndarray, np.ndarray]:
    """From values at the points to a Chebyshev series, and from that to powers."""
    at_points = chebyshev.chebvander(chebyshev.chebpts1(_TERMS), _TERMS - 1)
    to_powers = np.zeros((_TERMS, _TERMS))
    for k, unit in enumerate(np.eye(_TERMS)):
        to_powers[k, : k + 1] = chebyshev.cheb2poly(unit)
    return np.linalg.inv(at_points).T, to_powers
