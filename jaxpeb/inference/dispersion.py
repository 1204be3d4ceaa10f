"""Likelihood intervals for a dispersion that may be 0, found on its working scale u."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.hyperposterior import (
    Hyperposterior,
    dispersion_of,
    held_at,
    integrated_loglik,
    working_sd,
)
from jaxpeb.inference.profile import signed_root
from jaxpeb.numerics.roots import rising_root

_ENDLESS = 280.0  # A likelihood that is still high at this u is taken to stay high.


def profile_range(fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, z: float) -> np.ndarray:
    """The (2, fleets) u at which the signed root of the profile deviance is z."""
    top = fitted.solution.loglik[fleets]
    heights = grid.loglik, held_at(fitted, fleets, fleets * 0.0).loglik
    return _limits(
        fitted,
        fleets,
        grid,
        heights,
        lambda held: held.loglik,
        lambda height, i, _: signed_root(top[i] - height) - z,
    )


def integrated_range(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, level: float
) -> np.ndarray:
    """The same for the likelihood with the other parameters integrated out, as REML does.

    That removes the downward bias of delta. The cut is lower near 0, where half of the fleets that
    would reject a value sit on the boundary instead (Feldman and Cousins 1998).
    """
    height_of = functools.partial(integrated_loglik, fitted)
    at_zero = height_of(held_at(fitted, fleets, fleets * 0.0))
    top = np.fmax(_peak(grid.working, grid.integrated), at_zero)
    distances, cuts = _boundary_cuts(level)
    null_sd = fitted.solution.null_sd[fleets]

    def excess(height: np.ndarray, i: np.ndarray, u: np.ndarray) -> np.ndarray:
        return signed_root(top[i] - height) - np.interp(u / null_sd[i], distances, cuts)

    lower, upper = _limits(fitted, fleets, grid, (grid.integrated, at_zero), height_of, excess)
    estimate = fitted.solution.theta[dispersion_of(fitted)[1], fleets]
    return np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _limits(
    fitted: Fitted,
    fleets: np.ndarray,
    grid: Hyperposterior,
    heights: tuple[np.ndarray, np.ndarray],
    height_of: Callable[[Solution], np.ndarray],
    excess: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Where `excess` passes 0, outwards from the last nodes inside, so as to enclose two maxima.

    `heights` has those at the nodes, and at 0.
    """
    every, u = np.arange(len(fleets)), grid.working
    at_nodes = np.nan_to_num(excess(heights[0], every, u), nan=np.inf)
    inside = np.where(at_nodes < 0, u, u[at_nodes.argmin(axis=0), every])
    from_zero = excess(heights[1], every, every * 0.0) < 0
    start = np.concatenate([np.where(from_zero, np.nan, inside.min(axis=0)), inside.max(axis=0)])
    side, fleet = np.indices((2, len(fleets))).reshape(2, -1)

    def rising(at: np.ndarray, i: np.ndarray) -> np.ndarray:
        height = height_of(held_at(fitted, fleets[fleet[i]], at))
        return (2 * side[i] - 1) * excess(height, fleet[i], at)

    step = np.minimum(working_sd(fitted)[fleets[fleet]], 20) / 4
    roots = rising_root(rising, start, step, limits=(0, _ENDLESS), tolerance=1e-6)
    lower, upper = roots.reshape(2, -1)
    return np.stack([np.where(from_zero, 0, lower), np.where(upper >= _ENDLESS, np.inf, upper)])


def _peak(u: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The top of the parabola through each fleet's highest node and its neighbours."""
    height = np.where(np.isfinite(height), height, -1e100)
    around = np.clip(height.argmax(axis=0), 1, len(u) - 2) + np.array([[-1], [0], [1]])
    x, y = np.take_along_axis(u, around, axis=0), np.take_along_axis(height, around, axis=0)
    slopes = np.diff(y, axis=0) / np.diff(x, axis=0)
    bend = np.minimum((slopes[1] - slopes[0]) / (x[2] - x[0]), -1e-100)
    best = np.clip((x[0] + x[1] - slopes[0] / bend) / 2, x[0], x[2])
    peak = y[0] + (best - x[0]) * (slopes[0] + bend * (best - x[1]))
    return np.clip(peak, height.max(axis=0), height.max(axis=0) + 0.5)


@functools.cache
def _boundary_cuts(level: float) -> tuple[np.ndarray, np.ndarray]:
    """For a normal mean that is d standard errors above its bound, the cut on the signed root."""
    z = ndtri((1 + level) / 2)
    distances = np.linspace(1e-9, z, 200)

    def shortfall(cut: np.ndarray, i: np.ndarray) -> np.ndarray:
        d = distances[i]
        return ndtr(cut) - ndtr(-np.where(cut > d, (cut**2 + d**2) / (2 * d), cut)) - level

    return distances, rising_root(shortfall, distances * 0 + z, distances * 0 + 0.1, limits=(0, z))
