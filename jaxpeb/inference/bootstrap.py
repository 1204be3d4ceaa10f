"""The parametric bootstrap: fleets drawn from a fit, under the design of its data."""

import warnings
from collections.abc import Iterator

import numpy as np

from jaxpeb.errors import JaxpebWarning, NoEstimateError, check_whole
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.problem import Problem
from jaxpeb.models.interface.fleet_model import simulator_of
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.simulation.schedule import Template, observation_like

# Windows, or entries of covariances, in one batch of refits: 32 MB in an array of doubles.
_CELLS_AT_ONCE = 2**22
# Statistics this close are ties. Discrete data often give the observed one again, but for rounding.
_TIE_TOLERANCE = 1e-7


def refits(
    fitted: Fitted, linked: np.ndarray, replicates: int, seed: int
) -> Iterator[tuple[Replicates, Fitted]]:
    """Draw fleets that are observed as the real one was, and fit each as it was fitted.

    Args:
        fitted: The fit of one real fleet.
        linked: The (p,) parameters to draw at: the estimates, or those under a null hypothesis.

    Yields:
        The fleets and their fits, in batches that fit in memory.
    """
    model = fitted.model
    spec = fitted.spec
    model.require_density("bootstrapped")
    # Under a rate that dies away, a system may never reach its last failure again.
    may_stop_at_failures = not simulator_of(model).exhausts(linked)
    design = observation_like(Template(fitted.records, spec.coding, may_stop_at_failures))
    seed = check_whole("seed", seed, least=0)
    scenario = Scenario(model, linked, design, seed, purpose="bootstrap")

    count = check_whole("replicates", replicates)
    cells_per_fleet = max(scenario.cells, len(linked) ** 2)
    batch_size = max(_CELLS_AT_ONCE // cells_per_fleet, 1)
    for first in range(0, count, batch_size):
        fleets = Replicates(scenario, first, min(batch_size, count - first))
        yield fleets, Problem(spec, fleets.blocks(spec)).solve()


def p_value(observed: float, simulated: np.ndarray) -> float:
    """(1 + the simulated statistics at least as large) / (1 + their number)."""
    return float((1 + as_large(simulated, observed).sum()) / (1 + len(simulated)))


def as_large(simulated: np.ndarray, observed: np.ndarray | float) -> np.ndarray:
    """Which simulated statistics count against the observed one. NaN does not."""
    return simulated >= observed - _TIE_TOLERANCE * (1 + np.abs(observed))


def check_usable(usable: int, replicates: int) -> None:
    """Refuse a bootstrap that lost most of its fleets, and warn of one that lost over 1%."""
    lost = f"{replicates - usable:,} of {replicates:,} bootstrap fleets have no estimate"
    if 2 * usable < replicates:
        raise NoEstimateError(f"{lost}, so the bootstrap says little. Use a method without one.")
    if usable < 0.99 * replicates:
        warnings.warn(f"{lost}; the result uses the rest.", JaxpebWarning, stacklevel=4)
