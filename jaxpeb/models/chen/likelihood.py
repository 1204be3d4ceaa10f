"""The two likelihoods, each with the posterior of one system that it implies.

A system fails at the rate eta beta t^(beta - 1), where beta ~ gamma(m, rate a) and
eta | beta ~ gamma(m, rate y^beta). It has n failures up to its end T, at times t whose log(T / t)
add up to D. Given beta, the posterior of eta is gamma(n + m, rate y^beta + T^beta).

The linked parameters are log m, log a and, with three, log y_m. The working ones are log m,
log(m / a), which is that of the mean beta, and with three the log E[eta | beta] at that beta.
"""

import abc
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.chen.shape_integral import Integrand, log_integral, nodes, plain_log_integral
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.calculus.autodiff import Params, Vector
from jaxpeb.numerics.execution.hints import barrier, broadcast
from jaxpeb.numerics.functions.elementary import log, log1p
from jaxpeb.numerics.functions.special import log_rising, stirling_error
from jaxpeb.numerics.types import Array

_LOG_OF_AGE_ZERO = -1e6  # It is finite, and still makes T^beta vanish.


class Histories(NamedTuple):
    """What these models need of each system, in scaled time. Each is (systems, lanes).

    Attributes:
        log_end: log T.
        log_ratio_sum: D.
        observed: Whether the system is real, and has run at all.
    """

    n: Array
    log_end: Array
    log_ratio_sum: Array
    observed: Array

    @classmethod
    def of(cls, arrays: FleetArrays) -> "Histories":
        """The histories in `arrays`, whose times are each system's geometric mean."""
        assert arrays.times is not None
        n = arrays.failures
        windows = arrays.windows
        log_end = log(windows.stop[0]) + jnp.zeros_like(n)
        observed = arrays.real if windows.active is None else arrays.real & windows.active[0]
        log_ratio_sum = jnp.maximum(n * (log_end - log(arrays.times)), 0)
        return cls(n, log_end, log_ratio_sum, jnp.broadcast_to(observed, n.shape))


class ConjugatePrior(abc.ABC):
    """One of the two priors."""

    @abc.abstractmethod
    def to_linked(self, theta: Vector, log_unit: Array) -> Params:
        """Working parameters as linked ones."""

    @abc.abstractmethod
    def to_working(self, linked: Vector, log_unit: Array) -> Params:
        """Linked parameters as working ones."""

    @abc.abstractmethod
    def logliks(self, histories: Histories, theta: Vector, any_order: bool = False) -> Array:
        """Each system's log-likelihood in scaled time, with eta and beta integrated out."""

    @abc.abstractmethod
    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        """Each system's posterior on points of beta, which `steps` places in widths from the mode.

        Returns:
            Three (points, ...) arrays: beta, its log-weight up to a constant, and the logarithm of
            the rate of eta's gamma posterior given that beta.
        """

    @abc.abstractmethod
    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        """log y in the user's units."""

    def own_scale(
        self, n: Array, end: Array, log_ratio_sum: Array, linked: Params
    ) -> tuple[Histories, Params, Array]:
        """Histories and theta with each system's end as its unit, and that unit's logarithm."""
        log_unit = jnp.log(jnp.where(end > 0, end, 1))
        log_end = jnp.where(end > 0, 0.0, _LOG_OF_AGE_ZERO)
        histories = Histories(n, log_end, log_ratio_sum, end > 0)
        return histories, self.to_working(linked, log_unit), log_unit


@dataclass(frozen=True)
class TwoParameters(ConjugatePrior):
    """y is each system's own last failure time, T. Chen's (2.5).

    The posterior of beta is then gamma(n + m, rate a + D), and the likelihood is

        (Gamma(n + m) / Gamma(m))^2 a^m / ((2 (a + D))^(n + m) prod t).
    """

    def to_linked(self, theta: Vector, log_unit: Array) -> Params:
        log_m, log_beta = theta
        return log_m, log_m - log_beta

    def to_working(self, linked: Vector, log_unit: Array) -> Params:
        log_m, log_a = linked
        return log_m, log_m - log_a

    def logliks(self, histories: Histories, theta: Vector, any_order: bool = False) -> Array:
        n, log_end, log_ratio_sum, _ = histories
        log_m, log_beta = theta
        m = jnp.exp(log_m)
        a = jnp.exp(log_m - log_beta)
        gammas = 2 * log_rising(n, 1 / m) + n * (log_beta + log_m - log_end)
        return gammas - (n + m) * (math.log(2) + log1p(log_ratio_sum / a)) + log_ratio_sum

    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        log_m, log_beta = theta
        shape = histories.n + jnp.exp(log_m)
        rate = jnp.exp(log_m - log_beta) + histories.log_ratio_sum
        x, log_step = nodes(jnp.zeros_like(shape), lax.rsqrt(shape), steps)
        beta = jnp.exp(x) * shape / rate
        log_weight = shape * (x - jnp.expm1(x)) + log_step
        return beta, log_weight, math.log(2) + beta * histories.log_end

    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        return log_end


@dataclass(frozen=True)
class ThreeParameters(ConjugatePrior):
    """y is the parameter y_m.

    With g = log(T / y), the likelihood is Gamma(n + m) a^m / (Gamma(m)^2 prod t) times the integral
    over beta of

        beta^(n + m - 1) exp(-beta (a + D - n g)) / (1 + exp(beta g))^(n + m).

    In a unit u of beta, that is u^k exp(tilt - k) times the integral of `shape_integral.py`, with
    k = n + m, gap = u g and tilt = k - u (a + D - n g).
    """

    def to_linked(self, theta: Vector, log_unit: Array) -> Params:
        log_m, log_beta, _ = theta
        return log_m, log_m - log_beta, log_y(theta) + log_unit

    def to_working(self, linked: Vector, log_unit: Array) -> Params:
        log_m, log_a, log_y_m = linked
        log_beta = log_m - log_a
        return log_m, log_beta, log_m - jnp.exp(log_beta) * (log_y_m - log_unit)

    def logliks(self, histories: Histories, theta: Vector, any_order: bool = False) -> Array:
        n, log_end, log_ratio_sum, _ = histories
        log_m, log_beta, _ = theta
        m = jnp.exp(log_m)
        to_unit = lax.stop_gradient(log_beta) - log_beta  # log(u / mean beta): 0, with a slope
        k, tilt, gap = self._integrand(histories, theta)

        # log((a u)^m e^-m / Gamma(m)), in Stirling's form, which does not cancel at a large m.
        normaliser = (log_m - math.log(2 * math.pi)) / 2 - stirling_error(m) + m * to_unit
        normaliser = broadcast(barrier(normaliser), k.shape)
        gammas = log_rising(n, 1 / m) + n * (log_beta + to_unit + log_m - log_end - 1)
        integrate = plain_log_integral if any_order else log_integral
        return integrate(k, tilt, gap) + tilt + normaliser + gammas + log_ratio_sum

    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        _, log_beta, _ = theta
        grid = Integrand.around_mode(*self._integrand(histories, theta), steps)
        beta = jnp.exp(log_beta) * (1 + grid.r)
        return beta, grid.log_weight, beta * log_y(theta) + grid.softplus

    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        return linked[2]

    def _integrand(self, histories: Histories, theta: Vector) -> tuple[Array, Array, Array]:
        """k, tilt and gap. The unit u is the prior mean of beta, with its gradient stopped."""
        n, log_end, log_ratio_sum, _ = histories
        log_m, log_beta, _ = theta
        log_u = lax.stop_gradient(log_beta)
        u = jnp.exp(log_u)
        m = jnp.exp(log_m)
        g = log_end - log_y(theta)
        tilt = n - m * jnp.expm1(log_u - log_beta) + u * (n * g - log_ratio_sum)
        return barrier(n + m), barrier(tilt), barrier(u * g)


def log_y(theta: Vector) -> Array:
    """log y_m in scaled time."""
    log_m, log_beta, level = theta
    return (log_m - level) * jnp.exp(-log_beta)
