"""The parametric bootstrap: fleets drawn from a fit, under the design of its data."""

import warnings
from collections.abc import Iterator

import numpy as np

from jaxpeb.errors import JaxpebWarning, NoEstimateError, check_whole
from jaxpeb.estimation.problem import Fitted, Problem
from jaxpeb.models.interface.fleet_model import simulator_of
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.simulation.schedule import Template, observation_like

_CELLS_AT_ONCE = 2**22  # windows or covariances, for some tens of megabytes in each array


def refits(
    fitted: Fitted, linked: np.ndarray, replicates: int, seed: int
) -> Iterator[tuple[Replicates, Fitted]]:
    """Batches of fleets drawn from the fitted model at `linked`, each with its fits."""
    model, spec = fitted.model, fitted.spec
    model.require_density("bootstrapped")
    # Under a rate that dies away, a system may never reach its last failure again.
    design = observation_like(
        Template(fitted.records, spec.coding, not simulator_of(model).exhausts(linked))
    )
    seed = check_whole("seed", seed, least=0)
    scenario = Scenario(model, linked, design, seed, purpose="bootstrap")
    count = check_whole("replicates", replicates)
    size = max(_CELLS_AT_ONCE // max(scenario.cells, len(linked) ** 2), 1)
    for first in range(0, count, size):
        fleets = Replicates(scenario, first, min(size, count - first))
        yield fleets, Problem(spec, fleets.blocks(spec)).solve()


def p_value(observed: float, simulated: np.ndarray) -> float:
    """(1 + the simulated statistics at least as large) / (1 + their number)."""
    return float(
        (1 + np.sum(simulated >= observed - 1e-7 * (1 + abs(observed)))) / (1 + len(simulated))
    )


def check_usable(usable: int, replicates: int) -> None:
    """Refuse a bootstrap that lost most of its fleets, and warn of one that lost over 1%."""
    lost = f"{replicates - usable:,} of {replicates:,} bootstrap fleets have no estimate"
    if 2 * usable < replicates:
        raise NoEstimateError(f"{lost}, so the bootstrap says little. Use a method without one.")
    if usable < 0.99 * replicates:
        warnings.warn(f"{lost}; the result uses the rest.", JaxpebWarning, stacklevel=4)
