"""The default interval: the posterior's, widened where the likelihood allows more.

`docs/default-interval.md` states it in full, with what each widening was measured against.
"""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.grids.joint import grid_size, joint
from jaxpeb.inference.intervals.credible import credible_limits
from jaxpeb.inference.intervals.outer_profile import OuterProfile
from jaxpeb.inference.intervals.profile import profile_limits
from jaxpeb.inference.quantities import Quantities, all_but_dispersion
from jaxpeb.models.parameters.named import DISPERSIONS
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.specification import Specification

# The dispersion's interval holds its profile interval at this share of z. At 95% it then excludes
# no value whose log-likelihood is within 0.94 of the maximum. With the whole z it would cover 99.7%
# of 2,000 fleets of 3 systems with 5 failures each and delta = 0.1, and with this 97.5%.
PROFILE_SHARE = 0.7


def default_limits(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, level: float, z: float
) -> np.ndarray:
    """The (2, quantities, fleets) linked limits around the estimates `at`.

    They are the hull of the posterior's limits, the profile's and the estimate. So no prior
    excludes a value that the likelihood allows, or bounds what the data do not. There are two
    exceptions: the dispersion has `_dispersion_limits`, and a fit whose grid has the dispersion
    alone profiles only the parameters with a bound. `docs/default-interval.md` has the method.
    """
    spec = fitted.spec
    parameters = spec.parameters
    dispersion_only = grid_size(fitted, fleets).dispersion_only
    others = all_but_dispersion(spec)

    main = credible_limits(fitted, fleets, z)
    for dispersion in spec.dispersions:
        position = parameters.position[dispersion.name]
        main[:, position] = _dispersion_limits(fitted, fleets, dispersion, level, z)
    intervals = [main, np.array([at.value, at.value])]

    if not (dispersion_only and spec.dispersions):
        intervals.append(profile_limits(fitted, fleets, at, z, others))
    elif bounded := bounded_parameters(spec):
        # In so large a fit a profile is costly, and only a bound keeps a parameter from normality.
        wanted = np.isin(list(spec.links), bounded)[:, None]
        intervals.append(profile_limits(fitted, fleets, at, z, wanted))

    at_zero = (at.value == 0) & others
    if parameters.additive_rates and at_zero.any():
        intervals.append(profile_limits(fitted, fleets, at, _z_without_failures(level), at_zero))

    limits = _hull(intervals)
    limits[:, : len(parameters)] = np.clip(limits[:, : len(parameters)], *parameters.bounds)
    return limits


def bounded_parameters(spec: Specification) -> list[str]:
    """The free parameters with a bound, other than the dispersions."""
    blocks = spec.parameters.block_of
    free = (name for name in spec.parameters.free if blocks[name].role not in DISPERSIONS)
    return [name for name in free if np.isfinite(blocks[name].bounds).any()]


def _dispersion_limits(
    fitted: Fitted, fleets: np.ndarray, dispersion: Dispersion, level: float, z: float
) -> np.ndarray:
    """Its (2, fleets) linked limits. They come from the likelihood, as equal tails exclude 0."""
    if grid_size(fitted, fleets).dispersion_only:
        # A joint grid that has this parameter alone can serve again.
        grid = joint(fitted, fleets) if len(fitted.spec.dispersions) == 1 else None
        working = OuterProfile(fitted, fleets, dispersion.name, grid).integrated_limits(level)
    else:
        profile = OuterProfile(fitted, fleets, dispersion.name)
        working = _hull([profile.integrated_limits(level), profile.limits(PROFILE_SHARE * z)])
    return dispersion.linked(working, fitted.solution.mean_count[fleets])


def _z_without_failures(level: float) -> float:
    """The cut at which the profile gives the exact Poisson upper limit of a rate estimated as 0.

    Its likelihood is the chance of no failure, and that limit makes this chance equal to the tail.
    """
    tail = (1 - level) / 2
    return np.sqrt(-2 * np.log(tail))


def _hull(intervals: list[np.ndarray]) -> np.ndarray:
    """The least lower and the greatest upper limit of (2, ...) intervals, ignoring NaN."""
    every = np.array(intervals)
    return np.array([np.fmin.reduce(every[:, 0]), np.fmax.reduce(every[:, 1])])
