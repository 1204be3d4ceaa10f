"""The integral over x of exp(k (x - r - softplus(gap (1 + r))) + tilt r), where r = e^x - 1.

It is what remains of Chen's three-hyperparameter likelihood once eta is integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.functions.elementary import barrier, log, log1p
from jaxpeb.numerics.types import Array

#: Where the nodes lie, in widths from the mode, before the left tail is stretched.
NODE_STEPS = (np.arange(32) - 12) * 0.36


class Integrand(NamedTuple):
    """The integrand on its nodes, which are on the leading axis."""

    x: Array
    rise: Array  # r
    worn: Array  # the softplus
    share: Array  # its derivative
    log_weight: Array

    @classmethod
    def lay(cls, k: Array, tilt: Array, gap: Array, steps: np.ndarray) -> "Integrand":
        """The grid around the mode of each integrand."""
        x, log_step = nodes(*_mode(k, tilt, gap), steps)
        rise = barrier(jnp.exp(x) - 1)
        z = gap * (1 + rise)
        small = barrier(jnp.exp(-jnp.abs(z)))
        worn = jnp.maximum(z, 0) + log1p(small)
        share = barrier(jnp.where(z > 0, 1, small) / (1 + small))
        return cls(x, rise, worn, share, k * (x - rise - worn) + tilt * rise + log_step)


def nodes(centre: Array, width: Array, steps: np.ndarray) -> tuple[Array, Array]:
    """Trapezoid nodes and their log-steps, stretched along the long left tail."""
    t = steps.reshape(-1, *[1] * centre.ndim).astype(centre.dtype)
    tail = 0.3 * np.exp(-t)
    return centre + width * (t + 0.3 - tail), log(width) + np.log((t[1] - t[0]) * (1 + tail))


def plain_log_integral(k: Array, tilt: Array, gap: Array) -> Array:
    """The logarithm of the integral, which autodiff can differentiate to any order."""
    x, log_step = nodes(*_mode(*lax.stop_gradient((k, tilt, gap))), NODE_STEPS)
    rise = jnp.expm1(x)
    worn = jax.nn.softplus(gap * (1 + rise))
    return jax.nn.logsumexp(k * (x - rise - worn) + tilt * rise + log_step, axis=0)


def log_integral(k: Array, tilt: Array, gap: Array) -> Array:
    """The same, faster, with derivatives that are right up to the second order only.

    They are moments of the integrand, so one pass over the nodes gives them all.
    """
    at = lax.stop_gradient((k, tilt, gap))
    grid = Integrand.lay(*at, NODE_STEPS)
    peak = barrier(grid.log_weight[np.argmin(abs(NODE_STEPS))])
    weight = barrier(jnp.exp(grid.log_weight - peak))
    mass = barrier(jnp.sum(weight, axis=0))
    inverse = barrier(1 / mass)

    def mean(values: Array) -> Array:
        return barrier(jnp.sum(weight * values, axis=0)) * inverse

    slope = barrier((1 + grid.rise) * grid.share)
    scores = barrier(grid.x - grid.rise - grid.worn), grid.rise, slope
    moves = k - at[0], tilt - at[1], -at[0] * (gap - at[2])
    means = [barrier(mean(score)) for score in scores]
    value = peak + log(mass) - means[2] * moves[0] * (gap - at[2])
    value -= (
        barrier(at[0] / 2 * mean(barrier(slope * (1 + grid.rise - slope)))) * (gap - at[2]) ** 2
    )
    for i in range(3):
        value += means[i] * moves[i]
        for j in range(i + 1):
            covariance = barrier(mean(scores[i] * scores[j]) - means[i] * means[j])
            value += covariance * moves[i] * moves[j] * (0.5 if i == j else 1)
    return value


def _mode(k: Array, tilt: Array, gap: Array) -> tuple[Array, Array]:
    """The mode and its width, from e^x pull(e^x) = 1 for a rising pull."""
    base = 1 - tilt / k

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        beta = state[0]
        share = barrier(jax.nn.sigmoid(beta * gap))
        product, bend = beta * (base + gap * share), (beta * gap) ** 2 * share * (1 - share)
        return beta * jnp.clip(1 + (1 - product) / (jnp.maximum(product, 0.5) + bend), 0.2, 3), bend

    beta, bend = lax.fori_loop(0, 6, step, (jnp.ones_like(base), jnp.zeros_like(base)))
    return log(beta), barrier(lax.rsqrt(k * (1 + bend)))
