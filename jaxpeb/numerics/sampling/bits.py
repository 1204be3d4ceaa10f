"""Counter-based random bits: each draw is a pure function of a key and its coordinates."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def make_key(*labels: object) -> np.ndarray:
    """Two 32-bit words hashed from `labels`, such as a seed and the description of a scenario."""
    return np.frombuffer(hashlib.sha256(repr(labels).encode()).digest()[:8], "<u4")


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), JAX's own generator.

    It is unrolled here because JAX's version runs as a loop on a CPU, where it cannot fuse.
    """
    keys = (key0, key1, key0 ^ key1 ^ 0x1BD11BDA)
    x0, x1 = x0 + key0, x1 + key1
    for i in range(5):
        for rotation in _ROTATIONS[i % 2]:
            x0 = x0 + x1
            x1 = ((x1 << rotation) | (x1 >> (32 - rotation))) ^ x0
        x0, x1 = x0 + keys[(i + 1) % 3], x1 + keys[(i + 2) % 3] + (i + 1)
    return x0, x1


@jax.jit
def uniform(key0: Array, key1: Array, x0: Array, x1: Array) -> Array:
    """A float64 with 52 random bits for each counter (x0, x1), strictly between 0 and 1."""
    high, low = threefry(key0, key1, x0, x1)
    bits = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64)
    one_to_two = lax.bitcast_convert_type(bits | jnp.uint64(0x3FF0 << 48), jnp.float64)
    return barrier(one_to_two - (1 - 2.0**-53))
