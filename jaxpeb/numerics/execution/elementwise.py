"""Run an elementwise function on NumPy arrays of any shape, with one compilation."""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array

# These are round choices. A larger chunk needs fewer calls, but pads a small job more.
_USUAL_CHUNK = 2048
# A GPU takes chunks of 1, 8, 64 or 512 times that size, so that it is filled with few programs.
_GPU_GROWTH = 8
_GPU_FACTOR = 512
_UNTHREADED_CHUNKS = 4  # So few are not worth starting threads for.


class Elementwise:
    """A pure function f(static, *columns) -> (..., elements), compiled for chunks of a fixed size.

    Calling it broadcasts NumPy arrays against one another and returns (..., *their shape).
    """

    def __init__(self, function: Callable[..., Array], chunk: int = _USUAL_CHUNK) -> None:
        @functools.wraps(function)  # The cache knows a kernel by its function's name.
        def of_table(static: Hashable, table: Array) -> Array:
            return function(static, *table)

        self.kernel = Kernel(of_table)
        self._chunk = chunk
        self.__doc__ = function.__doc__

    def __call__(self, static: Hashable, *arrays: ArrayLike) -> np.ndarray:
        arguments = np.broadcast_arrays(*(np.asarray(x, float) for x in arrays))
        shape = arguments[0].shape
        size = arguments[0].size
        chunk = self._chunk_for(size)
        chunks = max(math.ceil(size / chunk), 1)
        # One row for each argument. The padding is 1, at which logarithms and quotients are finite.
        table = np.ones((len(arguments), chunks * chunk))
        for row, values in zip(table, arguments, strict=True):
            row[:size].reshape(shape)[...] = values

        def run(first: int) -> np.ndarray:
            columns = np.ascontiguousarray(table[:, first : first + chunk])
            return np.asarray(self.kernel(static, columns))[..., : size - first]

        threads = 1 if chunks <= _UNTHREADED_CHUNKS else None
        parts = list(in_parallel(run, range(0, chunks * chunk, chunk), threads))
        return np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], *shape)

    def _chunk_for(self, size: int) -> int:
        chunk = self._chunk
        if not on_cpu():
            while chunk < min(size, _GPU_FACTOR * self._chunk):
                chunk *= _GPU_GROWTH
        return chunk
