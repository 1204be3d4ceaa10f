"""The design matrix X as kernels take it, and the products that a regression needs of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.calculus.autodiff import Vector
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

# Up to this many effects are separate parameters, as the baseline's are. That is faster for small
# fleets, but the program grows with the square of their number. A round choice.
FEW_EFFECTS = 4
# A factor with more effects is kept as indices. A matrix product costs more with each level, and
# scattered sums do not, but they are slower for each number. A round choice.
MOST_DENSE_LEVELS = 12
# Small fleets that run side by side take their products a window at a time, across the lanes. A
# matrix product in each lane pays only with more effects or windows than these round numbers.
_MOST_EFFECTS_ACROSS_LANES = 12
_MOST_WINDOWS_ACROSS_LANES = 256
_WINDOWS_IN_A_STEP = 20  # of that loop, at most. More of them make a longer program.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regressors:
    """The scaled terms of each window; see `DesignMatrix`.

    Attributes:
        numbers: (dense terms, slots, rows, lanes).
        codes: (factors, slots, rows, lanes), or None: the position of the factor's term that is 1,
            or `size` at its reference level. They never change within a system.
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
        if self.codes is None:
            return self.numbers.shape[1:]
        return jnp.broadcast_shapes(self.numbers.shape[1:], self.codes.shape[1:])

    def vector(self, rows: Array) -> Vector:
        """(p, lanes) parameters as one array if the effects are `many`, and else as a tuple."""
        return rows if self.many else tuple(rows)

    def linear(self, effects: Vector) -> Array:
        """X g, shaped (slots, rows, lanes), for the (terms, lanes) `effects` g."""
        if not self.many:
            return dot(effects, self.numbers)
        if self._across_lanes:
            return dot(tuple(effects), self.numbers)

        def one_lane(numbers: Array, codes: Array, g: Array) -> Array:
            with_reference = jnp.append(g, 0)
            of_factors = with_reference.at[codes].get(mode="promise_in_bounds")
            return g[self._dense] @ numbers + of_factors.sum(axis=0)

        return self._by_lane(one_lane, jnp.asarray(effects)).reshape(*self.cells[:-1], -1)

    def weighted_sum(self, weights: Array) -> Array:
        """X' w, shaped (terms, lanes), for a weight in each window."""
        if not self.many:
            return jnp.sum(self.numbers * weights, axis=(1, 2))
        if self._across_lanes:
            return _sum_over_windows(jnp.multiply, self._flat_numbers, self._flat(weights))

        def one_lane(numbers: Array, codes: Array, w: Array) -> Array:
            sums = jnp.zeros(self.size + 1, w.dtype)  # The last is for the reference levels.
            sums = sums.at[codes].add(w[None])
            sums = sums.at[self._dense].set(numbers @ w)
            return sums[:-1]

        return self._by_lane(one_lane, self._flat(weights))

    def gram(self) -> Callable[[Array], Array]:
        """The function w -> X' diag(w) X, shaped (terms, terms, lanes). X is transposed once.

        Write X = D + F, where D has the dense columns and F the factors' columns of 0 and 1. Then
        X' W X = D' W D + H + H', with H = F' W D + F' W F / 2. F is never formed.
        """
        if self._across_lanes:
            x = self._flat_numbers
            return lambda w: _sum_over_windows(_outer, x * self._flat(w), x)
        count = len(self.dense)
        # Each term's row of `numbers`. The factors' terms point past them, at a padding of zeros.
        dense_row = np.full(self.size, count)
        dense_row[self._dense] = np.arange(count)
        by_window = barrier(self._flat_numbers.swapaxes(0, 1))

        def one_lane(numbers: Array, codes: Array, w: Array) -> Array:
            weighted = barrier(numbers * w[:, None])
            dense_by_dense = jnp.pad(weighted.T @ numbers, (0, 1))[dense_row][:, dense_row]
            if not len(codes):
                return dense_by_dense
            by_level = _sums_by_level(codes, weighted, self.size)
            factors_by_dense = jnp.pad(by_level, [(0, 0), (0, 1)])[:, dense_row]
            half = factors_by_dense + _half_cross_table(codes, w, self.size)
            return dense_by_dense + half + half.T

        return lambda weights: self._by_lane(one_lane, self._flat(weights), by_window)

    @property
    def _across_lanes(self) -> bool:
        """Whether each lane is a small fleet with a few covariates of its own."""
        *windows, lanes = self.cells
        few = self.codes is None and self.size <= _MOST_EFFECTS_ACROSS_LANES
        return few and lanes > 1 and math.prod(windows) <= _MOST_WINDOWS_ACROSS_LANES

    @property
    def _flat_numbers(self) -> Array:
        return self._flat(self.numbers, len(self.dense))

    @property
    def _dense(self) -> np.ndarray:
        return np.array(self.dense, int)

    def _flat(self, x: Array, *leading: int) -> Array:
        """`x` as (*leading, windows, lanes), with one axis for all slots and rows."""
        windows = self.cells[:-1]
        wide = jnp.broadcast_to(x, (*leading, *windows, x.shape[-1]))
        return wide.reshape(*leading, math.prod(windows), x.shape[-1])

    def _by_lane(
        self,
        function: Callable[[Array, Array, Array], Array],
        values: Array,
        numbers: Array | None = None,
    ) -> Array:
        """`function(numbers, codes, values)` in each lane, with the lanes as the last axis.

        It gets (dense terms, windows) numbers, unless others are given, and (factors, windows)
        codes.
        """
        codes = jnp.zeros((0, 1, 1, 1), jnp.int32) if self.codes is None else self.codes
        if numbers is None:
            numbers = self._flat_numbers
        arguments = [numbers, self._flat(codes, len(codes)), values]
        lanes = max(x.shape[-1] for x in arguments)
        if lanes == 1:
            return function(*(x[..., 0] for x in arguments))[..., None]
        # What all lanes share is not mapped over.
        axes = [-1 if x.shape[-1] == lanes else None for x in arguments]
        arguments = [x if x.shape[-1] == lanes else x[..., 0] for x in arguments]
        return jax.vmap(function, in_axes=axes, out_axes=-1)(*arguments)


def _outer(x: Array, y: Array) -> Array:
    """x y' for the (terms, lanes) x and y of one window."""
    return x[:, None] * y


def _sum_over_windows(term: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    """The sum of `term(x, y)` over the windows, for arrays shaped (..., windows, lanes)."""
    windows = x.shape[-2]
    step = max(k for k in range(1, _WINDOWS_IN_A_STEP + 1) if windows % k == 0)
    x = barrier(x)
    y = barrier(y)

    def add_windows(i: Array | int, so_far: Array) -> Array:
        some_x = barrier(lax.dynamic_slice_in_dim(x, i * step, step, axis=-2))
        some_y = barrier(lax.dynamic_slice_in_dim(y, i * step, step, axis=-2))
        return sum((term(some_x[..., k, :], some_y[..., k, :]) for k in range(step)), so_far)

    nothing = jnp.zeros_like(term(x[..., 0, :], y[..., 0, :]))
    if step == windows:
        return barrier(add_windows(0, nothing))
    return lax.fori_loop(0, windows // step, add_windows, nothing)


def _sums_by_level(codes: Array, values: Array, terms: int) -> Array:
    """F' V, shaped (terms, columns), for the (windows, columns) `values` V."""
    sums = jnp.zeros((terms + 1, values.shape[1]), values.dtype)
    for factor in codes:
        sums = sums.at[factor].add(values, mode="promise_in_bounds")
    return sums[:-1]


def _half_cross_table(codes: Array, w: Array, terms: int) -> Array:
    """The (terms, terms) matrix that gives F' diag(w) F when its transpose is added to it."""
    width = terms + 1
    first, second = np.triu_indices(len(codes))
    share = np.where(first == second, 0.5, 1).astype(w.dtype)
    weights = share[:, None] * w
    cell = codes[first] * width + codes[second]
    table = jnp.zeros(width**2, w.dtype).at[cell].add(weights)
    return table.reshape(width, width)[:-1, :-1]


def dot(effects: Vector, values: Array) -> Array:
    """g . x: the sum over terms, which are on the leading axis of `values`."""
    if not isinstance(effects, tuple):
        return jnp.sum(effects * values, axis=0)
    terms = [g * x for g, x in zip(effects, values, strict=True)]
    if not terms:
        return jnp.zeros((), values.dtype)
    return functools.reduce(jnp.add, terms)
