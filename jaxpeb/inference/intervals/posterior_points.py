"""Quasi-random points from a posterior on a grid of the dispersion and at most one shape.

The nodes with one value of the dispersion form a row, along which the shape varies. Each point
comes from four coordinates of a lattice: one chooses a row and a place along it, two move the level
from its maximum there, and one moves the dispersion within its row's cell.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.grids.hyperposterior import Hyperposterior
from jaxpeb.inference.grids.joint import GridSize, dispersion_of
from jaxpeb.inference.quantities import core_positions
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.numerics.calculus.autodiff import stacked
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile
from jaxpeb.numerics.types import Array

# A round choice: the parts of a node's cell, in each of which the density is taken as even.
_PARTS = 8
# Beside a node without weight, a parabola through the log-weights would shoot up. So it may rise
# this far above the nearest node's, which is a round cap.
_MOST_LOG_RISE = 3.0


class _Places(NamedTuple):
    """Places on the rows of a grid.

    Attributes:
        node: (fleets, places): the nearest node.
        offset: The way from it along its row, from -1/2 to 1/2 of a cell.
        row_length: The nodes in a row.
    """

    node: np.ndarray
    offset: np.ndarray
    row_length: int

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The (fleets, nodes) `values` at the nearest nodes."""
        return np.take_along_axis(values, self.node, 1)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """The (fleets, nodes) `values` at these places, by a parabola through three in a row."""
        if self.row_length == 1:
            return self.nearest(values)
        column = self.node % self.row_length
        inward = np.clip(column, 1, self.row_length - 2) - column  # from the end of a row
        fleets, nodes = values.shape
        centre = self.node + inward + nodes * np.arange(fleets)[:, None]
        left, middle, right = (values.ravel()[centre + k] for k in (-1, 0, 1))
        t = self.offset - inward
        return middle + t * (right - left + t * (right - 2 * middle + left)) / 2


def posterior_points(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, size: GridSize, count: int
) -> np.ndarray:
    """The (parameters, fleets, count) linked values of all parameters but the effects."""
    parameters = fitted.parameters
    core = core_positions(fitted.spec)
    level = parameters.position[parameters.named("level")[0]]
    log_unit = fitted.problem.blocks.log_unit[fleets, None]
    uniform = lattice(count, 4)
    places = _places_at_quantiles(grid.weight.T, size.shape_nodes, uniform[0])

    # Working values are smooth along a row, whatever the unit of time, so they are interpolated.
    theta = grid.theta[core].swapaxes(1, 2)
    points = _linked(fitted.model, log_unit, *map(places.interpolate, theta))

    # That level is for centred covariates. The effects shift it to where they are 0.
    shift = grid.linked[level].T - _linked(fitted.model, log_unit, *theta)[level]
    variance = places.nearest(grid.covariance[level, level].T)
    deviation = _level_deviation(fitted, fleets, variance, ndtri(uniform[1:3]))
    points[level] += places.interpolate(shift) + deviation

    if fitted.spec.dispersion:
        dispersion, position = dispersion_of(fitted)
        working = _within_cells(grid.theta[position].T, places, uniform[3])
        mean_count = fitted.solution.mean_count[fleets, None]
        points[core.index(position)] = dispersion.linked(working, mean_count)

    fixed = parameters.fixed_linked
    if fixed is None:
        return points
    return np.where(np.isnan(fixed[core, None]), points, fixed[core, None])


def _places_at_quantiles(weight: np.ndarray, row_length: int, shares: np.ndarray) -> _Places:
    """The places below which lie these `shares` of the (fleets, nodes) `weight`, row after row."""
    fleets, nodes = weight.shape
    midpoints = _Places(
        node=np.tile(np.repeat(np.arange(nodes), _PARTS), (fleets, 1)),
        offset=(np.arange(nodes * _PARTS) % _PARTS + 0.5) / _PARTS - 0.5,
        row_length=row_length,
    )
    log_weight = np.log(np.maximum(weight, 1e-300))
    cap = midpoints.nearest(log_weight) + _MOST_LOG_RISE
    mass = np.exp(np.minimum(midpoints.interpolate(log_weight), cap))

    cumulative = np.cumsum(np.pad(mass, [(0, 0), (1, 0)]), axis=1)
    edges = np.arange(cumulative.shape[1]) / _PARTS
    inverted = [np.interp(shares * below[-1], below, edges) for below in cumulative]
    place = np.minimum(inverted, nodes - 1e-9)
    return _Places(place.astype(int), place % 1 - 0.5, row_length)


def _level_deviation(
    fitted: Fitted, fleets: np.ndarray, variance: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """How far the logarithm of the level lies from its maximum at a node, at two normal `scores`.

    N failures make the level a gamma of shape N, which accounts for 1 / N of the `variance`. The
    rest comes from the systems' mean factor, which divides the level, and from the effects. Under
    gamma frailty and without effects it is a gamma too; otherwise it is taken as log-normal.
    """
    of_count = np.minimum(1 / fitted.problem.blocks.failures[fleets, None], variance)
    rest = variance - of_count
    from_count = log_gamma_quantile(of_count, scores[0])
    mean_factor_quantile = fitted.model.offers.mean_factor_quantile
    if mean_factor_quantile and not fitted.spec.coding.terms:
        return from_count - mean_factor_quantile(rest, scores[1])
    return from_count + np.sqrt(rest) * scores[1]


def _within_cells(working: np.ndarray, places: _Places, uniform: np.ndarray) -> np.ndarray:
    """The dispersion's (fleets, nodes) `working` values, spread evenly over each place's cell."""
    widths = np.gradient(working[:, :: places.row_length], axis=1)
    width = np.take_along_axis(widths, places.node // places.row_length, 1)
    return abs(places.nearest(working) + (uniform - 0.5) * width)  # reflected at its bound


@Elementwise
def _linked(model: FleetModel, log_unit: Array, *theta: Array) -> Array:
    """The linked values of working ones, as if there were no effects and a mean count of 1."""
    no_terms = jnp.ones((0, len(log_unit)))
    scaling = Scaling(log_unit, no_terms, no_terms, jnp.ones_like(log_unit))
    return stacked(model.to_linked(theta, scaling))
