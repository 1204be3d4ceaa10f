"""Run a kernel on a wide block, a few lanes at a time.

Lanes are on the last axis. An array whose last axis has one entry is shared by all of them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

Tree = TypeVar("Tree")


def _is_shared(x: Array) -> bool:
    return x.shape[-1] == 1


def cut(tree: Tree, first: Array | int, lanes: int) -> Tree:
    """`lanes` lanes of each array from `first` on, but for the arrays that all lanes share."""

    def part(x: Array) -> Array:
        if _is_shared(x):
            return barrier(x)
        return barrier(lax.dynamic_slice_in_dim(x, first, lanes, x.ndim - 1))

    return jax.tree.map(part, tree)


def pick(tree: Tree, lanes: Array) -> Tree:
    """`cut` for the lanes of any numbers. Consecutive ones are copied, several times as fast."""
    leaves, structure = jax.tree.flatten(tree)
    by_lane = [x for x in leaves if x.shape[-1] > 1]
    if not by_lane:
        return jax.tree.map(barrier, tree)

    def copied() -> list[Array]:
        return cut(by_lane, lanes[0], len(lanes))

    def gathered() -> list[Array]:
        return [jnp.take(x, lanes, -1, mode="clip") for x in by_lane]

    if by_lane[0].shape[-1] < len(lanes):  # There is no slice so wide.
        picked = iter(gathered())
    else:
        consecutive = jnp.all(lanes == lanes[0] + jnp.arange(len(lanes)))
        picked = iter(lax.cond(consecutive, copied, gathered))
    return jax.tree.unflatten(structure, [next(picked) if x.shape[-1] > 1 else x for x in leaves])


def by_slices(function: Callable[[Array], Tree], width: int, lanes: int, used: Array) -> Tree:
    """The results of `function` for one slice of lanes after another, joined.

    Args:
        function: From a slice's first lane to its arrays, each (..., lanes) or shared.
        width: The lanes of the whole block.
        lanes: Those of one slice.
        used: How many lanes are in use. The slices beyond them are not run, and hold 0.
    """
    if lanes >= width:
        return function(jnp.zeros((), jnp.int32))
    traced_once = jax.jit(function)  # so that its shapes and its body share one trace

    def empty(x: jax.ShapeDtypeStruct) -> Array:
        last = width if x.shape[-1] == lanes else 1
        return jnp.zeros((*x.shape[:-1], last), x.dtype)

    def run_slice(i: Array, whole: Tree) -> Tree:
        def write(into: Array, part: Array) -> Array:
            if _is_shared(into):
                return part
            return lax.dynamic_update_slice_in_dim(into, barrier(part), i * lanes, into.ndim - 1)

        return jax.tree.map(write, whole, traced_once(i * lanes))

    first = jax.tree.map(empty, jax.eval_shape(traced_once, jnp.zeros((), jnp.int32)))
    slices = jnp.ceil(used / lanes).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), slices, run_slice, first)
