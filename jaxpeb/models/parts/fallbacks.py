"""Numerical stand-ins for the optional methods of a baseline."""

import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array

Formula = Callable[[Params, Array], Array]

_SCALES = 7  # the candidates for each parameter, which `_candidates` lists
_MOST_CANDIDATES = _SCALES**4  # A sample stands in for the whole grid beyond four parameters.
_AGES = (0.1, 0.4, 1.0)  # an early, a middle and the latest one, as shares of the horizon


def numerical_inverse(cumulative: Formula, params: Params, expected: Array) -> Array:
    """The least t with W(t) >= `expected`, or infinity, to the last bit.

    Positive floats are ordered as their bits are. So bisecting those as integers needs no first
    bracket, and ends after one step for each bit.
    """
    shape = jnp.broadcast_shapes(jnp.shape(expected), *map(jnp.shape, params))
    real = jnp.result_type(float)
    bits = 8 * real.itemsize
    least, infinite = np.array([np.finfo(real).tiny, np.inf], real).view(f"int{bits}")

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        t = lax.bitcast_convert_type(middle, real)
        value = cumulative(params, t)
        # A formula may give NaN at absurd ages: too early if they are tiny, too late if huge.
        early = jnp.where(jnp.isnan(value), t < 1, value < expected)
        return jnp.where(early, middle, low), jnp.where(early, high, middle)

    bracket = (jnp.full(shape, least), jnp.full(shape, infinite))
    _, high = lax.fori_loop(0, bits, halve, bracket)
    return lax.bitcast_convert_type(high, real)


def numerical_guess(
    cumulative: Formula, log_rate: Formula, positive: Sequence[bool], rate: Array, horizon: Array
) -> Params:
    """The parameters that come nearest to a constant `rate`, among the scales that units allow.

    Nearness is the sum of the squared errors in log W(t) and log w(t), at a few ages t.

    Args:
        positive: For each parameter, whether it must be above 0.
    """
    rate, horizon = jnp.broadcast_arrays(rate, horizon)
    candidates = _candidates(positive, rate, horizon)

    def misfit_at(t: Array) -> Array:
        of_count = jnp.log(cumulative(candidates, t) / (rate * t))
        of_rate = log_rate(candidates, t) - jnp.log(rate)
        return of_count**2 + of_rate**2

    misfit = sum(misfit_at(share * horizon) for share in _AGES)
    best = jnp.argmin(jnp.nan_to_num(misfit, nan=jnp.inf, posinf=jnp.inf), axis=0)
    return tuple(jnp.take_along_axis(x, best[None], axis=0)[0] for x in candidates)


def _candidates(positive: Sequence[bool], rate: Array, horizon: Array) -> Params:
    """The (candidates, ...) values of each parameter.

    A parameter of a failure rate is usually a pure number, a rate, an age or a count.
    """
    one = jnp.ones_like(rate * 1.0)
    shared = [one, rate, 1 / horizon, horizon, rate / horizon]
    if_positive = jnp.stack([*shared, rate * horizon, 1 / rate])
    if_signed = jnp.stack([0 * one, *shared, jnp.log(rate)])
    scales = [if_positive if is_positive else if_signed for is_positive in positive]

    size = len(positive)
    if _SCALES**size <= _MOST_CANDIDATES:
        choices = np.array(list(itertools.product(range(_SCALES), repeat=size))).T
    else:
        choices = np.random.default_rng(0).integers(_SCALES, size=(size, _MOST_CANDIDATES))
    return tuple(scale[choice] for scale, choice in zip(scales, choices, strict=True))
