"""Exact float64 samplers. A draw depends on its own coordinates, never on the rest of its array.

Each uniform is `bits.uniform` of these four words, which are part of a study's stored format:

    key[0] + 2^16 topic + 4 call + i,    key[1] + round,    row,    lane.

`call` counts the source's earlier draws, i numbers the uniforms of one proposal, and `round` counts
the proposals that were rejected.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.sampling import bits, rejection, transforms
from jaxpeb.numerics.sampling.transforms import Uniforms
from jaxpeb.numerics.types import Array

_STREAMS_PER_TOPIC = 2**16
_STREAMS_PER_CALL = 4
# From this many cells on, a CPU redraws only the rejected ones. A GPU does better with few turns.
# It is a round choice, and changes no draw.
_SPARSE_FROM = 1024

#: propose(uniforms, *parameters), such as `transforms.propose_gamma`.
Proposal = Callable[..., rejection.Proposed]


class RandomSource:
    """Independent draws, one for each cell of the grid that `rows` and `lanes` broadcast to.

    Each call gives a fresh array. The draws are fixed by the key, the topic, the order of the calls
    and the cell's row and lane numbers. Your own frailty is handed one, and draws from it with
    `uniform`, `exponential`, `normal`, `gamma`, `log_gamma` and `poisson`.

    Args:
        key: Two 32-bit words.
        rows, lanes: Whole numbers that name each cell, such as a system and a replicate.
        topic: Sources that differ only in this are independent.

    Example:
        >>> import jax, numpy as np
        >>> with jax.enable_x64(True):
        ...     source = RandomSource([1, 2], np.arange(3)[:, None], np.arange(5))
        ...     source.gamma(2.0).shape
        (3, 5)
    """

    def __init__(self, key: ArrayLike, rows: ArrayLike, lanes: ArrayLike, topic: int = 0) -> None:
        self._key = jnp.asarray(key, jnp.uint32)
        self._rows = jnp.asarray(rows, jnp.uint32)
        self._lanes = jnp.asarray(lanes, jnp.uint32)
        self._next_stream = topic * _STREAMS_PER_TOPIC
        self.shape = jnp.broadcast_shapes(self._rows.shape, self._lanes.shape)

    def coordinates(self) -> tuple[Array, Array, Array, Array]:
        """Two key words, the rows and the lanes: a new source made of them draws as this would."""
        return self._key[0] + self._next_stream, self._key[1], self._rows, self._lanes

    def uniform(self) -> Array:
        """Uniform on (0, 1)."""
        uniforms = self._uniforms(self._reserve_streams())
        return uniforms(0)

    def exponential(self) -> Array:
        """Exponential with mean 1: -log u."""
        return -log(self.uniform())

    def normal(self) -> Array:
        """Standard normal, by Box and Muller's (1958) transform."""
        return transforms.normal(self._uniforms(self._reserve_streams()))

    def gamma(self, shape: ArrayLike) -> Array:
        """Gamma with this shape and scale 1."""
        return jnp.exp(self.log_gamma(shape))

    def log_gamma(self, shape: ArrayLike) -> Array:
        """The logarithm of a gamma draw, which a shape near 0 cannot underflow.

        Below a shape of 1, the draw is one of shape + 1 times u^(1 / shape), with u uniform.
        """
        shape = jnp.asarray(shape, float)
        log_power = jnp.where(shape < 1, log(self.uniform()) / shape, 0)
        return self.log_gamma_from_one(jnp.where(shape < 1, shape + 1, shape)) + log_power

    def log_gamma_from_one(self, shape: Array) -> Array:
        """`log_gamma` for shapes of at least 1 (Marsaglia and Tsang 2000)."""
        d = shape - 1 / 3
        log_d = log(d)
        parameters = (d, lax.rsqrt(9 * d))
        return log_d + self._first_accepted(transforms.propose_gamma, parameters, jnp.isfinite(d))

    def poisson(self, mean: ArrayLike) -> Array:
        """Poisson: by inversion for small means, else by transformed rejection (Hörmann 1993)."""
        mean = jnp.broadcast_to(jnp.asarray(mean, float), self.shape)
        small = mean < transforms.POISSON_BY_REJECTION_FROM
        by_inversion = transforms.poisson_by_inversion(self.uniform(), jnp.where(small, mean, 0))
        wanted = ~small & jnp.isfinite(mean)
        parameters = (mean, barrier(jnp.sqrt(mean)))
        by_rejection = self._first_accepted(transforms.propose_poisson, parameters, wanted)
        return jnp.where(small, by_inversion, by_rejection)

    def from_table(self, table: Array) -> Array:
        """A whole number from the distribution that `alias_table` encoded."""
        return transforms.from_alias_table(self.uniform(), table)

    def _reserve_streams(self) -> int:
        """The first of the streams that belong to the next call alone."""
        first = self._next_stream
        self._next_stream += _STREAMS_PER_CALL
        return first

    def _uniforms(self, stream: int, round_: ArrayLike = 0) -> Uniforms:
        """Every cell's uniforms in one round of the call whose streams begin at `stream`."""
        key1 = self._key[1] + jnp.asarray(round_, jnp.uint32)
        return lambda i: bits.uniform(self._key[0] + (stream + i), key1, self._rows, self._lanes)

    def _first_accepted(
        self, propose: Proposal, parameters: tuple[Array, ...], wanted: Array
    ) -> Array:
        """Each `wanted` cell's first accepted `propose(uniforms, *parameters)`, and else NaN.

        A small array takes every round for all its cells. A large one takes only the first so, and
        the later ones for the rejected cells alone.
        """
        stream = self._reserve_streams()

        def for_all(round_: Array) -> rejection.Proposed:
            return propose(self._uniforms(stream, round_), *parameters)

        one_key = self._key.ndim == 1
        sparse = on_cpu() and math.prod(self.shape) >= _SPARSE_FROM and one_key
        if not sparse:
            return rejection.draw_all(for_all, self.shape, wanted, rejection.MOST_ROUNDS)

        drawn = rejection.draw_all(for_all, self.shape, wanted, rounds=1)
        by_cell = (self._rows, self._lanes, *parameters)
        flat = [jnp.broadcast_to(x, self.shape).ravel() for x in by_cell]

        def for_some(cells: Array, rounds: Array) -> rejection.Proposed:
            rows, lanes, *their_parameters = (barrier(x.at[cells].get(mode="clip")) for x in flat)
            key0 = self._key[0] + stream
            key1 = self._key[1] + rounds
            return propose(lambda i: bits.uniform(key0 + i, key1, rows, lanes), *their_parameters)

        rejected = (jnp.isnan(drawn) & wanted).ravel()
        return rejection.redraw_rejected(for_some, drawn.ravel(), rejected).reshape(self.shape)
