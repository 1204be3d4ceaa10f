"""Rejection sampling for a whole array, where each cell keeps its first accepted proposal.

A proposal depends only on its cell and the number of its round. So the two loops here give the same
draws, and differ only in speed. NaN marks a cell that has no draw.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

#: No sampler rejects more than a third of its proposals, so only invalid parameters get this far.
MOST_ROUNDS = 200
_WORD = 32  # bits

#: The proposed values, and which of them are accepted.
Proposed = tuple[Array, Array]


def draw_all(
    propose: Callable[[Array], Proposed], shape: tuple[int, ...], wanted: Array, rounds: int
) -> Array:
    """Up to `rounds` rounds, in each of which `propose(round)` proposes for every cell."""

    def unfinished(state: tuple[Array, Array]) -> Array:
        round_, drawn = state
        return (round_ < rounds) & jnp.any(jnp.isnan(drawn) & wanted)

    def try_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, drawn = state
        proposal, accepted = propose(round_)
        return round_ + 1, jnp.where(jnp.isnan(drawn) & accepted & wanted, proposal, drawn)

    first: tuple[Array, Array] = (jnp.uint32(0), jnp.full(shape, jnp.nan))
    _, drawn = lax.while_loop(unfinished, try_again, first)
    return drawn


class _Redrawing(NamedTuple):
    drawn: Array  # (cells,)
    waiting: Array  # (words,): bit b of word w is set while cell b * words + w lacks its draw
    round: Array  # (words,): that of the cell that each word is at


def redraw_rejected(
    propose: Callable[[Array, Array], Proposed], drawn: Array, rejected: Array
) -> Array:
    """The flat `drawn`, after rounds 1, 2, ... for the few cells that round 0 `rejected`.

    A kernel's shapes are fixed, so it cannot list those cells. Instead each word holds 32 cells as
    its bits, and works on its lowest set bit. A turn then calls `propose(cells, rounds)` for only
    one cell in 32.
    """
    waiting = _as_bits(rejected)
    words = len(waiting)

    def unfinished(state: _Redrawing) -> Array:
        return jnp.any(state.waiting > 0)

    def try_again(state: _Redrawing) -> _Redrawing:
        later = state.waiting & (state.waiting - 1)  # all but the lowest set bit
        bit = _WORD - 1 - lax.clz(state.waiting ^ later).astype(jnp.int32)
        cell = barrier(bit * words + jnp.arange(words, dtype=jnp.int32))
        proposal, accepted = map(barrier, propose(cell, state.round))

        # A place beyond the end is dropped.
        place = jnp.where(accepted & (state.waiting > 0), cell, len(drawn))
        finished = accepted | (state.round >= MOST_ROUNDS)
        target = jnp.asarray(state.drawn).at[place]
        return _Redrawing(
            drawn=target.set(proposal, mode="drop", wrap_negative_indices=False),
            waiting=jnp.where(finished, later, state.waiting),
            round=jnp.where(finished, 1, state.round + 1),
        )

    first = _Redrawing(drawn, waiting, jnp.ones_like(waiting))
    return lax.while_loop(unfinished, try_again, first).drawn


def _as_bits(flags: Array) -> Array:
    """The uint32 words of which bit b of word w is `flags[b * words + w]`."""
    words = math.ceil(len(flags) / _WORD)
    by_bit = jnp.pad(flags, (0, _WORD * words - len(flags))).reshape(_WORD, words)
    shifted = barrier(by_bit).astype(jnp.uint32) << np.arange(_WORD, dtype=np.uint32)[:, None]
    return jnp.sum(shifted, axis=0, dtype=jnp.uint32)
