"""The mixing distribution of a fleet: a frailty, with what the engine knows about it.

`Mixing` serves any frailty through its public formulas. The subclasses add what holds only for the
formulas of one built-in frailty.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.packed.arrays import FleetArrays, FollowUp
from jaxpeb.models.parameters.derived import Transform
from jaxpeb.models.parameters.named import Link
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.parts.frailties import (
    Frailty,
    GammaFrailty,
    InverseGaussianFrailty,
    LognormalFrailty,
)
from jaxpeb.models.parts.frozen import FrozenFrailty, entry_for, is_ours
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.calculus.jets import Jet, forward_jet, from_jet
from jaxpeb.numerics.calculus.peaks import find_peak, trapezoid_nodes, with_derivatives
from jaxpeb.numerics.calculus.quadrature import NODES
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log, log1p, log1p_ratio_jet
from jaxpeb.numerics.functions.rising_table import summed_rising
from jaxpeb.numerics.functions.special import first_factors, log_rising_jet, stirling_error
from jaxpeb.numerics.types import Array, namespace

# The variance from which the default prior falls off. It was chosen by the intervals' coverage in
# simulated fleets, which docs/inference.md reports.
_TAIL = 4.0
_NO_EXPOSURE = 1e-30  # Stands for a W of 0, at which a user's formula need not hold.
_SMALL_VARIANCE = 1e-3  # There a third cumulant is within 0.1% of its limit, and above rounding.
_DENSITY_NODES = 96  # They cost no pass over the systems, so they are four times a site's.

#: (each system's (systems or 1, lanes) W, the (lanes,) delta) -> a (lanes,) log-likelihood.
FleetTerm = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Mixing(Dispersion):
    """A frailty and its variance delta, whose working value is log(1 + mean count x delta).

    In that, the log-likelihood is nearly quadratic from delta = 0 upwards.

    Attributes:
        memory: The working memory of one system, against the gamma's.
        prior_links: The name and link of what else is reported of the prior of a constant rate.
        conjugate: Whether a's posterior is a gamma.
        normal_log: Whether log a is normal.
    """

    frailty: Frailty

    name = "delta"
    span = (0.0, 250.0)  # The upper end keeps the square of delta within floating point.
    bounded = True
    system_nodes = 24  # A round choice: the work for each system grows in proportion.
    memory: ClassVar[int] = 1
    prior_links: ClassVar[dict[str, Link]] = {}
    conjugate: ClassVar[bool] = False
    normal_log: ClassVar[bool] = False

    @property
    def built_in(self) -> bool:
        """Whether it runs none of a user's code."""
        return not isinstance(self.frailty, FrozenFrailty)

    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(working).expm1(working) / mean_count

    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(linked).add(linked, 1 / mean_count)

    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """Uniform on the square root of the shrinkage factor 1 / (1 + mean count x variance).

        Uniform shrinkage itself (Christiansen and Morris 1997) pulls delta down enough to cost half
        a point of coverage: in the worst design tried it covered 93.3% of rates, and this 93.9%.

        In the variance v the density is (1 + mean count x v)^(-3/2). The other two terms are the
        Jacobian, from v to delta and from delta to the working value.
        """
        variance, slope = self.shrinking_variance(self.linked(working, mean_count))
        xp = namespace(working)
        return working + xp.log(slope) - 1.5 * xp.log1p(mean_count * variance)

    def reference_log_prior(
        self, theta: np.ndarray, position: int, follow_up: FollowUp
    ) -> np.ndarray:
        """Uniform on the logarithm of the shrinkage factor, with a tail that makes it proper.

        That is close to Jeffreys's prior, which gives a few systems the width of Student's t. In
        the variance v the density is 1 / ((1 + mean count x v) (1 + v / 4)).
        """
        mean_count = follow_up.mean_count
        return self.jeffreys_log_prior(theta[position], mean_count, precision=mean_count)

    def jeffreys_log_prior(
        self, working: Array, mean_count: np.ndarray, precision: Array, tail: float = _TAIL
    ) -> np.ndarray:
        """That density, for a factor that its own data give with this `precision`."""
        variance, slope = self.shrinking_variance(self.linked(working, mean_count))
        xp = namespace(working)
        log_jacobian = working + xp.log(slope)
        return log_jacobian - xp.log1p(precision * variance) - xp.log1p(variance / tail)

    def shrinking_variance(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance on which shrinkage depends, and its slope in delta."""
        return delta, namespace(delta).ones_like(delta)

    def fleet_term(self, arrays: FleetArrays) -> FleetTerm:
        """The sum over the systems of log M(n, W) = log E[a^n exp(-a W)]."""

        def jet(expected: Array, delta: Array, n: Array) -> Jet:
            each = Mixing.jet(self, n, expected, delta)
            # The derivatives in W stay apart, since each system has its own W.
            return each._replace(f=total(each.f), y=total(each.y), yy=total(each.yy))

        def term(expected: Array, delta: Array) -> Array:
            if len(expected) == 1:  # One row stands for every system, but not for the padding.
                expected = jnp.where(arrays.real, expected, 0)
            return from_jet(jet)(expected, delta, arrays.failures)

        return term

    def fleet_term_at(self, arrays: FleetArrays, delta: Array) -> FleetTerm:
        """The same for this one (lanes,) `delta`. Its derivatives in delta need not be right."""
        return self.fleet_term(arrays)

    def count_term(self, arrays: FleetArrays, delta: Array) -> Array:
        """The (lanes,) part of `fleet_term` that `jet` leaves out, as it does not depend on W."""
        return jnp.zeros_like(delta)

    def count_terms(self, n: Array, delta: Array) -> Array:
        """The same for each system by itself."""
        return jnp.zeros_like(n * delta)

    def jet(self, n: Array, expected: Array, delta: Array) -> Jet:
        """The rest for each system: `marginal_jet`, with 0 for one that was never observed."""
        observed = (n > 0) | (expected != 0)
        computed = marginal_jet(self.frailty, n, jnp.where(observed, expected, 1), delta)
        return Jet(*(jnp.where(observed, part, 0) for part in computed))

    def cumulants(self, n: Array, expected: Array, delta: Array, jet: Jet) -> Params:
        """The first three of a's posterior, given the `jet` at these values.

        E[a^3] is the mean times the E[a^2] of a system with one more failure.
        """
        unseen = (n == 0) & (expected == 0)
        mean = jnp.where(unseen, 1, -jet.x)
        variance = jnp.where(unseen, delta, jnp.maximum(jet.xx, 0))
        one_more = marginal_jet(self.frailty, n + 1, jnp.maximum(expected, _NO_EXPOSURE), delta)
        cube = mean * (one_more.xx + one_more.x**2)
        return mean, variance, cube - mean * (3 * variance + mean**2)

    @property
    def skew_at_zero(self) -> Array | float:
        """The limit of E[(a - 1)^3] / delta^2 as delta goes to 0."""
        small = jnp.full(1, _SMALL_VARIANCE)
        zero = jnp.zeros(1)
        _, _, third = self.cumulants(zero, zero, small, self.jet(zero, zero, small))
        return third / _SMALL_VARIANCE**2

    def log_density_mass(self, delta: Array) -> Array:
        """The log-integral of `Frailty.log_density`, which is only in proportion to a density."""
        curve = with_derivatives(lambda x: self.frailty.log_density(x, lax.stop_gradient(delta)))
        peak = find_peak(curve, jnp.zeros((1, 1, len(delta))))
        x, spacing = trapezoid_nodes(curve, peak, _DENSITY_NODES)
        heights = jnp.exp(self.frailty.log_density(x, delta) - peak.height)
        return (peak.height + jnp.log(jnp.sum(heights * spacing, axis=1)))[0, 0]

    def delta_from(self, log_gap: Array) -> Array:
        """A starting delta from `log_gap` = -E[log a], by Minka's (2002) formula for the gamma."""
        return 12 * log_gap / (3 - log_gap + jnp.sqrt((log_gap - 3) ** 2 + 24 * log_gap))

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        """What else is reported that depends on delta alone."""
        return {}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        """The linked values of the quantities in `prior_links`."""
        return ()


def marginal_jet(frailty: Frailty, n: Array, expected: Array, delta: Array) -> Jet:
    """log M(n, W) and two orders of its derivatives, elementwise, in x = W and y = delta.

    -x is the posterior mean of a, and xx its posterior variance.
    """
    return forward_jet(functools.partial(frailty.log_marginal, n), expected, delta)


class GammaMixing(Mixing):
    """Gamma frailty, under which counts are negative binomial.

    A constant rate is then gamma with the shape alpha = 1 / delta and the rate theta =
    alpha / lambda.
    """

    prior_links: ClassVar = {"theta": "log"}
    conjugate = True
    skew_at_zero = 2.0

    def log_density_mass(self, delta: Array) -> Array:
        return _log_normal_mass(delta) + stirling_error(1 / delta)

    def fleet_term(self, arrays: FleetArrays) -> FleetTerm:
        n = arrays.failures
        factors = _summed_factors(n)
        return lambda expected, delta: _gamma_term(expected, delta, n, factors, arrays.systems)

    def fleet_term_at(self, arrays: FleetArrays, delta: Array) -> FleetTerm:
        n = arrays.failures
        rising, _, _ = log_rising_jet(n, delta, _summed_factors(n), total)
        failures = total(n)
        return lambda expected, _: (
            rising + _with_expected(expected, delta, n, failures, arrays.systems)
        )

    def fleet_term_near(self, arrays: FleetArrays, guess: Array, table: Array) -> FleetTerm:
        """`fleet_term` from the `rising_table`, for a delta near the `guess`; NaN for any other."""
        n = arrays.failures
        rising = summed_rising(table, n, guess)
        failures = total(n)
        return lambda expected, delta: (
            rising(delta) + _with_expected(expected, delta, n, failures, arrays.systems)
        )

    def count_term(self, arrays: FleetArrays, delta: Array) -> Array:
        return self.fleet_term(arrays)(jnp.zeros_like(delta)[None], delta)

    def count_terms(self, n: Array, delta: Array) -> Array:
        return self.frailty.log_marginal(n, jnp.zeros_like(delta), delta)

    def jet(self, n: Array, expected: Array, delta: Array) -> Jet:
        return _with_expected_each(expected, delta, n)

    def cumulants(self, n: Array, expected: Array, delta: Array, jet: Jet) -> Params:
        mean = -jet.x
        return mean, jet.xx, 2 * jet.xx**2 / mean

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        return {"alpha": Transform(self.name, _reciprocal)} if constant_rate else {}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        return (-log(delta) - log_rate,)


def _summed_factors(n: Array) -> Array:
    return first_factors(n, lambda x: barrier(jnp.sum(x, axis=0)))


def _reciprocal(delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 1 / delta, 1 / delta**2


@from_jet
def _gamma_term(expected: Array, delta: Array, n: Array, factors: Array, systems: Array) -> Jet:
    """`GammaFrailty.log_marginal` summed over systems, with its derivatives written out.

    With L(x) = log(1 + x) / x, a system's term is

        sum over i < n of log(1 + i delta) - (1 + n delta) W L(delta W),

    which stays smooth at delta = 0. The jet's x is W, and its y is delta.

    Args:
        expected: (systems or 1, lanes): W.
        n: (systems, lanes).
        factors: `first_factors` of n, summed over the systems.
        systems: (lanes,): how many are real.
    """
    rising, rising_slope, rising_curvature = log_rising_jet(n, delta, factors, total)
    rest = _with_expected_jet(expected, delta, n, total(n), systems)
    return rest._replace(f=rising + rest.f, y=rising_slope + rest.y, yy=rising_curvature + rest.yy)


def _with_expected_jet(
    expected: Array, delta: Array, n: Array, failures: Array, systems: Array
) -> Jet:
    """The part of that which has W, for fleets of so many `failures` in all."""
    copies: Array | int = 1
    if len(expected) == 1:  # With equal W the rest is linear in n, so the mean system serves.
        copies = systems[None]
        n = failures[None] / systems
    each = _with_expected_each(expected, delta, n, copies)
    return each._replace(f=total(each.f), y=total(each.y), yy=total(each.yy))


def _with_expected_each(expected: Array, delta: Array, n: Array, copies: Array | int = 1) -> Jet:
    """-(1 + n delta) W L(delta W) for each system, of which there are so many `copies`."""
    ratio, ratio_slope, ratio_curvature, shrinkage = log1p_ratio_jet(delta * expected)
    weight = copies * (1 + n * delta)
    shrunk = expected * shrinkage  # W / (1 + delta W)
    return Jet(
        f=-weight * expected * ratio,
        x=barrier(-weight * shrinkage),
        y=-copies * (n * shrunk + expected**2 * ratio_slope),
        xx=barrier(weight * delta * shrinkage * shrinkage),
        xy=copies * (expected - n) * shrinkage * shrinkage,
        yy=-copies * (expected**3 * ratio_curvature - n * shrunk * shrunk),
    )


_with_expected = from_jet(_with_expected_jet)


class LognormalMixing(Mixing):
    """Basu and Rigdon's log-normal frailty, where log a has the variance sigma2 = log(1 + delta).

    The logarithm of a constant rate then has the mean mu = log lambda - sigma2 / 2.
    """

    memory = NODES // 4  # It grows with the quadrature's nodes; the quarter is a round choice.
    prior_links: ClassVar = {"mu": "identity"}
    normal_log = True
    skew_at_zero = 3.0

    def log_density_mass(self, delta: Array) -> Array:
        return _log_normal_mass(log1p(delta))

    def shrinking_variance(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return namespace(delta).log1p(delta), 1 / (1 + delta)

    def delta_from(self, log_gap: Array) -> Array:
        return _lognormal_delta(log_gap)

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        return {"sigma2": Transform(self.name, self.shrinking_variance)}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        return (log_rate - log1p(delta) / 2,)


class InverseGaussianMixing(Mixing):
    """Inverse Gaussian frailty, under which counts have Sichel's distribution."""

    memory = 2  # A round choice, for the Bessel polynomial.
    skew_at_zero = 3.0

    def log_density_mass(self, delta: Array) -> Array:
        return _log_normal_mass(delta)

    def delta_from(self, log_gap: Array) -> Array:
        return _lognormal_delta(log_gap)  # It is near enough for a start.


def _log_normal_mass(variance: Array) -> Array:
    return log(2 * np.pi * variance) / 2


def _lognormal_delta(log_gap: Array) -> Array:
    """For the log-normal, -E[log a] = sigma2 / 2."""
    return jnp.expm1(2 * log_gap)


_MIXINGS: dict[type, type[Mixing]] = {
    GammaFrailty: GammaMixing,
    LognormalFrailty: LognormalMixing,
    InverseGaussianFrailty: InverseGaussianMixing,
}


def mixing_of(frailty: Frailty) -> Mixing:
    """The mixing distribution of `frailty`, with any code of the user's frozen."""
    mixing = entry_for(frailty, _MIXINGS, "log_marginal", "log_density") or Mixing
    return mixing(frailty if is_ours(frailty) else FrozenFrailty(frailty))
