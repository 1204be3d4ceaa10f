"""What a fit and its tests come to, in plain words."""

import numpy as np

from jaxpeb.data.text import p_text
from jaxpeb.errors import JaxpebError
from jaxpeb.inference.cautions import rejects_too_often
from jaxpeb.inference.forecasts.systems import counted_systems, system_table
from jaxpeb.inference.hypotheses.checks import Checks, best_repair
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis, refit, with_dispersion
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.reporting.covariates import effect_findings, traits
from jaxpeb.reporting.evidence import run_checks_for, run_tests, with_common_shape
from jaxpeb.results.fit import Fit, fit_specification, fitted_of
from jaxpeb.results.summary import summary_table
from jaxpeb.results.tables import Table, as_rows, number
from jaxpeb.results.units import per, span

_FAILURES = {
    "repair": "Repairs change the failure rate.",
    "shape": "The baseline has the wrong shape.",
    "common-shape": "The systems age differently.",
    "outlier": "One system is unlike the others.",
}

Finding = tuple[str, str]


def verdicts(result: Fit, systems: Table, summary: Table, level: float) -> list[Finding]:
    """The findings, from no more tests than they need."""
    tests, checks = run_tests(result, "verdicts"), run_checks_for(result)
    return findings(result, tests, checks, systems, summary, level)


def findings(
    result: Fit,
    tests: dict[str, Hypothesis],
    checks: Checks,
    systems: Table,
    summary: Table,
    level: float,
) -> list[Finding]:
    """A headline and its evidence for each question. None rests on an assumption that fails."""
    cut, failed = 1 - level, {name: x for name, x in checks.items() if x.failed}
    ageing, differences = _trend(result, tests, cut), _differences(result, tests, cut)
    worst = _worst(result, systems, level)
    # A steady rate has the wrong shape whenever there is a trend, which that does not undermine.
    plain_trend = fitted_of(result).model.offers.trend is None and ageing[0].startswith(
        ("There is a trend", "The failure rate changes")
    )
    if ("shape" in failed and not plain_trend) or "common-shape" in failed:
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
    if fitted_of(result).model.offers.repair:
        ageing = _repairs(result, level)
    elif "repair" in failed:
        ageing, differences, worst = _despite_repairs(result, cut, level)
    answers = [ageing, *effect_findings(result, summary, level), differences, worst]
    answers += [(_FAILURES[name], check.answer) for name, check in failed.items()]
    if (test := tests.get("fit")) and (test.p_value < cut or not failed):
        what = "timing of failures" if test.method == "cramer-von-mises" else "counts"
        headline = f"Nothing in the {what} shows the model to be wrong."
        if test.p_value < cut:
            headline = "The model fits poorly, so treat the rest with care."
        answers.append((headline, f"Goodness of fit: {p_text(test.p_value)}."))
    return answers


def _despite_repairs(result: Fit, cut: float, level: float) -> tuple[Finding, Finding, Finding]:
    """The same three findings under the repair rule that fits best, as minimal repair does not."""
    fitted = fitted_of(result)
    try:
        mixed = refit(fitted, with_dispersion(fitted.spec)) if len(result.fleet) > 1 else fitted
        rule = best_repair(mixed)[0]
        other = fitted.keep("under the best repair", lambda: fit_specification(result.fleet, rule))
        tests = {"heterogeneity": other.test_heterogeneity(0)} if len(result.fleet) > 1 else {}
        found = (
            _repairs(other, level),
            _differences(other, tests, cut),
            _worst(other, system_table(fitted_of(other), level, None), level),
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
    parameters, table = (
        fitted_of(result).parameters,
        summary_table(fitted_of(result), level, "profile"),
    )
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
            f"({p_text(test.p_value)})."
        )
    elif laplace:
        test, rising, evidence = (
            laplace,
            laplace.statistic > 0,
            f"Laplace test: {p_text(laplace.p_value)}.",
        )
    elif ratio:
        headline = (
            "The failure rate changes with age."
            if ratio.p_value < cut
            else "There is no clear trend with age."
        )
        return headline, f"Likelihood ratio against a steady rate: {p_text(ratio.p_value)}."
    else:
        return (
            "These data cannot show whether there is a trend.",
            "That needs failure times or intervals.",
        )
    if test.p_value >= cut:
        return "There is no clear trend with age.", evidence
    if model.offers.trend is None:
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
            f"Chance could explain their spread ({p_text(test.p_value)}).",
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
    elif stand_in := model.offers.stand_in:
        size = f"The test is that of {stand_in.name}"
    return f"The systems differ{beyond}.", f"{size} ({p_text(test.p_value)})."


def _at_one_age(result: Fit, systems: Table) -> tuple[np.ndarray, ...]:
    """The systems in service, with their rates and lower limits over the baseline's at their ends.

    So age alone ranks none.
    """
    fitted = fitted_of(with_common_shape(result))
    end = result.fleet.end
    if fitted.model.offers.repair:
        rows = common_baseline_of(fitted.model).at_risk(result.fleet, fitted.linked)
        last = np.append(np.diff(result.fleet.owner[rows.window]) > 0, True)
        end = np.maximum(rows.stop[last], 1e-12 * end.max())
    matrix = fitted.spec.coding.matrix(result.fleet)
    baseline = common_baseline_of(fitted.model).expected(
        fitted.linked, 0 * end, end, matrix.take(np.zeros(len(end), int))
    )[1]
    kept = np.flatnonzero(np.isfinite(baseline) & (baseline > 0) & counted_systems(result.fleet))
    return kept, *(np.asarray(systems[k])[kept] / baseline[kept] for k in ("estimate", "lower"))


def _worst(result: Fit, table: Table, level: float) -> Finding:
    fleet, offers = result.fleet, fitted_of(result).model.offers
    if len(fleet) == 1:
        rate, lower, upper = (np.asarray(table[k])[0] for k in ("estimate", "lower", "upper"))
        return (
            f"The system now fails at a rate of {number(rate, 3)} {per(fleet.time_unit)}.",
            f"The {level * 100:g}% interval is {number(lower, 3)} to {number(upper, 3)}.",
        )
    systems, rates, lower = _at_one_age(result, table)
    if not len(systems):
        return "No system stands out as worst.", "The fitted rate is now 0."
    aged = bool(offers.trend) and bool(np.ptp(fleet.end) > 0 or offers.repair)
    at_one_age, order = " at the same age" * aged, np.argsort(-rates, kind="stable")
    clear, columns = order[lower[order] > rates.mean()], traits(result)

    def named(places: np.ndarray) -> str:
        def one(j: int) -> str:
            facts = ", ".join(f"{name} {number(x[j], 15)}" for name, x in columns.items())
            return f"{fleet.names[j]} ({facts})" if facts else fleet.names[j]

        return ", ".join(map(one, systems[places]))

    if len(clear):
        lead = "The worst systems are" if len(clear) > 1 else "The worst system is"
        more = f" and {len(clear) - 5:,} more" * (len(clear) > 5)
        return (
            f"{lead} {named(clear[:5])}{more}.",
            f"{'Their' if len(clear) > 1 else 'Its'} whole {level * 100:g}% interval lies above "
            f"the fleet's mean rate{at_one_age}; system {fleet.names[systems[clear[0]]]} fails "
            f"{rates[clear[0]] / rates.mean():.1f} times as often as that mean.",
        )
    if rates.max() <= rates.min() * (1 + 1e-9):
        only_age = " Their rates in the table differ only because their ages do." * aged
        return (
            "No system stands out as worst.",
            f"The model gives them all the same rate{at_one_age}.{only_age}",
        )
    return (
        "No system stands out as worst.",
        f"The highest estimates{at_one_age} are for {named(order[:3])}, but no "
        "interval clears the fleet's mean.",
    )


def current_mtbf(result: Fit, now: dict[str, float], level: float) -> Finding:
    """`Fit.current` in words."""
    unit = result.fleet.time_unit
    whose = "The fleet's" if now["systems"] > 1 else "The"
    mtbf = span(now["mtbf"], unit) if now["estimate"] else "unbounded"
    return (
        f"{whose} MTBF is now {mtbf}.",
        f"Under {result.model.name}, its {level * 100:g}% interval is {number(now['mtbf_lower'])} "
        f"to {number(now['mtbf_upper'])}, for a rate of {number(now['estimate'], 3)} failures per "
        f"system {per(unit)}.",
    )
