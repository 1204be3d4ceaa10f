"""What a proposed design can be expected to show."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpeb.errors import InputError, check_probability
from jaxpeb.estimation.problem import Problem
from jaxpeb.inference.hypotheses.deviances import boundary_p
from jaxpeb.inference.hypotheses.heterogeneity import heterogeneity_deviance
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.design import Design
from jaxpeb.simulation.fleets import simulate, source_of


class Assessment(NamedTuple):
    """Shares of simulated fleets, each with its Monte Carlo standard error.

    Attributes:
        estimable: The share whose maximum has delta above 0.
        power: The share in which the test of delta = 0 rejects.
    """

    estimable: float
    estimable_se: float
    power: float
    power_se: float
    replicates: int


def plan_design(
    model: ModelLike,
    truth: Mapping[str, float],
    design: Design,
    *,
    significance: float = 0.05,
    replicates: int = 10_000,
    seed: int = 0,
) -> Assessment:
    """By simulation, how often `design` gives a prior, and how often it detects heterogeneity.

    The prior is estimable when the maximum has delta above 0. The power is that of the
    likelihood-ratio test of delta = 0 with its boundary mixture.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"lambda": 0.002, "delta": 0.3}
        >>> plan_design("constant+gamma", truth, peb.Design(20, 5000)).power > 0.9
        True
    """
    chosen = resolve(model)
    significance = check_probability("significance", significance)
    dispersion = chosen.dispersion
    if not (dispersion and dispersion.bounded):
        raise InputError(
            f"{chosen.name} has no frailty to detect. Use a model such as constant+gamma."
        )
    fleets = simulate(chosen, truth, design, replicates=replicates, seed=seed)
    source = source_of(fleets)
    spec = Specification(source.suited(chosen), source.coding)
    fitted = Problem(spec, source.blocks(spec)).solve()

    working_delta = fitted.solution.theta[spec.parameters.position[dispersion.name]]
    estimable, estimable_se = _share(fitted.valid & (working_delta > 0))
    power, power_se = _share(boundary_p(heterogeneity_deviance(fitted)) < significance)
    return Assessment(estimable, estimable_se, power, power_se, len(fleets))


def _share(outcomes: np.ndarray) -> tuple[float, float]:
    """The share of `outcomes` that are true, and its binomial standard error."""
    share = float(np.mean(outcomes))
    return share, math.sqrt(share * (1 - share) / len(outcomes))
