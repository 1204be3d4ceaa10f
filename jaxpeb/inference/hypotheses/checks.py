"""Run the checks of a fit's assumptions, and put what `verdicts.py` decides into words."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxpeb.data.text import p_text
from jaxpeb.errors import JaxpebError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses import verdicts
from jaxpeb.inference.hypotheses.fits import refit
from jaxpeb.inference.hypotheses.heterogeneity import with_dispersion
from jaxpeb.inference.hypotheses.verdicts import Verdict
from jaxpeb.models.interface.fleet_model import FleetModel, common_baseline_of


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
        lines = [f"{name:13}{marks[check.failed]:6} {check.answer}" for name, check in self.items()]
        return "\n".join(lines)


def run_checks(fitted: Fitted) -> Checks:
    """Every check allows the systems to differ, so that heterogeneity fails none of them."""
    common_baseline_of(fitted.model, "The check of assumptions")
    return Checks(fitted.keep("checks", lambda: _run_checks(fitted)))


def _run_checks(fitted: Fitted) -> Checks:
    if len(fitted.records) > 1:
        fitted = refit(fitted, with_dispersion(fitted.spec))
    checks = Checks()
    for name, question in _QUESTIONS.items():
        try:
            verdict = question.decide(fitted)
        except JaxpebError as error:
            checks[name] = Check(None, math.nan, f"Not checked. {error}")
        else:
            answer = question.word(verdict, fitted.model)
            checks[name] = Check(verdict.failed, verdict.p_value, answer, verdict.try_model)
    return checks


def _word_repair(verdict: Verdict, model: FleetModel) -> str:
    if verdict.failed is None:
        return "This model does not assume minimal repair; see test_repair."
    p = p_text(verdict.p_value)
    if not verdict.failed:
        return f"Nothing shows that a repair changes a system's rate ({p})."
    estimates = ", ".join(f"{name} = {value:.2g}" for name, value in verdict.q.items())
    return (
        "Repair is not minimal: the rate depends on the time since the last repair "
        f"({estimates}, {p}). Try {verdict.try_model}."
    )


def _word_shape(verdict: Verdict, model: FleetModel) -> str:
    p = p_text(verdict.p_value)
    baseline = common_baseline_of(model).name
    if not verdict.failed:
        return f"The {baseline} baseline fits the failures at each age ({p})."
    remedy = verdict.try_model
    if remedy == model.name:
        remedy = f"{remedy} with more knots"
    return f"The {baseline} baseline misses how the rate changes with age ({p}). Try {remedy}."


def _word_common_shape(verdict: Verdict, model: FleetModel) -> str:
    p = p_text(verdict.p_value)
    if not verdict.failed:
        return f"Nothing shows that the systems age differently ({p})."
    return (
        f"The systems do not share one beta: they age differently ({p}). Try {verdict.try_model}, "
        "which gives each its own, or fit groups of them apart."
    )


def _word_outlier(verdict: Verdict, model: FleetModel) -> str:
    p = p_text(verdict.p_value)
    if not verdict.failed:
        return f"No system fails more often than the others' spread allows ({p})."
    return (
        f"System {verdict.outlier} fails more often than the others' spread allows ({p}). "
        f"Try {verdict.try_model} without it, and fit it by itself."
    )


class _Question(NamedTuple):
    decide: Callable[[Fitted], Verdict]
    word: Callable[[Verdict, FleetModel], str]


_QUESTIONS = {
    "repair": _Question(verdicts.repair, _word_repair),
    "shape": _Question(verdicts.shape, _word_shape),
    "common-shape": _Question(verdicts.common_shape, _word_common_shape),
    "outlier": _Question(verdicts.outlier, _word_outlier),
}
