"""The integral over each site's factor b, by a rule that adapts to the site.

With N failures at the site, and M(n, W) = E[a^n exp(-a W)] for each of its systems, that is

    E[b^N prod_j M(n_j, b W_j)] = E[exp g(x)],    g(x) = N x + sum_j log M(n_j, e^x W_j),

where x = log b. It is a weighted sum of exp g at some nodes, which are placed once for each
evaluation and are not differentiated. There are two rules:

- The trapezoid rule, between the points at which the integrand has all but vanished. Its steps grow
  along the left tail, which under gamma frailty is too long for Gauss and Hermite's rule.
- Where site_delta is nearly 0, b has no usable density. Five nodes around b = 1 then get the
  weights that reproduce its moments. Those are polynomials in site_delta, so they are smooth at 0.

Arrays are shaped (sites or systems, nodes, lanes), or lack the middle axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.sites import Sites
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.models.terms.site_mixing import SiteMixing
from jaxpeb.numerics.calculus.autodiff import increment
from jaxpeb.numerics.calculus.jets import Jet
from jaxpeb.numerics.calculus.peaks import Curve, find_peak, trapezoid_nodes, with_derivatives
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

NODES = 24  # The cost is in proportion. `peaks.py` says how accurate so many are.

# The moments serve while site_delta times a site's sharpness is below this. Either rule then has
# the second derivative in site_delta to 0.1%: one is cut after its square, and the other cancels.
_NEARLY_ZERO = 5e-4
_MOMENT_STEP = 0.03  # between those five nodes, in the site's own standard errors
_OFFSETS = np.arange(-2.0, 3.0)
# Row k has the coefficients of the polynomial that is 1 at offset k and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(_OFFSETS, increasing=True)).T

#: (each system's (systems or 1, lanes) W, delta, site_delta) -> a (lanes,) log-likelihood.
SiteTerm = Callable[[Array, Array, Array], Array]


class SiteCounts(NamedTuple):
    """What the integrals depend on, besides site_delta.

    Attributes:
        n, expected: (systems, lanes): each system's failures, and its W. Both are 0 for padding.
        delta: (lanes,).
    """

    sites: Sites
    n: Array
    expected: Array
    delta: Array

    @classmethod
    def of(cls, arrays: FleetArrays, expected: Array, delta: Array) -> "SiteCounts":
        """In float64, since the derivatives in a small site_delta cancel too much for float32."""
        assert arrays.sites is not None
        expected = jnp.where(arrays.real, expected, 0) + jnp.zeros_like(delta)
        n = arrays.failures + jnp.zeros_like(expected)
        return cls(arrays.sites, *(jnp.asarray(x, float) for x in (n, expected, delta)))

    def pooled(self) -> tuple[Array, Array]:
        """Each site's failures and W, where a system counts with the weight 1 / (1 + delta W).

        Their ratio is the best linear estimate of b, and the second is its precision.
        """
        weight = 1 / (1 + self.delta * self.expected)
        return self.sites.add(weight * self.n), self.sites.add(weight * self.expected)


class _Rule(NamedTuple):
    """The nodes of each site.

    Attributes:
        x, log_spacing: (sites, nodes, lanes).
        by_moments: (sites, 1, lanes): whether only the first five count.
        step: (sites, 1, lanes): how far apart their b lie.
    """

    x: Array
    log_spacing: Array
    by_moments: Array
    step: Array


class _Terms(NamedTuple):
    """Each site's (sites, lanes) log-integral, and its nodes' (sites, nodes, lanes) terms.

    Attributes:
        share: Each term over their sum: the posterior of b. By the moments, some may be negative.
        slope, curvature: Each term's derivatives in site_delta, over that same sum.
    """

    log_value: Array
    share: Array
    slope: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class SiteIntegrals:
    """The integrals of a block, with their nodes placed for these values, which have no tangent."""

    mixing: Mixing | None
    site_mixing: SiteMixing
    at: SiteCounts
    site_delta: Array

    @classmethod
    def near(
        cls, mixing: Mixing | None, site_mixing: SiteMixing, counts: SiteCounts, site_delta: Array
    ) -> "SiteIntegrals":
        """For `counts` and a (lanes,) `site_delta` that may be under differentiation."""
        return cls(mixing, site_mixing, *lax.stop_gradient((counts, site_delta.astype(float))))

    @cached_property
    def site_factor(self) -> Array:
        """b at each node of each site."""
        return barrier(jnp.exp(self._rule.x))

    @cached_property
    def factor(self) -> Array:
        """The same for each system."""
        return barrier(self.at.sites.spread(self.site_factor))

    @cached_property
    def jet(self) -> Jet:
        """Each system's `Mixing.jet` at each node, where it expects b W."""
        return self._jet_at(self.factor)

    @property
    def log_value(self) -> Array:
        """The (sites, lanes) logarithms of the integrals, less their `Mixing.count_terms`."""
        return self._terms.log_value

    @property
    def share(self) -> Array:
        """The posterior of b: each node's (sites, nodes, lanes) share."""
        return self._terms.share

    # The next two take the values that the nodes were placed for, and give derivatives in them.

    def moving_share(self, expected: Array, delta: Array, site_delta: Array) -> Array:
        """`share`, right to the first order."""
        terms = self._terms
        moved = terms.share * self._change_of_g(expected, delta)
        moved += terms.slope * increment(site_delta)
        return terms.share + moved - terms.share * jnp.sum(moved, axis=1, keepdims=True)

    def moving_log_value(self, expected: Array, delta: Array, site_delta: Array) -> Array:
        """The (lanes,) sum of `log_value` over the sites, right to the second order.

        If the integral changes by the factor 1 + A + B, of which A is linear and B quadratic, its
        logarithm changes by A + B - A^2 / 2.
        """
        terms = self._terms
        change = self._change_of_g(expected, delta)
        in_site_delta = increment(site_delta)

        def over_nodes(values: Array) -> Array:
            return barrier(jnp.sum(barrier(values), axis=1))

        linear = over_nodes(terms.share * change) + over_nodes(terms.slope) * in_site_delta
        quadratic = over_nodes((terms.share * change / 2 + terms.slope * in_site_delta) * change)
        quadratic += over_nodes(terms.curvature) * in_site_delta**2 / 2
        by_site = terms.log_value + linear + quadratic - linear**2 / 2
        return total(by_site) + self._mean_curvature_of_g(expected, delta)

    def _change_of_g(self, expected: Array, delta: Array) -> Array:
        """Its linear part, shaped (sites, nodes, lanes)."""
        sites = self.at.sites
        by_expected = barrier(self.factor * self.jet.x)
        change = sites.add(by_expected * increment(expected)[:, None])
        return change + sites.add(self.jet.y) * increment(delta)

    def _mean_curvature_of_g(self, expected: Array, delta: Array) -> Array | float:
        """Its quadratic part, averaged over the posterior of b and added up over the sites."""
        if self.mixing is None:
            return 0.0
        share = barrier(self.at.sites.spread(self.share))

        def mean(values: Array) -> Array:
            return barrier(jnp.sum(barrier(share * values), axis=1))

        in_expected = increment(expected)
        in_delta = increment(delta)
        own = mean(self.factor**2 * self.jet.xx) * in_expected / 2
        mixed = mean(self.factor * self.jet.xy) * in_delta
        return total((own + mixed) * in_expected) + total(mean(self.jet.yy)) * in_delta**2 / 2

    @cached_property
    def _terms(self) -> _Terms:
        rule = self._rule
        g = self._failures * rule.x + self.at.sites.add(self.jet.f)
        log_weight, *by_density = self._density_weights()
        log_terms = barrier(g + jnp.where(rule.by_moments, 0, log_weight))
        highest = jnp.max(log_terms, axis=1, keepdims=True)
        scaled = barrier(jnp.exp(log_terms - highest))
        pairs = zip(self._moment_weights(), by_density, strict=True)
        share, slope, curvature = (scaled * jnp.where(rule.by_moments, *pair) for pair in pairs)
        mass = barrier(jnp.sum(share, axis=1, keepdims=True))
        log_value = (highest + log(mass))[:, 0]

        # The integral of a site without data is 1, and not the rule's approximation to that.
        has_data = self._pooled[1] + self._failures > 0
        slope, curvature = (jnp.where(has_data, x, 0) for x in (slope, curvature))
        return _Terms(
            jnp.where(has_data[:, 0], log_value, 0),
            *(barrier(x / mass) for x in (share, slope, curvature)),
        )

    @cached_property
    def _pooled(self) -> list[Array]:
        return [x[:, None] for x in self.at.pooled()]

    @cached_property
    def _failures(self) -> Array:
        """N, shaped (sites, 1, lanes)."""
        return self.at.sites.add(self.at.n)[:, None]

    def _jet_at(self, factor: Array) -> Jet:
        expected = factor * self.at.expected[:, None]
        if self.mixing:
            return self.mixing.jet(self.at.n[:, None], expected, self.at.delta)
        zero = jnp.zeros_like(expected)
        return Jet(-expected, zero - 1, zero, zero, zero, zero)

    # The weights.

    def _density_weights(self) -> tuple[Array, float, Array, Array]:
        """The logarithms of the trapezoid rule's weights; and over each, it and two derivatives."""
        rule = self._rule
        family = self.site_mixing.family

        def log_density(site_delta: Array) -> Array:
            unscaled = family.frailty.log_density(rule.x, site_delta)
            return unscaled - family.log_density_mass(site_delta)

        positive = jnp.where(self.site_delta > 0, self.site_delta, 1)
        value, slope, curvature = with_derivatives(log_density)(positive)
        return value + rule.log_spacing, 1.0, slope, curvature + slope**2

    def _moment_weights(self) -> tuple[Array, Array, Array]:
        """The mean of each node's Lagrange polynomial, and its two derivatives in site_delta.

        With v = site_delta, the central moments of b are v, k v^2 and 3 v^2, up to the order v^2.
        """
        step = self._rule.step
        coefficients = np.pad(_LAGRANGE, [(0, NODES - len(_OFFSETS)), (0, 0)])
        constant, _, of_second, of_third, of_fourth = coefficients.T[..., None]
        linear = of_second / step**2
        quadratic = of_third * self.site_mixing.family.skew_at_zero / step**3
        quadratic += of_fourth * 3 / step**4
        v = self.site_delta
        return constant + v * (linear + v * quadratic), linear + 2 * v * quadratic, 2 * quadratic

    # The nodes.

    @cached_property
    def _rule(self) -> _Rule:
        failures, precision = self._pooled
        # g changes by about 1 when b moves by one over the root of this.
        sharpness = 1 + precision + (failures - precision) ** 2
        by_moments = self.site_delta * sharpness < _NEARLY_ZERO
        step = _MOMENT_STEP / jnp.sqrt(sharpness)
        offsets = np.pad(_OFFSETS, (0, NODES - len(_OFFSETS)))[:, None]

        variance = jnp.where(by_moments, _NEARLY_ZERO / sharpness, self.site_delta)
        posterior = self._posterior_curve(variance)
        linear_estimate = (1 + variance * failures) / (1 + variance * precision)
        x, spacing = trapezoid_nodes(posterior, find_peak(posterior, log(linear_estimate)), NODES)
        x = jnp.where(by_moments, jnp.log1p(step * offsets), x)
        return _Rule(*map(barrier, (x, log(spacing), by_moments, step)))

    def _posterior_curve(self, variance: Array) -> Curve:
        """g plus the log-density of x."""
        sites = self.at.sites
        failures = self._failures
        frailty = self.site_mixing.family.frailty
        prior = with_derivatives(lambda x: frailty.log_density(x, variance))

        def curve(x: Array) -> tuple[Array, Array, Array]:
            factor = sites.spread(jnp.exp(x))
            expected = factor * self.at.expected[:, None]
            jet = self._jet_at(factor)
            by_x = expected * jet.x
            value, slope, curvature = prior(x)
            value += failures * x + sites.add(jet.f)
            slope += failures + sites.add(by_x)
            return value, slope, curvature + sites.add(by_x + expected**2 * jet.xx)

        return curve


def site_term(mixing: Mixing | None, site_mixing: SiteMixing, arrays: FleetArrays) -> SiteTerm:
    """The sum of the sites' log-integrals, as a function of W, delta and site_delta.

    Its derivatives are right to the second order.
    """

    def term(expected: Array, delta: Array, site_delta: Array) -> Array:
        counts = SiteCounts.of(arrays, expected, delta)
        integrals = SiteIntegrals.near(mixing, site_mixing, counts, site_delta)
        value = integrals.moving_log_value(counts.expected, counts.delta, site_delta.astype(float))
        if mixing:
            value += mixing.count_term(arrays, delta)
        return value.astype(delta.dtype)

    return term
