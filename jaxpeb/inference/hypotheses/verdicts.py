"""Decide each check of a fit's assumptions, as data. `checks.py` puts the verdicts into words.

Each function takes the fit of one fleet, and raises a `JaxpebError` where its data cannot tell.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet, join_windows
from jaxpeb.data.rounding import has_exact_ties, repeats, untied
from jaxpeb.errors import InputError, JaxpebError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.bursts import BurstTest, burst_test, with_aftermath
from jaxpeb.inference.hypotheses.calendar import Pattern, calendar_test
from jaxpeb.inference.hypotheses.factors import group_of_each, unused_column_test
from jaxpeb.inference.hypotheses.fits import refit
from jaxpeb.inference.hypotheses.repair_rules import best_repair
from jaxpeb.inference.hypotheses.shape_score import shape_p
from jaxpeb.inference.hypotheses.unlike_systems import common_shape_p, outlier_p
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification

#: A check fails below this p-value, so that a fleet from the model fails any of the seven with a
#: chance of about 7%.
CUT = 0.01

_STAND_IN = " stand-in"  # A column of our own, whose name no header has, as headers are stripped.
# Beyond this share of ties, the unit of rounding is longer than a usual gap between failures.
_MOST_TIES = 0.5
_FEWEST_SITES = 5  # With fewer values, a column does better as a factor, whose effects are few.
# Round choices for the least data on which a check's approximation is trusted.
_FEWEST_FAILURES = 15  # for the checks of shape: three bins of five
_FEWEST_FAILURES_FOR_REPAIR = 5
_FEWEST_SYSTEMS_FOR_OUTLIER = 5


class Rival(NamedTuple):
    """A model of the same records that has the fault which a check found.

    Attributes:
        records: They may have a column of our own, which stands in for the fault.
        searched: What choosing its form was worth, in parameters.
    """

    records: Fleet
    spec: Specification
    searched: float = 0.0


@dataclass(frozen=True)
class Verdict:
    """What one check found. All but its first two fields are for one that failed.

    Attributes:
        failed: Whether the data speak against the assumption; None if the model does not make it.
        remedy: What the user can fit in its place, if anything.
        rival: What speaks for this fault against others.
        q: For minimal repair, the estimates of q and of any q_pm.
        name: That of the outlying system, or of the unused column.
    """

    failed: bool | None
    p_value: float
    remedy: Specification | None = None
    rival: Rival | None = None
    q: dict[str, float] = field(default_factory=dict)
    name: str = ""
    pattern: Pattern | None = None
    bursts: BurstTest | None = None


def repair(fitted: Fitted) -> Verdict:
    """Is repair minimal?"""
    fleet = fitted.records
    _require_failures(fleet, _FEWEST_FAILURES_FOR_REPAIR)
    _require_times(fleet)
    if fitted.model.offers.repair:
        return Verdict(None, math.nan)
    _require_one_life(fleet)
    if join_windows(fleet).start.any():
        raise InputError("It needs each system's whole history, from age 0 without gaps.")
    _require_fine_times(fleet)
    best = best_repair(fitted)
    # One more degree of freedom pays for the search in q and the choice of rule: without a trend,
    # q is not identified, and the usual mixture rejects too often.
    p = float(chdtrc(len(best.q) + 1, best.deviance))
    if p < CUT:
        return Verdict(True, p, best.spec, Rival(fleet, best.spec, searched=1), q=best.q)
    if has_exact_ties(fleet):  # The search then passes over the small q, where they have a spike.
        raise InputError(
            "A system has two failures at one time, which hides any effect of repairs. If the "
            "times were rounded, give their --resolution."
        )
    return Verdict(False, p)


def shape(fitted: Fitted) -> Verdict:
    """Does the baseline fit?"""
    fleet = fitted.records
    _require_failures(fleet, _FEWEST_FAILURES)
    if fleet.layout == "counts":
        raise InputError("It needs failure times or intervals.")
    p = shape_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    flexible = resolve(variants_of(fitted.model).with_flexible_trend(fleet), [fleet])
    remedy = fitted.spec.under(flexible, *fitted.parameters.named("level", "shape"))
    if flexible.name == fitted.model.name:
        return Verdict(True, p)
    if fitted.model.offers.trend is None:  # Its remedy is a power law, which may not do either.
        with contextlib.suppress(JaxpebError):
            remedy = shape(refit(fitted, remedy)).remedy or remedy
    return Verdict(True, p, remedy, Rival(fleet, remedy))


def common_shape(fitted: Fitted) -> Verdict:
    """Do the systems share one beta?"""
    fleet = fitted.records
    _require_systems(fleet, 2)
    _require_failures(fleet, _FEWEST_FAILURES)
    _require_minimal_repair(fitted)
    p = common_shape_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    own_betas = Specification(resolve("conjugate-3"))
    try:
        own_betas.model.check(fleet, ())
    except JaxpebError:
        return Verdict(True, p)
    if fitted.spec.coding.used_columns:  # It takes none, and so is no remedy.
        return Verdict(True, p, rival=Rival(fleet, own_betas))
    return Verdict(True, p, own_betas, Rival(fleet, own_betas))


def calendar(fitted: Fitted) -> Verdict:
    """Do failures follow the date, beyond age?"""
    fleet = fitted.records
    if fleet.calendar is None:
        raise InputError("It needs dates.")
    _require_failures(fleet, _FEWEST_FAILURES)
    p, pattern, cut, level = calendar_test(fitted)
    if p >= CUT:
        return Verdict(False, p)
    by_period = replace(cut, columns=cut.columns | {_STAND_IN: level.astype(str).astype(object)})
    rival = Rival(by_period, _with_column(fitted.spec, by_period, _STAND_IN), searched=1)
    remedy = None
    if pattern == "seasons" and not fitted.model.offers.repair:
        remedy = _with_seasons(fitted.spec, fleet)
    return Verdict(True, p, remedy, rival, pattern=pattern)


def bursts(fitted: Fitted) -> Verdict:
    """Do failures come in runs?"""
    fleet = fitted.records
    _require_minimal_repair(fitted)
    _require_one_life(fleet)
    test = burst_test(fitted)
    if test.p_value >= CUT:
        _require_fine_times(fleet)
        return Verdict(False, test.p_value)
    rival = None
    if test.reach > 0:
        marked = with_aftermath(untied(fleet), test.reach, _STAND_IN)
        rival = Rival(marked, _with_column(fitted.spec, marked, _STAND_IN), searched=1)
    return Verdict(True, test.p_value, rival=rival, bursts=test)


def outlier(fitted: Fitted) -> Verdict:
    """Does one system fail more often than the frailty allows?"""
    fleet = fitted.records
    _require_systems(fleet, _FEWEST_SYSTEMS_FOR_OUTLIER)
    system, p = outlier_p(fitted)
    if p >= CUT:
        return Verdict(False, p)
    marked = replace(fleet, columns=fleet.columns | {_STAND_IN: (fleet.owner == system) * 1.0})
    rival = Rival(marked, _with_column(fitted.spec, marked, _STAND_IN), np.log(len(fleet)))
    return Verdict(True, p, rival=rival, name=fleet.names[system])


def groups(fitted: Fitted) -> Verdict:
    """Does an unused column, such as site or make, explain how the systems differ?"""
    fleet = fitted.records
    spec = fitted.spec
    column, p = unused_column_test(fitted)
    if p >= CUT:
        return Verdict(False, p)
    group = group_of_each(fleet, column)
    assert group is not None
    is_text = fleet.columns[column].dtype == object
    if group.max() + 1 >= _FEWEST_SITES and not spec.coding.sites:
        remedy = replace(spec, coding=spec.coding.with_sites(column))
    else:
        level = None if is_text or group.max() == 1 else fleet.columns[column].min()
        remedy = _with_column(spec, fleet, column, level)
    return Verdict(True, p, remedy, Rival(fleet, remedy), name=column)


def _with_column(
    spec: Specification, fleet: Fleet, column: str, reference: float | None = None
) -> Specification:
    """`spec` with one more covariate, which a `reference` makes a factor."""
    old = spec.coding
    stated: dict[str, str | float] = dict(old.stated)
    if reference is not None:
        stated[column] = reference
    columns = [*old.given_columns, column]
    return replace(spec, coding=Covariates.choose([fleet], columns, stated, old.sites, old.seasons))


def _with_seasons(spec: Specification, fleet: Fleet) -> Specification | None:
    """`spec` with quarters; None if it has seasons, or if these records do not allow them."""
    old = spec.coding
    if old.seasons:
        return None
    try:
        coding = Covariates.choose([fleet], old.columns, old.stated, old.sites, "quarter")
    except InputError:
        return None
    return replace(spec, coding=coding)


def _require_minimal_repair(fitted: Fitted) -> None:
    _require_times(fitted.records)
    if fitted.model.offers.repair:
        raise InputError("It needs minimal repair.")


def _require_one_life(fleet: Fleet) -> None:
    same_system = np.diff(fleet.owner) == 0
    if (same_system & (fleet.start[1:] < fleet.stop[:-1])).any():
        raise InputError("It needs ages that no overhaul sets back.")


def _require_fine_times(fleet: Fleet) -> None:
    if repeats(fleet).mean() > _MOST_TIES:
        raise InputError("Most failures tie with the one before, so the times are too coarse.")


def _require_systems(fleet: Fleet, fewest: int) -> None:
    if len(fleet) < fewest:
        raise InputError(f"It needs at least {fewest} systems.")


def _require_failures(fleet: Fleet, fewest: int) -> None:
    if fleet.failures.sum() < fewest:
        raise InputError(f"It needs at least {fewest} failures.")


def _require_times(fleet: Fleet) -> None:
    if fleet.times is None:
        raise InputError("It needs failure times.")
