"""What a translated program calls: the operations of XLA that NumPy does not have ready."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import inf, nan  # noqa: F401 (a gather's fill value prints as these)

Shape = tuple[int, ...]
Arrays = tuple[np.ndarray, ...]
#: A translated function, such as a loop's step.
Body = Callable[..., Arrays]


def broadcast(x: np.ndarray, shape: Shape) -> np.ndarray:
    """A new array of `x` broadcast to `shape`. It is quicker than `np.broadcast_to`."""
    whole = np.empty(shape, x.dtype)
    whole[...] = x
    return whole


def to_integer(x: np.ndarray, dtype: str) -> np.ndarray:
    """Real numbers as whole ones. As in XLA, NaN becomes 0, and what overflows stops at the end."""
    limits = np.iinfo(dtype)
    too_low_or_nan = np.where(x < 0, limits.min, 0)
    whole = np.where(x > limits.min, x, too_low_or_nan).astype(dtype)
    return np.where(x >= limits.max, np.array(limits.max, dtype), whole)


def whole_quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b for integers, rounded towards 0."""
    return (a - np.fmod(a, b)) // b


def leading_zeros(x: np.ndarray) -> np.ndarray:
    """The number of zeros before the first set bit of each unsigned integer."""
    bits = 8 * x.dtype.itemsize
    # Set every bit below the first, and count the bits that are left clear.
    for doubling in range(bits.bit_length() - 1):
        x = x | (x >> (1 << doubling))
    return (bits - np.bitwise_count(x)).astype(x.dtype)


def padded(x: np.ndarray, fill: np.ndarray, shape: Shape, place: tuple[slice, ...]) -> np.ndarray:
    """`x` at `place` in an array of `fill`."""
    whole = broadcast(fill, shape)
    whole[place] = x
    return whole


def window(shape: Shape, sizes: Shape, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    """The slices of these `sizes` from `starts`, moved back where they would leave `shape`."""
    slices = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        first = min(max(int(start), 0), length - size)
        slices.append(slice(first, first + size))
    return tuple(slices)


def updated(x: np.ndarray, part: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    """A copy of `x` with `part` written from `starts`."""
    whole = np.array(x)
    whole[window(x.shape, part.shape, starts)] = part
    return whole


def sort(arrays: Sequence[np.ndarray], axis: int, keys: int) -> list[np.ndarray]:
    """`arrays` in the stable order of the first `keys` of them."""
    order = np.lexsort(arrays[:keys][::-1], axis)  # Its last key is the foremost.
    return [np.take_along_axis(x, order, axis) for x in arrays]


class Indexing(NamedTuple):
    """How a gather's result, or a scatter's updates, map to an operand: XLA's dimension numbers.

    Attributes:
        operand: The shape of the array that is indexed.
        shape: That of the result or the updates.
        sizes: The extent of one window along each axis of the operand.
        indexed: The operand's axes to which the entries of one index vector refer.
        steps: Pairs (axis of the result, axis of the operand) that advance together.
        vectors: The shape that puts the index vectors along their axes of the result.
        drops: Whether a window out of bounds is left out, rather than moved inside.
    """

    operand: Shape
    shape: Shape
    sizes: Shape
    indexed: Shape
    steps: tuple[tuple[int, int], ...]
    vectors: Shape
    drops: bool


def _stride(indexing: Indexing, axis: int) -> int:
    """How far one step along this axis moves in the flattened operand."""
    return math.prod(indexing.operand[axis + 1 :])


@functools.lru_cache(256)  # A fit with its report has some dozens.
def _offsets(indexing: Indexing) -> np.ndarray:
    """The part of each flat position that does not depend on the indices."""
    offsets = np.zeros(indexing.shape, np.intp)
    coordinates = np.indices(indexing.shape, sparse=True)
    for axis, operand_axis in indexing.steps:
        offsets += coordinates[axis] * _stride(indexing, operand_axis)
    return offsets


def _positions(indexing: Indexing, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in the flattened operand, and which of them were asked for within its bounds."""
    positions = _offsets(indexing)
    inside = np.array(True)
    for entry, axis in enumerate(indexing.indexed):
        asked = indices[..., entry].astype(np.intp).reshape(indexing.vectors)
        last_start = indexing.operand[axis] - indexing.sizes[axis]
        start = np.minimum(np.maximum(asked, 0), last_start)
        positions = positions + start * _stride(indexing, axis)
        if indexing.drops:
            inside = inside & (start == asked)
    return positions, inside


def gather(x: np.ndarray, indices: np.ndarray, fill: np.ndarray, indexing: Indexing) -> np.ndarray:
    """XLA's gather: the windows of `x` at `indices`, with `fill` for those that are left out."""
    positions, inside = _positions(indexing, indices)
    found = x.take(positions)
    return found if inside.all() else np.where(inside, found, fill)


def scatter(
    x: np.ndarray, indices: np.ndarray, updates: np.ndarray, indexing: Indexing, *, add: bool
) -> np.ndarray:
    """XLA's scatter, which either adds the updates or puts them in place."""
    positions, inside = _positions(indexing, indices)
    if not inside.all():
        kept = np.broadcast_to(inside, indexing.shape)
        positions = positions[kept]
        updates = updates[kept]
    flat = x.flatten()
    if add and flat.dtype.kind == "f":  # `add.at` is ten times slower on unpickled arrays.
        flat += np.bincount(positions.ravel(), updates.ravel(), len(flat))
    elif add:
        np.add.at(flat, positions.ravel(), updates.ravel())
    else:
        flat[positions] = updates
    return flat.reshape(x.shape)


def while_loop(unfinished: Body, step: Body, state: Arrays) -> Arrays:
    """`lax.while_loop`."""
    while unfinished(*state)[0]:
        state = step(*state)
    return state


def scan(step: Body, state: Arrays, rows: Arrays, length: int, *, reverse: bool) -> Arrays:
    """`lax.scan`: the last state, and then each output stacked."""
    direction = -1 if reverse else 1
    carried = len(state)
    outputs = []
    for i in range(length)[::direction]:
        results = step(*state, *[row[i] for row in rows])
        state = results[:carried]
        outputs.append(results[carried:])
    by_output = zip(*outputs[::direction], strict=True)
    return (*state, *map(np.array, by_output))


def special(name: str) -> np.ufunc:
    """A function of `scipy.special`, which is imported only by the programs that need it."""
    import scipy.special

    return getattr(scipy.special, name)
