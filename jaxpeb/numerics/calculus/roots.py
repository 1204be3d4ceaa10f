"""Roots of many rising functions at once, on the host or inside a kernel.

SciPy's `elementwise.bracket_root` and `find_root` give the same roots. Measured on the closing
valves' default intervals, they need 35 rounds of evaluations against our 27, and 38 ms against 31;
and importing them adds 0.2 s to every command.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, overload

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.types import Array, namespace

State = TypeVar("State")

#: f(x, entries): the values at `x` of the functions whose numbers are `entries`. On the host it is
#: asked only about those that are unfinished.
Rising = Callable[[np.ndarray, np.ndarray], Array]
#: One that also serves in a kernel. There `entries` is `slice(None)`, which indexes at no cost, and
#: x is NaN for those that are finished.
RisingAnywhere = Callable[..., Array]

_MOST_STEPS = 100  # Bisection alone would need about 60.
_LEAST_RELATIVE_MOVE = 1e-14  # Some 50 roundings: x is then as good as it will get.

# The rest are round choices. They decide how many evaluations a root takes, not its accuracy.
_LONGEST_SECANT = 4  # in steps, until there is a bracket
_STEP_GROWTH = 1.5  # in each round, so that a distant root is soon bracketed
_SUFFICIENT_DECREASE = 0.7  # In a bracket, bisect unless |f| fell to this share of the last.
_GUESS_OVER_STRIDE = 500  # A whole number's guess is usually close, so its first stride is short.
_STRIDE_GROWTH = 3

# A float64 holds every whole number up to 2^53, so searches start and stop short of that.
_LARGEST_GUESS = 2.0**50
_LARGEST_WHOLE = 2.0**52


class Point(NamedTuple):
    """A value `f` of the functions at `x`; NaN for those of which it says nothing."""

    x: Array
    f: Array


class _Search(NamedTuple):
    """The state of each entry's search.

    Attributes:
        x: The point to evaluate next; or the root, once it is found.
        step: How far to move, if there is neither a bracket nor a secant.
        below, above: The bracket. A side that is not yet known is infinite.
        last_x, last_f: The previous point and its value, or NaN.
    """

    x: Array
    step: Array
    below: Array
    above: Array
    last_x: Array
    last_f: Array


#: The search, which entries are finished, the number of steps taken, and the function's state.
_Loop = tuple[_Search, Array, int, State]


@overload
def rising_root(
    function: Rising,
    start: np.ndarray,
    step: Array,
    *,
    limits: tuple[float, float] = ...,
    tolerance: float = ...,
    known: Sequence[Point] = ...,
) -> np.ndarray: ...


@overload
def rising_root(
    function: RisingAnywhere,
    start: Array,
    step: Array,
    *,
    limits: tuple[float, float] = ...,
    tolerance: float = ...,
    known: Sequence[Point] = ...,
) -> Array: ...


def rising_root(
    function: RisingAnywhere,
    start: Array,
    step: Array,
    *,
    limits: tuple[float, float] = (-np.inf, np.inf),
    tolerance: float = 1e-8,
    known: Sequence[Point] = (),
) -> Array:
    """The root of each of many rising functions, by the secant method with bisection as a guard.

    Args:
        function: See `Rising`. An entry whose value is NaN gives NaN.
        start: (entries,): the first points. One that is not finite is returned as it is. A JAX
            array makes the search a loop of the kernel.
        step: (entries,): the size of the first step.
        limits: A search that meets one of these stops there.
        tolerance: A point is a root if its value is within this of 0.
        known: Points already evaluated, which save the steps to a bracket.
    """
    search = _first_search(start, step, known)
    if namespace(start) is np:
        return _roots_on_host(function, search, limits, tolerance)

    def without_state(x: Array, _: None) -> tuple[Array, None]:
        return function(x, slice(None)), None

    roots, _ = _roots_in_kernel(without_state, None, search, limits, tolerance)
    return roots


def _first_search(start: Array, step: Array, known: Sequence[Point]) -> _Search:
    xp = namespace(start)
    search = _Search(
        x=xp.array(start, float),
        step=xp.array(step, float),
        below=xp.full(start.shape, -np.inf),
        above=xp.full(start.shape, np.inf),
        last_x=xp.full(start.shape, np.nan),
        last_f=xp.full(start.shape, np.nan),
    )
    for x, f in known:
        search = search._replace(
            below=xp.where(f < 0, x, search.below),
            above=xp.where(f >= 0, x, search.above),
            last_x=x,
            last_f=f,
        )
    return search


def _roots_on_host(
    function: Rising, search: _Search, limits: tuple[float, float], tolerance: float
) -> np.ndarray:
    """It writes into the arrays of `search`, among which are those of the last `known` point."""
    live = np.flatnonzero(np.isfinite(search.x))
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        part = _Search(*(field[live] for field in search))
        with np.errstate(all="ignore"):
            f = function(np.asarray(part.x), live)
            part, done = _advance(part, f, limits, tolerance)
        for field, advanced in zip(search, part, strict=True):
            field[live] = advanced
        live = live[~done]
    return np.asarray(search.x)


def rising_root_with_state(
    function: Callable[[Array, State], tuple[Array, State]],
    state: State,
    start: Array,
    step: Array,
    *,
    limits: tuple[float, float],
    tolerance: float,
) -> tuple[Array, State]:
    """`rising_root` in a kernel, where `function(x, state)` also gives its next state.

    x is NaN for the entries that are finished. The last state comes back with the roots.
    """
    return _roots_in_kernel(function, state, _first_search(start, step, ()), limits, tolerance)


def _roots_in_kernel(
    function: Callable[[Array, State], tuple[Array, State]],
    state: State,
    search: _Search,
    limits: tuple[float, float],
    tolerance: float,
) -> tuple[Array, State]:
    def unfinished(loop: _Loop[State]) -> Array:
        _, finished, steps, _ = loop
        return ~jnp.all(finished) & (steps < _MOST_STEPS)

    def iterate(loop: _Loop[State]) -> _Loop[State]:
        before, finished, steps, state = loop
        f, state = function(jnp.where(finished, jnp.nan, before.x), state)
        after, done = _advance(before, f, limits, tolerance)
        after = after._replace(x=jnp.where(finished, before.x, after.x))
        return after, finished | done, steps + 1, state

    first: _Loop[State] = (search, ~jnp.isfinite(search.x), 0, state)
    last, _, _, state = lax.while_loop(unfinished, iterate, first)
    return last.x, state


def _advance(
    search: _Search, f: Array, limits: tuple[float, float], tolerance: float
) -> tuple[_Search, Array]:
    """The next point, given the value `f` at this one; and whether this one is the answer."""
    xp = namespace(f)
    x, step, below, above, last_x, last_f = search
    below = xp.where(f < 0, x, below)
    above = xp.where(f > 0, x, above)
    secant = -f * (x - last_x) / (f - last_f)
    towards_root = xp.isfinite(secant) & (secant * f < 0)

    # Without a bracket: go towards the root, by the secant's step if there is one.
    stride = xp.where(towards_root, xp.minimum(abs(secant), _LONGEST_SECANT * step), step)
    outwards = x - xp.sign(f) * stride

    # With one: take the secant's point if it lies inside and |f| is falling fast; or else bisect.
    by_secant = x + secant
    falling = xp.abs(f) < _SUFFICIENT_DECREASE * xp.abs(last_f)
    trusted = towards_root & falling & (below < by_secant) & (by_secant < above)
    inwards = xp.where(trusted, by_secant, (below + above) / 2)

    bracketed = xp.isfinite(above - below)
    following = xp.clip(xp.where(bracketed, inwards, outwards), *limits)
    stalled = abs(following - x) <= _LEAST_RELATIVE_MOVE * xp.abs(x)
    undefined = xp.isnan(f)
    done = (xp.abs(f) < tolerance) | stalled | undefined
    following = xp.where(undefined, xp.nan, xp.where(done, x, following))
    return _Search(following, xp.maximum(stride, step) * _STEP_GROWTH, below, above, x, f), done


def first_whole(reached: Rising, guess: np.ndarray) -> np.ndarray:
    """The least whole k of 0 or more at which `reached(k, entries)` turns true, for each entry.

    It strides away from `guess` until k is bracketed, and then bisects. If `reached` never turns
    true, the result is infinite.
    """
    below = np.full(guess.shape, -1.0)  # the largest k known to be false
    above = np.full(guess.shape, np.inf)  # the least k known to be true
    probe = np.floor(np.clip(np.nan_to_num(guess), 0, _LARGEST_GUESS))
    stride = np.ceil(probe / _GUESS_OVER_STRIDE + 0.5)
    live = np.arange(len(guess))
    while len(live):
        true = np.asarray(reached(probe[live], live))
        above[live[true]] = probe[live[true]]
        below[live[~true]] = probe[live[~true]]

        middle = np.floor((below + above) / 2)
        outwards = np.where(np.isinf(above), below + stride, np.maximum(above - stride, middle))
        bracketed = np.isfinite(above) & (below >= 0)
        probe = np.where(bracketed, middle, outwards)
        live = np.flatnonzero((above - below > 1) & (probe < _LARGEST_WHOLE))
        stride = stride * _STRIDE_GROWTH
    return above
