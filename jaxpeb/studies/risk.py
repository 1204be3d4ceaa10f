"""The squared error of shrunken and of classical per-system rates."""

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.models.posterior import Nodes
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.replicates import Replicates

RISKS = ("risk_shrunken", "risk_classical", "risk_difference")


def risks(fleets: Replicates, fitted: Fitted) -> np.ndarray:
    """For each replicate, the mean over systems of (estimate - true rate at the end)^2.

    The classical estimate is the system's own n / W on the fitted shape. Models without a common
    shape give NaN.
    """
    scenario, every = fleets.scenario, np.arange(fleets.count)
    if not (scenario.model.common_shape and fitted.model.common_shape):
        return np.full((len(RISKS), fleets.count), np.nan)
    one, shape = np.ones((1, fleets.count)), (fleets.count, -1)
    true_blocks = fleets.blocks(Specification(scenario.model, scenario.design.coding))
    true_nodes = Nodes(one, scenario.linked[:, None, None] * one, None)
    truth = scenario.model.posteriors(true_blocks, every, true_nodes).factor_terms
    nodes = Nodes(one, fitted.solution.linked[:, None], None)
    found = fitted.model.posteriors(fitted.problem.blocks, every, nodes).factor_terms
    true_rate, watched = fleets.frailties * truth.target.reshape(shape), fleets.ends > 0
    with np.errstate(all="ignore"):
        shrunken, classical = (
            np.mean(((a * found.target).reshape(shape) - true_rate) ** 2, axis=1, where=watched)
            for a in (found.factor, found.n / found.expected)
        )
    return np.array([shrunken, classical, shrunken - classical])
