"""The array type of the engine."""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

#: The same records hold NumPy arrays on the host, and JAX arrays inside a kernel.
Array: TypeAlias = jax.Array | np.ndarray


def namespace(*arrays: Array) -> ModuleType:
    """`jax.numpy` if any of `arrays` is JAX's, else `numpy`: for code that runs in both places."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np
