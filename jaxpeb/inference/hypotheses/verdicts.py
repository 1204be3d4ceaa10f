"""Decide each check of a fit's assumptions, as data. `checks.py` puts the verdicts into words.

Each function takes the fit of one fleet, and raises a `JaxpebError` where its data cannot tell.
"""

import math
from dataclasses import dataclass, field

from scipy.special import chdtrc

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.repair_rules import best_repair
from jaxpeb.inference.hypotheses.shape_score import shape_p
from jaxpeb.inference.hypotheses.unlike_systems import common_shape_p, outlier_p
from jaxpeb.models.interface.fleet_model import variants_of

#: A check fails below this p-value. Of fleets from the model, `simulations/checks.py` finds that
#: 5% to 8% then fail any of the four.
CUT = 0.02

# Round choices for the least data on which a check's approximation is trusted.
_FEWEST_FAILURES = 15  # for the checks of shape: three bins of five
_FEWEST_FAILURES_FOR_REPAIR = 5
_FEWEST_SYSTEMS_FOR_OUTLIER = 5


@dataclass(frozen=True)
class Verdict:
    """What one check found.

    Attributes:
        failed: Whether the data speak against the assumption; None if the model does not make it.
        try_model: If it failed, the name of the model to try.
        q: If minimal repair failed, the estimates of q and of any q_pm.
        outlier: If one system fails too often, its name.
    """

    failed: bool | None
    p_value: float
    try_model: str | None = None
    q: dict[str, float] = field(default_factory=dict)
    outlier: str | None = None


def repair(fitted: Fitted) -> Verdict:
    """Is repair minimal?"""
    _require_failures(fitted.records, _FEWEST_FAILURES_FOR_REPAIR)
    _require_times(fitted.records)
    if fitted.model.offers.repair:
        return Verdict(None, math.nan)
    best = best_repair(fitted)
    # One more degree of freedom pays for the search in q and the choice of rule: without a trend,
    # q is not identified, and the usual mixture rejects too often.
    p = float(chdtrc(len(best.q) + 1, best.deviance))
    if p >= CUT:
        return Verdict(False, p)
    return Verdict(True, p, best.spec.model.name, q=best.q)


def shape(fitted: Fitted) -> Verdict:
    """Does the baseline fit?"""
    fleet = fitted.records
    _require_failures(fleet, _FEWEST_FAILURES)
    if fleet.layout == "counts":
        raise InputError("It needs failure times or intervals.")
    p = shape_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    return Verdict(True, p, variants_of(fitted.model).with_flexible_trend(fleet).name)


def common_shape(fitted: Fitted) -> Verdict:
    """Do the systems share one beta?"""
    _require_systems(fitted.records, 2)
    _require_failures(fitted.records, _FEWEST_FAILURES)
    _require_times(fitted.records)
    if fitted.model.offers.repair:
        raise InputError("It needs minimal repair.")
    p = common_shape_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    return Verdict(True, p, "conjugate-3")


def outlier(fitted: Fitted) -> Verdict:
    """Does one system fail more often than the frailty allows?"""
    _require_systems(fitted.records, _FEWEST_SYSTEMS_FOR_OUTLIER)
    system, p = outlier_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    return Verdict(True, p, fitted.model.name, outlier=fitted.records.names[system])


def _require_systems(fleet: Fleet, fewest: int) -> None:
    if len(fleet) < fewest:
        raise InputError(f"It needs at least {fewest} systems.")


def _require_failures(fleet: Fleet, fewest: int) -> None:
    if fleet.failures.sum() < fewest:
        raise InputError(f"It needs at least {fewest} failures.")


def _require_times(fleet: Fleet) -> None:
    if fleet.times is None:
        raise InputError("It needs failure times.")
