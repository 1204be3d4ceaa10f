"""Rates, expected counts and frailty moments at any points, for NumPy callers."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.mixing import marginal_jet
from jaxpeb.models.terms.processes import Process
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
    by_window = (np.asarray(x)[..., None] for x in process)
    expected, rate = process_values(likelihood.process, start, stop, log_ratio, *by_window)
    return expected, rate


@Elementwise
def process_values(
    process: Process, start: Array, stop: Array, log_ratio: Array, *linked: Array
) -> Array:
    """W(stop) - W(start) and w(stop), stacked and times exp(log_ratio), in the user's units."""
    safe_stop = jnp.where(stop > 0, stop, 1)
    safe_start = jnp.where(stop > start, start, 0)
    unit = jnp.ones_like(safe_stop)
    if process.scalable:  # Each window is its own unit, so nothing overflows in any units.
        unit = safe_stop
    if process.needs.centres_covariates:
        linked = process.baseline.rescale(linked, -jnp.log(unit), log_ratio)
        log_ratio = 0 * log_ratio  # The level has taken it up.
    params = process.natural(linked)
    expected = process.between(safe_start / unit, safe_stop / unit)(params)
    rate = jnp.exp(process.baseline.log_rate(params, stop / unit) + log_ratio) / unit
    return jnp.stack([jnp.where(stop > start, expected * jnp.exp(log_ratio), 0), rate])


def factor_moments(frailty: Frailty, n: Array, expected: Array, delta: Array) -> Array:
    """Four stacked arrays, for a system with `n` failures where a = 1 gives `expected`.

    They are log E[a^n exp(-a expected)], the posterior mean and variance of a, and the slope of
    that mean in delta.
    """
    jet = marginal_jet(frailty, n, expected, delta)
    # Before any exposure the posterior is the prior, whose moments are known exactly.
    unseen = (expected == 0) & (n == 0)
    log_marginal = jnp.where(unseen, 0, jet.f)
    mean = jnp.where(unseen, 1, -jet.x)
    variance = jnp.where(unseen, delta, jnp.maximum(jet.xx, 0))
    by_delta = jnp.where(unseen, 0, -jet.xy)
    return jnp.stack([log_marginal, mean, variance, by_delta])


host_factor_moments = Elementwise(factor_moments)
