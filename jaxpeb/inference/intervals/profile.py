"""Profile likelihoods of any quantity, and the intervals that they give."""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.objective import Penalty
from jaxpeb.inference.intervals.effect_profiles import effect_limits
from jaxpeb.inference.intervals.likelihood_limits import ROOT_TOLERANCE, root_deviance
from jaxpeb.inference.intervals.outer_profile import OuterProfile
from jaxpeb.inference.quantities import Quantities, quantities
from jaxpeb.numerics.calculus.roots import rising_root

# Against the likelihood's own curvature, this brings a quantity within 1% of the way to its target.
PENALTY_WEIGHT = 100.0
# In standard errors, and a round choice. A profile that is still high there is taken to stay high.
_FARTHEST = 2000.0
# A round margin in the working value. So far past a dispersion's span, the likelihood is level.
_PAST_THE_SPAN = 2.0
# So near 0, a working dispersion changes the log-likelihood by far less than the search resolves.
_NEARLY_ZERO = 1e-10
_ENTRIES_AT_ONCE = 2**24  # of the covariances at the maxima, which then take 134 MB


def profile_points(
    fitted: Fitted,
    fleets: np.ndarray,
    start: np.ndarray,
    quantity: np.ndarray,
    target: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points near `target` on the profiles of quantities.

    A maximum of the likelihood less a quadratic penalty on a quantity lies exactly on that
    quantity's profile, so no constraint has to be solved.

    Args:
        fleets, quantity: (points,): each one's fleet, and its row in `Specification.links`.
        start: The (p, points) theta from which to maximise.
        target, variance: (points,): the linked value to aim at, and the variance of its estimate.

    Returns:
        The linked values that were reached, the log-likelihoods there, and the (p, points) theta.
    """
    penalty = Penalty(quantity.astype(np.int32), target, PENALTY_WEIGHT / variance)
    found = fitted.problem.maximise(fleets, start, penalty=penalty)
    value = quantities(fitted.spec, found.linked, None).value[quantity, np.arange(len(fleets))]
    with np.errstate(invalid="ignore"):
        loglik = found.loglik + penalty.weight / 2 * (value - target) ** 2
    return value, loglik, found.theta


def profile_limits(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, z: float, wanted: np.ndarray
) -> np.ndarray:
    """The (2, quantities, fleets) linked limits at which the root of the deviance is z.

    Many effects and the repair parameters have their own ways. What those leave is found by
    `profile_points`.

    Args:
        at: The (quantities, fleets) estimates and their variances.
        wanted: A mask that broadcasts against those. What is not wanted, or is fixed, gets NaN.
    """
    parameters = fitted.parameters
    size = len(parameters)
    limits = np.full((2, *at.value.shape), np.nan)
    for_some_fleet = wanted.max(axis=1, keepdims=True)
    limits[:, :size] = effect_limits(fitted, fleets, z, for_some_fleet)

    for outer in fitted.spec.outers:
        if outer.profiled_at is None:
            continue
        position = parameters.position[outer.name]
        if wanted[position].any():
            limits[:, position] = OuterProfile(fitted, fleets, outer.name).limits(z)

    if parameters.additive_rates:
        free_levels = set(parameters.named("level")) & set(parameters.free)
        rates = np.flatnonzero(parameters.mask(*free_levels))
        limits[0, rates] = np.where(at.value[rates] == 0, 0, np.nan)
        at = _with_scale_at_zero(at, rates)

    unknown = np.argwhere(np.isnan(limits) & wanted & (at.variance > 0) & np.isfinite(at.value))
    limits_at_once = max(_ENTRIES_AT_ONCE // len(at.value) ** 2, 1)
    for first in range(0, len(unknown), limits_at_once):
        side, quantity, place = unknown[first : first + limits_at_once].T
        estimates = Quantities(at.value[quantity, place], at.variance[quantity, place])
        signed_z = np.where(side == 0, -z, z)
        found = _limits_by_penalty(fitted, fleets[place], quantity, estimates, signed_z)
        limits[side, quantity, place] = found

    limits[:, :size] = np.clip(limits[:, :size], *parameters.bounds)
    return limits


def _with_scale_at_zero(at: Quantities, rates: np.ndarray) -> Quantities:
    """A rate of 0 has no variance to scale its search, so it takes the largest of these rows'."""
    variance = at.variance.copy()
    largest = variance[rates].max(axis=0, initial=0)
    variance[rates] = np.where(at.value[rates] == 0, largest, variance[rates])
    return Quantities(at.value, variance)


def _limits_by_penalty(
    fitted: Fitted, fleets: np.ndarray, quantity: np.ndarray, at: Quantities, signed_z: np.ndarray
) -> np.ndarray:
    """One limit for each entry of these vectors: a lower one where `signed_z` is negative.

    The unknown is the distance of the penalty's target from the estimate, in standard errors. The
    search starts at Wald's limit, and each maximisation starts where the last one ended.
    """
    z = abs(signed_z)
    maximum = fitted.solution.loglik[fleets]
    signed_sd = np.sign(signed_z) * np.sqrt(at.variance)
    theta = fitted.solution.theta[:, fleets]
    reached = np.full(len(z), np.nan)

    def excess(distance: np.ndarray, i: np.ndarray) -> np.ndarray:
        target = at.value[i] + signed_sd[i] * distance
        reached[i], loglik, theta[:, i] = profile_points(
            fitted, fleets[i], theta[:, i], quantity[i], target, at.variance[i]
        )
        beyond_cut = root_deviance(maximum[i] - loglik) - z[i]
        is_parameter = quantity[i] < len(theta)
        levelled_off = np.where(
            is_parameter, _is_past_its_span(fitted, theta, i), _nears_its_bound(fitted, theta, i)
        )
        unbounded = levelled_off & (beyond_cut < 0)
        reached[i[unbounded]] = np.inf
        return np.where(unbounded, 0, beyond_cut)  # 0 ends the search.

    distance = rising_root(excess, z, z / 8, limits=(0, _FARTHEST), tolerance=ROOT_TOLERANCE)
    return np.where(distance >= _FARTHEST, signed_z * np.inf, reached)


def _is_past_its_span(fitted: Fitted, theta: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Whether a dispersion without a bound has passed its span, at these `entries` of `theta`."""
    dispersion = fitted.spec.dispersion
    if dispersion is None or dispersion.bounded:
        return np.zeros(len(entries), bool)
    working = theta[fitted.parameters.position[dispersion.name], entries]
    return working > dispersion.span[1] + _PAST_THE_SPAN


def _nears_its_bound(fitted: Fitted, theta: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Whether a penalty holds the dispersion just above its bound of 0, at these `entries`.

    Only a quantity that is infinite at the bound does that, such as 1 / (delta lambda).
    """
    dispersion = fitted.spec.dispersion
    if dispersion is None or not dispersion.bounded:
        return np.zeros(len(entries), bool)
    working = theta[fitted.parameters.position[dispersion.name], entries]
    return (working > 0) & (working < _NEARLY_ZERO)
