"""Which of a fit's assumptions fail, and which model to try instead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxpeb.data.fleet import select_systems
from jaxpeb.data.text import p_text
from jaxpeb.errors import InputError, JaxpebError
from jaxpeb.estimation.fitting import fit_one, single_blocks
from jaxpeb.estimation.problem import Fitted, Problem
from jaxpeb.estimation.status import Status
from jaxpeb.inference.hypotheses import residuals
from jaxpeb.inference.hypotheses.likelihood_ratio import refit, with_dispersion
from jaxpeb.models.interface.fleet_model import common_baseline_of, variants_of
from jaxpeb.models.parts.repairs import KijimaI, KijimaII
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification

#: A check fails below this p-value, so that of fleets from the model fewer than 8% fail any.
CUT = 0.02
_FEWEST_FAILURES, _FEWEST_SYSTEMS = 15, 5
_MOST_FAILURES = 100_000  # A sample of systems with this many shows any repair effect that matters.


class Check(NamedTuple):
    """The answer to one question about a fit.

    Attributes:
        failed: Whether the data speak against the assumption; None if they cannot tell.
        answer: The same as a sentence.
        try_model: If it failed, the model to try.
    """

    failed: bool | None
    p_value: float
    answer: str
    try_model: str | None = None


class Checks(dict[str, Check]):
    """The checks "repair", "shape", "common-shape" and "outlier"."""

    def __repr__(self) -> str:
        marks = {True: "FAILS", False: "holds", None: "-"}
        return "\n".join(f"{name:13}{marks[x.failed]:6} {x.answer}" for name, x in self.items())


def run_checks(fitted: Fitted) -> Checks:
    """Every check allows the systems to differ, so that heterogeneity fails none of them."""
    common_baseline_of(fitted.model, "The check of assumptions")
    return Checks(fitted.keep("checks", lambda: _run_checks(fitted)))


def _run_checks(fitted: Fitted) -> Checks:
    mixed = fitted
    if len(fitted.records) > 1:
        mixed = refit(fitted, with_dispersion(fitted.spec))
    questions: dict[str, Callable[[Fitted], Check]] = {
        "repair": _repair,
        "shape": _shape,
        "common-shape": _common_shape,
        "outlier": _outlier,
    }
    found = Checks()
    for name, question in questions.items():
        try:
            found[name] = question(mixed)
        except JaxpebError as error:
            found[name] = Check(None, np.nan, f"Not checked. {error}")
    return found


def best_repair(fitted: Fitted) -> tuple[Specification, float, dict[str, float]]:
    """The better of Kijima's rules, its deviance against minimal repair, and its values of q.

    Only the search along q runs, and not that for a second maximum in delta.
    """
    return fitted.keep("best repair", lambda: _best_repair(fitted))


def _best_repair(fitted: Fitted) -> tuple[Specification, float, dict[str, float]]:
    fleet, spec = fitted.records, fitted.spec
    model = variants_of(spec.model).with_smooth_trend(fleet)
    freed = spec.parameters.named("level", "shape")
    rules = [
        spec.under(resolve(variants_of(model).with_repair(x), [fleet]), *freed)
        for x in (KijimaI(), KijimaII())
    ]
    if fleet.failures.sum() > _MOST_FAILURES:
        order = np.random.default_rng(0).permutation(len(fleet))
        enough = np.searchsorted(np.cumsum(fleet.failures[order]), _MOST_FAILURES) + 1
        fleet = select_systems(fleet, np.sort(order[:enough]))
    blocks, null = single_blocks(fleet, rules[0]), fitted
    if model != spec.model or fleet is not fitted.records:
        smooth = spec.under(model, *freed)
        null = refit(fitted, smooth) if fleet is fitted.records else fit_one(fleet, smooth)

    def searched(rule: Specification) -> tuple[float, np.ndarray, Specification]:
        found = Problem(rule, blocks).first_search(np.array([0]))
        height = -np.inf if found.status[0] == Status.NOT_CONVERGED else found.loglik[0]
        return height, found.theta[:, 0], rule

    first, second = map(searched, rules)
    # At q = 0 and at q = 1 the rules are one model, and rounding must not choose between them.
    height, theta, best = second if second[0] > first[0] + 1e-6 else first
    values = {k: theta[best.parameters.position[k]] for k in best.parameters.named("repair")}
    return best, 2 * max(height - null.solution.loglik[0], 0), values


def _need(fitted: Fitted, *, systems: int = 1, failures: int = 1, times: bool = False) -> None:
    fleet = fitted.records
    if len(fleet) < systems or fleet.failures.sum() < failures:
        needs = f"{systems} systems" if len(fleet) < systems else f"{failures} failures"
        raise InputError(f"It needs at least {needs}.")
    if (times and fleet.times is None) or (failures > 1 and fleet.layout == "counts"):
        raise InputError(f"It needs failure times{' or intervals' * (not times)}.")


def _repair(fitted: Fitted) -> Check:
    _need(fitted, failures=5, times=True)
    if fitted.model.offers.repair:
        return Check(None, np.nan, "This model does not assume minimal repair; see test_repair.")
    best, deviance, values = best_repair(fitted)
    # One more degree of freedom pays for the search in q and the choice of rule: without a trend,
    # q is not identified, and the usual mixture rejects too often.
    p = float(chdtrc(len(values) + 1, deviance))
    if p >= CUT:
        return Check(
            False, p, f"Nothing shows that a repair changes a system's rate ({p_text(p)})."
        )
    shown = ", ".join(f"{name} = {x:.2g}" for name, x in values.items())
    answer = (
        f"Repair is not minimal: the rate depends on the time since the last repair ({shown}, "
        f"{p_text(p)})."
    )
    return Check(True, p, f"{answer} Try {best.model.name}.", best.model.name)


def _shape(fitted: Fitted) -> Check:
    _need(fitted, failures=_FEWEST_FAILURES)
    p, model = residuals.shape_p(fitted), fitted.model
    baseline = common_baseline_of(model).name
    if p >= CUT:
        return Check(
            False, p, f"The {baseline} baseline fits the failures at each age ({p_text(p)})."
        )
    other = variants_of(model).with_flexible_trend(fitted.records)
    more = " with more knots" * (other.name == model.name)
    answer = f"The {baseline} baseline misses how the rate changes with age ({p_text(p)})."
    return Check(True, p, f"{answer} Try {other.name}{more}.", other.name)


def _common_shape(fitted: Fitted) -> Check:
    _need(fitted, systems=2, failures=_FEWEST_FAILURES, times=True)
    if fitted.model.offers.repair:
        raise InputError("It needs minimal repair.")
    p = residuals.common_shape_p(fitted)
    if p >= CUT:
        return Check(False, p, f"Nothing shows that the systems age differently ({p_text(p)}).")
    answer = (
        f"The systems do not share one beta: they age differently ({p_text(p)}). Try conjugate-3, "
        "which gives each its own, or fit groups of them apart."
    )
    return Check(True, p, answer, "conjugate-3")


def _outlier(fitted: Fitted) -> Check:
    _need(fitted, systems=_FEWEST_SYSTEMS)
    (system, p), model = residuals.outlier_p(fitted), fitted.model.name
    name = fitted.records.names[system]
    if p >= CUT:
        return Check(
            False, p, f"No system fails more often than the others' spread allows ({p_text(p)})."
        )
    answer = (
        f"System {name} fails more often than the others' spread allows ({p_text(p)}). Try {model} "
        "without it, and fit it by itself."
    )
    return Check(True, p, answer, model)
