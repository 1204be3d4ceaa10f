"""The mixing distribution of a fleet: a frailty, with what the engine knows about it.

`Mixing` serves any frailty through its public formulas. The subclasses add what holds only for the
formulas of one built-in frailty.
"""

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
from jaxpeb.models.parts.frozen import FrozenFrailty, inherits
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.calculus.jets import Jet, forward_jet, from_jet
from jaxpeb.numerics.calculus.quadrature import NODES
from jaxpeb.numerics.functions.elementary import barrier, log, log1p, log1p_ratio_jet, total
from jaxpeb.numerics.functions.special import first_factors, log_rising_jet
from jaxpeb.numerics.types import Array, namespace

_TAIL = 4.0  # the variance from which the default prior falls off; chosen by measured coverage


@dataclass(frozen=True)
class Mixing(Dispersion):
    """A frailty and its variance delta, whose working value is log(1 + mean count x delta).

    In that, the log-likelihood is nearly quadratic from delta = 0 upwards.

    Attributes:
        memory: The working memory of one system, against the gamma's.
        prior_links: What else is reported of the prior of a constant rate.
        conjugate: Whether a's posterior is a gamma.
        normal_log: Whether log a is normal.
    """

    frailty: Frailty

    name = "delta"
    span = (0.0, 250.0)  # The upper end keeps the square of delta within floating point.
    bounded = True
    system_nodes = 24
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
        a point of coverage.
        """
        variance, slope = self.shrinking_variance(self.linked(working, mean_count))
        xp = namespace(working)
        return working + xp.log(slope) - 1.5 * xp.log1p(mean_count * variance)

    def reference_log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """Uniform on the logarithm of the shrinkage factor, with a tail that makes it proper.

        That is close to Jeffreys's prior, which gives a few systems the width of Student's t.
        """
        variance, slope = self.shrinking_variance(self.linked(working, mean_count))
        return (
            working + np.log(slope) - np.log1p(mean_count * variance) - np.log1p(variance / _TAIL)
        )

    def shrinking_variance(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance on which shrinkage depends, and its slope in delta."""
        return delta, namespace(delta).ones_like(delta)

    def fleet_term(self, arrays: FleetArrays) -> Callable[[Array, Array], Array]:
        """The function (expected, delta) -> `Frailty.log_marginal` summed over systems."""

        def jet(expected: Array, delta: Array, n: Array) -> Jet:
            watched = (n > 0) | (expected != 0)
            each = forward_jet(
                lambda w, d: self.frailty.log_marginal(n, w, d),
                jnp.where(watched, expected, 1),
                delta,
            )
            f, x, y, xx, xy, yy = (jnp.where(watched, part, 0) for part in each)
            return Jet(total(f), x, total(y), xx, xy, total(yy))

        def term(expected: Array, delta: Array) -> Array:
            each = expected if len(expected) > 1 else jnp.where(arrays.real, expected, 0)
            return from_jet(jet)(each, delta, arrays.failures)

        return term

    def delta_from(self, gap: Array) -> Array:
        """A starting delta from -E[log a]: Minka's (2002) approximation for the gamma."""
        return 12 * gap / (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap))

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        """What else is reported that depends on delta alone."""
        return {}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        """The linked values of the quantities in `prior_links`."""
        return ()


class GammaMixing(Mixing):
    """The negative binomial's."""

    prior_links: ClassVar = {"theta": "log"}
    conjugate = True

    def fleet_term(self, arrays: FleetArrays) -> Callable[[Array, Array], Array]:
        n = arrays.failures
        factors = first_factors(n, lambda x: barrier(jnp.sum(x, axis=0)))
        return lambda expected, delta: _gamma_term(expected, delta, n, factors, arrays.systems)

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        shape = Transform(self.name, lambda delta: (1 / delta, 1 / delta**2))
        return {"alpha": shape} if constant_rate else {}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        return (-log(delta) - log_rate,)


@from_jet
def _gamma_term(expected: Array, delta: Array, n: Array, factors: Array, count: Array) -> Jet:
    """`GammaFrailty.log_marginal` summed over systems, with its derivatives written out."""
    rising = log_rising_jet(n, delta, factors, total)
    systems: Array | int = 1
    if len(expected) == 1:  # Equal exposures: the rest is linear in the counts.
        systems, n = count[None], total(n)[None] / count
    ratio, ratio1, ratio2, q = log1p_ratio_jet(delta * expected)
    weight, wq = systems * (1 + n * delta), expected * q
    return Jet(
        f=rising[0] - total(weight * expected * ratio),
        x=barrier(-weight * q),
        y=rising[1] - total(systems * (n * wq + expected**2 * ratio1)),
        xx=barrier(weight * delta * q * q),
        xy=systems * (expected - n) * q * q,
        yy=rising[2] - total(systems * (expected**3 * ratio2 - n * wq * wq)),
    )


class LognormalMixing(Mixing):
    """Basu and Rigdon's."""

    memory = NODES // 4
    prior_links: ClassVar = {"mu": "identity"}
    normal_log = True

    def shrinking_variance(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return namespace(delta).log1p(delta), 1 / (1 + delta)

    def delta_from(self, gap: Array) -> Array:
        return jnp.expm1(2 * gap)

    def transforms(self, constant_rate: bool) -> dict[str, Transform]:
        return {"sigma2": Transform(self.name, self.shrinking_variance)}

    def of_prior(self, log_rate: Array, delta: Array) -> Params:
        return (log_rate - log1p(delta) / 2,)


class InverseGaussianMixing(Mixing):
    """Sichel's."""

    memory = 2

    def delta_from(self, gap: Array) -> Array:
        return jnp.expm1(2 * gap)


_MIXINGS: dict[type[Frailty], type[Mixing]] = {
    GammaFrailty: GammaMixing,
    LognormalFrailty: LognormalMixing,
    InverseGaussianFrailty: InverseGaussianMixing,
}


def mixing_of(frailty: Frailty) -> Mixing:
    """The mixing distribution of `frailty` as it is now."""
    if type(frailty) in _MIXINGS:
        return _MIXINGS[type(frailty)](frailty)
    formulas = ("log_marginal", "log_density")
    alike = (kind for parent, kind in _MIXINGS.items() if inherits(frailty, parent, *formulas))
    return next(alike, Mixing)(FrozenFrailty(frailty))
