"""The design matrix as kernels take it, and the products that a regression needs of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.numerics.calculus.autodiff import Vector
from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array

# Up to this many effects are separate parameters, as the baseline's are. That is faster for small
# fleets, but the program grows with the square of their number.
FEW_EFFECTS = 4
# A factor with more effects is kept as indices; below this a matrix product beats scattered sums.
MOST_DENSE_LEVELS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regressors:
    """The scaled terms of each window; see `DesignMatrix`.

    Attributes:
        numbers: (dense terms, slots, rows, lanes).
        codes: (factors, slots, rows, lanes), or None. They never change within a system.
        dense: The position among all `size` terms of each row of `numbers`.
    """

    numbers: Array
    codes: Array | None
    dense: tuple[int, ...] = field(metadata={"static": True})
    size: int = field(metadata={"static": True})

    @classmethod
    def of(cls, numbers: Array) -> "Regressors":
        """Terms that are all numbers."""
        return cls(numbers, None, tuple(range(len(numbers))), len(numbers))

    @property
    def many(self) -> bool:
        """Whether the effects are one block, with their own matrix Hessian."""
        return self.size > FEW_EFFECTS or self.codes is not None

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of one term."""
        shapes = (x.shape[1:] for x in (self.numbers, self.codes) if x is not None)
        return jnp.broadcast_shapes(*shapes)

    def linear(self, effects: Vector) -> Array:
        """g . x in each window."""
        if not self.many:
            return dot(effects, self.numbers)

        def one(numbers: Array, codes: Array, g: Array) -> Array:
            looked_up = jnp.append(g, 0).at[codes].get(mode="promise_in_bounds")
            return g[self._dense] @ numbers + looked_up.sum(axis=0)

        return self._by_lane(one, jnp.asarray(effects)).reshape(*self.cells[:-1], -1)

    def weighted_sum(self, weights: Array) -> Array:
        """X' w, shaped (terms, lanes), for a weight in each window."""
        if not self.many:
            return jnp.sum(self.numbers * weights, axis=(1, 2))

        def one(numbers: Array, codes: Array, w: Array) -> Array:
            sums = jnp.zeros(self.size + 1, w.dtype).at[codes].add(w[None])
            return sums.at[self._dense].set(numbers @ w)[:-1]

        return self._by_lane(one, self._flat(weights))

    def gram(self) -> Callable[[Array], Array]:
        """The function w -> X' diag(w) X, shaped (terms, terms, lanes). X is transposed once."""
        width, count = self.size + 1, len(self.dense)
        place = np.full(self.size, count)
        place[self._dense] = np.arange(count)
        by_window = barrier(self._flat(self.numbers, count).swapaxes(0, 1))

        def one(rows: Array, codes: Array, w: Array) -> Array:
            weighted = barrier(rows * w[:, None])
            products = jnp.pad(weighted.T @ rows, (0, 1))[place][:, place]
            if not len(codes):
                return products
            mixed = jnp.zeros((width, count), w.dtype)
            for factor in codes:
                mixed = mixed.at[factor].add(weighted, mode="promise_in_bounds")
            first, second = np.triu_indices(len(codes))
            halved = np.where(first == second, 0.5, 1).astype(w.dtype)[:, None] * w
            pairs = (
                jnp.zeros(width**2, w.dtype).at[codes[first] * width + codes[second]].add(halved)
            )
            half = (
                jnp.pad(mixed[:-1], [(0, 0), (0, 1)])[:, place]
                + pairs.reshape(width, width)[:-1, :-1]
            )
            return products + half + half.T

        return lambda weights: self._by_lane(one, self._flat(weights), by_window)

    @property
    def _dense(self) -> np.ndarray:
        return np.array(self.dense, int)

    def _flat(self, x: Array, *leading: int) -> Array:
        """`x` with one axis for all windows."""
        windows = self.cells[:-1]
        wide = jnp.broadcast_to(x, (*leading, *windows, x.shape[-1]))
        return wide.reshape(*leading, math.prod(windows), x.shape[-1])

    def _by_lane(
        self, function: Callable[..., Array], last: Array, numbers: Array | None = None
    ) -> Array:
        codes = jnp.zeros((0, 1, 1, 1), jnp.int32) if self.codes is None else self.codes
        numbers = self._flat(self.numbers, len(self.dense)) if numbers is None else numbers
        arrays = [numbers, self._flat(codes, len(codes)), last]
        lanes = max(x.shape[-1] for x in arrays)
        axes = [-1 if x.shape[-1] == lanes > 1 else None for x in arrays]
        each = [x if axis else x[..., 0] for x, axis in zip(arrays, axes, strict=True)]
        return jax.vmap(function, axes, -1)(*each) if lanes > 1 else function(*each)[..., None]


def dot(effects: Vector, values: Array) -> Array:
    """The sum over terms, which are on the leading axis of `values`."""
    if not isinstance(effects, tuple):
        return jnp.sum(effects * values, axis=0)
    terms = [g * x for g, x in zip(effects, values, strict=True)]
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros((), values.dtype)
