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

from jaxpeb.models.packed.arrays import FleetArrays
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
from jaxpeb.numerics.calculus.quadrature import NODES
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log, log1p, log1p_ratio_jet
from jaxpeb.numerics.functions.rising_table import summed_rising
from jaxpeb.numerics.functions.special import first_factors, log_rising_jet
from jaxpeb.numerics.types import Array, namespace

# The variance from which the default prior falls off. It was chosen by the intervals' coverage in
# simulated fleets, which docs/inference.md reports.
_TAIL = 4.0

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

    def reference_log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """Uniform on the logarithm of the shrinkage factor, with a tail that makes it proper.

        That is close to Jeffreys's prior, which gives a few systems the width of Student's t. In
        the variance v the density is 1 / ((1 + mean count x v) (1 + v / 4)).
        """
        variance, slope = self.shrinking_variance(self.linked(working, mean_count))
        xp = namespace(working)
        log_jacobian = working + xp.log(slope)
        return log_jacobian - xp.log1p(mean_count * variance) - xp.log1p(variance / _TAIL)

    def shrinking_variance(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance on which shrinkage depends, and its slope in delta."""
        return delta, namespace(delta).ones_like(delta)

    def fleet_term(self, arrays: FleetArrays) -> FleetTerm:
        """The sum over the systems of log M(n, W) = log E[a^n exp(-a W)]."""

        def jet(expected: Array, delta: Array, n: Array) -> Jet:
            observed = (n > 0) | (expected != 0)
            computed = marginal_jet(self.frailty, n, jnp.where(observed, expected, 1), delta)
            each = Jet(*(jnp.where(observed, part, 0) for part in computed))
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
    ratio, ratio_slope, ratio_curvature, shrinkage = log1p_ratio_jet(delta * expected)
    weight = copies * (1 + n * delta)
    shrunk = expected * shrinkage  # W / (1 + delta W)
    return Jet(
        f=-total(weight * expected * ratio),
        x=barrier(-weight * shrinkage),
        y=-total(copies * (n * shrunk + expected**2 * ratio_slope)),
        xx=barrier(weight * delta * shrinkage * shrinkage),
        xy=copies * (expected - n) * shrinkage * shrinkage,
        yy=-total(copies * (expected**3 * ratio_curvature - n * shrunk * shrunk)),
    )


_with_expected = from_jet(_with_expected_jet)


class LognormalMixing(Mixing):
    """Basu and Rigdon's log-normal frailty, where log a has the variance sigma2 = log(1 + delta).

    The logarithm of a constant rate then has the mean mu = log lambda - sigma2 / 2.
    """

    memory = NODES // 4  # It grows with the quadrature's nodes; the quarter is a round choice.
    prior_links: ClassVar = {"mu": "identity"}
    normal_log = True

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

    def delta_from(self, log_gap: Array) -> Array:
        return _lognormal_delta(log_gap)  # It is near enough for a start.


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
