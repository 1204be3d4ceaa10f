"""Inverses of many symmetric matrices at once, with the batch on the trailing axis."""

import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.functions.elementary import barrier, log, total
from jaxpeb.numerics.types import Array

_UNROLL_UP_TO = 6  # Larger matrices compile faster as a loop, and run no slower.
_PANEL = 32  # The pivots swept between two matrix products; a panel stays in the first cache.


def positive_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a (p, p, lanes) `matrix`, and whether the matrix is positive definite.

    It sweeps out one pivot at a time (Goodnight 1979). A pivot that is negative or lost to rounding
    is replaced by a positive one, so the result is always positive definite: it turns a gradient
    into an ascent direction even where the Hessian is indefinite. LAPACK's Cholesky would fail
    there instead.
    """
    lost = jnp.finfo(matrix.dtype).eps ** 0.7
    sweep = _sweep if len(matrix) <= 2 * _PANEL else _sweep_by_panels
    swept, definite = sweep(matrix, lost * jnp.abs(matrix) + 1e-20)
    return barrier(-swept), barrier(definite)


def _sweep(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """Minus the inverse, with no pivot below its place on the diagonal of `floor`."""
    size = len(matrix)
    index = jnp.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))

    def pivot(k: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, definite = state
        reciprocal = 1 / jnp.maximum(jnp.abs(swept[k, k]), floor[k, k])
        here = index == k
        column = jnp.where(here, -1, swept[k])
        rest = jnp.where(here[:, None] | here[None], 0, swept)
        definite &= swept[k, k] > floor[k, k]
        return rest - column[:, None] * column[None] * reciprocal, definite

    state: tuple[Array, Array] = matrix, jnp.ones(matrix.shape[2:], bool)
    if size > _UNROLL_UP_TO:
        return lax.fori_loop(0, size, pivot, state)
    for k in range(size):
        state = pivot(k, state)
    return state


def _sweep_by_panels(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """The same sweep, with most of its work in matrix products."""
    # Each panel costs a pass over the whole matrix, so a larger one takes wider panels.
    size, width = len(matrix), _PANEL * (1 + len(matrix) // 400)
    spare = -size % width
    index = jnp.arange(size + spare)
    padding = [(0, spare), (0, spare), (0, 0)]
    unit = jnp.diag(index >= size)[..., None].astype(matrix.dtype)
    floor = jnp.pad(floor, padding)

    def panel(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def cut(x: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(x, k * width, width, axis)

        swept, here = state[0], index // width == k
        rows = cut(swept, 0)
        corner, definite = _sweep(cut(rows, 1), cut(cut(floor, 0), 1))
        identity = (index == k * width + jnp.arange(width)[:, None]).astype(matrix.dtype)
        rows = jnp.where(here[:, None], -identity[..., None], rows)
        update = jnp.einsum("ail,ajl->ijl", rows, jnp.einsum("abl,bjl->ajl", corner, rows))
        rest = jnp.where((here[:, None] | here)[..., None], 0, swept)
        return rest + update, state[1] & definite

    first = jnp.pad(matrix, padding) + unit, jnp.ones(matrix.shape[2:], bool)
    swept, definite = lax.fori_loop(0, len(index) // width, panel, first)
    return swept[:size, :size], definite


def apply(matrix: Array, vector: Array) -> Array:
    """The product of a symmetric (p, p, ...) `matrix` and a (p, ...) `vector`."""
    return total(matrix * vector[:, None])


def log_determinant(matrix: Array) -> Array:
    """log |det| of a small symmetric (p, p, ...) `matrix`, by elimination."""
    pivots = []
    while len(matrix):
        pivots.append(log(jnp.abs(matrix[0, 0])))
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return sum(pivots, jnp.zeros(matrix.shape[2:]))
