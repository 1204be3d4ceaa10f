"""The failures that a fit expects of one fleet's records, for systems whose factor a is 1."""

import numpy as np
from scipy.special import gammaln, xlogy

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.specification import Specification
from jaxpeb.models.terms.virtual_age import AtRisk
from jaxpeb.numerics.groups import sum_by


def expected_by_window(spec: Specification, linked: np.ndarray, fleet: Fleet) -> np.ndarray:
    """The (windows,) expected failures at the true ages, as under minimal repair."""
    baseline = common_baseline_of(spec.model)
    expected, _ = baseline.expected(linked, fleet.start, fleet.stop, spec.coding.matrix(fleet))
    return expected


def expected_by_system(spec: Specification, linked: np.ndarray, fleet: Fleet) -> np.ndarray:
    """The (..., systems) expected failures at the (p, ...) `linked`, given the actual repairs."""
    stretches, expected = expected_by_stretch(spec, linked, fleet)
    return sum_by(fleet.owner[stretches.window], expected)


def expected_shares(
    spec: Specification, linked: np.ndarray, fleet: Fleet
) -> tuple[np.ndarray, np.ndarray]:
    """For each free failure, W(t) / W(T), and its system.

    W(t) is what its system expects by its age t, and T is that system's end. Given the counts, the
    shares are uniform under the model. A failure is free unless it ends its system's observation.
    """
    if fleet.times is None:
        raise InputError("This needs exact failure times, and these data are counts.")
    stretches, expected = expected_by_stretch(spec, linked, fleet)
    owner = fleet.owner[stretches.window]
    totals = sum_by(owner, expected)

    last_failures = np.cumsum(fleet.failures) - 1
    failed = np.flatnonzero(stretches.failures)
    free = np.delete(failed, last_failures[fleet.failure_truncated])
    system = owner[free]
    of_earlier_systems = np.cumsum(totals) - totals
    so_far = np.cumsum(expected)[free] - of_earlier_systems[system]
    return np.clip(so_far / totals[system], 0, 1), system


def expected_by_stretch(
    spec: Specification, linked: np.ndarray, fleet: Fleet
) -> tuple[AtRisk, np.ndarray]:
    """The stretches between events, and the (..., stretches) failures expected in each."""
    baseline = common_baseline_of(spec.model)
    stretches = baseline.at_risk(fleet, linked)
    matrix = spec.coding.matrix(fleet).take(stretches.window)
    expected, _ = baseline.expected(linked, stretches.start, stretches.stop, matrix)
    return stretches, expected


def count_probability(
    spec: Specification, linked: np.ndarray, count: np.ndarray | int, expected: np.ndarray
) -> np.ndarray:
    """P(N = n) = W^n / n! E[a^n exp(-a W)], for n = `count` and W = `expected`."""
    log_marginal, _, _ = common_baseline_of(spec.model).count_moments(linked, count, expected)
    return np.exp(xlogy(count, expected) - gammaln(count + 1) + log_marginal)
