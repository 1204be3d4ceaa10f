"""Quadrature over one outer parameter, on NumPy arrays or in a kernel.

u is the parameter's working value. Arrays are shaped (nodes, fleets).
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.models.parameters.outer import USUAL_REACH
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.types import Array, namespace

NODES = 24  # With these, limits are within about 0.1% of those of a dense grid.
# A grid of fewer nodes gives up some of its reach, to stay fine in the middle. This power of the
# number of nodes is a round choice between the same reach (0) and a reach in proportion (1).
_REACH_POWER = 0.7

# Round choices, which trade the cost of a second grid against the accuracy of the first. A grid
# has missed a posterior whose standard deviation is outside these multiples of its own scale,
_NARROWEST = 1 / 3
_WIDEST = 2.5
# or whose mean is more than this many of those standard deviations from its centre.
_FARTHEST = 2.0
# A posterior that falls on one node has no spread, so a grid shrinks by this factor at most.
_MOST_SHRINKING = 6.0


class GridCheck(NamedTuple):
    """For each fleet, whether its grid `missed` the posterior, and where to put a better one."""

    missed: Array
    centre: Array
    sd: Array


def sinh_grid(
    span: tuple[Array | float, Array | float],
    centre: Array,
    sd: Array,
    count: int,
    stagger: Array | float = 0.5,
    reach: float = USUAL_REACH,
) -> tuple[Array, Array]:
    """The midpoint rule in x, where u = centre + sd sinh(x): fine in the middle, with long tails.

    Args:
        span: The least and the greatest u.
        centre, sd: (fleets,): roughly the posterior's mode and standard deviation.
        count: The number of cells, which have the same length h in x.
        stagger: How far through its cell each node lies.
        reach: How many sd a grid of `NODES` cells extends to either side.

    Returns:
        The (count, fleets) nodes u, and the logarithms of their widths h sd cosh(x).
    """
    xp = namespace(centre)
    extent = reach * (count / NODES) ** _REACH_POWER
    low, high = (xp.arcsinh(xp.clip((end - centre) / sd, -extent, extent)) for end in span)
    step = (high - low) / count
    exp_x = xp.exp(low + step * (np.arange(count)[:, None] + stagger))
    u = centre + sd * (exp_x - 1 / exp_x) / 2
    return u, xp.log(sd * step * (exp_x + 1 / exp_x) / 2)


def normalised(log_weight: Array, valid: Array) -> Array:
    """Weights that add up to 1 over the nodes. One that is not `valid` has none."""
    xp = namespace(log_weight)
    log_weight = xp.where(valid & xp.isfinite(log_weight), log_weight, -1e300)
    weight = xp.exp(log_weight - log_weight.max(axis=0))
    return weight / sum_over_nodes(weight)


def check_grid(weight: Array, u: Array, centre: Array, sd: Array) -> GridCheck:
    """Compare the `centre` and `sd` of a grid with the moments of the posterior on it."""
    xp = namespace(weight)
    mean = sum_over_nodes(weight * u)
    spread = xp.sqrt(sum_over_nodes(weight * (u - mean) ** 2))
    too_coarse = spread < _NARROWEST * sd
    too_short = spread > _WIDEST * sd
    off_centre = abs(mean - centre) > _FARTHEST * spread
    missed = too_coarse | off_centre | too_short
    return GridCheck(missed, mean, xp.maximum(spread, sd / _MOST_SHRINKING))


def sum_over_nodes(x: Array) -> Array:
    """The sum over the leading axis, in the form that is quick where `x` is."""
    return x.sum(axis=0) if isinstance(x, np.ndarray) else total(x)
