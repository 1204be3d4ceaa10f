"""Equal-tailed limits of the parameters and derived quantities, from the joint posterior."""

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.grids.hyperposterior import Hyperposterior
from jaxpeb.inference.grids.integration import mixture_limits
from jaxpeb.inference.grids.joint import Layout, dispersion_of, joint, layout_of
from jaxpeb.inference.quantities import core_positions, derived_values, quantities
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.numerics.calculus.autodiff import stacked
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile
from jaxpeb.numerics.types import Array

_POINTS_IN_A_TAIL, _POINTS = 100, (2**12, 2**18)  # and the fewest and most in all
_CELLS = 8  # between two nodes of the shape, in each of which the density is taken as even
_POINTS_AT_ONCE = 2**16  # so that the arrays stay in cache


def credible_limits(fitted: Fitted, fleets: np.ndarray, z: float) -> np.ndarray:
    """The (2, quantities, fleets) linked limits that leave the tails of z; NaN for the dispersion.

    Effects are mixtures of normals. The baseline's parameters and the derived quantities come from
    a lattice of points, if the baseline has a level and at most one shape and repairs are minimal.
    Otherwise they are mixtures too, or NaN for a baseline that cannot be rescaled.
    """
    spec, layout, grid = fitted.spec, layout_of(fitted, fleets), joint(fitted, fleets)
    parameters, limits = spec.parameters, np.full((2, len(spec.links), len(fleets)), np.nan)
    mixed = layout.settled or bool(layout.repairs) or len(layout.shapes) > 1
    normal = [i for i, name in enumerate(spec.links) if mixed or name in spec.coding.terms]
    normal = [i for i in normal if not spec.dispersion or i != dispersion_of(fitted)[1]]
    if normal and layout.nodes > 1:
        value, variance = (x[normal] for x in quantities(spec, grid.linked, grid.covariance))
        if layout.repairs or len(layout.shapes) > 1:  # What is on the grid gets a little width.
            gap = value - (grid.weight * np.nan_to_num(value)).sum(axis=1, keepdims=True)
            spread = (grid.weight * np.nan_to_num(abs(gap), posinf=0)).sum(axis=1, keepdims=True)
            variance = variance + (spread / 8) ** 2
        limits[:, normal] = mixture_limits(grid.weight, value, variance, z)
    if mixed or not spec.model.needs.scaled:
        return limits
    tail, rows = ndtr(-z), [*core_positions(spec), *range(len(parameters), len(spec.links))]
    count = int(np.clip(2 ** np.ceil(np.log2(_POINTS_IN_A_TAIL / tail)), *_POINTS))
    place = np.clip(np.array([tail, 1 - tail]) * count - 0.5, 0, count - 1.001)
    below, size = place.astype(int), max(_POINTS_AT_ONCE // count, 1)
    for first in range(0, len(fleets), size):
        run = slice(first, first + size)
        points = _points(fitted, fleets[run], grid.take(run), layout, count)
        ordered = np.sort(np.concatenate([points, derived_values(spec, points)]))
        with np.errstate(invalid="ignore"):
            step = np.nan_to_num(ordered[..., below + 1] - ordered[..., below], posinf=0)
        limits[:, rows, run] = np.moveaxis(ordered[..., below] + (place - below) * step, -1, 0)
    return limits


def _points(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, layout: Layout, count: int
) -> np.ndarray:
    """(parameters, fleets, count) linked values of all but the effects, spread as the posterior."""
    spec, blocks, core = fitted.spec, fitted.problem.blocks, core_positions(fitted.spec)
    level = fitted.parameters.position[fitted.parameters.named("level")[0]]
    u, log_unit = lattice(count, 4), blocks.log_unit[fleets, None]
    node, offset = _places(grid.weight.T, layout.points, u[0])

    def between(values: np.ndarray) -> np.ndarray:
        return _interpolate(values, node, offset, layout.points)

    # Working values are smooth along a row, whatever the unit of time. Effects shift the level.
    theta = grid.theta[core].swapaxes(1, 2)
    shift = grid.linked[level].T - _linked(spec.model, log_unit, *theta)[level]
    points = _linked(spec.model, log_unit, *map(between, theta))
    variance = np.take_along_axis(grid.covariance[level, level].T, node, 1)
    points[level] += between(shift) + _level_noise(fitted, fleets, variance, ndtri(u[1:3]))
    if spec.dispersion:
        dispersion, i = dispersion_of(fitted)
        rows = grid.theta[i, :: layout.points].T
        width = np.take_along_axis(np.gradient(rows, axis=1), node // layout.points, 1)
        working = abs(np.take_along_axis(grid.theta[i].T, node, 1) + (u[3] - 0.5) * width)
        points[core.index(i)] = dispersion.linked(working, fitted.solution.mean_count[fleets, None])
    if (fixed := fitted.parameters.fixed_linked) is not None:
        points = np.where(np.isnan(fixed[core, None]), points, fixed[core, None])
    return points


def _level_noise(
    fitted: Fitted, fleets: np.ndarray, variance: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """How far the logarithm of the level lies from its mode at a node.

    N failures make it a gamma of shape N. The rest of its variance comes from the systems' mean
    factor, which divides it and is a gamma too under gamma frailty, and from the effects.
    """
    counted = np.minimum(1 / fitted.problem.blocks.failures[fleets, None], variance)
    rest = variance - counted
    mean_factor_quantile = fitted.model.offers.mean_factor_quantile
    if mean_factor_quantile and not fitted.spec.coding.terms:
        return log_gamma_quantile(counted, scores[0]) - mean_factor_quantile(rest, scores[1])
    return log_gamma_quantile(counted, scores[0]) + np.sqrt(rest) * scores[1]


def _places(weight: np.ndarray, points: int, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each fleet and quantile `u` of its nodes: the nearest node, and the offset from it."""
    fleets, nodes = weight.shape
    node = np.tile(np.repeat(np.arange(nodes), _CELLS), (fleets, 1))
    offset = (np.arange(nodes * _CELLS) % _CELLS + 0.5) / _CELLS - 0.5
    heights = np.log(np.maximum(weight, 1e-300))
    # Beside a node without a fit the parabola would shoot up, so it is capped.
    nearest = np.take_along_axis(heights, node, 1)
    mass = np.exp(np.minimum(_interpolate(heights, node, offset, points), nearest + 3))
    below = np.cumsum(np.pad(mass, [(0, 0), (1, 0)]), axis=1)
    edges = np.arange(below.shape[1]) / _CELLS
    place = np.minimum([np.interp(u * x[-1], x, edges) for x in below], nodes - 1e-9)
    return place.astype(int), place % 1 - 0.5


def _interpolate(
    values: np.ndarray, node: np.ndarray, offset: np.ndarray, points: int
) -> np.ndarray:
    """The (fleets, nodes) `values` at `offset` from `node`, by a parabola along its row."""
    if points == 1:
        return np.take_along_axis(values, node, 1)
    inward = np.clip(node % points, 1, points - 2) - node % points
    flat, t = node + inward + values.shape[1] * np.arange(len(values))[:, None], offset - inward
    left, middle, right = (values.ravel()[flat + k] for k in (-1, 0, 1))
    return middle + t * (right - left + t * (right - 2 * middle + left)) / 2


@Elementwise
def _linked(model: FleetModel, log_unit: Array, *theta: Array) -> Array:
    none = jnp.ones((0, len(log_unit)))
    return stacked(model.to_linked(theta, Scaling(log_unit, none, none, jnp.ones_like(log_unit))))
