"""Run the checks of a fit's assumptions, and put what `verdicts.py` decides into words."""

import math
from collections.abc import Callable
from shlex import quote
from typing import NamedTuple

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.text import p_text
from jaxpeb.errors import JaxpebError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses import verdicts
from jaxpeb.inference.hypotheses.causes import Diagnosis, diagnose
from jaxpeb.inference.hypotheses.fits import refit
from jaxpeb.inference.hypotheses.heterogeneity import with_dispersion
from jaxpeb.inference.hypotheses.verdicts import Verdict
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.specification import Specification

_MOST_MODES = 12  # A column of failures with more values is taken for free text. A round choice.


class Check(NamedTuple):
    """The answer to one question about a fit.

    Attributes:
        failed: Whether the data speak against the assumption; None if they cannot tell.
        answer: The same as a sentence.
        try_model: If it failed and no other fault explains that better, the model to try. The
            sentence has any option that goes with it.
    """

    failed: bool | None
    p_value: float
    answer: str
    try_model: str | None = None


class Checks(dict[str, Check]):
    """The checks of `Fit.check`, by name.

    Attributes:
        causes: Those that failed, and that no other explains as well: at most one of when failures
            come, and then one of how systems differ.
        undecided: Those that failed, and between which the data cannot choose.
    """

    causes: tuple[str, ...] = ()
    undecided: tuple[str, ...] = ()

    def __repr__(self) -> str:
        marks = {True: "FAILS", False: "holds", None: "-"}
        lines = [f"{name:13}{marks[check.failed]:6} {check.answer}" for name, check in self.items()]
        return "\n".join(lines)


class _Examined(NamedTuple):
    """The fit that was checked, each check's verdict or why it has none, and their diagnosis."""

    fitted: Fitted
    verdicts: dict[str, Verdict]
    refusals: dict[str, str]
    diagnosis: Diagnosis


def run_checks(fitted: Fitted) -> Checks:
    """Every check allows the systems to differ, so that heterogeneity fails none of them."""
    examined = _examine(fitted)
    checks = Checks()
    for name in _QUESTIONS:
        if name in examined.refusals:
            checks[name] = Check(None, math.nan, f"Not checked. {examined.refusals[name]}")
        else:
            checks[name] = _worded(name, examined)
    checks.causes = examined.diagnosis.causes
    checks.undecided = examined.diagnosis.undecided
    return checks


def remedy_for(fitted: Fitted) -> Specification | None:
    """What to fit in place of `fitted`, for the first cause that has a remedy."""
    examined = _examine(fitted)
    remedies = (examined.verdicts[name].remedy for name in examined.diagnosis.causes)
    return next(filter(None, remedies), None)


def _examine(given: Fitted) -> _Examined:
    common_baseline_of(given.model, "The check of assumptions")

    def run() -> _Examined:
        fitted = refit(given, with_dispersion(given.spec)) if len(given.records) > 1 else given
        found = {}
        refusals = {}
        for name, question in _QUESTIONS.items():
            try:
                found[name] = question.decide(fitted)
            except JaxpebError as error:
                refusals[name] = str(error)
        return _Examined(fitted, found, refusals, diagnose(fitted, found))

    return given.keep("checks", run)


def _worded(name: str, examined: _Examined) -> Check:
    """What the check found, and then what to do or which fault to look to instead."""
    fitted, found, _, diagnosis = examined
    verdict = found[name]
    question = _QUESTIONS[name]
    if verdict.failed is None:
        return Check(None, math.nan, "This model does not assume minimal repair; see test_repair.")
    p = p_text(verdict.p_value)
    if not verdict.failed:
        holds = question.holds.format(baseline=common_baseline_of(fitted.model).name)
        return Check(False, verdict.p_value, f"{holds} ({p}).")

    fault, advice = question.word(verdict, fitted, p)
    if better := diagnosis.explained.get(name):
        answer = f"Its test fails ({p}), but {_QUESTIONS[better].fault} would explain that better."
        return Check(True, verdict.p_value, answer)
    if name in diagnosis.undecided:
        fault = f"Its test fails ({p}), which may come from {question.fault} or from another fault."
    model = verdict.remedy.model.name if verdict.remedy else None
    if name == "outlier":
        model = fitted.model.name
    return Check(True, verdict.p_value, f"{fault} {advice}", model)


def _word_repair(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    estimates = ", ".join(f"{name} = {value:.2g}" for name, value in verdict.q.items())
    depends = "the rate depends on the time since the last repair"
    return f"Repair is not minimal: {depends} ({estimates}, {p}).", f"Try {_model_of(verdict)}."


def _word_shape(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    baseline = common_baseline_of(fitted.model).name
    remedy = _model_of(verdict) if verdict.remedy else f"{fitted.model.name} with more knots"
    fault = f"The {baseline} baseline misses how the rate changes with age ({p})."
    return fault, f"Try {remedy}{_or_by_mode(fitted.records)}."


def _word_common_shape(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    advice = "Fit groups of them apart, with --by"
    if verdict.remedy:
        advice = f"Try {_model_of(verdict)}, which gives each its own, or fit groups of them apart"
    fault = f"The systems do not share one beta ({p})."
    return fault, f"{advice}{_or_by_mode(fitted.records)}."


def _word_calendar(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    if verdict.remedy:
        return f"Failures follow the seasons ({p}).", 'Try --seasons quarter (seasons="quarter").'
    periods = "seasons" if verdict.pattern == "seasons" else verdict.pattern
    fault = f"The whole fleet fails more in some {periods} than in others, beyond its age ({p})."
    return (
        fault,
        "Forecasts leave that out, so their limits are too narrow. Look for a common cause.",
    )


def _word_bursts(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    assert verdict.bursts is not None
    _, observed, expected, reach = verdict.bursts
    within = f"{reach:.2g} {fitted.records.time_unit}".rstrip()
    fault = (
        f"Failures come in bursts: {observed:,} follow another within about {within}, where chance "
        f"would give {expected:.2g} ({p})."
    )
    option = f"--merge-within {reach:.2g}"
    return fault, f"If those are repeat orders, count each run as one failure, with {option}."


def _word_outlier(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    fault = f"System {verdict.name} fails more often than the others' spread allows ({p})."
    return fault, f"Try {fitted.model.name} without it, and fit it by itself."


def _word_groups(verdict: Verdict, fitted: Fitted, p: str) -> tuple[str, str]:
    assert verdict.remedy is not None
    coding = verdict.remedy.coding
    column = verdict.name
    option = f"--covariates {quote(','.join(coding.given_columns))}"
    if coding.sites == column:
        option = f"--sites {quote(column)}"
    elif column in coding.stated:
        option += " --reference " + quote(f"{column}={coding.stated[column]}")
    return f"Systems with the same {column} fail alike ({p}).", f"Try {option}."


def _model_of(verdict: Verdict) -> str:
    assert verdict.remedy is not None
    return verdict.remedy.model.name


def _or_by_mode(fleet: Fleet) -> str:
    """A further remedy, where the failures have a column of a few words that is no system's own."""
    for name, cells in fleet.failure_columns.items():
        is_words = cells.dtype == object and name not in fleet.columns
        if is_words and 1 < len(set(cells)) <= _MOST_MODES:
            return f", or fit each mode apart with --by-mode {quote(name)}"
    return ""


class _Question(NamedTuple):
    """How a check is decided and worded.

    Attributes:
        word: For one that fails, and its p-value as text: what is wrong, and what to do.
        holds: What to say if it does not fail.
        fault: What it looks for, in a few words.
    """

    decide: Callable[[Fitted], Verdict]
    word: Callable[[Verdict, Fitted, str], tuple[str, str]]
    holds: str
    fault: str


_QUESTIONS = {
    "repair": _Question(
        verdicts.repair,
        _word_repair,
        "Nothing shows that a repair changes a system's rate",
        "an effect of repairs",
    ),
    "shape": _Question(
        verdicts.shape,
        _word_shape,
        "The {baseline} baseline fits the failures at each age",
        "the baseline's shape",
    ),
    "common-shape": _Question(
        verdicts.common_shape,
        _word_common_shape,
        "Nothing shows that the systems age differently",
        "systems that age differently",
    ),
    "outlier": _Question(
        verdicts.outlier,
        _word_outlier,
        "No system fails more often than the others' spread allows",
        "one outlying system",
    ),
    "calendar": _Question(
        verdicts.calendar,
        _word_calendar,
        "Nothing shows that failures follow the date",
        "the calendar",
    ),
    "bursts": _Question(
        verdicts.bursts, _word_bursts, "Failures do not come in runs", "bursts of failures"
    ),
    "groups": _Question(
        verdicts.groups,
        _word_groups,
        "No unused column explains how the systems differ",
        "an unused column",
    ),
}
