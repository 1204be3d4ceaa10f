"""The verdicts, as data. They follow from the evidence alone, and hold no sentence."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Literal

import numpy as np

from jaxpeb.inference.hypotheses.causes import TIMING
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.reporting.findings.evidence import (
    Better,
    Covariate,
    Estimate,
    Evidence,
    Heterogeneity,
    ModelEvidence,
    Rates,
    RepairEstimates,
    SeasonEvidence,
    Shape,
    SiteEvidence,
    TrendTests,
)

# Rates that are equal in theory differ by rounding, once divided by the baseline. This relative
# gap is a round choice, far above that and far below any difference that a table shows.
_SAME_RATE = 1e-9

Direction = Literal["rises", "falls", "unclear"]


class Unanswered(Enum):
    """Why a question has no answer."""

    NO_TEST = auto()  # The data allow none: they are totals, or of one system.
    REPAIRS = auto()  # Minimal repair is rejected, and no other rule has an estimate.
    BURSTS = auto()  # Failures come in runs, which pass for differences between systems.
    MISFIT = auto()  # Several checks fail, and the data cannot choose between their faults.


@dataclass(frozen=True)
class Trend:
    """The rate against age, under minimal repair.

    Attributes:
        verdict: "changes" is a trend without one direction, as that of a piecewise baseline.
        test, p_value: The test that decided.
        shape: The parameter that gave the direction, if one did.
        ignored: Whether there is a trend, and the fitted baseline has none.
    """

    verdict: Direction | Literal["changes"]
    test: Literal["likelihood-ratio", "laplace"]
    p_value: float
    shape: Shape | None = None
    ignored: bool = False


@dataclass(frozen=True)
class NoOneTrend:
    """This check fails, so the fitted trend describes nothing."""

    check: Literal["shape", "common-shape"]


@dataclass(frozen=True)
class TrendBetweenRepairs:
    """The rate against virtual age, with the free parameters of shape and repair."""

    verdict: Direction
    estimates: Mapping[str, Estimate]
    has_q: bool
    minimal: bool = False  # whether q is 1, so that the virtual age is the true one


@dataclass(frozen=True)
class Effect:
    """What a covariate does.

    Attributes:
        strongest: The level whose interval lies furthest from no effect.
        clear: The levels whose intervals exclude no effect, furthest first.
    """

    covariate: Covariate
    strongest: str
    clear: tuple[str, ...]


@dataclass(frozen=True)
class Differences:
    """Whether the systems differ. With an "outlier", one of them may be the whole difference."""

    verdict: Literal["differ", "outlier", "unclear"]
    test: Heterogeneity


@dataclass(frozen=True)
class Worst:
    """Which systems fail most.

    Attributes:
        verdict: "clear" where some whole interval lies above the mean rate; "equal" where the model
            gives all one rate; "zero" where the baseline leaves none to compare; else "unclear".
        systems: Positions in the fleet, highest rate first: the clear ones, or if "unclear" all.
        over_mean: If "clear", the first one's rate over the mean.
        age_matters: Whether the rates had to be taken at one age.
    """

    verdict: Literal["clear", "unclear", "equal", "zero"]
    systems: tuple[int, ...] = ()
    over_mean: float = np.nan
    age_matters: bool = False


@dataclass(frozen=True)
class GoodnessOfFit:
    """Whether the test of the failures' timing, or of their counts, rejects the model."""

    poor: bool
    of: Literal["timing", "counts"]
    p_value: float


@dataclass(frozen=True)
class Sites:
    """Whether the sites differ, and whether one is more likely than not the worst."""

    differ: bool
    worst_is_clear: bool
    evidence: SiteEvidence


@dataclass(frozen=True)
class Seasons:
    """Whether the rate follows the seasons."""

    differ: bool
    evidence: SeasonEvidence


TrendAnswer = Trend | NoOneTrend | TrendBetweenRepairs | Unanswered


@dataclass(frozen=True)
class Answers:
    """To the three questions that every fit is asked.

    Attributes:
        worst: For a fleet of one system, its rate.
        under: The model that answered, where the user's own could not.
    """

    trend: TrendAnswer
    differences: Differences | Unanswered
    worst: Worst | Estimate | Unanswered
    under: str | None = None


@dataclass(frozen=True)
class Decisions:
    """Every verdict on a fit. Covariates with a clear effect come first."""

    answers: Answers
    effects: tuple[Effect, ...]
    failed_checks: tuple[str, ...]
    goodness_of_fit: GoodnessOfFit | None
    sites: Sites | None = None
    seasons: Seasons | None = None
    undecided: tuple[str, ...] = ()
    better: Better | None = None


def decide(evidence: Evidence, level: float) -> Decisions:
    """The verdicts, with each test at the size 1 - level. None rests on a failed assumption."""
    cut = 1 - level
    effects = [_effect(covariate, cut) for covariate in evidence.covariates]
    effects.sort(key=lambda effect: not effect.clear)
    sites = evidence.sites
    seasons = evidence.seasons
    return Decisions(
        answers=_answers_despite_checks(evidence, cut),
        effects=tuple(effects),
        failed_checks=evidence.failed_checks,
        goodness_of_fit=_goodness_of_fit(evidence.goodness_of_fit, evidence.failed_checks, cut),
        sites=Sites(sites.p_value < cut, sites.chance > 1 / 2, sites) if sites else None,
        seasons=Seasons(seasons.p_value < cut, seasons) if seasons else None,
        undecided=evidence.undecided,
        better=evidence.better,
    )


def _answers_despite_checks(evidence: Evidence, cut: float) -> Answers:
    """The fitted model's answers, with those replaced that a failed check undermines."""
    failed = evidence.failed_checks
    assumes_minimal_repair = isinstance(evidence.fitted.trend, TrendTests)
    if set(evidence.undecided) & set(TIMING):
        answers = _answers(evidence.fitted, cut)
        in_doubt = {"repair", "bursts"} & set(evidence.undecided)
        differences = Unanswered.MISFIT if in_doubt else answers.differences
        return Answers(Unanswered.MISFIT, differences, answers.worst)
    if assumes_minimal_repair and "repair" in failed:
        other = evidence.under_best_repair
        if other is None:
            return Answers(Unanswered.REPAIRS, Unanswered.REPAIRS, Unanswered.REPAIRS)
        return replace(_answers(other, cut), under=other.model)

    answers = _answers(evidence.fitted, cut)
    trend = answers.trend
    if assumes_minimal_repair:
        trend = _trend_despite_checks(trend, failed)
    differences = answers.differences
    if "outlier" in failed:
        differences = _differences_despite_outlier(differences)
    if "bursts" in failed and isinstance(differences, Differences):
        return Answers(trend, Unanswered.BURSTS, Unanswered.BURSTS)
    return Answers(trend, differences, answers.worst)


def _trend_despite_checks(trend: TrendAnswer, failed: tuple[str, ...]) -> TrendAnswer:
    if "common-shape" in failed:
        return NoOneTrend("shape" if "shape" in failed else "common-shape")
    # A steady rate has the wrong shape whenever there is a trend, which that does not undermine.
    explains_wrong_shape = isinstance(trend, Trend) and trend.ignored
    if "shape" in failed and not explains_wrong_shape:
        return NoOneTrend("shape")
    return trend


def _differences_despite_outlier(differences: Differences | Unanswered) -> Differences | Unanswered:
    if isinstance(differences, Differences) and differences.verdict == "differ":
        return replace(differences, verdict="outlier")
    return differences


def _answers(evidence: ModelEvidence, cut: float) -> Answers:
    """If the model's assumptions hold."""
    trend: TrendAnswer
    if isinstance(evidence.trend, RepairEstimates):
        trend = _trend_between_repairs(evidence.trend)
    else:
        trend = _trend(evidence.trend, cut)
    rates = evidence.rates
    worst = _worst(rates) if isinstance(rates, Rates) else rates
    return Answers(trend, _differences(evidence.heterogeneity, cut), worst)


def _trend(tests: TrendTests, cut: float) -> Trend | Unanswered:
    trend = _trend_if_significant(tests)
    if trend is None:
        return Unanswered.NO_TEST
    if trend.p_value < cut:
        return replace(trend, ignored=not tests.modelled)
    return replace(trend, verdict="unclear")


def _trend_if_significant(tests: TrendTests) -> Trend | None:
    """By the best test: one that holds its size, and then one that gives a direction."""
    ratio = tests.likelihood_ratio
    if tests.laplace and tests.ratio_rejects_too_often:
        ratio = None
    if ratio and tests.shape:
        rises = tests.shape.value > tests.shape.steady
        return Trend("rises" if rises else "falls", "likelihood-ratio", ratio.p_value, tests.shape)
    if tests.laplace and not (ratio and tests.may_turn):  # It cannot see a bathtub.
        rises = tests.laplace.statistic > 0
        return Trend("rises" if rises else "falls", "laplace", tests.laplace.p_value)
    if ratio:
        return Trend("changes", "likelihood-ratio", ratio.p_value)
    return None


def _trend_between_repairs(repairs: RepairEstimates) -> TrendBetweenRepairs:
    free = {name: repairs.estimates[name] for name in repairs.free}
    q = repairs.estimates.get("q")
    return TrendBetweenRepairs(_direction(repairs), free, bool(q), minimal=bool(q and q.value == 1))


def _direction(repairs: RepairEstimates) -> Direction:
    """That of the shapes whose intervals exclude a steady rate, if they agree."""
    rises = any(repairs.estimates[name].lower > steady for name, steady in repairs.steady.items())
    falls = any(repairs.estimates[name].upper < steady for name, steady in repairs.steady.items())
    if rises == falls:
        return "unclear"
    return "rises" if rises else "falls"


def _effect(covariate: Covariate, cut: float) -> Effect:
    # How far each interval lies from no effect. It is negative where it covers that.
    margins = {level: max(x.lower, -x.upper) for level, x in covariate.effects.items()}
    ranked = sorted(margins, key=lambda level: -margins[level])
    clear = tuple(level for level in ranked if margins[level] > 0)
    if covariate.p_value is not None and covariate.p_value >= cut:
        clear = ()  # Among many levels, chance alone puts some intervals off 0.
    return Effect(covariate, ranked[0], clear)


def _differences(test: Heterogeneity | None, cut: float) -> Differences | Unanswered:
    if test is None:
        return Unanswered.NO_TEST
    return Differences("differ" if test.p_value < cut else "unclear", test)


def _worst(rates: Rates) -> Worst:
    if not len(rates.systems):
        return Worst("zero")
    # This comes first, since rounding alone can lift an interval without width above the mean.
    if rates.estimate.max() <= rates.estimate.min() * (1 + _SAME_RATE):
        return Worst("equal", age_matters=rates.age_matters)
    mean = rates.estimate.mean()
    order = np.argsort(-rates.estimate, kind="stable")
    clear = order[rates.lower[order] > mean]
    if len(clear):
        over_mean = rates.estimate[clear[0]] / mean
        return Worst("clear", tuple(rates.systems[clear].tolist()), over_mean, rates.age_matters)
    return Worst("unclear", tuple(rates.systems[order].tolist()), age_matters=rates.age_matters)


def _goodness_of_fit(
    test: Hypothesis | None, failed: tuple[str, ...], cut: float
) -> GoodnessOfFit | None:
    if test is None:
        return None
    poor = bool(test.p_value < cut)
    if failed and not poor:  # Beside a failed check, a pass would reassure wrongly.
        return None
    of_timing = test.method == "cramer-von-mises"
    return GoodnessOfFit(poor, "timing" if of_timing else "counts", test.p_value)
