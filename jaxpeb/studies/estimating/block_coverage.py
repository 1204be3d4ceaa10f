"""The distribution functions that `coverage.py` needs, for a slice of fleets on the device.

Under gamma frailty or none, each node's posterior is a gamma and its forecast a negative binomial.
Their saddlepoint approximations come with bounds, so the host need compute exactly only the few
fleets in which a bound leaves an event in doubt.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.inference.forecasts.prediction import newcomer_parts
from jaxpeb.inference.forecasts.totals import ONE_GAMMA_TOLERANCE, two_variances
from jaxpeb.inference.grids.block_grid import SliceGrid
from jaxpeb.models.interface.fleet_model import FleetModel, common_baseline_of
from jaxpeb.models.interface.posterior import SystemTerms
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.distributions.mixture import LARGEST_SHAPE
from jaxpeb.numerics.distributions.saddlepoint import Bounded, gamma_cdf, negative_binomial_cdf
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.execution.slicing import cut
from jaxpeb.numerics.types import Array

Tree = TypeVar("Tree")

# Where a fleet's total is no gamma, the host draws 1,024 of them, which know a tail of 5% to 0.007.
# Three cumulants stand in for those draws while they put the count twice that far from a limit.
_TOTAL_ERROR = 0.015


class CountCdfs(NamedTuple):
    """P(Y <= y - 1) and P(Y <= y) at the true counts y, shaped (2, systems or 1, lanes)."""

    systems: Bounded
    fleet: Bounded
    new_system: Bounded | None


@Kernel
def rate_cdfs(
    model: FleetModel, arrays: FleetArrays, grid: SliceGrid, future: Array, first: Array
) -> Bounded:
    """(systems, lanes): each posterior's distribution function at the true rate.

    Args:
        future: The block's `sample_future`.
        first: The slice's first lane.
    """
    fleets, (true_rate, _, _) = cut((arrays, future), first, len(grid.missed))

    def at_node(linked: Array, covariance: Array) -> Bounded:
        terms = _terms(model, fleets, linked, covariance, 0.0)
        shape = _shape(terms.factor_variance + terms.parameter_variance)
        return gamma_cdf(shape, barrier(true_rate / (terms.factor * terms.target)))

    return _mixed(at_node, grid)


@Kernel
def count_cdfs(
    static: tuple[FleetModel, bool],
    arrays: FleetArrays,
    grid: SliceGrid,
    future: Array,
    horizon: Array,
    first: Array,
) -> CountCdfs:
    """The same for the forecasts over `horizon`.

    Args:
        static: The model, and whether to forecast a new system too.
    """
    model, with_new_system = static
    fleets, (_, counts, new_counts) = cut((arrays, future), first, len(grid.missed))
    counts = jnp.where(fleets.real, counts, 0)

    def at_node(linked: Array, covariance: Array) -> CountCdfs:
        terms = _terms(model, fleets, linked, covariance, horizon)
        variance = terms.factor_variance + terms.parameter_variance
        of_systems = _count_cdf(counts, terms.factor * terms.target, variance)
        of_fleet = _of_total(total(counts), terms, fleets.real)
        if not with_new_system:
            return CountCdfs(of_systems, of_fleet, None)
        of_all = _terms(model, fleets, linked, covariance, horizon, new=True)
        new = SystemTerms(*(x[:1] for x in of_all))
        return CountCdfs(of_systems, of_fleet, _of_newcomer(model, new_counts[:1], new, fleets))

    return _mixed(at_node, grid)


def _terms(
    model: FleetModel,
    arrays: FleetArrays,
    linked: Array,
    covariance: Array,
    horizon: Array | float,
    *,
    new: bool = False,
) -> SystemTerms:
    return common_baseline_of(model).system_terms(arrays, linked, covariance, horizon, new=new)


def _mixed(at_node: Callable[[Array, Array], Tree], grid: SliceGrid) -> Tree:
    """The weighted sum over the nodes. One without weight may give NaN."""

    def add(so_far: Tree, node: tuple[jax.Array, ...]) -> tuple[Tree, None]:
        weight, linked, covariance = node

        def weighted(before: Array, x: Array) -> Array:
            return before + jnp.where(weight > 0, weight * x, 0)

        return jax.tree.map(weighted, so_far, traced_once(linked, covariance)), None

    traced_once = jax.jit(at_node)
    nodes = tuple(jnp.moveaxis(x, -2, 0) for x in (grid.weight, grid.linked, grid.covariance))
    shapes = jax.eval_shape(traced_once, nodes[1][0], nodes[2][0])
    mixed, _ = lax.scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape), shapes), nodes)
    return mixed


def _shape(relative_variance: Array) -> Array:
    return barrier(1 / jnp.maximum(relative_variance, 1 / LARGEST_SHAPE))


def _count_cdf(counts: Array, mean: Array, relative_variance: Array) -> Bounded:
    below_and_at = jnp.stack([counts - 1, counts])
    return negative_binomial_cdf(below_and_at, _shape(relative_variance), barrier(mean))


def _of_total(count: Array, terms: SystemTerms, real: Array) -> Bounded:
    """As `fleet_totals` has a large fleet's: two gammas, which are one for a sum of one scale."""
    own_mean = jnp.where(real, terms.factor * terms.target, 0)
    own_variance = own_mean**2 * terms.factor_variance
    mean = total(own_mean)
    variance = total(own_variance)
    third = total(2 * own_mean * own_variance * terms.factor_variance)
    skew_ratio = jnp.fmax(third * mean / (2 * variance**2), 1)
    shares, ratios = two_variances(skew_ratio)
    relative_variance = variance / mean**2 * ratios + terms.fleet_variance[0]
    value, error = _of_parts(shares, _count_cdf(count[None], mean, relative_variance))
    return Bounded(value, error + jnp.where(skew_ratio > 1 + ONE_GAMMA_TOLERANCE, _TOTAL_ERROR, 0))


def _of_newcomer(model: FleetModel, count: Array, new: SystemTerms, fleets: FleetArrays) -> Bounded:
    """As `newcomers` has it, from the (1, lanes) terms of a new system."""
    mean = new.factor * new.target
    if model.dispersion is None:
        return _count_cdf(count, mean, new.parameter_variance)
    failures = total(fleets.failures)
    parts = newcomer_parts(model, new.factor_variance, new.parameter_variance, failures)
    return _of_parts(parts.share, _count_cdf(count, mean * parts.factor, parts.relative_variance))


def _of_parts(shares: Array | np.ndarray, parts: Bounded) -> Bounded:
    """The mixture of (2, parts, lanes) `parts`, with these (parts, lanes or 1) shares."""
    return Bounded(*((shares * x).sum(axis=1, keepdims=True) for x in parts))
