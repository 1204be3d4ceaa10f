"""Quantiles of mixtures of normals over the nodes of a grid, on NumPy arrays or in a kernel."""

import jax.scipy.special
import numpy as np
import scipy.special

from jaxpeb.inference.grids.integration import sum_over_nodes
from jaxpeb.numerics.calculus.roots import rising_root
from jaxpeb.numerics.types import Array, namespace


def mixture_limits(weight: Array, value: Array, variance: Array, z: Array | float) -> Array:
    """The x at which F(x) = sum_k weight_k Phi((x - value_k) / sd_k) is Phi(-z), and Phi(z).

    The roots are sought in Phi^-1(F(x)), which is linear for one normal and nearly so for several.

    Args:
        weight: (nodes, fleets).
        value, variance: (quantities, nodes, fleets): the moments of each normal.
        z: The normal quantile of the upper limit.

    Returns:
        The (2, quantities, fleets) lower and upper limits.
    """
    xp = namespace(weight)
    special = scipy.special if xp is np else jax.scipy.special
    value = xp.where(weight > 0, value, 0)
    sd = xp.sqrt(xp.where(variance > 0, variance, 1e-300))

    def average(x: Array) -> Array:
        return sum_over_nodes(xp.swapaxes(weight * x, 0, 1))

    mean = average(value)
    spread = xp.sqrt(average(sd**2 + (value - mean[:, None]) ** 2))
    constant = spread <= 1e-14 * xp.abs(mean) + 1e-100  # but for rounding, as a fixed value is
    score = xp.stack([-z + 0 * mean, z + 0 * mean])

    def by_limit(x: Array) -> Array:
        """`x` with a row for each node, and a column for each side, quantity and fleet."""
        by_node = xp.swapaxes(x + 0 * value, 0, 1)
        both_sides = xp.broadcast_to(by_node[:, None], (len(weight), *score.shape))
        return both_sides.reshape(len(weight), -1)

    weights = by_limit(weight)
    centres = by_limit(value)
    precisions = by_limit(1 / sd)

    def excess(x: Array, i: Array) -> Array:
        twice_phi = special.erfc((centres[:, i] - x) * precisions[:, i] * 0.5**0.5)
        below = sum_over_nodes(weights[:, i] * twice_phi) / 2
        return special.ndtri(xp.clip(below, 1e-300, 1 - 1e-16)) - score.reshape(-1)[i]

    start = xp.where(constant, xp.nan, mean + score * spread)  # NaN spares the search.
    first_step = spread / 4 + 0 * score
    roots = rising_root(excess, start.reshape(-1), first_step.reshape(-1))
    return xp.where(constant, mean, roots.reshape(score.shape))
