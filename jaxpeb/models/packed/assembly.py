"""The steps that all `FleetArrays` share, whether a fleet was read, given as arrays or drawn."""

import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, Scaling, Windows
from jaxpeb.models.packed.host_or_kernel import log_factorial, total
from jaxpeb.models.packed.needs import Needs
from jaxpeb.numerics.types import Array, namespace


def _unit_of_time(needs: Needs, horizon: np.ndarray) -> np.ndarray:
    """The time that becomes 1 in each lane: its `horizon`, if the model can be scaled."""
    if not needs.scaled:
        return np.ones_like(horizon)
    return np.where(horizon > 0, horizon, 1)


def choose_scaling(
    needs: Needs, horizon: np.ndarray, ranges: np.ndarray, dense: tuple[int, ...]
) -> Scaling:
    """The `Scaling` that puts `horizon` at 1, and the `dense` terms within [-1, 1].

    Its mean count is 1, until `assemble` has counted the failures.

    Args:
        horizon: (lanes or 1,): the latest age that is observed.
        ranges: (terms, 2, lanes or 1): the least and the greatest value of each term.
    """
    terms, _, lanes = ranges.shape
    rows = list(dense)
    centre = np.zeros((terms, lanes))
    if needs.centres_covariates:
        centre[rows] = ranges[rows].mean(axis=1)
    farthest = np.abs(ranges[rows] - centre[rows, None]).max(axis=1)
    spread = np.ones((terms, lanes))
    spread[rows] = np.where(farthest > 0, farthest, 1)
    log_unit = np.log(_unit_of_time(needs, horizon))
    return Scaling(log_unit, centre, spread, mean_count=np.ones(1))


def assemble(
    windows: Windows,
    counts: Array,
    *,
    failures: Array,
    systems: Array,
    covariate_sums: Array,
    scaling: Scaling,
    exact: bool,
) -> FleetArrays:
    """`FleetArrays` without their failure times, which `pooling.pool` gives.

    The likelihood's constant is -sum log n! over the windows' counts n. With exact times it is
    `scaling_constant` instead.

    Args:
        counts: (slots, rows, lanes): the failures in each window, and 0 in any padding.
        exact: Whether the failure times are known, and not only the counts.
        failures, systems, covariate_sums: As in `FleetArrays`.
    """
    fleet_failures = total(failures)
    if exact:
        constant = scaling_constant(fleet_failures, scaling.log_unit)
        kept_counts = None
    else:
        constant = -total(total(log_factorial(counts)))
        kept_counts = _like_the_windows(counts, windows)
    mean_count = namespace(failures).maximum(fleet_failures, 1) / systems
    return FleetArrays(
        failures=failures,
        systems=systems,
        windows=windows,
        counts=kept_counts,
        times=None,
        weights=None,
        covariate_sums=covariate_sums,
        constant=constant,
        scaling=scaling._replace(mean_count=mean_count),
    )


def scaling_constant(fleet_failures: Array, log_unit: Array) -> Array:
    """-N log(unit), which turns the density of N scaled times into one in the user's units."""
    return -fleet_failures * log_unit


def _like_the_windows(counts: Array, windows: Windows) -> Array:
    """Where one row of windows serves every system, its counts are those of the whole fleet."""
    if windows.stop.shape[1] == 1 and not windows.covariates.size:
        return counts.sum(axis=1, keepdims=True)
    return counts
