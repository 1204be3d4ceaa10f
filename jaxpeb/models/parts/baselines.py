"""Baseline failure rates w(t)."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxpeb.models.parts.fallbacks import numerical_guess, numerical_inverse
from jaxpeb.models.parts.part import Part
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.functions.elementary import expm1_ratio, log, log1p_ratio
from jaxpeb.numerics.types import Array


class Baseline(Part):
    """A failure rate as a function of age. Subclass it to add your own.

    Set `name`, `parameters` and `positive`, and write `log_rate` and `cumulative` in elementwise
    `jax.numpy`. `params` is a tuple in the order of `parameters`. The other methods are optional.

    Example:
        >>> class Linear(Baseline):
        ...     name = "linear"
        ...     parameters = positive = ("base", "growth")
        ...     def log_rate(self, params, t): return jnp.log(params[0] + params[1] * t)
        ...     def cumulative(self, params, t): return params[0] * t + params[1] * t**2 / 2
        >>> round(float(Linear().inverse((1.0, 2.0), 6.0)), 4)
        2.0
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    #: The parameters that must be above 0. They are fitted as logarithms.
    positive: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def log_rate(self, params: Params, t: Array) -> Array:
        """log w(t)."""

    @abc.abstractmethod
    def cumulative(self, params: Params, t: Array) -> Array:
        """W(t), the integral of w from 0 to t. It is only called for t above 0."""

    def inverse(self, params: Params, expected: Array) -> Array:
        """The age t at which W(t) equals `expected`. By default it is found by bisection."""
        return numerical_inverse(self.cumulative, params, expected)

    def guess(self, rate: Array, horizon: Array) -> Params:
        """Starting values for a fleet that fails at about `rate` up to the age `horizon`.

        By default, those of a coarse grid whose W(t) is nearest to rate x t.
        """
        positive = [name in self.positive for name in self.parameters]
        return numerical_guess(self.cumulative, self.log_rate, positive, rate, horizon)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        """The parameters of factor * w(t / unit) / unit, with the positive ones as logarithms.

        With it, the fit runs in scaled time with centred covariates. The factor must only shift
        the first parameter.
        """
        return linked


@dataclass(frozen=True)
class Constant(Baseline):
    """w(t) = lambda. Also reports mtbf = 1 / lambda.

    Example:
        >>> Constant().parameters
        ('lambda',)
    """

    name = "constant"
    parameters = positive = ("lambda",)

    def log_rate(self, params: Params, t: Array) -> Array:
        return log(params[0]) + jnp.zeros_like(t)

    def cumulative(self, params: Params, t: Array) -> Array:
        return params[0] * t

    def inverse(self, params: Params, expected: Array) -> Array:
        return expected / params[0]

    def guess(self, rate: Array, horizon: Array) -> Params:
        return (rate,)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        return (linked[0] - log_unit + log_factor,)


@dataclass(frozen=True)
class PowerLaw(Baseline):
    """w(t) = lambda beta t^(beta - 1). Also reports scale = lambda^(-1 / beta).

    Example:
        >>> PowerLaw().parameters
        ('lambda', 'beta')
    """

    name = "power-law"
    parameters = positive = ("lambda", "beta")

    def log_rate(self, params: Params, t: Array) -> Array:
        level, beta = params[:2]
        return log(level * beta) + (beta - 1) * log(t)

    def cumulative(self, params: Params, t: Array) -> Array:
        level, beta = params[:2]
        return level * jnp.exp(beta * log(t))

    def inverse(self, params: Params, expected: Array) -> Array:
        level, beta = params[:2]
        return jnp.exp(log(expected / level) / beta)

    def guess(self, rate: Array, horizon: Array) -> Params:
        return rate, jnp.ones_like(rate)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        log_level, log_beta = linked[:2]
        return log_level - jnp.exp(log_beta) * log_unit + log_factor, log_beta


@dataclass(frozen=True)
class LogLinear(Baseline):
    """w(t) = exp(intercept + slope t).

    Example:
        >>> LogLinear().parameters
        ('intercept', 'slope')
    """

    name = "log-linear"
    parameters = ("intercept", "slope")

    def log_rate(self, params: Params, t: Array) -> Array:
        intercept, slope = params[:2]
        return intercept + slope * t

    def cumulative(self, params: Params, t: Array) -> Array:
        return log_linear_between(params, 0.0, t)

    def inverse(self, params: Params, expected: Array) -> Array:
        intercept, slope = params[:2]
        at_first_rate = expected * jnp.exp(-intercept)  # the age, if the rate stayed at w(0)
        growth = slope * at_first_rate
        # t = log(1 + growth) / slope. A falling rate may never give that many failures.
        return jnp.where(growth > -1, at_first_rate * log1p_ratio(growth), jnp.inf)

    def guess(self, rate: Array, horizon: Array) -> Params:
        return log(rate), jnp.zeros_like(rate)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        intercept, slope = linked[:2]
        return intercept - log_unit + log_factor, slope * jnp.exp(-log_unit)


def log_linear_between(params: Params, start: Array | float, stop: Array) -> Array:
    """The log-linear W(stop) - W(start), as highest rate x length x (1 - e^-x) / x.

    Here x is |slope| x length. Starting from the higher rate keeps a steep slope from overflowing.
    """
    intercept, slope = params[:2]
    rising = slope > 0
    length = stop - start
    highest = jnp.exp(intercept + slope * jnp.where(rising, stop, start))
    return highest * length * expm1_ratio(jnp.where(rising, -slope, slope) * length)
