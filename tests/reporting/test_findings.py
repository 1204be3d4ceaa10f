"""The verdicts behind the findings, whatever their words."""

from dataclasses import replace

import numpy as np
import pytest

from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.reporting.findings.decisions import NoOneTrend, Unanswered, decide
from jaxpeb.reporting.findings.evidence import (
    Covariate,
    Estimate,
    Evidence,
    Heterogeneity,
    ModelEvidence,
    Rates,
    RepairEstimates,
    Shape,
    Spread,
    TrendTests,
    gather,
)
from tests.helpers import fitted


def outcome(p_value, statistic=1.0, method="any"):
    return Hypothesis(method, statistic, p_value, p_value)


def rates(estimate, lower):
    return Rates(np.arange(len(estimate)), np.array(estimate), np.array(lower))


WEAR = TrendTests(modelled=True, shape=Shape("beta", 1.5, 1.0), likelihood_ratio=outcome(0.02))
DIFFERENT = Heterogeneity(0.001, Spread("estimated", 0.4))
MODEL = ModelEvidence("power-law+gamma", WEAR, DIFFERENT, rates([1.0, 5.0], [0.5, 4.0]))
REPAIRS = RepairEstimates({"beta": Estimate(0.6, 0.4, 0.9)}, steady={"beta": 1.0}, free=("beta",))


def answers(*failed_checks, level=0.95, **changes):
    evidence = Evidence(replace(MODEL, **changes), failed_checks=failed_checks)
    return decide(evidence, level).answers


def test_the_level_sets_the_cut():
    assert answers(level=0.95).trend.verdict == "rises"
    assert answers(level=0.99).trend.verdict == "unclear"


def test_a_test_without_a_p_value_shows_nothing():
    found = answers(
        trend=replace(WEAR, likelihood_ratio=outcome(np.nan)),
        heterogeneity=Heterogeneity(np.nan, DIFFERENT.spread),
    )
    assert (found.trend.verdict, found.differences.verdict) == ("unclear", "unclear")


def test_rates_that_differ_by_rounding_name_no_worst_system():
    points = [1.0, 1.0, 1.0 + 1e-14]
    assert answers(rates=rates(points, lower=points)).worst.verdict == "equal"


def test_laplace_decides_where_the_likelihood_ratio_rejects_too_often():
    both = replace(WEAR, laplace=outcome(0.2))
    assert answers(trend=both).trend.test == "likelihood-ratio"
    trend = answers(trend=replace(both, ratio_rejects_too_often=True)).trend
    assert (trend.test, trend.verdict) == ("laplace", "unclear")


def test_a_wrong_shape_withdraws_a_trend_unless_that_trend_is_what_the_model_lacks():
    assert answers("shape").trend == NoOneTrend("shape")
    steady = TrendTests(modelled=False, laplace=outcome(0.001, statistic=-3.3))
    trend = answers("shape", trend=steady).trend
    assert (trend.verdict, trend.ignored) == ("falls", True)
    assert answers("common-shape", trend=steady).trend == NoOneTrend("common-shape")


def test_an_outlier_qualifies_a_difference_and_makes_none():
    assert answers().differences.verdict == "differ"
    assert answers("outlier").differences.verdict == "outlier"
    alike = replace(DIFFERENT, p_value=0.5)
    assert answers("outlier", heterogeneity=alike).differences.verdict == "unclear"


def test_no_answer_rests_on_minimal_repair_once_that_is_rejected():
    found = answers("repair")
    assert found.trend is found.differences is found.worst is Unanswered.REPAIRS
    other = replace(MODEL, model="power-law+gamma+kijima-1", trend=REPAIRS)
    evidence = Evidence(MODEL, failed_checks=("repair",), under_best_repair=other)
    found = decide(evidence, 0.95).answers
    assert (found.under, found.trend.verdict) == (other.model, "falls")


@pytest.mark.parametrize(
    ("estimate", "lower", "verdict", "systems"),
    [
        ([1.0, 8.0, 1.0, 10.0], [0.5, 6.0, 0.5, 7.0], "clear", (3, 1)),
        ([1.0, 3.0], [0.5, 1.9], "unclear", (1, 0)),
        ([2.0, 2.0 + 1e-14], [1.0, 1.0], "equal", ()),
        ([], [], "zero", ()),
    ],
)
def test_a_system_is_worst_only_if_its_interval_clears_the_mean(estimate, lower, verdict, systems):
    worst = answers(rates=rates(estimate, lower)).worst
    assert (worst.verdict, worst.systems) == (verdict, systems)


def test_clear_effects_come_first_and_rank_by_their_limits():
    load = Covariate("load", None, {"": Estimate(0.1, -0.1, 0.3)})
    levels = {"B": Estimate(2, 0.1, 3.9), "C": Estimate(-1, -1.5, -0.5), "D": Estimate(3, -1, 7)}
    evidence = Evidence(MODEL, covariates=(load, Covariate("site", "A", levels)))
    first, second = decide(evidence, 0.95).effects
    assert (first.strongest, first.clear) == ("C", ("C", "B"))
    assert (second.covariate, second.clear) == (load, ())


def test_a_passed_test_of_fit_is_not_reported_beside_a_failed_check():
    def goodness(p_value, *failed):
        evidence = Evidence(MODEL, failed_checks=failed, goodness_of_fit=outcome(p_value))
        return decide(evidence, 0.95).goodness_of_fit

    assert not goodness(0.5).poor
    assert goodness(0.5, "outlier") is None
    assert goodness(0.01, "outlier").poor


def test_age_alone_ranks_no_system():
    fit = fitted("awkward/alike-but-older", "power-law+gamma")
    systems = fit.systems()
    assert systems["estimate"].max() > 1.1 * systems["estimate"].min()
    worst = decide(gather(fit, {}, Checks(), systems, {}, 0.95), 0.95).answers.worst
    assert (worst.verdict, worst.age_matters) == ("equal", True)
