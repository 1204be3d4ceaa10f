"""Find the group that a numbered item belongs to, in every lane at once."""

import jax.numpy as jnp

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array


def group_of(cumulative: Array, number: Array) -> Array:
    """The first row of `cumulative` that exceeds each `number`, or else the last row.

    This is `searchsorted` in each lane, by a bisection that decides one bit of the row at a time.

    Args:
        cumulative: (groups, lanes): the number of items up to and including each group.
        number: (items, 1 or lanes), counted from 0.
    """
    groups, lanes = cumulative.shape
    group: Array = jnp.zeros((len(number), lanes), jnp.int32)
    for bit in reversed(range((groups - 1).bit_length())):
        step = 1 << bit
        lies_beyond = take_rows(cumulative, group + step - 1) <= number
        group = barrier(group + jnp.where(lies_beyond, step, 0))
    return jnp.minimum(group, groups - 1)


def take_rows(table: Array, rows: Array) -> Array:
    """Each lane's own `rows` of a (rows, lanes) `table`. One beyond the end gives the last."""
    return jnp.take_along_axis(table, rows, axis=0, mode="clip")
