"""Operations that change no value, only which work XLA fuses into one loop.

XLA recomputes cheap-looking work inside each of its users, and does not vectorise a sum that it has
fused with much else. These prevent both. A trace for NumPy gets the plain operation.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.types import Array

# A few rows add up faster in one fused loop than by a reduction. The limit is a round choice.
_ADD_UP_TO = 6


@contextlib.contextmanager
def without_hints() -> Iterator[None]:
    """Trace the plain operations inside, as for NumPy.

    The body of a loop over only a few numbers needs this. XLA compiles such a loop as one function,
    and then fails on any barrier in it.
    """
    with for_numpy(True):
        yield


def barrier(x: Array) -> Array:
    """`x`, computed and stored once. Its derivatives pass through without a barrier."""
    return x if for_numpy.value else _barrier(x)


@jax.custom_jvp
def _barrier(x: Array) -> Array:
    return lax.optimization_barrier(x)


_barrier.defjvps(lambda tangent, *_: tangent)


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
    value = jnp.broadcast_to(at[0], shape)
    # Reverse mode transposes this broadcast into a sum, which keeps both barriers.
    tangent = jnp.broadcast_to(lax.optimization_barrier(tangents[0]), shape)
    return value, lax.optimization_barrier(tangent)


def sort_positive(values: Array) -> Array:
    """The last axis in order, for float64 numbers of 0 or more, none of which is NaN.

    Their bits are in the same order, and XLA sorts whole numbers several times as fast.
    """
    bits = lax.bitcast_convert_type(values, jnp.int64)
    return lax.bitcast_convert_type(lax.sort(bits, is_stable=False), jnp.float64)
