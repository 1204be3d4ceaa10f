"""Distribution functions in closed form, with bounds on their errors, for kernels.

Both are Lugannani and Rice's (1980) approximation Phi(w) + phi(w) (1 / w - 1 / u), where w is the
signed root of the deviance and u is Wald's statistic. They cost a tenth of the exact functions, and
say on which side of a limit a value lies unless it is very near.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log1p
from jaxpeb.numerics.types import Array

# The error is below this times shape^(-3/2), and its floor. The tests check that against SciPy.
_ERROR_SCALE = 0.005
_LEAST_SHAPE = 0.5  # Below this, the error may be twice that.
_LEAST_ERROR = 1e-6
_CENTRE = 1e-2  # Within this w of the mean, 1 / w - 1 / u takes its limit, since it would cancel.


class Bounded(NamedTuple):
    """A probability, and how far from it the exact one may lie."""

    value: Array
    error: Array


def gamma_cdf(shape: Array, ratio: Array) -> Bounded:
    """P(X <= ratio x its mean), for a gamma X of this shape."""
    excess = jnp.minimum(ratio, 1e30) - 1
    root = jnp.sqrt(shape)
    value = _approximation(shape * (excess - log1p(excess)), excess * root, 1 / (3 * root))
    return Bounded(value, _error(1 / (shape * root), shape))


def negative_binomial_cdf(k: Array, shape: Array, mean: Array) -> Bounded:
    """P(K <= k), for a K that is Poisson given a gamma of this shape and mean. k may be -1.

    That is the probability that a beta of the shapes a = `shape` and b = k + 1 lies below
    p = a / (a + mean).
    """
    a = shape
    b = jnp.maximum(k + 1, 1)
    relative = barrier((b - mean) / (a + mean))  # of (a + b) p over a, less 1
    excess = a * relative
    half_deviance = a * (relative - log1p(relative)) - excess - b * log1p(-excess / b)
    precision = barrier(jnp.sqrt(1 / a + 1 / b))
    value = _approximation(half_deviance, excess * precision, (1 / a - 1 / b) / (3 * precision))
    error = _error(precision**3, shape)
    return Bounded(jnp.where(k < 0, 0, value), jnp.where(k < 0, 0, error))


def _error(power: Array, shape: Array) -> Array:
    return _LEAST_ERROR + jnp.where(shape < _LEAST_SHAPE, 2, 1) * _ERROR_SCALE * power


def _approximation(half_deviance: Array, u: Array, at_centre: Array) -> Array:
    """The formula above, where 1 / w - 1 / u tends to `at_centre`."""
    half_deviance = barrier(jnp.maximum(half_deviance, 0))
    w = barrier(jnp.sign(u) * jnp.sqrt(2 * half_deviance))
    correction = jnp.where(jnp.abs(w) < _CENTRE, at_centre, 1 / w - 1 / u)
    density = jnp.exp(-half_deviance) / math.sqrt(2 * math.pi)
    # float32 has a far quicker error function, and is good to `_LEAST_ERROR`.
    below = (1 + lax.erf((w / math.sqrt(2)).astype(jnp.float32)).astype(float)) / 2
    return jnp.clip(below + density * correction, 0, 1)
