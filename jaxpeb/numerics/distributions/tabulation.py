"""Densities without a closed form, on grids that adapt to each one.

The points are evenly spaced in t, where x = centre + width sinh(t). So they are dense near the
centre, and still reach a long tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.numerics.types import Array

_POINTS = 129  # With cubic interpolation, enough for quantiles to about five digits.
_BINS = 320  # Pooling then moves a probability by about 1e-4.
_LOG_DROP = 22.0  # The grid ends where the density has fallen by exp(-22), which is 3e-10.
# That end is looked for at 1, sqrt(2), 2, ... widths from the centre, up to 11,585.
_PROBES = 28

# Guards of `pooled`, all round choices.
_LARGEST_X = 200  # x is a logarithm, whose exponential must stay finite when it is squared.
_SCALE_LIMITS = (1e-9, 1)  # of the bins' sinh map, which thus resolves a wide mixture's middle too
_NEGLIGIBLE_MASS = 1e-13  # The bins need not reach a point with less.


class DensityGrid(NamedTuple):
    """Many densities, of which point i lies at x = centre + width sinh(first + i step).

    Attributes:
        centre, width, first, step: (...): one entry for each density.
        mass: (points, ...): the density with respect to i, which adds up to 1.
        below: (points, ...): the distribution function.
    """

    centre: np.ndarray
    width: np.ndarray
    first: np.ndarray
    step: np.ndarray
    mass: np.ndarray
    below: np.ndarray

    def points(self) -> np.ndarray:
        """(points, ...): every point's x."""
        index = np.arange(_POINTS).reshape(-1, *[1] * self.centre.ndim)
        return self.centre + self.width * np.sinh(self.first + index * self.step)

    def take(self, entries: np.ndarray) -> "DensityGrid":
        """These entries of the last axis."""
        return DensityGrid(*(field[..., entries] for field in self))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """P(X <= x), for an `x` with one more leading axis than `centre`.

        It is Hermite's cubic through the two nearest values of `below`, whose slopes are `mass`.
        """
        position = (np.arcsinh((x - self.centre) / self.width) - self.first) / self.step
        position = np.clip(np.nan_to_num(position), 0, _POINTS - 1 - 1e-9)  # within the last cell
        i = position.astype(int)
        s = position - i
        p0, p1 = (np.take_along_axis(self.below, k, axis=0) for k in (i, i + 1))
        m0, m1 = (np.take_along_axis(self.mass, k, axis=0) for k in (i, i + 1))
        cubic = p0 + (p1 - p0) * s * s * (3 - 2 * s) + s * (1 - s) * (m0 * (1 - s) - m1 * s)
        return np.clip(cubic, 0, 1)


def tabulate(log_density: Callable[[Array], Array], width: Array) -> Array:
    """The fields first, step, mass and below of a `DensityGrid`, as (2 + 2 points, densities) rows.

    Args:
        log_density: Of the (..., densities) distance from the centre, up to a constant.
        width: (densities,): roughly each standard deviation.
    """
    distances = 2.0 ** (jnp.arange(_PROBES) / 2)[:, None]
    on_left = log_density(-width * distances)
    on_right = log_density(width * distances)
    at_centre = log_density(width * 0)
    peak = jnp.fmax(at_centre, jnp.nanmax(jnp.concatenate([on_left, on_right]), axis=0))

    def extent(log_densities: Array) -> Array:
        """The t of the probe after the last at which the density still counts."""
        farthest = jnp.max(jnp.where(log_densities > peak - _LOG_DROP, distances, 1), axis=0)
        return jnp.arcsinh(2**0.5 * farthest)

    left = extent(on_left)
    first = -left
    step = (left + extent(on_right)) / (_POINTS - 1)
    t = first + step * jnp.arange(_POINTS)[:, None]
    mass = jnp.nan_to_num(jnp.exp(log_density(width * jnp.sinh(t)) - peak) * jnp.cosh(t))
    mass = mass / mass.sum(axis=0)
    # The trapezoid rule up to each point, with Euler and Maclaurin's first correction.
    below = jnp.cumsum(mass, axis=0) - mass / 2 - jnp.asarray(jnp.gradient(mass, axis=0)) / 12
    return jnp.concatenate([first[None], step[None], mass, below])


def pooled(grid: DensityGrid, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each system's mixture of its (nodes, 1, systems) densities, in bins finest in the middle.

    Returns:
        The (bins, systems) masses, the x of each bin, and its width.
    """
    systems = weight.shape[-1]
    x = np.clip(np.nan_to_num(grid.points()), -_LARGEST_X, _LARGEST_X).reshape(-1, systems)
    mass = np.nan_to_num(grid.mass * weight).reshape(x.shape)
    centre = (mass * x).sum(axis=0)
    deviation = np.sqrt((mass * (x - centre) ** 2).sum(axis=0))
    scale = np.clip(deviation, *_SCALE_LIMITS)

    t = np.arcsinh((x - centre) / scale)
    counts = mass > _NEGLIGIBLE_MASS
    low = np.where(counts, t, -1).min(axis=0)
    high = np.where(counts, t, 1).max(axis=0)
    step = (high - low) / (_BINS - 1)
    masses = _linear_binning((t - low) / step, mass)
    bins = low + step * np.arange(_BINS)[:, None]
    return masses, centre + scale * np.sinh(bins), scale * step * np.cosh(bins)


def _linear_binning(position: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """(bins, systems): each (points, systems) mass, shared between the bins beside its position."""
    systems = mass.shape[-1]
    position = np.clip(position, 0, _BINS - 1.000001)  # so that there is a bin above it
    lower = (position.astype(int) * systems + np.arange(systems)).ravel()
    share = position % 1
    to_lower = np.bincount(lower, (mass * (1 - share)).ravel(), _BINS * systems)
    to_upper = np.bincount(lower + systems, (mass * share).ravel(), _BINS * systems)
    return (to_lower + to_upper).reshape(_BINS, systems)
