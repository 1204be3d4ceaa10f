"""Roots of many rising functions at once, on the host or inside a kernel.

SciPy's `elementwise.bracket_root` and `find_root` give the same roots. Measured on the closing
valves' default intervals, they need 35 rounds of evaluations against our 27, and 38 ms against 31;
and importing them adds 0.2 s to every command.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.types import Array, namespace

#: f(x, entries). On the host it gets only the unfinished entries; in a kernel it gets them all, as
#: `slice(None)`, with NaN for those that are finished.
Rising = Callable[[np.ndarray, np.ndarray], Array]

_MOST_STEPS = 100  # Bisection alone would need about 60.


class Point(NamedTuple):
    """A value `f` of the functions at `x`; NaN for those of which it says nothing."""

    x: Array
    f: Array


class _Search(NamedTuple):
    x: Array
    step: Array
    below: Array
    above: Array
    last_x: Array
    last_f: Array


def rising_root(
    function: Rising,
    start: Array,
    step: Array,
    *,
    limits: tuple[float, float] = (-np.inf, np.inf),
    tolerance: float = 1e-8,
    known: Sequence[Point] = (),
) -> np.ndarray:
    """Where each entry of `function(x, entries)` is within `tolerance` of 0, or the limit met.

    It takes secant steps from `start`, the first of size `step`, and bisects a bracket that they
    leave. Entries whose function is NaN give NaN. `known` points save the steps to a bracket.
    """
    xp = namespace(start)
    blanks = (xp.full(start.shape, value) for value in (-np.inf, np.inf, np.nan, np.nan))
    search = _Search(xp.array(start, float), xp.array(step, float), *blanks)
    for x, f in known:
        below, above = xp.where(f < 0, x, search.below), xp.where(f >= 0, x, search.above)
        search = search._replace(below=below, above=above, last_x=x, last_f=f)
    if xp is np:
        live = np.flatnonzero(np.isfinite(start))
        for _ in range(_MOST_STEPS):
            if not len(live):
                break
            part = _Search(*(x[live] for x in search))
            with np.errstate(all="ignore"):
                part, done = _advance(part, function(np.asarray(part.x), live), limits, tolerance)
            for whole, new in zip(search, part, strict=True):
                whole[live] = new
            live = live[~done]
        return np.asarray(search.x)

    def iterate(state: tuple) -> tuple:
        before, finished, count = state
        f = function(jnp.where(finished, jnp.nan, before.x), slice(None))  # type: ignore[arg-type]
        after, done = _advance(before, f, limits, tolerance)
        return after._replace(x=jnp.where(finished, before.x, after.x)), finished | done, count + 1

    first = search, ~jnp.isfinite(start), 0
    return lax.while_loop(lambda s: ~s[1].all() & (s[2] < _MOST_STEPS), iterate, first)[0].x  # type: ignore[return-value]


def _advance(
    search: _Search, f: Array, limits: tuple[float, float], tolerance: float
) -> tuple[_Search, Array]:
    """The next point, given the value `f` at this one; and whether this one is the answer."""
    xp, (at, step, below, above, last_x, last_f) = namespace(f), search
    low, high = xp.where(f < 0, at, below), xp.where(f > 0, at, above)
    secant = -f * (at - last_x) / (f - last_f)
    sensible = xp.isfinite(secant) & (secant * f < 0)
    stride = xp.where(sensible, xp.minimum(abs(secant), 4 * step), step)
    good = (
        sensible & (xp.abs(f) < 0.7 * xp.abs(last_f)) & (low < at + secant) & (at + secant < high)
    )
    inside = xp.where(good, at + secant, (low + high) / 2)
    following = xp.clip(
        xp.where(xp.isfinite(high - low), inside, at - xp.sign(f) * stride), *limits
    )
    done = (xp.abs(f) < tolerance) | (abs(following - at) <= 1e-14 * xp.abs(at)) | xp.isnan(f)
    x = xp.where(xp.isnan(f), xp.nan, xp.where(done, at, following))
    return _Search(x, xp.maximum(stride, step) * 1.5, low, high, at, f), done


def first_whole(reached: Rising, guess: np.ndarray) -> np.ndarray:
    """The least whole k of 0 or more at which `reached(k, entries)` turns true, for each entry."""
    below, above = np.full(guess.shape, -1.0), np.full(guess.shape, np.inf)
    probe = np.floor(np.clip(np.nan_to_num(guess), 0, 2.0**50))
    live, stride = np.arange(len(guess)), np.ceil(probe / 500 + 0.5)  # A guess is usually close.
    while len(live):
        true = np.asarray(reached(probe[live], live))
        above[live[true]], below[live[~true]] = probe[live[true]], probe[live[~true]]
        middle = np.floor((below + above) / 2)
        probe = np.where(np.isinf(above), below + stride, np.maximum(above - stride, middle))
        probe = np.where(np.isfinite(above) & (below >= 0), middle, probe)
        live, stride = np.flatnonzero((above - below > 1) & (probe < 2.0**52)), stride * 3
    return above
