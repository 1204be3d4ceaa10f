"""Exact float64 samplers. A draw depends on its own coordinates, never on the rest of its array."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.functions.elementary import barrier, log, log1p, polynomial
from jaxpeb.numerics.functions.special import poisson_log_pmf
from jaxpeb.numerics.sampling import bits
from jaxpeb.numerics.types import Array

_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_MOST_ROUNDS = 200  # No sampler rejects more than a third of its proposals.
_POISSON_BY_SEARCH_BELOW = 10.0  # where Hörmann's method begins to hold
# From this many cells on, a CPU redraws only the rejected ones. A GPU does better with few turns.
_SPARSE_FROM = 1024

Uniforms = Callable[[int], Array]
Proposal = Callable[..., tuple[Array, Array]]


class RandomSource:
    """Independent draws, one for each cell of the grid that `rows` and `lanes` broadcast to.

    Each call gives a fresh array. The draws are fixed by the key, the topic, the order of the calls
    and the cell's row and lane numbers. Your own frailty is handed one, and draws from it with
    `uniform`, `exponential`, `normal`, `gamma`, `log_gamma` and `poisson`.

    Example:
        >>> import jax, numpy as np
        >>> with jax.enable_x64(True):
        ...     source = RandomSource([1, 2], np.arange(3)[:, None], np.arange(5))
        ...     source.gamma(2.0).shape
        (3, 5)
    """

    def __init__(self, key: ArrayLike, rows: ArrayLike, lanes: ArrayLike, topic: int = 0) -> None:
        self._key = jnp.asarray(key, jnp.uint32)
        self._rows, self._lanes = jnp.asarray(rows, jnp.uint32), jnp.asarray(lanes, jnp.uint32)
        self._next_call = topic << 16
        self.shape = jnp.broadcast_shapes(self._rows.shape, self._lanes.shape)

    def coordinates(self) -> tuple[Array, Array, Array, Array]:
        """Two key words, the rows and the lanes: a new source made of them draws as this would."""
        return self._key[0] + self._next_call, self._key[1], self._rows, self._lanes

    def uniform(self) -> Array:
        """Uniform on (0, 1)."""
        return self._rounds()(0)(0)

    def exponential(self) -> Array:
        """Exponential with mean 1."""
        return -log(self.uniform())

    def normal(self) -> Array:
        """Standard normal."""
        return _normal(self._rounds()(0))

    def gamma(self, shape: ArrayLike) -> Array:
        """Gamma with this shape and scale 1."""
        return jnp.exp(self.log_gamma(shape))

    def log_gamma(self, shape: ArrayLike) -> Array:
        """The logarithm of a gamma draw, which a shape near 0 cannot underflow."""
        shape = jnp.asarray(shape, float)
        boost = jnp.where(shape < 1, log(self.uniform()) / shape, 0)
        return self.log_gamma_from_one(jnp.where(shape < 1, shape + 1, shape)) + boost

    def log_gamma_from_one(self, shape: Array) -> Array:
        """`log_gamma` for shapes of at least 1 (Marsaglia and Tsang 2000)."""
        d = shape - 1 / 3
        return log(d) + self._first_accepted(_propose_gamma, (d, lax.rsqrt(9 * d)), jnp.isfinite(d))

    def poisson(self, mean: ArrayLike) -> Array:
        """Poisson: by inversion for small means, else by transformed rejection (Hörmann 1993)."""
        mean = jnp.broadcast_to(jnp.asarray(mean, float), self.shape)
        small = mean < _POISSON_BY_SEARCH_BELOW
        searched = _poisson_by_search(self.uniform(), jnp.where(small, mean, 0))
        wanted = ~small & jnp.isfinite(mean)
        rejected = self._first_accepted(_propose_poisson, (mean, barrier(jnp.sqrt(mean))), wanted)
        return jnp.where(small, searched, rejected)

    def from_table(self, table: Array) -> Array:
        """A whole number from the distribution that `alias_table` encoded."""
        position = self.uniform() * len(table)
        column = jnp.floor(position)
        place = jnp.asarray(table).at[column.astype(jnp.int32)]
        entry = place.get(mode="promise_in_bounds", wrap_negative_indices=False)
        alias = jnp.floor(entry)
        return barrier(jnp.where(position - column < entry - alias, column, alias))

    def _rounds(self) -> Callable[[ArrayLike], Uniforms]:
        """Up to four uniforms for each round of one call."""
        call = self._next_call
        self._next_call += 4

        def uniforms(round_: ArrayLike) -> Uniforms:
            second = self._key[1] + jnp.asarray(round_, jnp.uint32)
            return lambda i: bits.uniform(
                self._key[0] + (call + i), second, self._rows, self._lanes
            )

        return uniforms

    def _first_accepted(self, propose: Proposal, values: tuple[Array, ...], wanted: Array) -> Array:
        """Each `wanted` cell's first accepted `propose(uniforms, *values)`, and else NaN."""
        call, rounds = self._next_call, self._rounds()
        cells = math.prod(self.shape)
        sparsely = on_cpu() and cells >= _SPARSE_FROM and self._key.ndim == 1

        def unfinished(state: tuple[Array, Array]) -> Array:
            most = 1 if sparsely else _MOST_ROUNDS
            return (state[0] < most) & jnp.any(jnp.isnan(state[1]) & wanted)

        def try_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            round_, drawn = state
            proposal, accepted = propose(rounds(round_), *values)
            return round_ + 1, jnp.where(jnp.isnan(drawn) & accepted & wanted, proposal, drawn)

        nothing: tuple[Array, Array] = jnp.uint32(0), jnp.full(self.shape, jnp.nan)
        drawn = lax.while_loop(unfinished, try_again, nothing)[1]
        if not sparsely:
            return drawn
        flat = [jnp.broadcast_to(x, self.shape).ravel() for x in (self._rows, self._lanes, *values)]

        def propose_at(cell: Array, round_: Array) -> tuple[Array, Array]:
            row, lane, *own = (barrier(x.at[cell].get(mode="clip")) for x in flat)
            key0, key1 = self._key[0] + call, self._key[1] + round_
            return propose(lambda i: bits.uniform(key0 + i, key1, row, lane), *own)

        rejected = (jnp.isnan(drawn) & wanted).ravel()
        return _redraw(propose_at, drawn.ravel(), rejected).reshape(self.shape)


def _redraw(
    propose_at: Callable[[Array, Array], tuple[Array, Array]], drawn: Array, rejected: Array
) -> Array:
    """Later rounds for the few `rejected` cells alone.

    Each of many columns holds 32 cells as the bits of a word, and works on its lowest set bit.
    """
    columns = -(-len(drawn) // 32)
    flags = jnp.pad(rejected, (0, 32 * columns - len(drawn))).reshape(32, columns)
    words = jnp.sum(
        barrier(flags).astype(jnp.uint32) << np.arange(32, dtype=np.uint32)[:, None], 0, jnp.uint32
    )

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        drawn, words, round_ = state
        rest = words & (words - 1)
        cell = barrier(
            (31 - lax.clz(words ^ rest).astype(jnp.int32)) * columns
            + jnp.arange(columns, dtype=jnp.int32)
        )
        proposal, accepted = map(barrier, propose_at(cell, round_))
        place = jnp.where(accepted & (words > 0), cell, len(drawn))
        onwards = accepted | (round_ >= _MOST_ROUNDS)
        return (
            jnp.asarray(drawn).at[place].set(proposal, mode="drop", wrap_negative_indices=False),
            jnp.where(onwards, rest, words),
            jnp.where(onwards, 1, round_ + 1),
        )

    first: tuple[Array, ...] = drawn, words, jnp.ones_like(words)
    return lax.while_loop(lambda state: jnp.any(state[1] > 0), step, first)[0]


def _propose_gamma(uniforms: Uniforms, d: Array, c: Array) -> tuple[Array, Array]:
    x = _normal(uniforms)
    y = c * x
    log_root = log1p(y)
    bound = x * x / 2 + d * (3 * (log_root - y) - y * y * (3 + y))
    return 3 * log_root, (y > -1) & (log(uniforms(2)) < bound)


def _propose_poisson(uniforms: Uniforms, mean: Array, root: Array) -> tuple[Array, Array]:
    b = 0.931 + 2.53 * root
    a, u = -0.059 + 0.02483 * b, uniforms(0) - 0.5
    inverse_edge = 1 / (0.5 - jnp.abs(u))
    k = barrier(jnp.floor((2 * a * inverse_edge + b) * u + mean + 0.43))
    height = uniforms(1) * (1.1239 + 1.1328 / (b - 3.4)) / (a * inverse_edge**2 + b)
    return k, (k >= 0) & (log(height) <= poisson_log_pmf(k, mean))


def alias_table(mass: np.ndarray) -> np.ndarray:
    """Walker's alias table for these weights: each column's alias, plus its chance of staying.

    The heavy columns fill the light ones in order, so running sums give the pairs with no loop.
    """
    height = mass * (len(mass) / mass.sum())
    light, heavy = np.flatnonzero(height < 1), np.flatnonzero(height >= 1)
    if not len(heavy):
        return np.arange(len(mass), dtype=float)
    needed, spare = np.append(0, np.cumsum(1 - height[light])), np.cumsum(height[heavy] - 1)
    alias = np.empty(len(mass))
    alias[light] = heavy[np.searchsorted(spare[:-1], needed[:-1], side="right")]
    alias[heavy] = np.append(heavy[1:], heavy[-1])
    # A heavy column that gave too much is made up by the next one.
    height[heavy] = 1 - (needed[np.searchsorted(needed[:-1], spare)] - spare)
    return alias + np.clip(height, 0, 1 - 2.0**-40)


def _normal(uniforms: Uniforms) -> Array:
    """Box and Muller's transform, on a half circle so that a short series gives the sine."""
    angle = math.pi * (uniforms(1) - 0.5)
    return jnp.sqrt(-2 * log(uniforms(0))) * angle * polynomial(_SINE_SERIES, angle * angle)


def _poisson_by_search(u: Array, mean: Array) -> Array:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, count = state
        for offset in range(1, 9):
            count = count + (left > 0)
            mass = mass * mean * (1 / (k + offset))
            left = left - mass
        return k + 8, mass, left, count

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < 56) & jnp.any(state[2] > 0)  # Beyond 56 lies less than 1e-23.

    zero = jnp.exp(-mean)
    first: tuple[Array, ...] = jnp.zeros(()), zero, u - zero, jnp.zeros_like(u)
    return lax.while_loop(unfinished, step, first)[3]
