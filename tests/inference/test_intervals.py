"""Intervals and tests, against direct computation and published values."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxpeb as peb
from benchmarks.peers.scipy_loop import likelihood, maximise
from jaxpeb.data.fleet import failure_windows
from tests.helpers import fitted, linked, load, public, read, sweep, totals

MODEL = "power-law+gamma"
CUT = stats.chi2.ppf(0.95, 1) / 2


def test_profile_limits_lie_on_the_cut():
    fit = fitted("papers/aircon-overhauls", MODEL)
    table, loglik, at = (
        fit.summary(method="profile"),
        likelihood(fit.fleet, MODEL),
        linked(fit.params),
    )
    held = {
        "lambda": (lambda x, p: [np.log(x), *p], at[1:]),
        "beta": (lambda x, p: [p[0], np.log(x), p[1]], at[[0, 2]]),
        "delta": (lambda x, p: [*p, np.log(x)], at[:2]),
        "scale": (lambda x, p: [-np.exp(p[0]) * np.log(x), *p], at[1:]),
    }
    for name, (place, start) in held.items():
        for limit in table.loc[name, ["lower", "upper"]]:
            _, height = maximise(
                lambda p, x=limit, place=place: loglik(np.array(place(x, p))), start
            )
            assert fit.loglik - height == pytest.approx(CUT, abs=1e-4)


def test_the_profile_interval_encloses_a_second_maximum():
    table = fitted("hard/two-maxima", "constant+gamma").summary(0.999, "profile")
    assert table.loc["delta", "lower"] == 0
    assert table.loc["delta", "upper"] > 2.586


@pytest.mark.parametrize("method", ["posterior", "wald", "profile", "integrated", "bootstrap"])
def test_intervals_are_valid_at_delta_zero(method):
    table = fitted("hard/underdispersed", "constant+gamma").summary(method=method)
    assert table.loc["delta", "lower"] == 0 < table.loc["delta", "upper"] < 2
    assert table.loc["lambda", "lower"] < 0.05 < table.loc["lambda", "upper"]
    assert table.loc["alpha", "upper"] == table.loc["theta", "upper"] == np.inf
    assert set(table["method"]) == {method}


def test_wald_and_bootstrap_agree_with_the_standard_error():
    fit = fitted("papers/closing-valves", MODEL)
    wald = fit.summary(method="wald").loc["beta"]
    assert np.log(wald["upper"] / wald["estimate"]) == pytest.approx(
        1.959964 * wald["se"] / wald["estimate"]
    )
    drawn = fit.summary(method="bootstrap").loc["beta"]
    assert drawn["upper"] - drawn["lower"] == pytest.approx(wald["upper"] - wald["lower"], rel=0.2)


@pytest.mark.parametrize("delta", sweep([0.1, 1.0], quick=1))
@pytest.mark.usefixtures("on_numpy")
def test_default_parameter_intervals_hold_their_level_on_ten_systems(delta):
    truth = {"lambda": 5 / 10**1.5, "beta": 1.5, "delta": delta}
    limits = peb.fit_batch(
        peb.simulate(MODEL, truth, peb.Design(10, 10.0), replicates=2000), MODEL
    ).intervals()
    for name, value in truth.items():
        assert 0.93 < np.mean((limits[name][0] <= value) & (value <= limits[name][1])) < 0.98


@pytest.mark.parametrize(
    ("frailty", "law"),
    [
        ("gamma", lambda d: stats.gamma(1 / d, scale=d)),
        ("lognormal", lambda d: stats.lognorm(np.log1p(d) ** 0.5, scale=(1 + d) ** -0.5)),
        ("inverse-gaussian", lambda d: stats.invgauss(d, scale=1 / d)),
    ],
)
def test_plug_in_posteriors_and_forecasts_against_direct_integration(frailty, law):
    fit = fitted("papers/closing-valves", f"power-law+{frailty}")
    scale, beta, delta = fit.params.values()
    past, ahead, rate = (
        scale * 3286**beta,
        scale * (9286**beta - 3286**beta),
        scale * beta * 3286 ** (beta - 1),
    )
    table, forecast = fit.systems(method="plug-in"), fit.predict(6000, method="plug-in").systems
    x = np.linspace(-250, 7, 200_001)
    a = np.exp(x)
    for system in ("1", "104"):
        row, future = table.loc[system], forecast.loc[system]
        weight = law(delta).pdf(a) * a ** (row["failures"] + 1) * np.exp(-a * past)
        weight /= weight.sum()
        assert row["estimate"] == pytest.approx(rate * weight @ a, rel=1e-6)
        assert row["sd"] == pytest.approx(
            rate * np.sqrt(weight @ a**2 - (weight @ a) ** 2), rel=1e-6
        )
        below = np.interp(
            np.log(row[["lower", "upper"]].to_numpy(float) / rate),
            x,
            np.cumsum(weight) - weight / 2,
        )
        np.testing.assert_allclose(below, [0.025, 0.975], atol=1e-5)
        cdf = np.array([weight @ special.pdtr(k, a * ahead) for k in range(30)])
        assert future["p_none"] == pytest.approx(cdf[0], rel=1e-3)
        assert (
            future[["lower", "upper", "spares"]].tolist()
            == np.searchsorted(cdf, [0.025, 0.975, 0.95]).tolist()
        )


def test_hierarchical_system_intervals_are_those_of_full_bayes_on_a_grid():
    fit = fitted("papers/aircon", "constant+gamma")
    n, t = fit.fleet.failures, fit.fleet.exposure
    shrinkage, log_rate = np.meshgrid(
        ((np.arange(200) + 0.5) / 200) ** 2, np.linspace(-5.3, -3.7, 161)
    )
    alpha = (n.mean() * shrinkage / (1 - shrinkage))[..., None]
    theta = alpha / np.exp(log_rate)[..., None]
    weight = stats.nbinom.pmf(n, alpha, theta / (theta + t)).prod(axis=-1, keepdims=True)
    table = fit.systems(method="hierarchical")
    for column, probability in (("lower", 0.025), ("upper", 0.975)):
        below = (weight * special.gammainc(alpha + n, table[column].to_numpy() * (theta + t))).sum(
            axis=(0, 1)
        )
        np.testing.assert_allclose(below / weight.sum(), probability, atol=1.5e-3)


def test_default_system_intervals_do_not_collapse_at_delta_zero():
    fit = fitted("hard/underdispersed", "constant+gamma")
    widths = [
        np.ptp(fit.systems(method=m).iloc[0][["lower", "upper"]])
        for m in ("plug-in", "kass-steffey", None)
    ]
    assert 0 == widths[0] < widths[1] < widths[2]
    assert fit.systems()["method"].iloc[0] == "posterior"


def test_classical_intervals_follow_the_truncation():
    valves = fitted("papers/closing-valves", "constant+gamma").systems().loc["1"]
    plane = fitted("papers/aircon", "constant+gamma").systems().loc["1"]
    assert valves["classical_upper"] == pytest.approx(stats.chi2.ppf(0.975, 18) / (2 * 3286))
    assert plane["classical_upper"] == pytest.approx(stats.chi2.ppf(0.975, 12) / (2 * 493))
    rate = fitted("papers/aircon", "constant+gamma").params["lambda"]
    assert plane["estimate"] == pytest.approx(
        plane["shrinkage"] * rate + (1 - plane["shrinkage"]) * 6 / 493
    )


@pytest.mark.parametrize(
    ("label", "method"), [("plugin", "plug-in"), ("kass_steffey", "kass-steffey")]
)
def test_nureg_tables(label, method):
    printed = (
        pd.read_csv(public("scrams-published.csv")).query("method == @label").set_index("plant")
    )
    table = fitted("public/scrams", "constant+gamma").systems(0.9, method).loc[printed.index]
    np.testing.assert_allclose(
        table[["lower", "estimate", "upper"]], printed[["q05", "mean", "q95"]], atol=0.006
    )
    np.testing.assert_allclose((table["estimate"] / table["sd"]) ** 2, printed["alpha"], atol=0.006)


def test_crow_bounds_and_statistic():
    fit = fitted("public/crow-three-systems", "power-law")
    exact = fit.exact_beta(0.9)
    assert (exact.estimate, exact.unbiased, exact.upper) == pytest.approx(
        (0.615, 0.598, 0.793), abs=5e-4
    )
    # The print has 0.459, but the 5% point of chi-square on 72 gives 0.457.
    assert exact.lower == pytest.approx(exact.estimate * stats.chi2.ppf(0.05, 72) / 72)
    assert 0.069 <= fit.test_fit(replicates=20).statistic < 0.070


def test_nelson_valve_seats():
    last = peb.mean_cumulative(load("public/valve-seats")).iloc[-1]
    assert last[["time", "mcf", "se"]].tolist() == pytest.approx([653, 1.543, 0.312], abs=5e-4)


def test_ships_likelihood_ratio():
    fit = fitted("public/ships", "constant+gamma", "period75", "year65", "year70", "year75")
    assert fit.test_heterogeneity(replicates=0).statistic == pytest.approx(10.61, abs=5e-3)


@pytest.mark.parametrize("name", ["papers/aircon", "hard/late-entry-and-gaps"])
def test_mean_cumulative_function_by_its_definition(name):
    fleet = load(name)
    table, owner = peb.mean_cumulative(fleet), fleet.owner[failure_windows(fleet)]
    time = table["time"].to_numpy()[:, None]
    members = np.eye(len(fleet))
    at_risk = ((fleet.start < time) & (time <= fleet.stop)) @ members[fleet.owner]
    failures = (fleet.times == time) @ members[owner]
    count = at_risk.sum(axis=1, keepdims=True)
    step = failures.sum(axis=1, keepdims=True) / count
    np.testing.assert_allclose(table["mcf"], np.cumsum(step))
    np.testing.assert_allclose(
        table["se"] ** 2, (np.cumsum(at_risk * (failures - step) / count, axis=0) ** 2).sum(axis=1)
    )


def test_mean_cumulative_function_of_grouped_counts():
    table = peb.mean_cumulative(read("system,start,stop,count\nA,0,1,1\nA,1,2,4\nB,0,1,3\nB,1,2,0"))
    np.testing.assert_allclose(table[["mcf", "se"]], [[2, 0.5**0.5], [4, 0.5**0.5]])


def test_trend_statistics():
    fit = peb.fit(
        read("system,time,event\nA,2,1\nA,9,1\nA,10,0\nB,15,1\nB,20,1\nB,20,0"), "power-law"
    )
    assert fit.test_trend("laplace").statistic == pytest.approx((26 - 20) / np.sqrt(600 / 12))
    handbook = fit.test_trend("mil-hdbk-189")
    assert handbook.statistic == pytest.approx(2 * np.log(10 / 2 * 10 / 9 * 20 / 15))
    assert handbook.p_value == pytest.approx(2 * stats.chi2.cdf(handbook.statistic, 6))
    assert fitted("papers/aircon", MODEL).test_trend().statistic == pytest.approx(
        2 * (1177.25749 - 1173.336119), abs=1e-4
    )


def test_heterogeneity():
    test = fitted("papers/aircon", "constant").test_heterogeneity()
    assert test.asymptotic_p == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert test.asymptotic_p / 4 < test.p_value < test.asymptotic_p * 1.5
    assert fitted("hard/underdispersed", "constant+gamma").test_heterogeneity().p_value == 1


def test_goodness_of_fit_tells_a_wrong_model_from_a_right_one():
    bearings = [
        fitted("papers/bearings-simulated", model).test_fit(replicates=199)
        for model in ("constant", "log-linear")
    ]
    assert bearings[0].p_value == 1 / 200 < 0.05 < bearings[1].p_value
    worn = peb.simulate(MODEL, {"lambda": 0.1, "beta": 2, "delta": 0.3}, peb.Design(20, 10.0))[0]
    tests = [peb.fit(worn, model).test_fit(replicates=99) for model in ("constant+gamma", MODEL)]
    assert tests[0].p_value == 0.01 < tests[1].p_value
    assert (bearings[0].method, tests[0].method) == ("chi-square", "cramer-von-mises")


def test_frequencies_are_negative_binomial():
    fit = fitted("papers/closing-valves", MODEL)
    law = stats.nbinom(1 / fit.params["delta"], 1 / (1 + fit.params["delta"] * 37 / 104))
    table = fit.frequencies(3)
    assert table["observed"].tolist() == [88, 10, 2, 4]
    np.testing.assert_allclose(table["expected"], 104 * np.append(law.pmf([0, 1, 2]), law.sf(2)))


def test_forecasts_for_a_new_system_and_the_fleet():
    fit = fitted("papers/radc-3", "constant+gamma")
    alpha, theta, n, t = fit.prior.alpha, fit.prior.theta, fit.fleet.failures, fit.fleet.exposure
    plain, wide = fit.predict(300, method="plug-in"), fit.predict(300)
    new = stats.nbinom(alpha, theta / (theta + 300))
    assert list(plain.new_system.values())[:5] == pytest.approx(
        [new.mean(), *new.ppf([0.025, 0.975]), new.pmf(0), new.ppf(0.95)]
    )
    mass = np.ones(1)
    for each in stats.nbinom.pmf(
        np.arange(20)[:, None], alpha + n, (theta + t) / (theta + t + 300)
    ).T:
        mass = np.convolve(mass, each)
    counts = np.searchsorted(np.cumsum(mass), [0.025, 0.975, 0.95]).tolist()
    assert [plain.fleet[key] for key in ("lower", "upper", "spares")] == counts
    assert plain.fleet["p_none"] == pytest.approx(mass[0], rel=0.03)
    assert wide.fleet["expected"] == pytest.approx(mass @ np.arange(len(mass)))
    assert wide.fleet["p_none"] > plain.fleet["p_none"]


def test_forecasts_follow_the_covariates():
    fit = fitted("hard/late-entry-and-gaps", MODEL, "hot")
    cold, hot = (fit.predict(100, covariates={"hot": value}) for value in (0, 1))
    np.testing.assert_allclose(
        hot.systems["expected"] / cold.systems["expected"], np.exp(fit.params["hot"])
    )
    assert cold.new_system["expected"] == pytest.approx(
        fit.params["lambda"] * 100 ** fit.params["beta"]
    )
    assert fit.predict(100).new_system is None


def test_demonstration_plan_against_direct_integration():
    plan, prior = (
        peb.plan_test(peb.GammaPrior(2.5, 2000), 800, 0.8).loc[2],
        stats.gamma(2.5, scale=1 / 2000),
    )
    time = optimize.brentq(
        lambda t: stats.gamma.cdf(1 / 800, 4.5, scale=1 / (2000 + t)) - 0.8, 0, 1e5
    )

    def chance(low, high, outcome):
        return integrate.quad(lambda x: prior.pdf(x) * outcome(2, x * time), low, high)[0]

    passing = chance(0, 0.05, special.pdtr)
    risks = [
        chance(1 / 800, 0.05, special.pdtr) / passing,
        chance(0, 1 / 1600, special.pdtrc) / (1 - passing),
    ]
    assert plan.iloc[:4].tolist() == pytest.approx([time, passing, *risks], rel=1e-6)
    assert plan["classical_time"] == pytest.approx(800 * stats.chi2.ppf(0.8, 6) / 2)
    assert plan["classical_consumer_risk"] == pytest.approx(0.2)


def test_a_design_with_equal_times_is_estimable_when_the_variance_exceeds_the_mean():
    found = peb.plan_design(
        "constant+gamma", {"lambda": 0.002, "delta": 0.2}, peb.Design(10, 2100.0)
    )
    counts = stats.nbinom.rvs(5, 5 / 9.2, size=(200_000, 10), random_state=0)
    chance = np.mean(10 * (counts**2 - counts).sum(axis=1) > counts.sum(axis=1) ** 2)
    assert found.estimable == pytest.approx(chance, abs=4 * found.estimable_se)
    assert 0.05 < found.power < found.estimable


def test_a_covariate_far_from_zero_leaves_the_bootstrap_alone():
    def p_value(shift):
        rows = {"system": list("aabbcd"), "failures": [27, 4, 43, 8, 23, 8], "exposure": 10}
        fleet = peb.read_fleet(pd.DataFrame(rows).assign(x=np.array([3, 0, 3, 0, 2, 1]) + shift))
        test = peb.fit(fleet, "constant+gamma", covariates=["x"]).test_heterogeneity()
        assert test.replicates == 2000
        return test.p_value

    assert p_value(2020) == pytest.approx(p_value(0), abs=0.03)


def test_a_bootstrap_that_loses_fleets_says_so():
    with pytest.warns(peb.JaxpebWarning, match="of 2,000 bootstrap fleets have no estimate"):
        peb.fit(totals([1, 0, 0], [5, 6, 7]), "constant+gamma").summary(method="bootstrap")


@pytest.mark.parametrize("frailty", sweep(["gamma", "lognormal"], quick=1))
@pytest.mark.parametrize("failures", [[5], [0, 30], [0] * 19 + [30]], ids=len)
def test_extreme_fleets_get_intervals_around_their_estimates(frailty, failures):
    fit = peb.fit(totals(failures, [10] * len(failures)), f"constant+{frailty}")
    for table in (fit.summary(), fit.systems().tail(1)):
        assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    total = fit.predict(10).fleet
    assert total["lower"] < sum(failures) < total["upper"] < 3 * sum(failures)
