"""Each system's posterior under Chen's priors: a grid over its beta, with a gamma eta at each."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.chen.likelihood import ConjugatePrior
from jaxpeb.models.chen.shape_integral import NODE_STEPS
from jaxpeb.numerics.distributions.mixture import Mixture, choose_parts
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

# One node needs a fine, long grid, whose size is a round choice. Many nodes smooth one another out.
_STEPS = {"fine": np.arange(-4.75, 24, 1 / 48), "coarse": NODE_STEPS}
_RUN_CELLS = 2**19  # the nodes times points times systems of one run, for a few megabytes
_GRIDS_IN_A_CALL = 64  # Fine ones then take two megabytes.
_NO_WEIGHT = 1e-9  # A point with less moves no quantile that is shown.

# These keep logarithms and exponentials within floating point.
TINY = 1e-300
_LARGEST_LOG = 700
_LARGEST_LOG_COUNT = 600  # It leaves room for sums, and for costs.


class Pasts(NamedTuple):
    """Each system's failures, end in the user's units, and sum of log(end / t)."""

    n: np.ndarray
    end: np.ndarray
    log_ratio_sum: np.ndarray


class BetaGrid(NamedTuple):
    """The posterior of (beta, eta). Arrays are (nodes, points of beta, systems).

    Attributes:
        weight: It adds up to 1 over the nodes and the points.
        shape: That of eta's gamma given beta, n + m, which is the same at every point.
        log_eta: log E[eta | beta].
    """

    weight: np.ndarray
    beta: np.ndarray
    shape: np.ndarray
    log_eta: np.ndarray

    def mixture(self, log_factor: np.ndarray | float = 0.0) -> Mixture:
        """The posterior of eta exp(log_factor)."""
        mean = np.exp(np.clip(self.log_eta + log_factor, -_LARGEST_LOG, _LARGEST_LOG))
        return Mixture(self.weight, mean, 1 / self.shape + np.zeros_like(mean))

    def rate(self, age: np.ndarray) -> Mixture:
        """The posterior of the failure rate eta beta age^(beta - 1)."""
        return self.mixture(np.log(self.beta) + (self.beta - 1) * np.log(np.maximum(age, TINY)))

    def expected(self, start: np.ndarray, stop: np.ndarray) -> Mixture:
        """The posterior of the expected failures eta (stop^beta - start^beta)."""
        beta = np.maximum(self.beta, TINY)  # One that underflows would give 0 times log 0.
        with np.errstate(divide="ignore"):
            log_share = np.log(-np.expm1(beta * np.log(start / stop)))
        return self.mixture(self.beta * np.log(stop) + log_share)

    def sample(self, generator: np.random.Generator) -> np.ndarray:
        """One draw of log eta and beta, shaped (2, nodes, systems)."""
        point = choose_parts(generator, self.weight, np.arange(len(self.weight)))[:, None]
        log_eta = np.take_along_axis(self.log_eta, point, 1)[:, 0]
        beta = np.take_along_axis(self.beta, point, 1)[:, 0]
        shape = self.shape[:, 0]
        factor = np.maximum(generator.gamma(shape) / shape, TINY)
        return np.array([log_eta + np.log(factor), beta])

    def life_cycles(self, ages: np.ndarray, generator: np.random.Generator | None) -> np.ndarray:
        """The (nodes, systems, ages) eta t^beta: a draw of it, or else its mean."""
        if generator:
            log_eta, beta = self.sample(generator)[:, :, None]
            weight = np.ones_like(beta)
        else:
            log_eta = self.log_eta
            beta = self.beta
            weight = self.weight / self.weight.sum(axis=1, keepdims=True)

        def by_age(age: float) -> np.ndarray:
            log_count = np.minimum(log_eta + beta * np.log(age), _LARGEST_LOG_COUNT)
            return (weight * np.exp(log_count)).sum(axis=1)

        return np.stack([by_age(age) for age in ages], axis=-1)

    def beta_quantiles(self, probabilities: list[float]) -> np.ndarray:
        """The (probabilities, systems) quantiles of beta."""
        # The trapezoid rule up to each point, with Euler and Maclaurin's correction.
        trapezoid = np.cumsum(self.weight, axis=1) - self.weight / 2
        below = trapezoid - np.gradient(self.weight, axis=1) / 12
        quantiles = []
        for beta, cdf, weight in zip(self.beta.T, below.T, self.weight.T, strict=True):
            points = np.unique(beta[weight > _NO_WEIGHT])
            by_node = zip(beta.T, cdf.T, strict=True)
            mixed = sum(np.interp(points, own_beta, own_cdf) for own_beta, own_cdf in by_node)
            quantiles.append(np.interp(probabilities, mixed, points))
        return np.array(quantiles).T


def beta_grids(
    prior: ConjugatePrior, pasts: Pasts, weight: np.ndarray, linked: np.ndarray
) -> Iterator[tuple[Pasts, BetaGrid]]:
    """Runs of one fleet's systems with their grids, given its nodes' `weight` and `linked`."""
    steps = "fine" if len(weight) == 1 else "coarse"
    size = max(_RUN_CELLS // (len(weight) * len(_STEPS[steps])), 1)
    m = np.exp(linked[0])[:, None, None]
    for first in range(0, len(pasts.n), size):
        run = Pasts(*(x[first : first + size] for x in pasts))
        rows = _grid((prior, steps), *run, *linked[..., None])
        beta, log_weight, log_eta = rows.transpose(0, 2, 1, 3)
        mass = np.nan_to_num(np.exp(log_weight - np.nanmax(log_weight, axis=1, keepdims=True)))
        mass *= weight[:, None, None] / mass.sum(axis=1, keepdims=True)
        yield run, BetaGrid(mass, beta, run.n + m, log_eta)


@functools.partial(Elementwise, chunk=_GRIDS_IN_A_CALL)
def _grid(
    static: tuple[ConjugatePrior, str], n: Array, end: Array, log_ratio_sum: Array, *linked: Array
) -> Array:
    """beta, its log-weight and log E[eta | beta] in the user's units, shaped (3, points, ...)."""
    prior, steps = static
    histories, theta, log_unit = prior.own_scale(n, end, log_ratio_sum, linked)
    beta, log_weight, log_rate = prior.posterior(histories, theta, _STEPS[steps])
    log_eta = jnp.log(n + jnp.exp(linked[0])) - log_rate - beta * log_unit
    return jnp.stack([beta, log_weight, log_eta])
