"""The array type of the engine."""

from typing import TypeAlias

import jax
import numpy as np

#: The same records hold NumPy arrays on the host, and JAX arrays inside a kernel.
Array: TypeAlias = jax.Array | np.ndarray
