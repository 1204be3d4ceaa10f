"""Run an elementwise function on NumPy arrays of any shape, with one compilation."""

import functools
from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array

_GPU_FACTOR = 512  # A GPU takes chunks up to this many times larger, in a few sizes.


class Elementwise:
    """A pure function f(static, *columns) -> (..., elements), compiled for chunks of a fixed size.

    Calling it broadcasts NumPy arrays against one another and returns (..., *their shape).
    """

    def __init__(self, function: Callable[..., Array], chunk: int = 2048) -> None:
        by_rows = functools.wraps(function)(lambda static, table: function(static, *table))
        self.kernel, self._chunk, self.__doc__ = Kernel(by_rows), chunk, function.__doc__

    def __call__(self, static: Hashable, *arrays: ArrayLike) -> np.ndarray:
        wide = np.broadcast_arrays(*(np.asarray(x, float) for x in arrays))
        shape, size, chunk = wide[0].shape, wide[0].size, self._chunk
        while not on_cpu() and chunk < min(size, _GPU_FACTOR * self._chunk):
            chunk *= 8
        table = np.ones((len(wide), -(-max(size, 1) // chunk) * chunk))
        for row, values in zip(table, wide, strict=True):
            row[:size].reshape(shape)[...] = values

        def run(first: int) -> np.ndarray:
            columns = np.ascontiguousarray(table[:, first : first + chunk])
            return np.asarray(self.kernel(static, columns))[..., : size - first]

        firsts = range(0, table.shape[1], chunk)
        parts = list(in_parallel(run, firsts, None if len(firsts) > 4 else 1))
        return np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], *shape)
