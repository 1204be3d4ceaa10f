"""Numerical stand-ins for the optional methods of a baseline."""

import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array

Formula = Callable[[Params, Array], Array]

_SCALES = 7  # the candidates for each parameter
_MOST_CANDIDATES = _SCALES**4  # A sample stands in for the whole grid beyond four parameters.
_AGES = (0.1, 0.4, 1.0)  # as shares of the horizon


def numerical_inverse(cumulative: Formula, params: Params, expected: Array) -> Array:
    """The least t with W(t) >= `expected`, or infinity, to the last bit.

    Positive floats are ordered as their bits are, so bisecting those needs no bracket.
    """
    shape = jnp.broadcast_shapes(jnp.shape(expected), *map(jnp.shape, params))
    real = jnp.result_type(float)
    whole = jnp.dtype(f"int{8 * real.itemsize}")
    ends = np.array([np.finfo(real).tiny, np.inf], real).view(whole)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        t = lax.bitcast_convert_type(middle, real)
        value = cumulative(params, t)
        # A formula may give NaN at absurd ages: too early if they are tiny, too late if huge.
        early = jnp.where(jnp.isnan(value), t < 1, value < expected)
        return jnp.where(early, middle, low), jnp.where(early, high, middle)

    bracket = jnp.full(shape, ends[0]), jnp.full(shape, ends[1])
    return lax.bitcast_convert_type(lax.fori_loop(0, 8 * real.itemsize, halve, bracket)[1], real)


def numerical_guess(
    cumulative: Formula, log_rate: Formula, positive: Sequence[bool], rate: Array, horizon: Array
) -> Params:
    """The parameters that come nearest to a constant `rate`, among the scales that units allow.

    A parameter of a failure rate is usually a pure number, a rate, an age or a count.
    """
    rate, horizon = jnp.broadcast_arrays(rate, horizon)
    one = jnp.ones_like(rate * 1.0)
    shared = [one, rate, 1 / horizon, horizon, rate / horizon]
    scales = {
        True: jnp.stack([*shared, rate * horizon, 1 / rate]),
        False: jnp.stack([0 * one, *shared, jnp.log(rate)]),
    }
    if _SCALES ** len(positive) <= _MOST_CANDIDATES:
        grid = np.array(list(itertools.product(range(_SCALES), repeat=len(positive)))).T
    else:
        grid = np.random.default_rng(0).integers(_SCALES, size=(len(positive), _MOST_CANDIDATES))
    candidates = tuple(scales[sign][choice] for sign, choice in zip(positive, grid, strict=True))
    misfit = sum(
        jnp.log(cumulative(candidates, t) / (rate * t)) ** 2
        + (log_rate(candidates, t) - jnp.log(rate)) ** 2
        for t in (share * horizon for share in _AGES)
    )
    best = jnp.argmin(jnp.nan_to_num(misfit, nan=jnp.inf, posinf=jnp.inf), axis=0)
    return tuple(jnp.take_along_axis(x, best[None], axis=0)[0] for x in candidates)
