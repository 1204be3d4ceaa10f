"""Densities without a closed form, on grids that adapt to each one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.numerics.types import Array

_POINTS = 129  # With cubic interpolation, enough for quantiles to about five digits.
_BINS = 320  # Pooling then moves a probability by about 1e-4.
_DEPTH = 22.0  # The grid ends where the density has fallen by exp(-22).


class DensityGrid(NamedTuple):
    """Point i lies at x = centre + width sinh(first + i step). Points are on the leading axis."""

    centre: np.ndarray
    width: np.ndarray
    first: np.ndarray
    step: np.ndarray
    mass: np.ndarray  # the density in i
    below: np.ndarray  # the distribution function

    def points(self) -> np.ndarray:
        """Every point's x."""
        index = np.arange(_POINTS).reshape(-1, *[1] * self.centre.ndim)
        return self.centre + self.width * np.sinh(self.first + index * self.step)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """P(X <= x), by cubic interpolation. `x` has one more leading axis than `centre`."""
        position = (np.arcsinh((x - self.centre) / self.width) - self.first) / self.step
        position = np.clip(np.nan_to_num(position), 0, _POINTS - 1 - 1e-9)
        i = position.astype(int)
        s = position - i
        p0, p1, m0, m1 = (
            np.take_along_axis(part, i + k, axis=0)
            for part in (self.below, self.mass)
            for k in (0, 1)
        )
        return np.clip(
            p0 + (p1 - p0) * s * s * (3 - 2 * s) + s * (1 - s) * (m0 * (1 - s) - m1 * s), 0, 1
        )


def pooled(grid: DensityGrid, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixtures of (nodes, 1, systems) densities in (bins, systems): masses, places and widths.

    Each point is shared between its two nearest bins, which are finest in the middle.
    """
    x = np.clip(np.nan_to_num(grid.points()), -200, 200).reshape(-1, weight.shape[-1])
    mass = np.nan_to_num(grid.mass * weight).reshape(x.shape)
    centre = (mass * x).sum(axis=0)
    scale = np.clip(np.sqrt((mass * (x - centre) ** 2).sum(axis=0)), 1e-9, 1)
    t = np.arcsinh((x - centre) / scale)
    low, high = (
        f(np.where(mass > 1e-13, t, sign), axis=0) for f, sign in ((np.min, -1), (np.max, 1))
    )
    step = (high - low) / (_BINS - 1)
    place = np.clip((t - low) / step, 0, _BINS - 1.000001)
    cell, share = place.astype(int) * len(step) + np.arange(len(step)), place % 1
    masses = sum(
        np.bincount((cell + k * len(step)).ravel(), (mass * part).ravel(), _BINS * len(step))
        for k, part in enumerate((1 - share, share))
    )
    t = low + step * np.arange(_BINS)[:, None]
    return np.reshape(masses, t.shape), centre + scale * np.sinh(t), scale * step * np.cosh(t)


def tabulate(log_density: Callable[[Array], Array], width: Array) -> Array:
    """The rows first, step, mass and below, for a log-density of the distance from the centre."""
    distances = 2.0 ** (jnp.arange(28) / 2)[:, None]
    left, right = log_density(-width * distances), log_density(width * distances)
    peak = jnp.fmax(log_density(width * 0), jnp.nanmax(jnp.concatenate([left, right]), axis=0))

    def extent(heights: Array) -> Array:
        farthest = jnp.max(jnp.where(heights > peak - _DEPTH, distances, 1), axis=0)
        return jnp.arcsinh(2**0.5 * farthest)

    first, step = -extent(left), (extent(left) + extent(right)) / (_POINTS - 1)
    t = first + step * jnp.arange(_POINTS)[:, None]
    mass = jnp.nan_to_num(jnp.exp(log_density(width * jnp.sinh(t)) - peak) * jnp.cosh(t))
    mass = mass / mass.sum(axis=0)
    below = jnp.cumsum(mass, axis=0) - mass / 2 - jnp.asarray(jnp.gradient(mass, axis=0)) / 12
    return jnp.concatenate([first[None], step[None], mass, below])
