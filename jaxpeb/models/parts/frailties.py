"""Frailties: the distribution of each system's factor a, with mean 1 and variance delta."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxpeb.models.parts.part import Part
from jaxpeb.numerics.calculus.quadrature import log_poisson_lognormal
from jaxpeb.numerics.functions.elementary import log1p, log1p_ratio
from jaxpeb.numerics.functions.special import log_bessel_polynomial, log_rising
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array


class Frailty(Part):
    """How systems differ. Subclass it to add your own.

    Set `name` and write `log_marginal`, `log_density` and `sample` in elementwise `jax.numpy`.
    `docs/extending.md` says what each must do.

    Example:
        >>> class Renamed(GammaFrailty):
        ...     name = "negative-binomial"
        >>> import jaxpeb as peb
        >>> peb.Model(peb.Constant(), Renamed()).name
        'constant+negative-binomial'
    """

    name: ClassVar[str]

    @abc.abstractmethod
    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        """log E[a^n exp(-a expected)]. It must be twice differentiable down to delta = 0."""

    @abc.abstractmethod
    def log_density(self, x: Array, delta: Array) -> Array:
        """The log-density of x = log a, up to terms without x, for delta above 0."""

    @abc.abstractmethod
    def sample(self, source: RandomSource, delta: Array) -> Array:
        """Draws of a for delta above 0, from the source's `uniform()`, `normal()` or `gamma(k)`."""


@dataclass(frozen=True)
class GammaFrailty(Frailty):
    """a ~ gamma with shape and rate k = 1 / delta.

    E[a^n exp(-a W)] = Gamma(n + k) k^k / (Gamma(k) (W + k)^(n + k)). With a constant rate it also
    reports the prior of that rate: alpha = 1 / delta and theta = alpha / lambda.

    Example:
        >>> round(float(GammaFrailty().log_marginal(0.0, 1.0, 1.0)), 4)  # log(1/2)
        -0.6931
    """

    name = "gamma"

    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        n, expected, delta = jnp.broadcast_arrays(n, expected, delta)
        # The formula above, in a form that is smooth down to delta = 0.
        return log_rising(n, delta) - (1 + n * delta) * expected * log1p_ratio(delta * expected)

    def log_density(self, x: Array, delta: Array) -> Array:
        return (x - jnp.expm1(x)) / delta

    def sample(self, source: RandomSource, delta: Array) -> Array:
        return source.gamma(1 / delta) * delta


@dataclass(frozen=True)
class LognormalFrailty(Frailty):
    """log a ~ normal with variance sigma2 = log(1 + delta) and mean -sigma2 / 2.

    It also reports sigma2 and, with a constant rate, mu = log(lambda) - sigma2 / 2.

    Example:
        >>> round(float(LognormalFrailty().log_marginal(1.0, 2.0, 0.0)), 4)  # a = 1 at delta = 0
        -2.0
    """

    name = "lognormal"

    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        return log_poisson_lognormal(n, expected, log1p(jnp.asarray(delta)))

    def log_density(self, x: Array, delta: Array) -> Array:
        sigma2 = log1p(delta)
        return -((x + sigma2 / 2) ** 2) / (2 * sigma2)

    def sample(self, source: RandomSource, delta: Array) -> Array:
        sigma2 = log1p(delta)
        return jnp.exp(jnp.sqrt(sigma2) * source.normal() - sigma2 / 2)


@dataclass(frozen=True)
class InverseGaussianFrailty(Frailty):
    """a ~ inverse Gaussian with mean 1 and shape 1 / delta.

    With r = sqrt(1 + 2 delta W) and y the Bessel polynomial,
    E[a^n exp(-a W)] = exp((1 - r) / delta) r^-n y_{n-1}(delta / r).

    Example:
        >>> round(float(InverseGaussianFrailty().log_marginal(0.0, 4.0, 1.0)), 4)  # 1 - sqrt(9)
        -2.0
    """

    name = "inverse-gaussian"

    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        n, expected, delta = jnp.broadcast_arrays(n, expected, delta)
        growth = 2 * delta * expected
        root = jnp.sqrt(1 + growth)
        bessel = log_bessel_polynomial(n, delta / root)
        # (1 - r) / delta is -2 W / (1 + r), which does not cancel at delta = 0.
        return bessel - 2 * expected / (1 + root) - n / 2 * log1p(growth)

    def log_density(self, x: Array, delta: Array) -> Array:
        return -x / 2 - jnp.expm1(x) * -jnp.expm1(-x) / (2 * delta)

    def sample(self, source: RandomSource, delta: Array) -> Array:
        # Michael, Schucany and Haas (1976), from the larger root, which does not cancel.
        half = delta * source.normal() ** 2 / 2
        larger = 1 + half + jnp.sqrt(half * (2 + half))
        return jnp.where(source.uniform() * (1 + larger) < 1, larger, 1 / larger)
