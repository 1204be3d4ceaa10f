"""A fit's tests, and what they come to in plain words."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from jaxpeb.errors import JaxpebError
from jaxpeb.inference.cautions import rejects_too_often
from jaxpeb.inference.checks import Checks, best_repair
from jaxpeb.inference.hypotheses import Hypothesis, TrendMethod, refit, trend, with_dispersion
from jaxpeb.inference.repair import RepairNull
from jaxpeb.results.fit import Fit, fit, fit_specification, fitted_of
from jaxpeb.results.tables import as_rows, from_frame, number

_BOOTSTRAP_UP_TO = 2000  # systems; past this the reference distribution is as good
_FIT_TEST_UP_TO = 20_000  # failures, for the time that it takes

_FAILURES = {
    "repair": "Repairs change the failure rate.",
    "shape": "The baseline has the wrong shape.",
    "common-shape": "The systems age differently.",
    "outlier": "One system is unlike the others.",
}

Finding = tuple[str, str]


def run_tests(result: Fit) -> dict[str, Hypothesis]:
    """Every test that applies to this fit, by name."""
    model = fitted_of(result).model
    if not model.common_shape:
        result = fit(result.fleet, model.stand_in)
    fleet, small = result.fleet, len(result.fleet) <= _BOOTSTRAP_UP_TO
    tests: dict[str, Callable[[], Hypothesis]] = {
        f"trend: {m}": partial(trend, fitted_of(result), m) for m in get_args(TrendMethod)
    }
    # A total's exposure need not be an age, and the tests of trend assume minimal repair.
    if (fleet.layout == "counts" and model.process.steady) or not model.process.minimal:
        tests.clear()
    if fitted_of(result).parameters.named("repair"):
        tests |= {f"{x} repair": partial(result.test_repair, x, 0) for x in get_args(RepairNull)}
    if len(fleet) > 1:
        tests["heterogeneity"] = partial(result.test_heterogeneity, 2000 * small)
    if small and (fleet.times is None or len(fleet.times) <= _FIT_TEST_UP_TO):
        tests["fit"] = result.test_fit
    done = {}
    for name, test in tests.items():
        with contextlib.suppress(JaxpebError):  # The page says which tests these data do not allow.
            done[name] = test()
    return done


def run_checks_for(result: Fit) -> Checks:
    """The checks of its assumptions; Chen's models have none."""
    return result.check() if fitted_of(result).model.common_shape else Checks()


def findings(
    result: Fit, tests: dict[str, Hypothesis], checks: Checks, systems: pd.DataFrame, level: float
) -> list[Finding]:
    """A headline and its evidence for each question. None rests on an assumption that fails."""
    cut, failed = 1 - level, {name: x for name, x in checks.items() if x.failed}
    ageing, differences = _trend(result, tests, cut), _differences(result, tests, cut)
    worst = _worst(result, systems, level)
    if "shape" in failed or "common-shape" in failed:
        why = (
            "The rate does not follow the fitted shape"
            if "shape" in failed
            else "The systems age differently"
        )
        ageing = "No one trend describes these data.", f"{why}; see below."
    if "outlier" in failed and differences[0].startswith("The systems differ"):
        differences = (
            "At least one system differs from the rest.",
            "It inflates their spread; see below.",
        )
    if not fitted_of(result).model.process.minimal:
        ageing = _repairs(result, level)
    elif "repair" in failed:
        ageing, differences, worst = _despite_repairs(result, cut, level)
    answers = [ageing, differences, worst]
    answers += [(_FAILURES[name], check.answer) for name, check in failed.items()]
    if (test := tests.get("fit")) and (test.p_value < cut or not failed):
        what = "timing of failures" if test.method == "cramer-von-mises" else "counts"
        headline = f"Nothing in the {what} shows the model to be wrong."
        if test.p_value < cut:
            headline = "The model fits poorly, so treat the rest with care."
        answers.append((headline, f"Goodness of fit: {_p(test)}."))
    return answers


def _despite_repairs(result: Fit, cut: float, level: float) -> tuple[Finding, Finding, Finding]:
    """The same three findings under the repair rule that fits best, as minimal repair does not."""
    fitted = fitted_of(result)
    try:
        mixed = refit(fitted, with_dispersion(fitted.spec)) if len(result.fleet) > 1 else fitted
        other = fit_specification(result.fleet, best_repair(mixed)[0])
        tests = {"heterogeneity": other.test_heterogeneity(0)} if len(result.fleet) > 1 else {}
        found = (
            _repairs(other, level),
            _differences(other, tests, cut),
            _worst(other, other.systems(level), level),
        )
    except JaxpebError:
        unknown = "Repairs change the rate, which can pass for either."
        return (
            ("These data cannot show whether there is a trend.", unknown),
            ("These data cannot show whether systems differ.", unknown),
            ("No system can be named as worst.", "The rates below assume minimal repair."),
        )
    first, second, third = ((a, f"{b} This is under {other.model.name}.") for a, b in found)
    return first, second, third


def _repairs(result: Fit, level: float) -> Finding:
    """Under imperfect repair, the shape is that of the rate between repairs."""
    parameters, table = fitted_of(result).parameters, from_frame(result.summary(level, "profile"))
    rows = {row["parameter"]: row for row in as_rows(table)}
    shapes = [k for k in parameters.named("shape") if k in parameters.nulls]
    spans = [
        f"{k} is {number(rows[k]['estimate'], 3)} ({number(rows[k]['lower'], 3)} to "
        f"{number(rows[k]['upper'], 3)})"
        for k in parameters.named("shape", "repair")
        if k in parameters.free
    ]
    evidence = (
        "; ".join(spans)
        + "."
        + " Repairs with q = 0 are as good as new, and with 1 as bad as old." * ("q" in rows)
    )
    for name in shapes:
        if rows[name]["lower"] > parameters.nulls[name]:
            return "Between repairs, the failure rate rises.", evidence
        if rows[name]["upper"] < parameters.nulls[name]:
            return "Between repairs, the failure rate falls: failures come in clusters.", evidence
    return "There is no clear trend between repairs.", evidence


def _p(test: Hypothesis) -> str:
    return "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"


def _trend(result: Fit, tests: dict[str, Hypothesis], cut: float) -> Finding:
    model, parameters = fitted_of(result).model, fitted_of(result).parameters
    shapes = [(k, x) for k, x in parameters.nulls.items() if k in parameters.named("shape")]
    shape, flat = next(iter(shapes), ("", 0.0))
    ratio, laplace = tests.get("trend: likelihood-ratio"), tests.get("trend: laplace")
    if ratio and laplace and rejects_too_often(fitted_of(result), ratio.p_value):
        ratio = None
    if ratio and shape in result.params:
        test, rising = ratio, result.params[shape] > flat
        evidence = (
            f"{shape} is {number(result.params[shape], 3)}, where {flat:g} means a steady rate "
            f"({_p(test)})."
        )
    elif laplace:
        test, rising, evidence = laplace, laplace.statistic > 0, f"Laplace test: {_p(laplace)}."
    elif ratio:
        headline = (
            "The failure rate changes with age."
            if ratio.p_value < cut
            else "There is no clear trend with age."
        )
        return headline, f"Likelihood ratio against a steady rate: {_p(ratio)}."
    else:
        return (
            "These data cannot show whether there is a trend.",
            "That needs failure times or intervals.",
        )
    if test.p_value >= cut:
        return "There is no clear trend with age.", evidence
    if model.process.steady:
        evidence += " The fitted model ignores this trend; fit a power law."
    return (
        f"There is a trend: failures come {'more' if rising else 'less'} often with age.",
        evidence,
    )


def _differences(result: Fit, tests: dict[str, Hypothesis], cut: float) -> Finding:
    test = tests.get("heterogeneity")
    if test is None:
        return "These data cannot show whether systems differ.", "That needs several systems."
    beyond = " beyond what the covariates explain" * bool(fitted_of(result).spec.coding.terms)
    if test.p_value >= cut:
        return (
            f"There is no clear difference between the systems{beyond}.",
            f"Chance could explain their spread ({_p(test)}).",
        )
    size = (
        "The fitted model ignores this, so its intervals are too short; add a frailty such as gamma"
    )
    model = fitted_of(result).model
    if "delta" in result.fixed:
        size = f"The fitted model holds delta at {result.fixed['delta']:g}"
    elif "delta" in result.params:
        size = (
            f"Their rates have a standard deviation of {number(result.params['delta'] ** 0.5, 2)} "
            "times their mean"
        )
    elif not model.common_shape:
        size = f"The test is that of {model.stand_in.name}"
    return f"The systems differ{beyond}.", f"{size} ({_p(test)})."


def _at_one_age(result: Fit, systems: pd.DataFrame) -> pd.DataFrame:
    """The rates over the baseline's at each system's own end, so that age alone ranks none."""
    model = fitted_of(result).model
    fitted = fitted_of(result if model.common_shape else fit(result.fleet, model.stand_in))
    end = result.fleet.end
    if not fitted.model.process.minimal:
        rows = fitted.model.at_risk(result.fleet, fitted.linked)
        last = np.append(np.diff(result.fleet.owner[rows.window]) > 0, True)
        end = np.maximum(rows.stop[last], 1e-12 * end.max())
    matrix = fitted.spec.coding.matrix(result.fleet)
    baseline = fitted.model.expected(
        fitted.linked, 0 * end, end, matrix.take(np.zeros(len(end), int))
    )[1]
    kept = np.isfinite(baseline) & (baseline > 0)
    return systems.loc[kept, ["estimate", "lower", "upper"]].div(baseline[kept], axis=0)


def _worst(result: Fit, table: pd.DataFrame, level: float) -> Finding:
    if len(table) == 1:
        row = table.iloc[0]
        return (
            f"The system now fails at a rate of {number(row['estimate'], 3)}.",
            f"The {level * 100:g}% interval is {number(row['lower'], 3)} to "
            f"{number(row['upper'], 3)}.",
        )
    systems = _at_one_age(result, table)
    aged = not fitted_of(result).model.process.steady and (
        np.ptp(result.fleet.end) > 0 or not fitted_of(result).model.process.minimal
    )
    at_one_age = " at the same age" * bool(aged)
    ranked, mean = (
        systems.sort_values("estimate", ascending=False, kind="stable"),
        systems["estimate"].mean(),
    )
    clear = ranked[ranked["lower"] > mean]
    rates = ranked["estimate"]
    if len(clear):
        lead = "The worst systems are" if len(clear) > 1 else "The worst system is"
        more = f" and {len(clear) - 5:,} more" * (len(clear) > 5)
        return (
            f"{lead} {', '.join(clear.index[:5])}{more}.",
            f"{'Their' if len(clear) > 1 else 'Its'} whole {level * 100:g}% interval lies above "
            f"the fleet's mean rate{at_one_age}; system {clear.index[0]} fails "
            f"{clear['estimate'].iloc[0] / mean:.1f} times as often as that mean.",
        )
    if rates.iloc[0] <= rates.iloc[-1] * (1 + 1e-9):
        only_age = " Their rates in the table differ only because their ages do." * bool(aged)
        return (
            "No system stands out as worst.",
            f"The model gives them all the same rate{at_one_age}.{only_age}",
        )
    return (
        "No system stands out as worst.",
        f"The highest estimates{at_one_age} are for {', '.join(ranked.index[:3])}, but no "
        "interval clears the fleet's mean.",
    )
