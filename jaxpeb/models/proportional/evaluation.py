"""Rates, expected counts and frailty moments at any points, for NumPy callers."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.processes import Process
from jaxpeb.numerics.calculus.jets import forward_jet
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array


def window_values(
    likelihood: Likelihood,
    linked: np.ndarray,
    start: ArrayLike,
    stop: ArrayLike,
    matrix: DesignMatrix,
) -> tuple[np.ndarray, np.ndarray]:
    """The (..., windows) expected failures and final rates for a = 1, at the (p, ...) `linked`."""
    process, _, effects, _ = likelihood.split(linked)
    log_ratio = matrix.linear(np.asarray(effects))
    expected, rate = process_values(
        likelihood.process, start, stop, log_ratio, *(np.asarray(x)[..., None] for x in process)
    )
    return expected, rate


@Elementwise
def process_values(
    process: Process, start: Array, stop: Array, log_ratio: Array, *linked: Array
) -> Array:
    """Expected failures and final rates, at the rate exp(log_ratio) w(t)."""
    end = jnp.where(stop > 0, stop, 1)
    unit = jnp.ones_like(end)
    if process.scalable:  # Each window is its own unit, so nothing overflows in any units.
        linked = process.baseline.rescale(linked, -jnp.log(end), log_ratio)
        unit, log_ratio = end, 0 * log_ratio
    params = process.natural(linked)
    expected = process.between(jnp.where(stop > start, start, 0) / unit, end / unit)(params)
    rate = jnp.exp(process.baseline.log_rate(params, stop / unit) + log_ratio) / unit
    return jnp.stack([jnp.where(stop > start, expected * jnp.exp(log_ratio), 0), rate])


def factor_moments(frailty: Frailty, n: Array, expected: Array, delta: Array) -> Array:
    """The log-marginal, and a's posterior mean, variance and slope of the mean in delta."""
    jet = forward_jet(lambda w, d: frailty.log_marginal(n, w, d), expected, delta)
    # Before any exposure the posterior is the prior, whose moments are known exactly.
    unseen = (expected == 0) & (n == 0)
    prior: tuple[Array | int, ...] = (0, 1, delta, 0)
    parts = zip(prior, (jet.f, -jet.x, jnp.maximum(jet.xx, 0), -jet.xy), strict=True)
    return jnp.stack([jnp.where(unseen, known, computed) for known, computed in parts])


host_factor_moments = Elementwise(factor_moments)
