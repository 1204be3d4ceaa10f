"""The kernel behind each system's posterior: its past, its target, and their uncertainty.

At a node, system j's rate or future count is a_j times a known `target`. The node's own
uncertainty enters by the delta method on E[a_j] x target, as Kass and Steffey (1989) propose.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.posterior import SeasonsAhead
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.effects import dot
from jaxpeb.models.proportional.evaluation import factor_moments
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.calculus.autodiff import Vector, increment, rowwise, stacked, variances
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array

_LOG_OF_ZERO = -700.0  # A piecewise baseline gives this as the logarithm of a rate of 0.


class Target(NamedTuple):
    """What a system's factor multiplies: a `Future` as arrays, or with a horizon of 0 the rate.

    `terms` is (terms, 1), `usage` is (systems, lanes), and the others are single numbers.
    """

    horizon: Array
    terms: Array
    new: Array
    delay: Array
    usage: Array
    at_known_site: Array = np.zeros((), bool)
    seasons: SeasonsAhead | None = None


@Kernel
def system_terms(
    likelihood: Likelihood,
    arrays: FleetArrays,
    linked: Array,
    covariance: Array | None,
    target: Target,
) -> Array:
    """The stacked `SystemTerms`, each shaped (systems, lanes).

    Args:
        linked: (p, lanes): a node in each lane.
        covariance: (p, p, lanes): the uncertainty left at those nodes; None for none.
    """
    zero = jnp.zeros((len(arrays.failures), linked.shape[-1]))  # Adding it broadcasts.
    n = jnp.where(target.new, 0, arrays.failures) + zero
    linked, covariance = off_zero(likelihood, arrays, linked, covariance)

    def past_and_future(at: Vector) -> tuple[Array, Array, Array]:
        theta = likelihood.to_working(at, arrays.scaling)
        past = jnp.where(target.new, 0, likelihood.expected(arrays, theta)) + zero
        future = target_values(likelihood, arrays, theta, target) + zero
        return past, future, likelihood.delta(theta, arrays.scaling)

    past, future, delta = past_and_future(arrays.vector(linked))
    if likelihood.mixing:
        _, factor, variance, by_delta = factor_moments(likelihood.mixing.frailty, n, past, delta)
    else:
        factor = zero + 1
        variance = by_delta = zero

    def means(at: Vector) -> Array:
        """Each system's E[a] x target, and in a last row their sum.

        E[a] is linearised, which spares the frailty's third derivatives. Its slope in W is -Var a.
        """
        past, future, delta = past_and_future(at)
        each = (factor + by_delta * increment(delta) - variance * increment(past)) * future
        return jnp.concatenate([each, each.sum(axis=0, keepdims=True)])

    relative = relative_variances(means, arrays.vector(linked), covariance)
    of_factor = variance / factor**2
    return jnp.stack([n, past, future, factor, of_factor, relative[:-1], relative[-1] + zero])


def relative_variances(
    means: Callable[[Vector], Array], linked: Vector, covariance: Array | None
) -> Array:
    """By the delta method, the variance of each of the `means` over its square."""
    if covariance is None:
        return jnp.zeros_like(means(linked))
    mean, variance = variances(means, linked, covariance)
    return jnp.where(mean > 0, variance / mean / mean, 0)


def start_ages(likelihood: Likelihood, arrays: FleetArrays, theta: Vector, target: Target) -> Array:
    """The scaled age, or virtual age, from which each system goes on."""
    return jnp.where(target.new, 0, likelihood.aged(arrays, theta).ends.age)


def rate_ratios(
    likelihood: Likelihood, arrays: FleetArrays, theta: Vector, target: Target
) -> Array:
    """Each system's exp(g . x) from its end on, with the target's terms in place of its own."""
    effects = likelihood.split(theta).effects
    if not len(effects):
        return jnp.ones(())
    keeps_own = jnp.isnan(target.terms)
    scaled_terms = (target.terms - arrays.scaling.centre) / arrays.scaling.spread
    of_given = dot(effects, jnp.where(keeps_own, 0, scaled_terms))
    kept_effects = rowwise(jnp.multiply, effects, keeps_own.astype(float))
    of_own = arrays.windows.covariates.linear(kept_effects)
    return arrays.add_windows(arrays.ends.weight * jnp.exp(of_own + of_given))


def target_values(
    likelihood: Likelihood, arrays: FleetArrays, theta: Vector, target: Target
) -> Array:
    """Each system's rate or expected failures for a = 1, in the user's units; 0 for padding."""
    process = likelihood.process
    params = process.natural(theta)
    unit = jnp.exp(arrays.scaling.log_unit)
    age = start_ages(likelihood, arrays, theta, target)

    running = target.usage > 0
    pace = jnp.where(running, target.usage, 1) / unit  # the scaled age that a unit of time adds
    start = age + target.delay * pace
    length = jnp.where(target.horizon > 0, target.horizon * pace, 1)
    if target.seasons is None:
        count = process.between(start, start + length)(params)
    else:
        edges = jnp.clip(target.seasons.edges, target.delay, target.delay + target.horizon)
        ages = age + edges[:, None, None] * pace
        scaled_terms = target.seasons.terms[..., None] / arrays.scaling.spread[:, None]
        effects = stacked(likelihood.split(theta).effects)
        ratio = jnp.exp(jnp.sum(effects[:, None] * scaled_terms, axis=0))
        count = jnp.sum(ratio[:, None] * process.between(ages[:-1], ages[1:])(params), axis=0)
    log_rate = process.baseline.log_rate(params, age)
    rate = jnp.where(log_rate <= _LOG_OF_ZERO, 0, jnp.exp(log_rate)) / unit

    value = jnp.where(target.horizon > 0, count, rate)
    value = jnp.where(running, value, 0) * rate_ratios(likelihood, arrays, theta, target)
    return jnp.where(arrays.real, value, 0)


def off_zero(
    likelihood: Likelihood, arrays: FleetArrays, linked: Array, covariance: Array | None
) -> tuple[Array, Array | None]:
    """`linked` and `covariance`, with half a failure in each piece whose rate is estimated as 0.

    Such a rate is not known to be 0. Under Jeffreys's prior and the exposure T, its posterior is
    gamma(1/2, T), with the mean 1 / (2 T) and twice the square of that as its variance.
    """
    if covariance is None or not likelihood.own_parameters.additive_rates:
        return linked, covariance

    def expected(at: Array) -> Array:
        theta = likelihood.to_working(arrays.vector(at), arrays.scaling)
        return arrays.fleet_sum(likelihood.expected(arrays, theta)).sum()

    is_rate = jnp.arange(len(linked))[:, None] < len(likelihood.process.baseline.parameters)
    uncertain = (covariance != 0).any(axis=(0, 1))  # A plug-in node stays as it is.
    empty = is_rate & (linked == 0) & uncertain
    exposure = jax.grad(expected)(linked)
    mean = jnp.where(empty & (exposure > 0), 0.5 / exposure, 0)
    return linked + mean, covariance + jnp.eye(len(linked))[..., None] * 2 * mean**2
