"""The checks of a fit's assumptions, the cause that they name, and what the commands make of it."""

from dataclasses import replace

import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.inference.cautions import retired_by_count
from jaxpeb.reporting.findings import verdicts
from jaxpeb.results.fit import fitted_of
from jaxpeb.results.summary import summary_table
from simulations import checks as simulator
from tests.helpers import DATA, command, fitted, load, read, strict_json, sweep, totals

pytestmark = pytest.mark.usefixtures("few_on_numpy")

BATHTUB = DATA / "awkward/smooth-bathtub.csv"


def simulated(kind):
    log, register = simulator.draw(np.random.default_rng(0), simulator.KINDS[kind])
    log["date"] = log["date"].astype(str)
    return peb.read_fleet(log, register=register, end=str(simulator.AS_OF))


def findings_of(fit):
    from jaxpeb.inference.forecasts.systems import system_table

    engine = fitted_of(fit)
    found = verdicts(fit, system_table(engine, 0.95, None), summary_table(engine, 0.95, None), 0.95)
    return "\n".join(" ".join(finding) for finding in found)


@pytest.mark.parametrize(
    ("name", "check", "advice"),
    [
        ("alike-renewals", "repair", "kijima"),
        ("different-betas", "common-shape", "conjugate-3"),
        ("bathtub", "shape", "spline+gamma"),
        ("one-outlier", "outlier", "without it"),
        ("whole-days", "repair", "kijima"),
        ("whole-days-unrounded", "repair", "kijima"),
        ("repeats-after-late-entry", "bursts", "count each run as one failure"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")
def test_the_right_check_is_the_cause_and_names_the_remedy(name, check, advice, capsys):
    shown = strict_json(command(capsys, ["check", DATA / f"awkward/{name}.csv", "--json"])[1])
    (answer,) = (row for row in shown["checks"] if row["cause"])
    assert (answer["check"], answer["failed"]) == (check, True)
    assert advice in answer["answer"]


@pytest.mark.parametrize(
    ("kind", "advice"),
    sweep(
        [
            ("seasons", "--seasons quarter"),
            ("sites", "--sites site"),
            ("shocks", "limits are too narrow"),
            ("bursts", "Failures come in bursts"),
        ],
        quick=2,
    ),
)
@pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")
def test_faults_of_a_dated_log_are_named(kind, advice):
    checks = peb.fit(simulated(kind)).check()
    cause = simulator.KINDS[kind].cause
    assert cause in checks.causes
    assert advice in checks[cause].answer


def test_a_bathtub_is_not_blamed_on_the_repairs():
    fit = fitted("awkward/smooth-bathtub", "power-law+gamma")
    checks = fit.check()
    assert checks.causes == ("shape",)
    assert checks["repair"].failed
    assert checks["repair"].try_model is None
    found = findings_of(fit)
    assert "clusters" not in found
    mtbf = float(found.split("Under spline+gamma, the fleet's MTBF is now ")[1].split(". ")[0])
    assert mtbf == pytest.approx(0.53, rel=0.15)


def test_a_forecast_opens_with_the_failed_check_and_the_better_answer(capsys):
    line = ["predict", BATHTUB, "--horizon", 1]
    data = strict_json(command(capsys, [*line, "--json"])[1])
    assert [row["check"] for row in data["checks"] if row["cause"]] == ["shape"]
    assert data["fleet"]["upper"] < 88
    assert data["better"]["model"] == "spline+gamma"
    assert data["better"]["fleet"]["expected"] == pytest.approx(88, rel=0.1)

    _, out, _ = command(capsys, [*line, "--no-verdicts", "--json"])
    assert strict_json(out) == {k: x for k, x in data.items() if k not in ("checks", "better")}


def test_an_overhaul_that_never_pays_shows_the_age_of_the_spline(capsys):
    _, out, _ = command(capsys, ["overhaul", BATHTUB, "--repair-cost", 1, "--overhaul-cost", 2])
    out = " ".join(out.split())
    assert out.startswith("- The baseline has the wrong shape.")
    lower, _, upper = out.split("the best age is ")[1].split("(")[1].split(")")[0].split()
    assert float(lower) < 6.0 < float(upper)
    assert "no overhaul pays" in out


@pytest.mark.filterwarnings("ignore:A plan assumes constant rates")
def test_a_plan_shows_the_prior_of_todays_rates(capsys):
    data = strict_json(command(capsys, ["plan", BATHTUB, "--mtbf", 0.5, "--json"])[1])
    prior = data["better"]["prior"]
    assert data["better"]["remedy"] == "spline+gamma"
    assert prior["theta"] / prior["alpha"] == pytest.approx(0.53, rel=0.15)
    assert data["better"]["plans"][0]["time"] > data["plans"][0]["time"]


def test_each_mode_is_checked_and_only_the_one_that_wears_is_fitted_again(capsys):
    line = ["predict", DATA / "awkward/costly-mode.csv", "--by-mode", "mode", "--horizon", 100]
    data = strict_json(command(capsys, [*line, "--model", "constant", "--json"])[1])
    assert [(row["part"], row["check"]) for row in data["checks"] if row["cause"]] == [
        ("Bearing", "shape")
    ]
    asked, better = data["modes"], data["better"]["modes"]
    assert better["Seal"]["fleet"] == asked["Seal"]["fleet"]
    assert better["Bearing"]["fleet"]["expected"] > 2 * asked["Bearing"]["fleet"]["expected"]


def test_after_overhauls_the_checks_use_the_ages_since_them(capsys):
    line = ["overhaul", DATA / "awkward/already-overhauled.csv", "--json"]
    line += "--failure-codes CM --maintenance-codes Overhaul".split()
    line += "--repair-cost 1 --overhaul-cost 4 --model power-law".split()
    checks = {row["check"]: row for row in strict_json(command(capsys, line)[1])["checks"]}
    assert checks["shape"]["failed"] is False
    assert "no overhaul sets back" in checks["repair"]["answer"]


def test_advice_can_be_followed_on_a_fit_with_covariates():
    fleet = load("awkward/different-betas")
    fleet = replace(fleet, columns={"load": (fleet.owner % 2).astype(float)})
    check = peb.fit(fleet, covariates=["load"]).check()["common-shape"]
    assert (check.failed, check.try_model) == (True, None)
    assert "--by" in check.answer


def test_the_resolution_is_found_and_kept_and_zero_gives_exact_ties():
    path = DATA / "awkward/whole-days.csv"
    rounded, exact = peb.read_fleet(path), peb.read_fleet(path, resolution=0)
    assert (rounded.resolution, exact.resolution) == (1, 0)
    model = "power-law+kijima-1"
    unrounded = peb.fit(load("awkward/whole-days-unrounded"), model)
    fit = peb.fit(rounded, model)
    assert abs(fit.params["beta"] - unrounded.params["beta"]) < 2 * unrounded.se["beta"]
    fit.save("fit.json")
    assert peb.load_fit("fit.json").fleet.resolution == 1

    assert peb.fit(rounded).params == peb.fit(exact).params
    undecided = peb.fit(exact).check()["repair"]
    assert undecided.failed is None
    assert "--resolution" in undecided.answer


def test_a_fit_without_ties_does_not_depend_on_the_resolution():
    log = "time,event\n3,1\n5,1\n9,1\n11,1\n12,1\n15,1\n16,0"
    fits = [peb.fit(read(log, resolution=unit), "power-law+renewal") for unit in (0, 1)]
    assert fits[0].params == fits[1].params


@pytest.mark.parametrize("resolution", [-1, np.nan, "day"])
def test_a_bad_resolution_is_refused(resolution):
    with pytest.raises(peb.InputError, match="resolution"):
        read("time,event\n3,1\n5,0", resolution=resolution)


def test_plain_growth_under_a_repair_rule_is_a_falling_rate():
    found = findings_of(fitted("awkward/plain-growth", "power-law+gamma+kijima-2"))
    assert "less often with age" in found
    assert "clusters" not in found


def test_a_factor_is_headlined_only_if_it_matters_as_a_whole():
    generator = np.random.default_rng(0)
    site = np.repeat([f"S{i:02}" for i in range(20)], 2)
    counts = 1 + generator.poisson(30 * generator.gamma(2.5, 0.4, 40))
    fit = peb.fit(totals(counts, np.ones(40), site=site), covariates=["site"])
    found = findings_of(fit)
    assert "No level of site clearly differs" in found
    spread = float(found.split("standard deviation of ")[1].split()[0])
    assert "allowing for the 19 effects" in found
    assert spread > 1.3 * fit.params["delta"] ** 0.5


def of_histories(histories):
    """The fleet of these failure times and ends."""
    rows = [(j, time, 1) for j, (times, _) in enumerate(histories) for time in times]
    rows += [(j, end, 0) for j, (_, end) in enumerate(histories)]
    return peb.read_fleet(
        dict(zip(["system", "time", "event"], zip(*rows, strict=True), strict=True))
    )


@pytest.mark.parametrize("delay", [0.01, 0.5])
def test_laplaces_test_warns_where_systems_were_retired_by_their_count(delay):
    steady = np.cumsum(np.random.default_rng(0).exponential(size=(30, 12)), axis=1)
    ends = steady[:, 2] + delay
    fleet = of_histories([(t[t < end], end) for t, end in zip(steady, ends, strict=True)])
    fit = peb.fit(fleet, "power-law")
    with pytest.warns(peb.JaxpebWarning, match='retired.*"likelihood-ratio" holds'):
        assert fit.test_trend("laplace").p_value < 0.05
    assert fit.test_trend().p_value > 0.05
    assert "no clear trend" in findings_of(peb.fit(fleet, "constant"))


def test_wear_with_ends_set_beforehand_is_not_taken_for_retirement():
    generator = np.random.default_rng(0)
    ends = generator.uniform(8, 12, 30)
    wearing = [end * np.sqrt(generator.random(generator.poisson(end**2 / 30))) for end in ends]
    fit = peb.fit(of_histories(list(zip(wearing, ends, strict=True))), "constant")
    assert not retired_by_count(fitted_of(fit), p=0.001)
    assert "more often with age" in findings_of(fit)
