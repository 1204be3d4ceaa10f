"""From uniforms to normal, gamma, Poisson and tabulated draws, elementwise.

A study's fleets are drawn again rather than stored. So each constant here, and which uniform goes
where, is part of its format.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log, log1p, polynomial
from jaxpeb.numerics.functions.special import poisson_log_pmf
from jaxpeb.numerics.types import Array

#: A number from 0 to 3 -> an array of uniforms, independent of those of the other numbers.
Uniforms = Callable[[int], Array]

# sin(x) / x in powers of x^2. Up to pi / 2, the first term left out is about 1e-18.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]

#: The mean from which `propose_poisson` holds (Hörmann 1993).
POISSON_BY_REJECTION_FROM = 10.0
_LARGEST_INVERTED = 56  # Below that mean, less than 1e-23 of the probability lies beyond.
_COUNTS_PER_TURN = 8  # Unrolled, so that they fuse into one pass over the array. A round choice.

# A chance shares a float64 with its alias, so it must stay below 1 when the two are added. This
# does for tables of up to 2^13 columns.
_LARGEST_CHANCE = 1 - 2.0**-40


def normal(uniforms: Uniforms) -> Array:
    """Box and Muller's (1958) transform, sqrt(-2 log u0) sin(pi (u1 - 1/2)).

    The angle spans only a half circle, so that a short series gives the sine.
    """
    angle = math.pi * (uniforms(1) - 0.5)
    radius = jnp.sqrt(-2 * log(uniforms(0)))
    return radius * angle * polynomial(_SINE_SERIES, angle * angle)


def propose_gamma(uniforms: Uniforms, d: Array, c: Array) -> tuple[Array, Array]:
    """log v, and whether d v is accepted as a gamma draw (Marsaglia and Tsang 2000).

    Here d = shape - 1/3 and c = 1 / sqrt(9 d), for a shape of at least 1. With x normal and u
    uniform, v = (1 + c x)^3 is accepted if it is positive and

        log u < x^2 / 2 + d (1 - v + log v).
    """
    x = normal(uniforms)
    y = c * x
    log_root = log1p(y)
    # 1 - v is multiplied out, as it would cancel for a large shape.
    bound = x * x / 2 + d * (3 * (log_root - y) - y * y * (3 + y))
    return 3 * log_root, (y > -1) & (log(uniforms(2)) < bound)


def propose_poisson(uniforms: Uniforms, mean: Array, root_of_mean: Array) -> tuple[Array, Array]:
    """A count k, and whether it is accepted as a Poisson draw.

    This is Hörmann's (1993) transformed rejection, PTRS, with his letters and fitted constants. Its
    squeezes are left out, as they save nothing on an array. With u uniform about 0,

        G(u) = (2 a / (1/2 - |u|) + b) u + mean + 0.43

    is nearly Poisson. k = floor(G) is accepted with the probability alpha G'(u) P(K = k).
    """
    b = 0.931 + 2.53 * root_of_mean
    a = -0.059 + 0.02483 * b
    u = uniforms(0) - 0.5
    over_edge = 1 / (0.5 - jnp.abs(u))
    k = barrier(jnp.floor((2 * a * over_edge + b) * u + mean + 0.43))

    v = uniforms(1)
    over_alpha = 1.1239 + 1.1328 / (b - 3.4)
    threshold = v * over_alpha / (a * over_edge**2 + b)
    return k, (k >= 0) & (log(threshold) <= poisson_log_pmf(k, mean))


class _Inversion(NamedTuple):
    k: Array  # the last count that was looked at
    mass: Array  # P(K = k)
    excess: Array  # u - P(K <= k)
    drawn: Array  # the number of counts below k whose excess was positive


def poisson_by_inversion(u: Array, mean: Array) -> Array:
    """The least k with P(K <= k) of at least `u`, for means below `POISSON_BY_REJECTION_FROM`."""

    def unfinished(state: _Inversion) -> Array:
        return (state.k < _LARGEST_INVERTED) & jnp.any(state.excess > 0)

    def advance(state: _Inversion) -> _Inversion:
        k, mass, excess, drawn = state
        for offset in range(1, _COUNTS_PER_TURN + 1):
            drawn = drawn + (excess > 0)
            mass = mass * mean * (1 / (k + offset))
            excess = excess - mass
        return _Inversion(k + _COUNTS_PER_TURN, mass, excess, drawn)

    mass_at_zero = jnp.exp(-mean)
    first = _Inversion(jnp.zeros(()), mass_at_zero, u - mass_at_zero, jnp.zeros_like(u))
    return lax.while_loop(unfinished, advance, first).drawn


def alias_table(mass: np.ndarray) -> np.ndarray:
    """Walker's (1977) alias table for these weights of 0, 1, 2, ...

    A draw picks a column at random. It stays there with that column's chance, and otherwise goes to
    the column's alias. Each entry is the alias plus the chance, so that a draw reads one number.

    The heavy columns fill the light ones in order, so running sums give the pairs with no loop.
    """
    height = mass * (len(mass) / mass.sum())
    light = np.flatnonzero(height < 1)
    heavy = np.flatnonzero(height >= 1)
    if not len(heavy):  # Equal weights, which rounding has put just below 1.
        return np.arange(len(mass), dtype=float)
    needed = np.append(0, np.cumsum(1 - height[light]))  # by the light columns before each
    spare = np.cumsum(height[heavy] - 1)  # in the heavy columns up to each

    alias = np.empty(len(mass))
    alias[light] = heavy[np.searchsorted(spare[:-1], needed[:-1], side="right")]
    # A heavy column that gave too much is made up by the next one.
    alias[heavy] = np.append(heavy[1:], heavy[-1])
    given = needed[np.searchsorted(needed[:-1], spare)]
    height[heavy] = 1 - (given - spare)
    return alias + np.clip(height, 0, _LARGEST_CHANCE)


def from_alias_table(u: Array, table: Array) -> Array:
    """The draw from an `alias_table`. One uniform gives both the column and the chance to stay."""
    position = u * len(table)
    column = jnp.floor(position)
    place = jnp.asarray(table).at[column.astype(jnp.int32)]
    entry = place.get(mode="promise_in_bounds", wrap_negative_indices=False)
    alias = jnp.floor(entry)
    stays = position - column < entry - alias
    return barrier(jnp.where(stays, column, alias))
