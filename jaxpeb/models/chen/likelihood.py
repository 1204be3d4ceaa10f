"""The two likelihoods, each with the posterior of one system that it implies.

beta ~ gamma(m, rate a) and eta | beta ~ gamma(m, rate y^beta), for the rate eta beta t^(beta - 1).
theta is log m, log(m / a) and, with three parameters, log E[eta | beta] at that mean of beta.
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
from jaxpeb.numerics.functions.elementary import barrier, broadcast, log, log1p, total
from jaxpeb.numerics.functions.special import log_rising, stirling_error
from jaxpeb.numerics.types import Array

_UNSEEN = -1e6  # The log-age of a system that has not run yet.


class Histories(NamedTuple):
    """What these models need of each system, in scaled time."""

    n: Array
    log_end: Array
    depth: Array  # the sum of log(end / t) over its failures
    watched: Array

    @classmethod
    def of(cls, arrays: FleetArrays) -> "Histories":
        """The histories in `arrays`, whose times are pooled by system."""
        assert arrays.times is not None
        n, windows = arrays.failures, arrays.windows
        log_end = log(windows.stop[0]) + jnp.zeros_like(n)
        watched = arrays.real if windows.active is None else arrays.real & windows.active[0]
        depth = jnp.maximum(n * (log_end - log(arrays.times)), 0)
        return cls(n, log_end, depth, jnp.broadcast_to(watched, n.shape))

    @property
    def common_beta(self) -> Array:
        """The estimate of a beta that all systems share, within limits that keep a start finite."""
        return jnp.clip(total(self.n) / total(self.depth), 1e-2, 1e2)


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
        """Each system's log-likelihood, in scaled time."""

    @abc.abstractmethod
    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        """Nodes of beta, their log-weights, and at each the log-rate of the gamma posterior of eta.

        That posterior has the shape n + m. `steps` places the nodes, in widths from the mode.
        """

    @abc.abstractmethod
    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        """log y in the user's units."""

    def own_scale(
        self, n: Array, end: Array, depth: Array, linked: Params
    ) -> tuple[Histories, Params, Array]:
        """Histories and theta with each system's end as its unit, and that unit's logarithm."""
        log_unit = jnp.log(jnp.where(end > 0, end, 1))
        histories = Histories(n, jnp.where(end > 0, 0.0, _UNSEEN), depth, end > 0)
        return histories, self.to_working(linked, log_unit), log_unit


@dataclass(frozen=True)
class TwoParameters(ConjugatePrior):
    """y is each system's own last failure time. Chen's (2.5)."""

    def to_linked(self, theta: Vector, log_unit: Array) -> Params:
        return theta[0], theta[0] - theta[1]

    def to_working(self, linked: Vector, log_unit: Array) -> Params:
        return linked[0], linked[0] - linked[1]

    def logliks(self, histories: Histories, theta: Vector, any_order: bool = False) -> Array:
        (n, log_end, depth, _), (log_m, log_beta) = histories, theta
        m, a = jnp.exp(log_m), jnp.exp(log_m - log_beta)
        gammas = 2 * log_rising(n, 1 / m) + n * (log_beta + log_m - log_end)
        return gammas - (n + m) * (math.log(2) + log1p(depth / a)) + depth

    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        log_m, log_beta = theta
        shape = histories.n + jnp.exp(log_m)
        x, log_step = nodes(jnp.zeros_like(shape), lax.rsqrt(shape), steps)
        beta = jnp.exp(x) * shape / (jnp.exp(log_m - log_beta) + histories.depth)
        return beta, shape * (x - jnp.expm1(x)) + log_step, math.log(2) + beta * histories.log_end

    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        return log_end


@dataclass(frozen=True)
class ThreeParameters(ConjugatePrior):
    """y is the parameter y_m."""

    def to_linked(self, theta: Vector, log_unit: Array) -> Params:
        return theta[0], theta[0] - theta[1], log_y(theta) + log_unit

    def to_working(self, linked: Vector, log_unit: Array) -> Params:
        log_beta = linked[0] - linked[1]
        return linked[0], log_beta, linked[0] - jnp.exp(log_beta) * (linked[2] - log_unit)

    def logliks(self, histories: Histories, theta: Vector, any_order: bool = False) -> Array:
        (n, log_end, depth, _), (log_m, log_beta, _) = histories, theta
        m, shift = jnp.exp(log_m), lax.stop_gradient(log_beta) - log_beta
        k, tilt, gap = self._integrand(histories, theta)
        normaliser = (log_m - math.log(2 * math.pi)) / 2 - stirling_error(m) + m * shift
        normaliser = broadcast(barrier(normaliser), k.shape)
        gammas = log_rising(n, 1 / m) + n * (log_beta + shift + log_m - log_end - 1)
        integral = (plain_log_integral if any_order else log_integral)(k, tilt, gap)
        return integral + tilt + normaliser + gammas + depth

    def posterior(self, histories: Histories, theta: Vector, steps: np.ndarray) -> Params:
        grid = Integrand.lay(*self._integrand(histories, theta), steps)
        beta = jnp.exp(theta[1]) * (1 + grid.rise)
        return beta, grid.log_weight, beta * log_y(theta) + grid.worn

    def linked_log_y(self, linked: np.ndarray, log_end: np.ndarray) -> np.ndarray:
        return linked[2]

    def _integrand(self, histories: Histories, theta: Vector) -> tuple[Array, Array, Array]:
        """The (k, tilt, gap) of `Integrand`, whose unit of beta is its prior mean, held still."""
        (n, log_end, depth, _), (log_m, log_beta, _) = histories, theta
        fixed = lax.stop_gradient(log_beta)
        unit, m, gap = jnp.exp(fixed), jnp.exp(log_m), log_end - log_y(theta)
        tilt = n - m * jnp.expm1(fixed - log_beta) + unit * (n * gap - depth)
        return barrier(n + m), barrier(tilt), barrier(unit * gap)


def log_y(theta: Vector) -> Array:
    """log y_m in scaled time."""
    log_m, log_beta, level = theta
    return (log_m - level) * jnp.exp(-log_beta)
