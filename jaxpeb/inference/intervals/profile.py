"""Profile likelihoods, and the intervals that they give."""

import numpy as np

from jaxpeb.estimation.objective import Penalty
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.grids.integration import signed_root
from jaxpeb.inference.intervals.effect_profiles import effect_limits
from jaxpeb.inference.intervals.outer_profile import OuterProfile
from jaxpeb.inference.quantities import Quantities, quantities
from jaxpeb.numerics.calculus.roots import rising_root

# Against the likelihood's own curvature, this brings a quantity within 1% of the way to its target.
_PENALTY_WEIGHT = 100.0
_FARTHEST = 2000.0  # in standard errors; a profile still high there is taken to stay high
_CELLS_AT_ONCE = 2**24  # the entries of the covariances that a round of climbs returns


def profile_points(
    fitted: Fitted,
    fleets: np.ndarray,
    start: np.ndarray,
    quantity: np.ndarray,
    target: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points near `target` on the profiles of quantities: values, log-likelihoods and theta.

    A maximum of the likelihood less a quadratic penalty on a quantity lies exactly on that
    quantity's profile, so no constraint has to be solved.
    """
    penalty = Penalty(quantity.astype(np.int32), target, _PENALTY_WEIGHT / variance)
    found = fitted.problem.maximise(fleets, start, penalty=penalty)
    value = quantities(fitted.spec, found.linked, None).value[quantity, np.arange(len(fleets))]
    with np.errstate(invalid="ignore"):
        return value, found.loglik + penalty.weight / 2 * (value - target) ** 2, found.theta


def profile_limits(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, z: float, wanted: np.ndarray
) -> np.ndarray:
    """The (2, quantities, fleets) linked limits at which the signed root of the deviance is z.

    It gives NaN for the quantities that are not `wanted`, or are fixed.
    """
    limits = np.full((2, *at.value.shape), np.nan)
    parameters, size = fitted.parameters, len(fitted.parameters)
    limits[:, :size] = effect_limits(fitted, fleets, z, wanted.max(axis=1, keepdims=True))
    for name in (outer.name for outer in fitted.spec.outers if outer.profiled_at is not None):
        if wanted[parameters.position[name]].any():
            limits[:, parameters.position[name]] = OuterProfile(fitted, fleets, name).limits(z)
    if parameters.additive_rates:  # A rate of 0 has no standard error to set the scale.
        rates = np.flatnonzero(
            parameters.mask(*set(parameters.named("level")) & set(parameters.free))
        )
        variance, empty = at.variance.copy(), at.value[rates] == 0
        variance[rates] = np.where(empty, variance[rates].max(axis=0, initial=0), variance[rates])
        limits[0, rates], at = np.where(empty, 0, np.nan), at._replace(variance=variance)
    open_ = np.isnan(limits) & wanted & (at.variance > 0) & np.isfinite(at.value)
    entries, most = np.argwhere(open_), max(_CELLS_AT_ONCE // len(at.value) ** 2, 1)
    for first in range(0, len(entries), most):
        side, quantity, fleet = entries[first : first + most].T
        chosen = Quantities(*(x[quantity, fleet] for x in at))
        limits[side, quantity, fleet] = _limits(
            fitted, fleets[fleet], quantity, chosen, (2 * side - 1) * z
        )
    limits[:, :size] = np.clip(limits[:, :size], *parameters.bounds)
    return limits


def _limits(
    fitted: Fitted, fleets: np.ndarray, quantity: np.ndarray, at: Quantities, z: np.ndarray
) -> np.ndarray:
    theta, top = fitted.solution.theta[:, fleets], fitted.solution.loglik[fleets]
    stride, limit = np.sign(z) * np.sqrt(at.variance), np.full(len(z), np.nan)
    dispersion = fitted.spec.dispersion

    def excess(distance: np.ndarray, i: np.ndarray) -> np.ndarray:
        target = at.value[i] + stride[i] * distance
        limit[i], loglik, theta[:, i] = profile_points(
            fitted, fleets[i], theta[:, i], quantity[i], target, at.variance[i]
        )
        beyond = signed_root(top[i] - loglik) - abs(z[i])
        if dispersion and not dispersion.bounded:  # Past its span, the likelihood is at its limit.
            far = theta[fitted.parameters.position[dispersion.name], i] > dispersion.span[1] + 2
            endless = far & (beyond < 0) & (quantity[i] < len(theta))
            limit[i[endless]], beyond[endless] = np.inf, 0
        return beyond

    distance = rising_root(excess, abs(z), abs(z) / 8, limits=(0, _FARTHEST), tolerance=1e-6)
    return np.where(distance >= _FARTHEST, z * np.inf, limit)
