"""The kernels behind the posteriors of a fleet with sites.

A system's whole factor is b a. Given its site's b, the system has the posterior that it would have
without sites, with b W in place of W. So every moment is an average over the nodes of b.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.capabilities import FleetMoments
from jaxpeb.models.interface.posterior import SystemTerms
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import block_lanes
from jaxpeb.models.packed.padding import fine_bucket, pad
from jaxpeb.models.packed.sites import Sites
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.system_terms import (
    Target,
    off_zero,
    relative_variances,
    target_values,
)
from jaxpeb.models.terms.site_integral import NODES, SiteCounts, SiteIntegrals
from jaxpeb.numerics.calculus.autodiff import Params, Vector, increment
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

_ALONE_IN_A_CALL = 256  # Each has all the nodes of a site.


class Moments(NamedTuple):
    """A positive quantity's posterior at a node. All but the mean are relative to a power of it.

    Attributes:
        third: The third cumulant, over the cube of the mean.
        parameter_variance: What the uncertainty left at the node adds to the variance.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    parameter_variance: np.ndarray


class SiteTerms(NamedTuple):
    """The rows of `site_terms`, in each of which a system has its own value or its site's.

    Attributes:
        system: With b a as the factor.
        third: The relative third cumulant of b a.
        site: The number of the site within its fleet.
        site_factor: b.
        site_total: The sum over the site of b a x target.
    """

    system: SystemTerms
    third: np.ndarray
    site: np.ndarray
    site_factor: Moments
    site_total: Moments

    @classmethod
    def unstack(cls, rows: np.ndarray) -> "SiteTerms":
        """From the kernel's (rows, ...) result."""
        system, (third, site), factor, total = np.split(rows, [7, 9, 13])
        return cls(SystemTerms(*system), third, site, Moments(*factor), Moments(*total))


@Kernel
def site_terms(
    likelihood: Likelihood,
    arrays: FleetArrays,
    linked: Array,
    covariance: Array | None,
    target: Target,
) -> Array:
    """The stacked `SiteTerms`, each shaped (systems, lanes). It is called as `system_terms` is."""
    assert likelihood.sites is not None and arrays.sites is not None
    sites = arrays.sites
    zero = jnp.zeros((len(arrays.failures), linked.shape[-1]))  # Adding it broadcasts.
    linked, covariance = off_zero(likelihood, arrays, linked, covariance)
    has_past = jnp.where(target.new, target.at_known_site, True)  # Of the site, that is.

    def past_and_future(at: Vector) -> tuple[SiteCounts, Array, Array]:
        theta = likelihood.to_working(at, arrays.scaling)
        delta = likelihood.delta(theta, arrays.scaling)
        counts = SiteCounts.of(arrays, likelihood.expected(arrays, theta), delta)
        counts = counts._replace(n=has_past * counts.n, expected=has_past * counts.expected)
        future = target_values(likelihood, arrays, theta, target) + zero
        return counts, likelihood.site_delta(theta, arrays.scaling), future

    counts, site_delta, future = past_and_future(arrays.vector(linked))
    integrals = SiteIntegrals.near(likelihood.mixing, likelihood.sites, counts, site_delta)
    share = integrals.share
    given_site = _given_site(integrals, new=target.new)
    system = _averaged(sites.spread(share), given_site)
    no_spread = 0 * integrals.site_factor
    site = _averaged(share, (integrals.site_factor, no_spread, no_spread))
    of_targets = (future[:, None] ** (order + 1) * x for order, x in enumerate(given_site))
    site_total = _averaged(share, tuple(map(sites.add, of_targets)))

    def means(at: Vector) -> Array:
        """The means of b a x target, of its site's sum and of b; and then of the fleet's sum."""
        counts, site_delta, future = past_and_future(at)
        share = integrals.moving_share(counts.expected, counts.delta, site_delta)
        b = integrals.factor
        moved = b * integrals.jet.xx * increment(counts.expected)[:, None]
        moved += integrals.jet.xy * increment(counts.delta)
        factor = given_site[0] - jnp.where(target.new, 0, b * moved)
        each = jnp.sum(sites.spread(share) * factor, axis=1) * future
        of_site = sites.spread(jnp.sum(share * integrals.site_factor, axis=1))
        whole = each.sum(axis=0) + zero
        return jnp.stack([each, sites.spread(sites.add(each)), of_site, whole])

    own, of_total, of_site, of_fleet = relative_variances(means, arrays.vector(linked), covariance)
    n, past = (jnp.where(target.new, 0, x) for x in (counts.n, counts.expected))
    mean, variance, third = system
    rows = [n, past, future, mean, variance, own, of_fleet, third, sites.of_system + zero]
    rows += [*map(sites.spread, site), of_site, *map(sites.spread, site_total), of_total]
    return jnp.stack(rows)


def _given_site(integrals: SiteIntegrals, *, new: Array | bool = False) -> Params:
    """The first three cumulants of b a at each node of b, for each system or for a `new` one."""
    b = integrals.factor
    mixing = integrals.mixing
    if mixing is None:
        return b, 0 * b, 0 * b
    at = integrals.at
    own = mixing.cumulants(at.n[:, None], b * at.expected[:, None], at.delta, integrals.jet)
    zero = jnp.zeros_like(at.delta)
    prior = mixing.cumulants(zero, zero, at.delta, mixing.jet(zero, zero, at.delta))
    pairs = enumerate(zip(prior, own, strict=True))
    return tuple(b ** (order + 1) * jnp.where(new, *pair) for order, pair in pairs)


def _averaged(share: Array, cumulants: Params) -> Params:
    """The mean, and the relative variance and third cumulant, of a mixture over the nodes."""
    at_nodes, variance, third = cumulants
    mean = jnp.sum(share * at_nodes, axis=1)
    gap = at_nodes - mean[:, None]
    third = jnp.sum(share * (third + 3 * gap * variance + gap**3), axis=1)
    variance = jnp.sum(share * (variance + gap**2), axis=1)
    scale = jnp.where(mean > 0, mean, 1)
    return mean, jnp.maximum(variance, 0) / scale / scale, third / scale / scale / scale


@Kernel
def _fleet_moments(likelihood: Likelihood, counts: SiteCounts, site_delta: Array) -> Array:
    """The stacked `FleetMoments`, in which each system has the log-marginal of its site."""
    assert likelihood.sites is not None
    sites = counts.sites
    integrals = SiteIntegrals.near(likelihood.mixing, likelihood.sites, counts, site_delta)
    log_marginal = integrals.log_value
    if likelihood.mixing:
        log_marginal += sites.add(likelihood.mixing.count_terms(counts.n, counts.delta))
    share = sites.spread(integrals.share)
    at_nodes, variance, _ = _given_site(integrals)
    mean = jnp.sum(share * at_nodes, axis=1)
    shared = jnp.maximum(jnp.sum(share * (at_nodes - mean[:, None]) ** 2, axis=1), 0)
    own = jnp.sum(share * variance, axis=1)
    return jnp.stack([sites.spread(log_marginal), mean, own, jnp.sqrt(shared)])


def moments_at_sites(
    likelihood: Likelihood,
    site: np.ndarray,
    n: np.ndarray,
    expected: np.ndarray,
    delta: np.ndarray,
    site_delta: np.ndarray,
) -> FleetMoments:
    """`CommonBaseline.fleet_moments`, for variances that are shaped like `expected[..., 0]`."""
    systems = len(site)
    rows = fine_bucket(systems)
    sites = Sites.of(pad(site, rows))
    by_draw = pad(expected.reshape(-1, systems), rows)[..., 0].T
    draws = by_draw.shape[1]
    lanes = 1 if draws == 1 else block_lanes(rows * NODES)
    parts = []
    for first in range(0, draws, lanes):
        chosen = np.minimum(first + np.arange(lanes), draws - 1)
        failures = np.repeat(pad(n.astype(float), rows), lanes, axis=1)
        counts = SiteCounts(sites, failures, by_draw[:, chosen], delta.ravel()[chosen])
        parts.append(np.asarray(_fleet_moments(likelihood, counts, site_delta.ravel()[chosen])))
    table = np.concatenate(parts, axis=-1)[:, :systems, :draws]
    log_marginal, *others = table.swapaxes(1, 2).reshape(-1, *expected.shape)
    _, first_of_site = np.unique(site, return_index=True)
    return FleetMoments(log_marginal[..., first_of_site], *others)


@functools.partial(Elementwise, chunk=_ALONE_IN_A_CALL)
def moments_alone(
    likelihood: Likelihood, n: Array, expected: Array, delta: Array, site_delta: Array
) -> Array:
    """`CommonBaseline.count_moments`, stacked: each system stands alone at its site."""
    alone = Sites(np.zeros((1, 1), np.int32), count=1)
    counts = SiteCounts(alone, n[None], expected[None], delta)
    log_marginal, mean, own, shared_sd = _fleet_moments.function(likelihood, counts, site_delta)
    return jnp.concatenate([log_marginal, mean, own + shared_sd**2])
