"""The verdicts as sentences. Rewording one changes no other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpeb.data.text import p_text, with_column
from jaxpeb.reporting.findings.decisions import (
    Decisions,
    Differences,
    Effect,
    GoodnessOfFit,
    NoOneTrend,
    Seasons,
    Sites,
    Trend,
    TrendAnswer,
    TrendBetweenRepairs,
    Unanswered,
    Worst,
)
from jaxpeb.reporting.findings.evidence import Covariate, Estimate, Spread
from jaxpeb.results.fit import Fit
from jaxpeb.results.tables import number, upper_limit, with_limits
from jaxpeb.results.units import per, span

# Round choices, which keep the findings to a few lines each. The tables have the rest.
_MOST_COVARIATES = 10
_MOST_LEVELS = 3
_MOST_WORST = 5
_MOST_HIGHEST = 3

_DOUBLE = 2  # From this rate ratio on, "3 times as often" reads better than "200% more often".
_ID_DIGITS = 15  # All that a float holds, as a trait such as a serial number must not be rounded.

_TRENDS = {
    "rises": "There is a trend: failures come more often with age.",
    "falls": "There is a trend: failures come less often with age.",
    "changes": "The failure rate changes with age.",
    "unclear": "There is no clear trend with age.",
}
_TRENDS_BETWEEN_REPAIRS = {
    "rises": "Between repairs, the failure rate rises.",
    "falls": "Between repairs, the failure rate falls: failures come in clusters.",
    "unclear": "There is no clear trend between repairs.",
}
_WHY_NO_ONE_TREND = {
    "shape": "The rate does not follow the fitted shape; see below.",
    "common-shape": "The systems age differently; see below.",
}
_FAILED_CHECKS = {
    "repair": "Repairs change the failure rate.",
    "shape": "The baseline has the wrong shape.",
    "common-shape": "The systems age differently.",
    "outlier": "One system is unlike the others.",
    "calendar": "The date matters, beyond age.",
    "bursts": "Failures come in bursts.",
    "groups": "An unused column explains how systems differ.",
}
_CONFOUNDS = {
    Unanswered.REPAIRS: "Repairs change the rate, which can pass for either.",
    Unanswered.BURSTS: "Failures come in bursts, which can pass for that.",
    Unanswered.MISFIT: "The model does not fit; see below.",
}


class Finding(NamedTuple):
    """An answer, and the sentences that support it."""

    headline: str
    support: str


@dataclass(frozen=True)
class Context:
    """What the sentences need besides the verdicts.

    Attributes:
        names, traits: Each system's id, and its site or make.
        check_answers: Each check's own sentence, by its name.
    """

    level: float
    time_unit: str
    names: np.ndarray
    traits: Mapping[str, np.ndarray]
    check_answers: Mapping[str, str]

    @property
    def interval(self) -> str:
        """Such as "95% interval"."""
        return f"{self.level * 100:g}% interval"


def sentences(decisions: Decisions, context: Context) -> list[Finding]:
    """In order: trend, seasons, effects, sites, systems, failed checks and the test of fit."""
    answers = decisions.answers
    found = [
        _under(answers.under, _trend(answers.trend)),
        *_seasons(decisions.seasons),
        *_effects(decisions.effects, context),
        *_sites(decisions.sites, context),
        _under(answers.under, _differences(answers.differences)),
        _under(answers.under, _worst(answers.worst, context)),
    ]
    found += faults(decisions.failed_checks, decisions.undecided, context.check_answers)
    if better := decisions.better:
        mtbf = span(better.mtbf, context.time_unit)
        headline = f"Under {better.model}, the fleet's MTBF is now {mtbf}."
        found.append(Finding(headline, "Trust that before the figure of the fitted model."))
    if decisions.goodness_of_fit:
        found.append(_goodness_of_fit(decisions.goodness_of_fit))
    return found


def faults(
    failed: Sequence[str], undecided: Sequence[str], answers: Mapping[str, str]
) -> list[Finding]:
    """A finding for each cause among the checks that `failed`, and one for all the `undecided`."""
    found = [Finding(_FAILED_CHECKS[x], answers[x]) for x in failed if x not in undecided]
    if undecided:
        each = " ".join(f"{name}: {answers[name]}" for name in undecided)
        found.append(Finding("The model does not fit, and these data cannot say why.", each))
    return found


def current_mtbf(result: Fit, now: dict[str, float], level: float) -> Finding:
    """`Fit.current` in words."""
    unit = result.fleet.time_unit
    whose = "The fleet's" if now["systems"] > 1 else "The"
    mtbf = span(now["mtbf"], unit) if now["estimate"] else "unbounded"
    return Finding(
        f"{whose} MTBF is now {mtbf}.",
        f"Under {result.model.name}, its {level * 100:g}% interval is {number(now['mtbf_lower'])} "
        f"to {upper_limit(now['mtbf'], now['mtbf_upper'])}, for a rate of "
        f"{number(now['estimate'], 3)} failures per system {per(unit)}.",
    )


def _under(model: str | None, finding: Finding) -> Finding:
    if model is None:
        return finding
    return Finding(finding.headline, f"{finding.support} This is under {model}.")


def _trend(trend: TrendAnswer) -> Finding:
    if isinstance(trend, Trend):
        return Finding(_TRENDS[trend.verdict], _trend_support(trend))
    if isinstance(trend, TrendBetweenRepairs):
        headlines = _TRENDS if trend.minimal else _TRENDS_BETWEEN_REPAIRS
        return Finding(headlines[trend.verdict], _repair_support(trend))
    if isinstance(trend, NoOneTrend):
        return Finding("No one trend describes these data.", _WHY_NO_ONE_TREND[trend.check])
    headline = "These data cannot show whether there is a trend."
    return Finding(headline, _CONFOUNDS.get(trend, "That needs failure times or intervals."))


def _trend_support(trend: Trend) -> str:
    p = p_text(trend.p_value)
    if shape := trend.shape:
        support = (
            f"{shape.name} is {number(shape.value, 3)}, where {shape.steady:g} means a steady rate "
            f"({p})."
        )
    elif trend.test == "laplace":
        support = f"Laplace test: {p}."
    else:
        support = f"Likelihood ratio against a steady rate: {p}."
    if trend.ignored:
        support += " The fitted model ignores this trend; fit a power law."
    return support


def _repair_support(trend: TrendBetweenRepairs) -> str:
    values = [
        f"{name} is {with_limits(x.value, x.lower, x.upper)}" for name, x in trend.estimates.items()
    ]
    support = "; ".join(values) + "."
    if trend.has_q:
        support += " Repairs with q = 0 are as good as new, and with 1 as bad as old."
    return support


def _effects(effects: Sequence[Effect], context: Context) -> list[Finding]:
    found = []
    for effect in effects[:_MOST_COVARIATES]:
        word = _clear_effect if effect.clear else _unclear_effect
        found.append(word(effect, context))
    rest = len(effects) - _MOST_COVARIATES
    if rest > 0:
        found.append(Finding(f"There are {rest:,} more covariates.", "The table has them."))
    return found


def _clear_effect(effect: Effect, context: Context) -> Finding:
    covariate = effect.covariate
    limits = _ratio_limits(covariate.effects[effect.strongest])
    support = f"The {context.interval} for the rate ratio is {limits}."
    for level in effect.clear[1:_MOST_LEVELS]:
        limits = _ratio_limits(covariate.effects[level])
        support += f" {_comparison(covariate, level)} (ratio {limits})."
    intervals = len(covariate.effects)
    if intervals > _MOST_LEVELS:
        support += f" Of {intervals:,} such intervals, {len(effect.clear):,} exclude 1."
    return Finding(f"{_comparison(covariate, effect.strongest)}.", support)


def _unclear_effect(effect: Effect, context: Context) -> Finding:
    covariate = effect.covariate
    name = covariate.name
    if covariate.p_value is not None:
        together = (
            f"Its {len(covariate.effects) + 1:,} levels together: {p_text(covariate.p_value)}."
        )
        return Finding(f"No level of {name} clearly differs from {covariate.reference}.", together)
    if covariate.reference is None:
        headline = f"{name} has no clear effect."
        which = "one unit more"
    else:
        headline = f"{name} has no clear effect against {name} {covariate.reference}."
        which = f"{name} {effect.strongest}"
    limits = _ratio_limits(covariate.effects[effect.strongest])
    return Finding(headline, f"The {context.interval} for the rate ratio of {which} is {limits}.")


def _comparison(covariate: Covariate, level: str) -> str:
    """Such as "Systems with site B fail 40% more often than those with site A"."""
    name = covariate.name
    ratio = _rate_ratio(covariate.effects[level].value)
    if ratio >= _DOUBLE:
        how_often = f"{number(ratio, 2)} times as often"
        than = "as"
    else:
        more = "more" if ratio > 1 else "less"
        how_often = f"{number(100 * abs(ratio - 1), 2)}% {more} often"
        than = "than"
    if covariate.reference is None:
        return f"With each unit more of {name}, a system fails {how_often}"
    others = f"those with {with_column(name, covariate.reference)}"
    return f"Systems with {with_column(name, level)} fail {how_often} {than} {others}"


def _rate_ratio(effect: float) -> float:
    with np.errstate(over="ignore"):
        return np.exp(effect)


def _ratio_limits(effect: Estimate) -> str:
    return f"{_ratio_text(effect.lower)} to {_ratio_text(effect.upper)}"


def _ratio_text(effect: float) -> str:
    """Three digits, and up to six more to tell a ratio such as 1.00042 from 1."""
    ratio = _rate_ratio(effect)
    zeros = -np.log10(abs(ratio - 1) + 1e-9)  # The 1e-9 keeps it finite at a ratio of 1.
    return number(ratio, 3 + int(np.clip(zeros, 0, 6)))


def _differences(differences: Differences | Unanswered) -> Finding:
    if isinstance(differences, Unanswered):
        headline = "These data cannot show whether systems differ."
        return Finding(headline, _CONFOUNDS.get(differences, "That needs several systems."))
    if differences.verdict == "outlier":
        return Finding(
            "At least one system differs from the rest.", "It inflates their spread; see below."
        )
    test = differences.test
    p = p_text(test.p_value)
    beyond = " beyond what the covariates explain" if test.has_covariates else ""
    if test.has_sites:
        beyond = f" within their sites{',' if beyond else ''}{beyond}"
    if differences.verdict == "unclear":
        return Finding(
            f"There is no clear difference between the systems{beyond}.",
            f"Chance could explain their spread ({p}).",
        )
    return Finding(f"The systems differ{beyond}.", f"{_spread(test.spread)} ({p}).")


def _seasons(seasons: Seasons | None) -> list[Finding]:
    if seasons is None:
        return []
    found = seasons.evidence
    p = p_text(found.p_value)
    if not seasons.differ:
        return [Finding("There is no clear season.", f"Chance could explain their spread ({p}).")]
    how_often = f"{number(found.ratio, 2)} times as often in {found.highest} as in {found.lowest}"
    return [Finding("Failures follow the seasons.", f"They come {how_often} ({p}).")]


def _sites(sites: Sites | None, context: Context) -> list[Finding]:
    if sites is None:
        return []
    found = sites.evidence
    p = p_text(found.p_value)
    if not sites.differ:
        headline = "There is no clear difference between the sites."
        return [Finding(headline, f"Their systems could explain their spread ({p}).")]
    spread = f"Their factors have a standard deviation of {number(found.site_delta**0.5, 2)} ({p})."
    factor = found.factor
    limits = f"{context.interval} {number(factor.lower, 2)} to {number(factor.upper, 2)}"
    support = (
        f"Its factor is {number(factor.value, 2)} ({limits}), and the probability that it is the "
        f"worst is {found.chance:.2f}."
    )
    headline = f"The worst site is {found.worst}."
    if not sites.worst_is_clear:
        headline = f"No site is clearly the worst; the likeliest is {found.worst}."
    return [Finding("The sites differ.", spread), Finding(headline, support)]


def _spread(spread: Spread) -> str:
    if spread.kind == "estimated":
        deviation = number(spread.delta**0.5, 2)
        allowing = f", allowing for the {spread.effects:,} effects" if spread.effects else ""
        return f"Their rates have a standard deviation of {deviation} times their mean{allowing}"
    if spread.kind == "held":
        return f"The fitted model holds delta at {spread.delta:g}"
    if spread.kind == "stand-in":
        return f"The test is that of {spread.stand_in}"
    return (
        "The fitted model ignores this, so its intervals are too short; add a frailty such as gamma"
    )


def _worst(worst: Worst | Estimate | Unanswered, context: Context) -> Finding:
    if isinstance(worst, Unanswered):
        assumed = "minimal repair" if worst is Unanswered.REPAIRS else "that failures come singly"
        return Finding("No system can be named as worst.", f"The rates below assume {assumed}.")
    if isinstance(worst, Estimate):
        return Finding(
            f"The system now fails at a rate of {number(worst.value, 3)} {per(context.time_unit)}.",
            f"The {context.interval} is {number(worst.lower, 3)} to {number(worst.upper, 3)}.",
        )
    if worst.verdict == "clear":
        return _clearly_worst(worst, context)
    return Finding("No system stands out as worst.", _why_none_is_worst(worst, context))


def _clearly_worst(worst: Worst, context: Context) -> Finding:
    named = _named(worst.systems[:_MOST_WORST], context)
    if len(worst.systems) > _MOST_WORST:
        named += f" and {len(worst.systems) - _MOST_WORST:,} more"
    if len(worst.systems) > 1:
        headline = f"The worst systems are {named}."
        whose = "Their"
    else:
        headline = f"The worst system is {named}."
        whose = "Its"
    return Finding(
        headline,
        f"{whose} whole {context.interval} lies above the fleet's mean rate{_at_one_age(worst)}; "
        f"system {context.names[worst.systems[0]]} fails {worst.over_mean:.1f} times as often as "
        "that mean.",
    )


def _why_none_is_worst(worst: Worst, context: Context) -> str:
    if worst.verdict == "zero":
        return "The fitted rate is now 0."
    if worst.verdict == "equal":
        support = f"The model gives them all the same rate{_at_one_age(worst)}."
        if worst.age_matters:
            support += " Their rates in the table differ only because their ages do."
        return support
    highest = _named(worst.systems[:_MOST_HIGHEST], context)
    return (
        f"The highest estimates{_at_one_age(worst)} are for {highest}, but no interval clears the "
        "fleet's mean."
    )


def _at_one_age(worst: Worst) -> str:
    return " at the same age" if worst.age_matters else ""


def _named(systems: Sequence[int], context: Context) -> str:
    """Such as "P7 (site B), P2 (site A)"."""
    named = []
    for j in systems:
        facts = [with_column(name, number(x[j], _ID_DIGITS)) for name, x in context.traits.items()]
        name = context.names[j]
        named.append(f"{name} ({', '.join(facts)})" if facts else name)
    return ", ".join(named)


def _goodness_of_fit(goodness: GoodnessOfFit) -> Finding:
    support = f"Goodness of fit: {p_text(goodness.p_value)}."
    if goodness.poor:
        return Finding("The model fits poorly, so treat the rest with care.", support)
    what = "timing of failures" if goodness.of == "timing" else "counts"
    return Finding(f"Nothing in the {what} shows the model to be wrong.", support)
