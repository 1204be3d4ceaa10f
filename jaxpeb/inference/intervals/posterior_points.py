"""Quasi-random points from a posterior on a grid of the dispersion and at most one shape.

The nodes with one value of the dispersion form a row, along which the shape varies. Each point
comes from four coordinates of a lattice: one chooses a row and a place along it, two move the level
from its maximum there, and one moves the dispersion within its row's cell.

It runs on NumPy arrays, or in a kernel.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.numerics.calculus.autodiff import stacked
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile
from jaxpeb.numerics.types import Array, namespace

# A round choice: the parts of a node's cell, in each of which the density is taken as even.
_PARTS = 8
# Beside a node without weight, a parabola through the log-weights would shoot up. So it may rise
# this far above the nearest node's, which is a round cap.
_MOST_LOG_RISE = 3.0


class Grid(Protocol):
    """What the points read of a `Hyperposterior`."""

    @property
    def weight(self) -> Array: ...
    @property
    def theta(self) -> Array: ...
    @property
    def linked(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...


class Fits(NamedTuple):
    """What they need of the fits.

    Attributes:
        effects: Their number.
        fixed: `Parameters.fixed_linked`.
        integrates_dispersion: Whether the grid has an axis for the dispersion.
        row_length: The nodes of the shape.
        log_unit, failures, mean_count: (fleets,), as in `FleetBlocks` and `Scaling`.
    """

    model: FleetModel
    effects: int
    fixed: Array | None
    integrates_dispersion: bool
    row_length: int
    log_unit: Array
    failures: Array
    mean_count: Array


class _Places(NamedTuple):
    """Places on the rows of a grid.

    Attributes:
        node: (fleets, places): the nearest node.
        offset: The way from it along its row, from -1/2 to 1/2 of a cell.
        row_length: The nodes in a row.
    """

    node: Array
    offset: Array
    row_length: int

    def nearest(self, values: Array) -> Array:
        """The (fleets, nodes) `values` at the nearest nodes."""
        return _by_fleet(values, self.node)

    def interpolate(self, values: Array) -> Array:
        """The (fleets, nodes) `values` at these places, by a parabola through three in a row."""
        if self.row_length == 1:
            return self.nearest(values)
        node = np.arange(values.shape[1])
        column = node % self.row_length
        inward = np.clip(column, 1, self.row_length - 2) - column  # from the end of a row
        left, middle, right = (values[:, node + inward + k] for k in (-1, 0, 1))
        bend = (right - 2 * middle + left) / 2
        slope = (right - left) / 2 - 2 * inward * bend
        t = self.offset
        return self.nearest(values) + t * (self.nearest(slope) + t * self.nearest(bend))


def posterior_points(fits: Fits, grid: Grid, count: int) -> Array:
    """The (parameters, fleets, count) linked values of all parameters but the effects."""
    xp = namespace(grid.weight)
    model = fits.model
    parameters = model.parameters(fits.effects)
    core = np.flatnonzero(~parameters.mask(*parameters.named("effect")))
    level = parameters.position[parameters.named("level")[0]]
    log_unit = fits.log_unit[:, None]
    uniform = lattice(count, 4)
    places = _places_at_quantiles(grid.weight.T, fits.row_length, count)

    # Working values are smooth along a row, whatever the unit of time, so they are interpolated.
    theta = grid.theta[core].swapaxes(1, 2)
    points = list(_linked(model, log_unit, *map(places.interpolate, theta)))

    variance = places.nearest(grid.covariance[level, level].T)
    points[level] += _level_deviation(fits, variance, ndtri(uniform[1:3]))
    if fits.effects or fits.fixed is not None:
        # That level is for centred covariates. The effects shift it to where they are 0.
        shift = grid.linked[level].T - _linked(model, log_unit, *theta)[level]
        points[level] += places.interpolate(shift)

    if fits.integrates_dispersion:
        assert model.dispersion is not None
        mean_count = xp.asarray(fits.mean_count[:, None])
        position = parameters.position[model.dispersion.name]
        working = _within_cells(grid.theta[position].T, places, uniform[3])
        points[core.tolist().index(position)] = model.dispersion.linked(working, mean_count)

    if fits.fixed is None:
        return xp.stack(points)
    fixed = fits.fixed[core, None]
    return xp.where(xp.isnan(fixed), xp.stack(points), fixed)


def _places_at_quantiles(weight: Array, row_length: int, count: int) -> _Places:
    """The places below which lie the shares (k + 1/2) / `count` of the (fleets, nodes) `weight`.

    The rows follow one another, and each node's cell is cut into `_PARTS` of even density.
    """
    xp = namespace(weight)
    fleets, nodes = weight.shape
    part = np.arange(nodes * _PARTS, dtype=np.int32)
    midpoints = _Places(
        np.tile(part // _PARTS, (fleets, 1)), (part % _PARTS + 0.5) / _PARTS - 0.5, row_length
    )
    log_weight = xp.log(xp.maximum(weight, 1e-300))
    cap = midpoints.nearest(log_weight) + _MOST_LOG_RISE
    mass = xp.exp(xp.minimum(midpoints.interpolate(log_weight), cap))

    # On this scale the points lie at 0, 1, 2 and so on.
    cumulative = xp.cumsum(mass, axis=1)
    scale = count / cumulative[:, -1:]
    lower_edge = (cumulative - mass) * scale - 0.5
    own_part = _count_at_most(xp.ceil(lower_edge[:, 1:]), count)
    within = (np.arange(count) - _by_fleet(lower_edge, own_part)) / _by_fleet(
        mass * scale, own_part
    )
    offset = (own_part % _PARTS + xp.clip(within, 0, 1)) / _PARTS - 0.5
    return _Places(own_part // _PARTS, _computed_once(offset), row_length)


def _count_at_most(whole: Array, count: int) -> Array:
    """(fleets, count): how many of each fleet's `whole` numbers are at most 0, 1, 2 and so on."""
    xp = namespace(whole)
    fleets = len(whole)
    capped = xp.clip(xp.nan_to_num(whole), 0, count).astype(np.int32)
    cell = (capped + (count + 1) * np.arange(fleets, dtype=np.int32)[:, None]).ravel()
    tally: Array
    if xp is np:
        tally = np.bincount(cell, minlength=fleets * (count + 1))
    else:
        tally = jnp.zeros(fleets * (count + 1), np.int32).at[cell].add(1, mode="promise_in_bounds")
    return _computed_once(xp.cumsum(tally.reshape(fleets, -1)[:, :count], axis=1, dtype=np.int32))


def _by_fleet(values: Array, columns: Array) -> Array:
    """Each fleet's own `columns` of the (fleets, n) `values`."""
    fleets, size = values.shape
    flat = _computed_once(values).ravel()
    return flat.take(columns + size * np.arange(fleets, dtype=np.int32)[:, None], mode="clip")


def _computed_once(x: Array) -> Array:
    return x if isinstance(x, np.ndarray) else barrier(x)


def _level_deviation(fits: Fits, variance: Array, scores: np.ndarray) -> Array:
    """How far the logarithm of the level lies from its maximum at a node, at two normal `scores`.

    N failures make the level a gamma of shape N, which accounts for 1 / N of the `variance`. The
    rest comes from the systems' mean factor, which divides the level, and from the effects. Under
    gamma frailty and without effects it is a gamma too; otherwise it is taken as log-normal.
    """
    xp = namespace(variance)
    of_count = xp.minimum(1 / fits.failures[:, None], variance)
    rest = variance - of_count
    from_count = log_gamma_quantile(of_count, scores[0])
    mean_factor_quantile = fits.model.offers.mean_factor_quantile
    if mean_factor_quantile and not fits.effects:
        return from_count - mean_factor_quantile(rest, scores[1])
    return from_count + xp.sqrt(rest) * scores[1]


def _within_cells(working: Array, places: _Places, uniform: np.ndarray) -> Array:
    """The dispersion's (fleets, nodes) `working` values, spread evenly over each place's cell."""
    widths = namespace(working).gradient(working[:, :: places.row_length], axis=1)
    width = _by_fleet(widths, places.node // places.row_length)
    return abs(places.nearest(working) + (uniform - 0.5) * width)  # reflected at its bound


def _linked(model: FleetModel, log_unit: Array, *theta: Array) -> Array:
    """The linked values of working ones, as if there were no effects and a mean count of 1."""
    if namespace(*theta) is np:
        return _linked_on_host(model, log_unit, *theta)
    flat = (x.ravel() for x in jnp.broadcast_arrays(log_unit, *theta))
    return _linked_in_kernel(model, *flat).reshape(-1, *theta[0].shape)


def _linked_in_kernel(model: FleetModel, log_unit: Array, *theta: Array) -> Array:
    no_terms = jnp.ones((0, len(log_unit)))
    scaling = Scaling(log_unit, no_terms, no_terms, jnp.ones_like(log_unit))
    return stacked(model.to_linked(theta, scaling))


_linked_on_host = Elementwise(_linked_in_kernel)
