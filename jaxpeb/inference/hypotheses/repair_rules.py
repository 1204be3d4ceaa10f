"""Which of Kijima's rules describes a fleet better, and how much better than minimal repair."""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, select_systems
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one, single_blocks
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.status import Status
from jaxpeb.inference.hypotheses.fits import refit
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.parts.repairs import KijimaI, KijimaII
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification

# The search takes time in proportion to the failures. A sample of systems with this round number
# of them shows any repair effect that matters.
_MOST_FAILURES = 100_000
# At q = 0 and at q = 1 the rules are one model, and rounding must not choose between them. So
# Kijima II must lead by this much in the log-likelihood.
_LEAST_LEAD = 1e-6


class BestRepair(NamedTuple):
    """The better rule.

    Attributes:
        deviance: Against minimal repair.
        q: Its estimates of q and of any q_pm, by name.
    """

    spec: Specification
    deviance: float
    q: dict[str, float]


class _RuleFit(NamedTuple):
    spec: Specification
    loglik: float
    q: dict[str, float]


def best_repair(fitted: Fitted) -> BestRepair:
    """Fit both rules to one fleet, under a baseline that can show a repair effect.

    Only the search along q runs, and not that for a second maximum in delta.
    """
    return fitted.keep("best repair", lambda: _best_repair(fitted))


def _best_repair(fitted: Fitted) -> BestRepair:
    spec = fitted.spec
    smooth = variants_of(spec.model).with_smooth_trend(fitted.records)
    freed = spec.parameters.named("level", "shape")
    rules = []
    for rule in (KijimaI(), KijimaII()):
        model = resolve(variants_of(smooth).with_repair(rule), [fitted.records])
        rules.append(spec.under(model, *freed))

    fleet = _sample_of_systems(fitted.records)
    blocks = single_blocks(fleet, rules[0])
    if fleet is not fitted.records:
        minimal = fit_one(fleet, spec.under(smooth, *freed))
    elif smooth != spec.model:
        minimal = refit(fitted, spec.under(smooth, *freed))
    else:
        minimal = fitted

    kijima_1, kijima_2 = (_search_along_q(rule, blocks) for rule in rules)
    best = kijima_2 if kijima_2.loglik > kijima_1.loglik + _LEAST_LEAD else kijima_1
    deviance = 2 * max(best.loglik - minimal.solution.loglik[0], 0)
    return BestRepair(best.spec, deviance, best.q)


def _sample_of_systems(fleet: Fleet) -> Fleet:
    """`fleet` itself, or if it is very large a fixed random sample of its systems."""
    if fleet.failures.sum() <= _MOST_FAILURES:
        return fleet
    order = np.random.default_rng(0).permutation(len(fleet))
    enough = np.searchsorted(np.cumsum(fleet.failures[order]), _MOST_FAILURES) + 1
    return select_systems(fleet, np.sort(order[:enough]))


def _search_along_q(spec: Specification, blocks: FleetBlocks) -> _RuleFit:
    found = Problem(spec, blocks).first_search(np.array([0]))
    loglik = found.loglik[0]
    if found.status[0] == Status.NOT_CONVERGED:
        loglik = -np.inf
    parameters = spec.parameters
    q = {name: found.theta[parameters.position[name], 0] for name in parameters.named("repair")}
    return _RuleFit(spec, loglik, q)
