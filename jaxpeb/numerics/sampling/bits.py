"""Counter-based random bits: each draw is a pure function of a key and its coordinates.

A study's fleets are drawn again rather than stored, so every bit here is part of its format.
"""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

# The constants of Threefry-2x32-20. Its rounds come in groups of four, which alternate between two
# sets of rotations, and the key is added after each group.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_GROUPS = 5
_KEY_PARITY = 0x1BD11BDA

_BITS_OF_ONE = 0x3FF0_0000_0000_0000  # the float64 1.0, whose 52 lowest bits are its mantissa


def make_key(*labels: object) -> np.ndarray:
    """Two 32-bit words hashed from `labels`, such as a seed and the description of a scenario."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    return np.frombuffer(digest[:8], "<u4")


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Two random words for each counter (x0, x1). All are uint32, and broadcast together.

    This is Threefry-2x32 with 20 rounds (Salmon et al. 2011), JAX's own generator. It is unrolled
    here because JAX's version runs as a loop on a CPU, where it cannot fuse.
    """
    keys = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    x0 = x0 + key0
    x1 = x1 + key1
    for group in range(_GROUPS):
        for rotation in _ROTATIONS[group % 2]:
            x0 = x0 + x1
            x1 = _rotate_left(x1, rotation) ^ x0
        x0 = x0 + keys[(group + 1) % 3]
        x1 = x1 + keys[(group + 2) % 3] + (group + 1)
    return x0, x1


def _rotate_left(word: Array, places: int) -> Array:
    return (word << places) | (word >> (32 - places))


@jax.jit
def uniform(key0: Array, key1: Array, x0: Array, x1: Array) -> Array:
    """A float64 for each counter (x0, x1), strictly between 0 and 1.

    It is (m + 1/2) / 2^52, where m has the 32 bits of one word and the upper 20 of the other.
    """
    high, low = threefry(key0, key1, x0, x1)
    mantissa = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64)
    one_to_two = lax.bitcast_convert_type(mantissa | jnp.uint64(_BITS_OF_ONE), jnp.float64)
    return barrier(one_to_two - (1 - 2.0**-53))
