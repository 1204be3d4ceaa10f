"""The integral over beta that is left of Chen's three-hyperparameter likelihood, by quadrature.

Write beta = u e^x for a unit u, and r = e^x - 1. The integral is then that over all x of

    exp(k (x - r - softplus(gap (1 + r))) + tilt r).

`ThreeParameters` in `likelihood.py` says what k, tilt and gap are. Here they are arrays of one
shape, with an entry for each integral, and the nodes go on a further, leading axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.functions.elementary import log, log1p
from jaxpeb.numerics.types import Array

# Against a trapezoid rule with steps of 0.004, these five numbers gave the logarithm of 1,200
# random integrals to 2e-8 for m from 1 to 1,000, and to 7e-7 for m from 0.3 to 1.
_NODES = 32
_NODES_BELOW_THE_MODE = 12
_NODE_DISTANCE = 0.36
_STRETCH = 0.3
_MODE_STEPS = 6

#: Where the nodes lie, in widths from the mode, before the left tail is stretched.
NODE_STEPS = (np.arange(_NODES) - _NODES_BELOW_THE_MODE) * _NODE_DISTANCE

# Round limits that keep the first steps towards the mode from overshooting.
_LEAST_SLOPE = 0.5
_LEAST_RATIO = 0.2
_LARGEST_RATIO = 3


class Integrand(NamedTuple):
    """The integrand on its nodes.

    Attributes:
        softplus, sigmoid: softplus(z) and its derivative, at z = gap (1 + r).
        log_weight: The logarithm of the integrand, times the node's step in x.
    """

    x: Array
    r: Array
    softplus: Array
    sigmoid: Array
    log_weight: Array

    @classmethod
    def around_mode(cls, k: Array, tilt: Array, gap: Array, steps: np.ndarray) -> "Integrand":
        """With nodes at these `steps` from each integrand's own mode."""
        x, log_step = nodes(*_mode(k, tilt, gap), steps)
        r = barrier(jnp.exp(x) - 1)
        z = gap * (1 + r)
        small = barrier(jnp.exp(-jnp.abs(z)))  # One exponential serves both functions.
        softplus = jnp.maximum(z, 0) + log1p(small)
        sigmoid = barrier(jnp.where(z > 0, 1, small) / (1 + small))
        return cls(x, r, softplus, sigmoid, k * (x - r - softplus) + tilt * r + log_step)


def nodes(centre: Array, width: Array, steps: np.ndarray) -> tuple[Array, Array]:
    """The nodes x of a trapezoid rule, and the logarithms of their steps.

    They are x = centre + width (t + c (1 - e^-t)) at the even `steps` t. That stretches them along
    the left tail, where the integrand falls only as e^(k x).
    """
    t = steps.reshape(-1, *[1] * centre.ndim).astype(centre.dtype)
    tail = _STRETCH * np.exp(-t)
    x = centre + width * (t + _STRETCH - tail)
    log_step = log(width) + np.log((t[1] - t[0]) * (1 + tail))
    return x, log_step


def plain_log_integral(k: Array, tilt: Array, gap: Array) -> Array:
    """The logarithm of the integral, which autodiff can differentiate to any order."""
    x, log_step = nodes(*_mode(*lax.stop_gradient((k, tilt, gap))), NODE_STEPS)
    r = jnp.expm1(x)
    softplus = jax.nn.softplus(gap * (1 + r))
    return jax.nn.logsumexp(k * (x - r - softplus) + tilt * r + log_step, axis=0)


def log_integral(k: Array, tilt: Array, gap: Array) -> Array:
    """The same, faster, as a Taylor polynomial whose derivatives are right to the second order.

    For the logarithm of the integral of e^f, the gradient is E[f'] and the Hessian is
    E[f''] + Cov[f'], under the density e^f. So one pass over the nodes gives them all.
    """
    k0, tilt0, gap0 = lax.stop_gradient((k, tilt, gap))
    grid = Integrand.around_mode(k0, tilt0, gap0, NODE_STEPS)
    peak = barrier(grid.log_weight[_NODES_BELOW_THE_MODE])
    weight = barrier(jnp.exp(grid.log_weight - peak))
    mass = barrier(jnp.sum(weight, axis=0))
    inverse_mass = barrier(1 / mass)

    def mean(values: Array) -> Array:
        return barrier(jnp.sum(weight * values, axis=0)) * inverse_mass

    # f' in k, tilt and gap. The last is -k x slope, and its factor -k goes with its change.
    slope = barrier((1 + grid.r) * grid.sigmoid)
    scores = (barrier(grid.x - grid.r - grid.softplus), grid.r, slope)
    k_change = k - k0
    gap_change = gap - gap0
    changes = (k_change, tilt - tilt0, -k0 * gap_change)
    means = [barrier(mean(score)) for score in scores]

    # E[f''] has two terms: that in k and gap, and that in gap twice.
    value = peak + log(mass) - means[2] * k_change * gap_change
    value -= barrier(k0 / 2 * mean(barrier(slope * (1 + grid.r - slope)))) * gap_change**2
    for i in range(3):
        value += means[i] * changes[i]
        for j in range(i + 1):
            covariance = barrier(mean(scores[i] * scores[j]) - means[i] * means[j])
            value += covariance * changes[i] * changes[j] * (0.5 if i == j else 1)
    return value


def _mode(k: Array, tilt: Array, gap: Array) -> tuple[Array, Array]:
    """The mode in x, and the width 1 / sqrt(curvature) there.

    With b = e^x, the mode solves b (1 - tilt / k + gap sigmoid(b gap)) = 1. This takes Newton steps
    from b = 1. The curvature is k (1 + bend), where `bend` is the softplus's part of it.
    """
    base = 1 - tilt / k

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        b, _bend = state
        sigmoid = barrier(jax.nn.sigmoid(b * gap))
        left_side = b * (base + gap * sigmoid)
        bend = (b * gap) ** 2 * sigmoid * (1 - sigmoid)
        slope = jnp.maximum(left_side, _LEAST_SLOPE) + bend
        return b * jnp.clip(1 + (1 - left_side) / slope, _LEAST_RATIO, _LARGEST_RATIO), bend

    b, bend = lax.fori_loop(0, _MODE_STEPS, step, (jnp.ones_like(base), jnp.zeros_like(base)))
    return log(b), barrier(lax.rsqrt(k * (1 + bend)))
