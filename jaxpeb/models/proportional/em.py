"""Basu and Rigdon's EM for log-normal frailty, in which each system's log-rate is missing."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.surface import surface_of
from jaxpeb.models.terms.mixing import marginal_jet
from jaxpeb.numerics.calculus.autodiff import Vector, second_order
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.types import Array


class _Moments(NamedTuple):
    """What the E step finds. The prior of log a is normal(-sigma2 / 2, sigma2).

    Attributes:
        observed: (systems, lanes): which systems have any exposure.
        factor: (systems, lanes): the posterior mean of a.
        shift: (lanes,): how far the mean of log a over the systems lies above the prior's.
        variance: (lanes,): the variance of log a about that mean, which is the next sigma2.
    """

    observed: Array
    factor: Array
    shift: Array
    variance: Array


def em_step(likelihood: Likelihood, arrays: FleetArrays, theta: Array) -> Array:
    """One step from the (p, lanes) `theta`, whose first row is the level and whose last is delta.

    The M step moves the normal of log a to its posterior moments. A trend or covariates get one
    Newton step on the expected complete log-likelihood.
    """
    assert likelihood.mixing is not None
    poisson = Likelihood(likelihood.process, None, None)
    rest = arrays.vector(theta[:-1])
    delta = likelihood.delta(theta, arrays.scaling)
    sigma2 = jnp.log1p(delta)
    expected = jnp.where(arrays.real, poisson.expected(arrays, rest), 0)
    moments = _e_step(likelihood.mixing.frailty, arrays.failures, expected, delta, sigma2)

    def complete(at: Vector) -> Array:
        """The Poisson log-likelihood, with each -W_j replaced by -E[a_j] W_j."""
        change = (1 - moments.factor) * poisson.expected(arrays, at)
        return surface_of(poisson, arrays).value(at) + total(jnp.where(moments.observed, change, 0))

    _, gradient, hessian = second_order(complete, rest)
    inverse, _ = positive_inverse(-hessian)
    step = apply(inverse, gradient)
    step = step / jnp.maximum(1, jnp.max(jnp.abs(step), axis=0))  # No parameter moves by over 1.

    # a must keep the mean 1, so the level takes up the logarithm of the fitted normal's mean of a.
    log_mean = moments.shift + (moments.variance - sigma2) / 2
    moved = jnp.add(theta[:-1], step).at[0].add(log_mean)
    working_delta = jnp.log1p(jnp.expm1(moments.variance) * arrays.scaling.mean_count)
    return jnp.concatenate([moved, working_delta[None]])


def _e_step(frailty: Frailty, n: Array, expected: Array, delta: Array, sigma2: Array) -> _Moments:
    """The posterior moments of u = log a + sigma2 / 2, from those of a.

    Integration by parts gives E[u] = sigma2 E[n - a W], and
    E[u^2] = sigma2 + sigma2^2 E[(n - a W)^2 - a W].
    """
    jet = marginal_jet(frailty, n, expected, delta)
    observed = expected > 0
    systems = total(observed.astype(expected.dtype))
    factor = -jet.x
    residual = n - expected * factor
    curvature = residual**2 + expected**2 * jet.xx - expected * factor
    shift = sigma2 * total(residual) / systems
    mean_square = sigma2 + sigma2 * sigma2 * total(jnp.where(observed, curvature, 0)) / systems
    return _Moments(observed, factor, shift, mean_square - shift**2)
