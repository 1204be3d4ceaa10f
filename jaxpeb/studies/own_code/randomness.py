"""The random numbers that a researcher's function may draw for one replicate."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.streams import OWN_STREAM

# A `RandomSource` adds topic << 16 to its key. This is the next topic after that of `random`.
_JAX_KEY_OFFSET = (OWN_STREAM + 1) << 16


class OwnRandomness:
    """Three sources, each fixed by the two `words` of a key and by the replicate's `number`."""

    def __init__(self, words: Array, number: Array, systems: int | None) -> None:
        self._words = words
        self._number = number
        self._systems = systems

    @cached_property
    def random(self) -> RandomSource:
        """This replicate's own random source, which draws one value for each system."""
        if self._systems is None:
            raise InputError(
                "`random` draws one value for each system, so it needs their number. Give the "
                "study a design, or the truth a key `systems`; or use `key` or `rng`"
            )
        return RandomSource(self._words, np.arange(self._systems), self._number, OWN_STREAM)

    @property
    def key(self) -> Array:
        """A key of this replicate's own, for `jax.random`."""
        words = jnp.asarray(self._words) + _JAX_KEY_OFFSET
        scenario_key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return jax.random.fold_in(scenario_key, self._number)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The same for NumPy. A function that uses it runs on one replicate at a time."""
        return np.random.default_rng([*map(int, self._words), int(self._number)])
