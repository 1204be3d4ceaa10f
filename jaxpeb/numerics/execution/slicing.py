"""Run a kernel on a wide block, a few lanes at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array

Tree = TypeVar("Tree")


def cut(tree: Tree, first: Array | int, lanes: int) -> Tree:
    """`lanes` lanes of each array from `first` on, but for the arrays that all lanes share."""

    def part(x: Array) -> Array:
        shared = x.shape[-1] == 1
        return barrier(x if shared else lax.dynamic_slice_in_dim(x, first, lanes, x.ndim - 1))

    return jax.tree.map(part, tree)


def pick(tree: Tree, lanes: Array) -> Tree:
    """The same for any `lanes`. Consecutive ones are copied, which is several times faster."""
    leaves, structure = jax.tree.flatten(tree)
    own = [x for x in leaves if x.shape[-1] > 1]
    if not own:
        return jax.tree.map(barrier, tree)

    def gathered() -> list[Array]:
        return [jnp.take(x, lanes, -1, mode="clip") for x in own]

    if own[0].shape[-1] < len(lanes):
        picked = iter(gathered())
    else:
        consecutive = jnp.all(lanes == lanes[0] + jnp.arange(len(lanes)))
        picked = iter(lax.cond(consecutive, lambda: cut(own, lanes[0], len(lanes)), gathered))
    return jax.tree.unflatten(structure, [next(picked) if x.shape[-1] > 1 else x for x in leaves])


def by_slices(function: Callable[[Array], Tree], width: int, lanes: int, used: Array) -> Tree:
    """The arrays that `function(first lane)` gives for `lanes` lanes, joined to `width`.

    It runs only as many slices as cover the lanes in use, and leaves 0 in the others.
    """
    if lanes >= width:
        return function(jnp.zeros((), jnp.int32))
    once = jax.jit(function)  # so that its shapes and its body share one trace

    def empty(x: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((*x.shape[:-1], width if x.shape[-1] == lanes else 1), x.dtype)

    def one(i: Array, whole: Tree) -> Tree:
        def write(into: Array, part: Array) -> Array:
            if into.shape[-1] == 1:
                return part
            return lax.dynamic_update_slice_in_dim(into, barrier(part), i * lanes, into.ndim - 1)

        return jax.tree.map(write, whole, once(i * lanes))

    first = jax.tree.map(empty, jax.eval_shape(once, jnp.zeros((), jnp.int32)))
    return lax.fori_loop(jnp.int32(0), jnp.ceil(used / lanes).astype(jnp.int32), one, first)
