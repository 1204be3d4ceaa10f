"""Inverses of many symmetric matrices at once, with the batch on the trailing axis."""

import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

# A pivot is lost to rounding below eps^0.7 of its diagonal entry, which is 1e-11 in float64: under
# a third of its digits are then left. The power is a round choice.
_LOST_POWER = 0.7
_LEAST_PIVOT = 1e-20  # Keeps the reciprocal finite where a diagonal entry is 0, in float32 too.
_UNROLL_UP_TO = 6  # Larger matrices compile faster as a loop, and run no slower.
_PANEL = 32  # The pivots swept between two matrix products; a panel stays in the first cache.
# Each panel costs a pass over the whole matrix, so it is one `_PANEL` wider for each so many rows.
# A round choice.
_ROWS_PER_WIDENING = 400

#: The matrix as far as it is swept, and for each lane whether every pivot so far was positive.
_Swept = tuple[Array, Array]


def positive_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a (p, p, lanes) `matrix`, and for each lane whether it is positive definite.

    It sweeps out one pivot at a time (Goodnight 1979). A pivot that is negative or lost to rounding
    is replaced by a positive one, so the result is always positive definite: it turns a gradient
    into an ascent direction even where the Hessian is indefinite. LAPACK's Cholesky would fail
    there instead.
    """
    floor = jnp.finfo(matrix.dtype).eps ** _LOST_POWER * jnp.abs(matrix) + _LEAST_PIVOT
    sweep = _sweep if len(matrix) <= 2 * _PANEL else _sweep_by_panels
    swept, definite = sweep(matrix, floor)
    return barrier(-swept), barrier(definite)


def _sweep(matrix: Array, floor: Array) -> _Swept:
    """Minus the inverse, with no pivot below its place on the diagonal of `floor`.

    Sweeping A on the pivot k replaces A_kk by -1 / A_kk, the rest of its row and column by
    A_ik / A_kk, and every other A_ij by A_ij - A_ik A_kj / A_kk. With -1 at k in the column, and
    the row and column of A cleared, all three are one update of rank one.
    """
    size = len(matrix)
    index = jnp.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep_pivot(k: int, state: _Swept) -> _Swept:
        swept, definite = state
        reciprocal = 1 / jnp.maximum(jnp.abs(swept[k, k]), floor[k, k])
        at_pivot = index == k
        column: Array = jnp.where(at_pivot, -1, swept[k])
        cleared = jnp.where(at_pivot[:, None] | at_pivot[None], 0, swept)
        definite &= swept[k, k] > floor[k, k]
        if size <= _UNROLL_UP_TO:
            return cleared - column[:, None] * column[None] * reciprocal, definite
        # In a loop, each entry would otherwise look its row and column up again.
        column, scaled, kept = map(barrier, (column, column * reciprocal, _kept(at_pivot, swept)))
        return swept * kept - column[:, None] * scaled[None], definite

    state: _Swept = (matrix, jnp.ones(matrix.shape[2:], bool))
    if size > _UNROLL_UP_TO:
        return lax.fori_loop(0, size, sweep_pivot, state)
    for k in range(size):
        state = sweep_pivot(k, state)
    return state


def _kept(at_pivot: Array, matrix: Array) -> Array:
    """0 in the pivot's row and column, and 1 elsewhere."""
    return (~at_pivot[:, None] & ~at_pivot[None]).astype(matrix.dtype)


def _sweep_by_panels(matrix: Array, floor: Array) -> _Swept:
    """The same sweep, on a panel of pivots at a time, so that most work is in matrix products."""
    size = len(matrix)
    width = _PANEL * (1 + size // _ROWS_PER_WIDENING)
    # An identity fills the last panel.
    spare = -size % width
    index = jnp.arange(size + spare)
    padding = [(0, spare), (0, spare), (0, 0)]
    filling = jnp.diag(index >= size)[..., None].astype(matrix.dtype)
    floor = jnp.pad(floor, padding)

    def sweep_panel(k: Array, state: _Swept) -> _Swept:
        def panel_of(x: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(x, k * width, width, axis)

        swept, definite = state
        in_panel = index // width == k
        rows = panel_of(swept, 0)
        corner, corner_definite = _sweep(panel_of(rows, 1), panel_of(panel_of(floor, 0), 1))
        identity = (index == k * width + jnp.arange(width)[:, None]).astype(matrix.dtype)
        rows = jnp.where(in_panel[:, None], -identity[..., None], rows)
        update = jnp.einsum("ail,ajl->ijl", rows, jnp.einsum("abl,bjl->ajl", corner, rows))
        cleared = jnp.where((in_panel[:, None] | in_panel)[..., None], 0, swept)
        return cleared + update, definite & corner_definite

    first = (jnp.pad(matrix, padding) + filling, jnp.ones(matrix.shape[2:], bool))
    swept, definite = lax.fori_loop(0, len(index) // width, sweep_panel, first)
    return swept[:size, :size], definite


def apply(matrix: Array, vector: Array) -> Array:
    """The product of a symmetric (p, p, ...) `matrix` and a (p, ...) `vector`."""
    return total(matrix * vector[:, None])


def log_determinant(matrix: Array) -> Array:
    """log |det| of a small symmetric (p, p, ...) `matrix`, from the pivots of its elimination."""
    log_pivots = []
    while len(matrix):
        log_pivots.append(log(jnp.abs(matrix[0, 0])))
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return sum(log_pivots, jnp.zeros(matrix.shape[2:]))
