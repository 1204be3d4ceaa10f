"""Nodes for the integral of a function with one peak, such as a log-concave density.

A curve is the function's logarithm. It takes (curves, points, lanes) arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.calculus.quadrature import stretched_nodes
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

#: x -> a curve's value, with its first and second derivatives.
Curve = Callable[[Array], tuple[Array, Array, Array]]

# The nodes need the mode only roughly. Newton's method ends with a step of at most this many
# standard deviations, which is usually its first or second.
_LAST_STEP = 0.5
_MOST_STEPS = 30
_LEAST_CURVATURE = 1e-8  # A user's density may not be log-concave.
_LARGEST_X = 300.0  # Its exponential stays finite when it is squared.

# The next four were tuned on 3,000 random sites under gamma frailty, against a rule of 6,001 nodes.
# With 24 nodes, the error of the logarithm is then below 1e-7 for a site_delta up to 1, 1e-5 up to
# 2, and 1e-3 up to 8.
_LOG_DROP = 26.0  # The nodes reach to where the function has fallen by exp(-26).
_LONGEST_STEP = 0.45  # on the right, where it may fall like exp(-e^x)
_STEP_IN_WIDTHS = 0.6
_TUNED_NODES = 24
_STEEP_BEYOND = 4.0  # So far right, such a tail has ended however wide the peak is.


class Peak(NamedTuple):
    """Where each curve is highest, its standard deviation were it normal, and its value there."""

    mode: Array
    width: Array
    height: Array


def with_derivatives(function: Callable[[Array], Array]) -> Curve:
    """The curve of an elementwise `function`, by autodiff."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    def curve(x: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
        return value, slope, curvature

    return curve


def find_peak(curve: Curve, start: Array) -> Peak:
    """By Newton's method, from the (curves, 1, lanes) `start`.

    Each step is shortened to its asinh, which is exact where the slope is logistic.
    """

    def unfinished(state: tuple[Peak, Array, Array]) -> Array:
        _, moving, steps = state
        return moving.any() & (steps < _MOST_STEPS)

    def advance(state: tuple[Peak, Array, Array]) -> tuple[Peak, Array, Array]:
        peak, moving, steps = state
        value, slope, curvature = curve(peak.mode)
        precision = jnp.maximum(-curvature, _LEAST_CURVATURE)
        step = jnp.arcsinh(slope / precision)
        moved = Peak(peak.mode + step, 1 / jnp.sqrt(precision), value + slope * step / 2)
        # One that has arrived stays, so that it does not depend on the others.
        peak = jax.tree.map(lambda new, old: jnp.where(moving, new, old), moved, peak)
        far = jnp.abs(step) > _LAST_STEP * jnp.minimum(moved.width, 1)
        return peak, moving & far, steps + 1

    first: tuple[Peak, Array, Array] = (
        Peak(start, start, start),
        jnp.ones(start.shape, bool),
        jnp.int32(0),
    )
    peak, _, _ = lax.while_loop(unfinished, advance, first)
    return peak


def trapezoid_nodes(curve: Curve, peak: Peak, count: int) -> tuple[Array, Array]:
    """The (curves, count, lanes) nodes of a trapezoid rule, and their spacing.

    Its ends come from one step of Newton's method, on the logarithms of the curve's drop and of the
    distance from the mode. That is exact for a normal tail, and for an exponential one.
    """
    if_normal = (2 * _LOG_DROP) ** 0.5 * peak.width
    rightwards = jnp.minimum(if_normal, _STEEP_BEYOND + if_normal / 2)
    probes = jnp.concatenate([peak.mode - if_normal, peak.mode + rightwards], axis=1)
    probes = jnp.minimum(probes, _LARGEST_X)
    value, slope, _ = curve(probes)
    offset = probes - peak.mode
    drop = jnp.maximum(peak.height - value, 1)
    power = jnp.maximum(-slope * offset / drop, 1)
    ends = jnp.minimum(peak.mode + offset * jnp.exp(log(_LOG_DROP / drop) / power), _LARGEST_X)

    longest_step = jnp.minimum(_LONGEST_STEP, _STEP_IN_WIDTHS * peak.width[:, 0])
    longest_step = longest_step * np.float64(_TUNED_NODES / count)
    x, spacing = stretched_nodes(ends[:, 0], ends[:, 1], count, longest_step)
    return x.swapaxes(0, 1), spacing.swapaxes(0, 1)
