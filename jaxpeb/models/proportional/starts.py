"""Where Newton's method starts, and where it may have missed a higher maximum."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import LARGE_WITH_SITES, Screen
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parts.baselines import Constant
from jaxpeb.models.proportional import gap_sums
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.models.terms.site_integral import SiteCounts
from jaxpeb.numerics.calculus.autodiff import Params, Vector, join
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log, log1p
from jaxpeb.numerics.types import Array

# Within this ratio of expected counts, `simulations/second_maxima.py` finds no maximum missed.
_SAFE_RATIO = 12.0
_SAFE_WEIGHT_RATIO = 2  # See `screen`.
_LARGEST_DELTA = 30.0  # The last start of a search; a maximum beyond it is reached from there.
_COUNT_OFFSET = 0.4  # Added to counts, it leaves their logarithm nearly unbiased.

_STAND_IN_VARIANCES = np.append(0, np.geomspace(1e-4, _LARGEST_DELTA, 15))

# These three were tuned by simulation for the fewest Newton steps. They affect no estimate.
_NOISE_FADING = 0.9
_NOISE_FADES_UNTIL = 1.5
_EVEN_BLEND = 4  # the (delta x mean count)^2 at which the two estimates of delta weigh alike
_MOST_SHARE_OF_SITES = 0.9  # A round choice, which starts delta off its bound.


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
    variances: Params = tuple(zero for _ in likelihood.dispersions)

    guessed = _expected(likelihood, arrays, join(linked, repair, effects, variances))
    factor = failures / arrays.fleet_sum(guessed)
    if family := likelihood.sites.family if likelihood.sites else likelihood.mixing:
        factor, variance = _level_and_delta(family, arrays, barrier(guessed), factor)
        variances = (variance,)
        if likelihood.sites and likelihood.mixing:
            variances = _between_and_within_sites(arrays, factor * guessed, variance)
        variances = tuple(log1p(x * arrays.scaling.mean_count) for x in variances)
    return join(process.baseline.rescale(linked, zero, log(factor)), repair, effects, variances)


def separates(likelihood: Likelihood, arrays: FleetArrays) -> bool:
    """Whether `start` is exact but for delta.

    With equal ends and gamma frailty, lambda and beta are those of the fit without the frailty.
    """
    windows = arrays.windows
    equal_ends = windows.stop.shape[:2] == (1, 1) and windows.start is None
    from_times = likelihood.has_built_in_power_law and arrays.times is not None
    closed_form = from_times or type(likelihood.process.baseline) is Constant
    no_effects = not windows.covariates.size
    return equal_ends and no_effects and closed_form and likelihood.has_built_in_gamma


def screen(likelihood: Likelihood, arrays: FleetArrays, theta: Vector) -> Screen:
    """A second maximum needs systems that weigh very differently at some value of delta.

    System j weighs 1 / (delta + 1 / W_j). For normal data, weights within a factor of 2 rule out a
    maximum at any larger delta. Sites weigh likewise, with their precision in place of W.
    """
    zero = jnp.zeros_like(theta[0])
    if not likelihood.dispersions:
        return Screen(zero > 0, zero, zero, zero, zero)
    expected = _expected(likelihood, arrays, theta)
    delta = likelihood.delta(theta, arrays.scaling)
    mean_count = arrays.scaling.mean_count
    if likelihood.sites:
        multimodal, precision = _screen_with_sites(likelihood, arrays, expected, theta)
        site_null_sd = mean_count * jnp.sqrt(2 / total(precision**2))
    else:
        multimodal = _weights_differ(expected, delta)
        site_null_sd = zero

    largest_count = jnp.maximum(jnp.max(arrays.failures, axis=0), 1)
    return Screen(
        multimodal=multimodal,
        low=log1p(mean_count / largest_count),  # A smaller delta matters little to any system.
        high=log1p(mean_count * _LARGEST_DELTA),
        # At delta = 0, the expected information for delta is the sum of W_j^2 / 2.
        null_sd=mean_count * jnp.sqrt(2 / arrays.fleet_sum(expected**2)),
        site_null_sd=site_null_sd,
    )


def _screen_with_sites(
    likelihood: Likelihood, arrays: FleetArrays, expected: Array, theta: Vector
) -> tuple[Array, Array]:
    """Whether either variance may have a second maximum; and each site's precision.

    The search is so costly here that a large fleet must also show a second peak in a stand-in.
    """
    counts = SiteCounts.of(arrays, expected, likelihood.delta(theta, arrays.scaling))
    site_delta = likelihood.site_delta(theta, arrays.scaling)
    failures, precision = counts.pooled()
    is_large = len(counts.n) >= LARGE_WITH_SITES
    doubt = _weights_differ(precision, site_delta)
    if is_large:
        doubt &= _has_two_peaks(failures, precision)
    if likelihood.mixing is None:
        return doubt, precision
    of_systems = _weights_differ(expected, counts.delta)
    if is_large:
        site_factor = (1 + site_delta * failures) / (1 + site_delta * precision)
        of_systems &= _has_two_peaks(counts.n, counts.sites.spread(site_factor) * counts.expected)
    return doubt | of_systems, precision


def _has_two_peaks(n: Array, expected: Array) -> Array:
    """Whether the likelihood of a variance v would, were each n / W normal(1, 1 / W + v)."""
    spread = 1 + _STAND_IN_VARIANCES[:, None, None] * expected
    misfit = (n - expected) ** 2 / jnp.where(expected > 0, expected, 1)
    deviance = jnp.sum(log(spread) + misfit / spread, axis=1)
    falls = jnp.diff(deviance, axis=0) < 0
    return (falls[1:] & ~falls[:-1]).any(axis=0)


def _weights_differ(expected: Array, variance: Array) -> Array:
    """Whether they do so at this (lanes,) `variance`, or would do so by far at 0."""
    most = jnp.max(expected, axis=0)
    least = jnp.min(jnp.where(expected > 0, expected, jnp.inf), axis=0)
    at_variance = variance + 1 / least > _SAFE_WEIGHT_RATIO * (variance + 1 / most)
    return at_variance | (most > _SAFE_RATIO * least)


def _between_and_within_sites(arrays: FleetArrays, expected: Array, variance: Array) -> Params:
    """delta and site_delta, for which (1 + delta) (1 + site_delta) - 1 is the whole `variance`.

    Two systems of one site have the covariance site_delta W_i W_j. So it is estimated from the
    products of their residuals, each weighted by 1 / (1 + variance W).
    """
    sites = arrays.sites
    assert sites is not None
    expected = jnp.where(arrays.real, expected, 0)
    weight = 1 / (1 + variance * expected)

    def over_pairs(x: Array) -> Array:
        return total(sites.add(x) ** 2) - total(x**2)

    covariance = over_pairs(weight * (arrays.failures - expected)) / over_pairs(weight * expected)
    site_delta = jnp.clip(jnp.nan_to_num(covariance), 0, _MOST_SHARE_OF_SITES * variance)
    return (variance - site_delta) / (1 + site_delta), site_delta


def _expected(likelihood: Likelihood, arrays: FleetArrays, theta: Vector) -> Array:
    if gap_sums.applies(likelihood, arrays):
        return gap_sums.expected(likelihood, arrays, tuple(theta))
    return likelihood.expected(arrays, theta)


def _level_and_delta(
    mixing: Mixing, arrays: FleetArrays, guessed: Array, factor: Array
) -> tuple[Array, Array]:
    """A better `factor` and a delta, which together save about two Newton steps.

    delta blends two estimates. That from Var n = W + delta W^2 serves small counts, and that from
    the logarithms of n / W serves large ones.

    Args:
        guessed: (systems or 1, lanes): each system's W at the guessed level.
        factor: (lanes,): what scales those to the fleet's failures.
    """
    n = arrays.failures
    unequal = len(guessed) > 1
    observed = guessed > 0 if unequal else arrays.real
    excess = total(jnp.where(observed, (n - factor * guessed) ** 2 - n, 0))
    from_variance = jnp.maximum(excess / arrays.fleet_sum((factor * guessed) ** 2), 0)
    if unequal:  # One step of the negative binomial's equation for the level.
        weight = barrier(1 / (1 + from_variance * factor * guessed))
        factor = total(weight * n) / total(weight * guessed)

    from_logs = _delta_from_logs(mixing, arrays, guessed, factor, observed)
    signal = (from_variance * arrays.scaling.mean_count) ** 2
    return factor, from_variance + (from_logs - from_variance) * signal / (signal + _EVEN_BLEND)


def _delta_from_logs(
    mixing: Mixing, arrays: FleetArrays, guessed: Array, factor: Array, observed: Array
) -> Array:
    """Where counts are large, n / W is nearly a. Use its mean logarithm, less the Poisson noise."""
    noise = barrier(jnp.where(guessed > 0, 1 / (factor * guessed + _COUNT_OFFSET), 0))
    ratio = jnp.where(observed, (arrays.failures + _COUNT_OFFSET) * noise, 1)
    with_noise = mixing.delta_from(total(ratio - 1 - log(ratio)) / arrays.systems)
    mean_noise = arrays.fleet_sum(noise) / arrays.systems
    share = 1 - _NOISE_FADING * jnp.minimum(with_noise, _NOISE_FADES_UNTIL)
    return jnp.maximum(with_noise - mean_noise * share, 0)
