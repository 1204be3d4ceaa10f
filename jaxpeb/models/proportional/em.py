"""Basu and Rigdon's EM for log-normal frailty, in which each system's log-rate is missing."""

import jax.numpy as jnp

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.calculus.autodiff import Vector, second_order
from jaxpeb.numerics.calculus.jets import forward_jet
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array


def em_step(likelihood: Likelihood, arrays: FleetArrays, theta: Array) -> Array:
    """One step from the (p, lanes) `theta`.

    The E step needs the posterior moments of log a, which follow from those of a by parts. A trend
    or covariates get one Newton step on the expected complete log-likelihood.
    """
    assert likelihood.mixing is not None
    plain, frailty, n = (
        Likelihood(likelihood.process, None, None),
        likelihood.mixing.frailty,
        arrays.failures,
    )
    rest, delta = arrays.vector(theta[:-1]), likelihood.delta(theta, arrays.scaling)
    s = jnp.log1p(delta)
    expected = jnp.where(arrays.real, plain.expected(arrays, rest), 0)
    jet = forward_jet(lambda w, d: frailty.log_marginal(n, w, d), expected, delta)
    watched, mean = expected > 0, -jet.x
    residual = n - expected * mean
    curvature = residual**2 + expected**2 * jet.xx - expected * mean
    shift = s * total(residual) / total(watched * 1.0)
    variance = s + s * s * total(jnp.where(watched, curvature, 0)) / total(watched * 1.0)
    variance -= shift**2

    def complete(at: Vector) -> Array:
        extra = jnp.where(watched, (1 - mean) * plain.expected(arrays, at), 0)
        return plain.surface(arrays).value(at) + total(extra)

    _, gradient, hessian = second_order(complete, rest)
    step = apply(positive_inverse(-hessian)[0], gradient)
    step = step / jnp.maximum(1, jnp.max(jnp.abs(step), axis=0))
    moved = jnp.add(theta[:-1], step).at[0].add(shift + (variance - s) / 2)
    return jnp.concatenate(
        [moved, jnp.log1p(jnp.expm1(variance) * arrays.scaling.mean_count)[None]]
    )
