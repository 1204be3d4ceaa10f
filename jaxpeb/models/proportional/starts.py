"""Where Newton's method starts, and where it may have missed a higher maximum."""

import jax.numpy as jnp

from jaxpeb.models.interface.fleet_model import Screen
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parts.baselines import Constant
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.numerics.calculus.autodiff import Params, Vector, join
from jaxpeb.numerics.functions.elementary import barrier, log, log1p, total
from jaxpeb.numerics.types import Array

# Within this ratio of expected counts, `simulations/second_maxima.py` finds no maximum missed.
_SAFE_RATIO = 12.0
_LARGEST_DELTA = 30.0  # The last start of a search; a maximum beyond it is reached from there.
_HALF_FAILURE = 0.4  # Added to counts, it leaves their logarithm nearly unbiased.


def start(likelihood: Likelihood, arrays: FleetArrays) -> Vector:
    """The process's own guess with no effects, and the level and delta that suit the counts."""
    process = likelihood.process
    failures = total(arrays.failures)
    zero = jnp.zeros_like(failures)
    links = Parameters("", process.blocks).links.values()
    guesses = zip(links, process.start(arrays), strict=True)
    linked = tuple(log(x + zero) if link == "log" else x + zero for link, x in guesses)
    repair_names = likelihood.repair.block.names if likelihood.repair else ()
    repair = tuple(zero + 1 for _ in repair_names)  # minimal repair
    effects = arrays.vector(jnp.zeros((len(arrays.covariate_sums), *zero.shape), zero.dtype))
    delta: Params = (zero,) if likelihood.mixing else ()

    shape = likelihood.expected(arrays, join(linked, repair, effects, delta))
    factor = failures / arrays.fleet_sum(shape)
    if likelihood.mixing:
        factor, variance = _level_and_delta(likelihood.mixing, arrays, barrier(shape), factor)
        delta = (log1p(variance * arrays.scaling.mean_count),)
    return join(process.baseline.rescale(linked, zero, log(factor)), repair, effects, delta)


def separates(likelihood: Likelihood, arrays: FleetArrays) -> bool:
    """Whether `start` is exact but for delta.

    With equal ends and gamma frailty, lambda and beta are those of the fit without the frailty.
    """
    windows = arrays.windows
    equal_ends = windows.stop.shape[:2] == (1, 1) and windows.start is None
    plain = arrays.times is not None and not windows.covariates.size
    closed_form = likelihood.has_built_in_power_law or type(likelihood.process.baseline) is Constant
    return equal_ends and plain and closed_form and likelihood.has_built_in_gamma


def screen(likelihood: Likelihood, arrays: FleetArrays, theta: Vector) -> Screen:
    """A second maximum needs systems that weigh very differently at some value of delta.

    System j weighs 1 / (delta + 1 / W_j). For normal data, weights within a factor of 2 rule out a
    maximum at any larger delta.
    """
    zero = jnp.zeros_like(theta[0])
    if not likelihood.mixing:
        return Screen(zero > 0, zero, zero, zero)
    expected, count = likelihood.expected(arrays, theta), arrays.scaling.mean_count
    most = jnp.max(expected, axis=0)
    least = jnp.min(jnp.where(expected > 0, expected, jnp.inf), axis=0)
    delta = likelihood.delta(theta, arrays.scaling)
    return Screen(
        multimodal=(delta + 1 / least > 2 * (delta + 1 / most)) | (most > _SAFE_RATIO * least),
        low=log1p(count / jnp.maximum(jnp.max(arrays.failures, axis=0), 1)),
        high=log1p(count * _LARGEST_DELTA),
        null_sd=count * jnp.sqrt(2 / arrays.fleet_sum(expected**2)),
    )


def _level_and_delta(
    mixing: Mixing, arrays: FleetArrays, shape: Array, factor: Array
) -> tuple[Array, Array]:
    """A blend of two moment estimates, close enough to save about two Newton steps."""
    n, fleet_sum = arrays.failures, arrays.fleet_sum
    watched = shape > 0 if len(shape) > 1 else arrays.real
    excess = total(jnp.where(watched, (n - factor * shape) ** 2 - n, 0))
    moment = jnp.maximum(excess / fleet_sum((factor * shape) ** 2), 0)
    if len(shape) > 1:
        weight = barrier(1 / (1 + moment * factor * shape))
        factor = total(weight * n) / total(weight * shape)
    # Where counts are large, n / W is nearly a: use its mean logarithm, less the noise.
    noise = barrier(jnp.where(shape > 0, 1 / (factor * shape + _HALF_FAILURE), 0))
    ratio = jnp.where(watched, (n + _HALF_FAILURE) * noise, 1)
    variance = mixing.delta_from(total(ratio - 1 - log(ratio)) / arrays.systems)
    # These two lines were tuned by simulation for the fewest steps; they affect no estimate.
    logged = variance - fleet_sum(noise) / arrays.systems * (1 - 0.9 * jnp.minimum(variance, 1.5))
    signal = (moment * arrays.scaling.mean_count) ** 2
    return factor, moment + (jnp.maximum(logged, 0) - moment) * signal / (signal + 4)
