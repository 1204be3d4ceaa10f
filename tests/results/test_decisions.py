"""MTBFs, forecasts of systems in service, modes, groups and overhauls."""

import os
import pty
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import optimize, stats

import jaxpeb as peb
from jaxpeb.reporting.papers.section import beside
from tests.helpers import cases, command, fitted, strict_json, sweep, totals

MODELS = ("power-law+gamma", "power-law+lognormal", "conjugate-3", "power-law+gamma+kijima-2")


@cache
def log():
    """24 wearing pumps. Site B fails twice as often, and every sixth pump is retired."""
    generator, rows = np.random.default_rng(0), []
    for j in range(24):
        site, end = "AB"[j % 2], 600.0 + 10 * j
        mean = 1e-5 * end**2 * (1 + j % 2) * generator.gamma(5, 0.2)
        for time in np.sort(end * generator.random(generator.poisson(mean)) ** 0.5):
            mode = generator.choice(["seal", "seal", "seal", "motor"])
            rows.append((f"P{j}", time, "Failure", site, 1 + j % 3, mode, generator.integers(1, 9)))
        rows.append((f"P{j}", end, "End" if j % 6 else "Retired", site, 1 + j % 3, "", np.nan))
    names = ["system", "time (hours)", "event", "site", "duty", "mode", "cost"]
    return pd.DataFrame(rows, columns=names)


@cache
def pumps(model="power-law+gamma", *covariates):
    return peb.fit(peb.read_fleet(log()), model, covariates=covariates)


def gamma_posteriors(fit):
    """Each system's a is gamma(shape, rate) at the estimates."""
    scale, beta, delta = fit.params.values()
    return 1 / delta + fit.fleet.failures, 1 / delta + scale * fit.fleet.end**beta


def test_an_mtbf_is_one_over_its_rate_and_the_fleets_counts_only_systems_in_service():
    fit = pumps()
    table, now = fit.systems(), fit.current(method="plug-in")
    np.testing.assert_allclose(
        table[["mtbf", "mtbf_lower", "mtbf_upper"]], 1 / table[["estimate", "upper", "lower"]]
    )
    (shape, rate), (scale, beta, _) = gamma_posteriors(fit), fit.params.values()
    factors = np.random.default_rng(0).gamma(shape, 1 / rate, (100_000, 24))
    rates = (factors * scale * beta * fit.fleet.end ** (beta - 1))[:, ~fit.fleet.retired].mean(1)
    expected = 1 / np.array([rates.mean(), *np.quantile(rates, [0.975, 0.025])])
    assert now["systems"] == 20
    assert [now["mtbf"], now["mtbf_lower"], now["mtbf_upper"]] == pytest.approx(expected, rel=4e-3)


def test_the_mtbf_of_a_constant_rate_has_the_gammas_limits():
    now = peb.fit(totals([3, 9], [100, 300]), "constant").current()
    limits = 400 / stats.gamma(12).ppf([0.975, 0.025])
    assert [now["mtbf_lower"], now["mtbf_upper"]] == pytest.approx(limits, rel=1e-4)


def test_a_forecast_follows_each_systems_usage_period_by_period():
    fit = pumps()
    forecast = fit.predict(100, usage="duty", periods=2, method="plug-in")
    (shape, rate), (scale, beta, _) = gamma_posteriors(fit), fit.params.values()
    duty, end, running = 1 + np.arange(24) % 3, fit.fleet.end, ~fit.fleet.retired
    ages = end + np.array([[0], [50], [100]]) * duty
    generator = np.random.default_rng(0)
    means = generator.gamma(shape, 1 / rate, (100_000, 1, 24)) * scale * np.diff(ages**beta, axis=0)
    counts = generator.poisson(means[..., running]).sum(axis=-1)
    assert list(forecast.systems.index) == list(fit.fleet.names[running])
    np.testing.assert_allclose(forecast.periods["expected"], counts.mean(axis=0), rtol=3e-3)
    np.testing.assert_allclose(forecast.periods["spares"], np.quantile(counts, 0.95, 0), atol=1)
    so_far = np.quantile(counts.cumsum(axis=1), 0.95, axis=0)
    np.testing.assert_allclose(forecast.periods["cumulative_spares"], so_far, atol=1)
    hours = 100 * duty[running].sum()
    assert forecast.fleet["mtbf"] == pytest.approx(hours / forecast.fleet["expected"])
    assert forecast.new_system["expected"] == pytest.approx(scale * (hours / 20) ** beta)
    assert "4 retired systems" in repr(forecast)
    assert "<table>" in forecast._repr_html_()


@pytest.mark.parametrize("model", cases(MODELS, lambda model: model == MODELS[0]))
def test_usage_scales_the_horizon_and_periods_add_up(model):
    fit = pumps(model) if model != "conjugate-3" else fitted("papers/aircon", model)
    plain, doubled = fit.predict(100), fit.predict(50, usage=2, periods=2)
    pd.testing.assert_frame_equal(plain.systems, doubled.systems)
    assert plain.fleet == pytest.approx(doubled.fleet)
    assert doubled.periods["expected"].sum() == pytest.approx(plain.fleet["expected"])
    assert plain.systems["expected"].sum() == pytest.approx(plain.fleet["expected"])
    idle = fit.predict(100, usage=dict.fromkeys(fit.fleet.names, 0) | {fit.fleet.names[1]: 1})
    assert idle.systems["spares"].sum() == plain.systems.loc[fit.fleet.names[1], "spares"]
    now = fit.current()
    assert now["estimate"] == pytest.approx(fit.systems()["estimate"][~fit.fleet.retired].mean())
    assert now["mtbf"] / 2 < now["mtbf_lower"] < now["mtbf"] < now["mtbf_upper"] < 2 * now["mtbf"]


def test_a_batch_and_a_fleet_of_retired_systems_expect_no_failures_from_them():
    fit = pumps()
    batch = peb.fit_batch([fit.fleet] * 2, "power-law+gamma").predict(100)
    np.testing.assert_allclose(batch.fleet["expected"], fit.predict(100).fleet["expected"])
    gone = peb.fit(replace(fit.fleet, retired=np.ones(24, bool)))
    with pytest.warns(peb.JaxpebWarning, match="Every system is retired"):
        forecast = gone.predict(100)
    assert (len(forecast.systems), forecast.fleet["spares"]) == (0, 0)
    assert "a new system" in repr(forecast)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(1, usage={"P1": 1}), "usage of system P2"),
        (lambda fit: fit.predict(1, usage={"X": 1}), "Unknown system 'X'"),
        (lambda fit: fit.predict(1, usage="site"), "usage of system P1"),
        (lambda fit: fit.predict(1, periods=0), "periods must be"),
        (lambda fit: fit.overhaul(0, 1), "repair cost must be"),
        (lambda fit: fit.overhaul("mode", 1), "must be a number .* for system P0"),
        (lambda fit: peb.fit_by(fit.fleet, "mode"), "by mode"),
        (lambda fit: peb.fit_by_mode(fit.fleet, "made"), "Did you mean 'mode'"),
        (lambda fit: peb.fit_by_mode(totals([1], [1]), "mode"), "one row per failure"),
        (lambda fit: peb.fit(fit.fleet, "Crow-AMSAA"), "that is 'power-law'"),
        (lambda fit: peb.fit(fit.fleet, "hpp"), "that is 'constant'"),
        (lambda fit: peb.fit(fit.fleet, "nhpp+gamma"), "NHPP is 'power-law'"),
        (lambda fit: peb.fit(fit.fleet, "weibull"), r"'power-law\+renewal'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(peb.InputError, match=message):
        call(pumps())


def test_each_mode_has_the_whole_exposure_and_each_group_its_own():
    fleet, failures = pumps().fleet, log().query("event == 'Failure'")
    modes, groups = (
        peb.fit_by_mode(fleet, "Mode", "constant"),
        peb.fit_by(fleet, "site", "constant"),
    )
    rates = failures["mode"].value_counts() / fleet.exposure.sum()
    assert {k: x.params["lambda"] for k, x in modes.items()} == pytest.approx(rates.to_dict())
    assert list(modes) == list(groups.summary().index.map({"A": "seal", "B": "motor"}))
    counts, hours = failures.groupby("site").size(), fleet.exposure.reshape(-1, 2).sum(axis=0)
    peer = stats.power_divergence(counts, counts.sum() * hours / hours.sum(), lambda_=0)
    assert groups.test()[1:3] == pytest.approx(tuple(peer))
    assert [bar.get_height() for bar in peb.plots.pareto(modes).patches] == list(
        failures["mode"].value_counts()
    )
    assert len(peb.plots.cumulative(groups).lines) == 2


def test_the_mean_cumulative_cost_is_nelsons():
    fleet, table = pumps().fleet, log().query("event == 'Failure' and `time (hours)` <= 600")
    spent = table.groupby("system")["cost"].sum().reindex(fleet.names, fill_value=0)
    row = peb.mean_cumulative(fleet, cost="cost").query("time <= 600").iloc[-1]
    assert [row["mcf"], row["se"]] == pytest.approx([spent.mean(), spent.std(ddof=0) / 24**0.5])


def test_the_overhaul_age_of_a_power_law_has_its_closed_form():
    fit = pumps()
    plan, (scale, beta, _) = fit.overhaul(2, 7), fit.params.values()
    age = (7 / (scale * (beta - 1) * 2)) ** (1 / beta)
    assert plan.age["estimate"] == pytest.approx(age, rel=1e-5)
    assert plan.cost_rate["estimate"] == pytest.approx(7 * beta / (beta - 1) / age)
    own = (age / np.divide(*gamma_posteriors(fit)) ** (1 / beta))[~fit.fleet.retired]
    np.testing.assert_allclose(plan.systems["estimate"], own, rtol=1e-3)
    assert ((plan.systems["cost_of_waiting"] > 0) == (plan.systems["age_now"] > own)).all()
    late = (7 + 2 * scale * (2 * age) ** beta) / (2 * age)
    assert plan.waiting.loc[2, "cost_rate"] == pytest.approx(late, rel=1e-3)


@pytest.mark.parametrize("steeper", [1, 20])
def test_the_limits_of_an_overhaul_age_are_those_of_the_posterior(steeper):
    fleet, generator = pumps().fleet, np.random.default_rng(0)
    fleet = replace(fleet, times=fleet.times ** (1 / steeper), stop=fleet.stop ** (1 / steeper))
    fit, n, betas = (
        peb.fit(fleet, "power-law"),
        len(fleet.times),
        steeper * np.geomspace(1, 4, 4000),
    )
    worn = (fleet.end ** betas[:, None]).sum(axis=1)
    height = n * np.log(betas / worn) + betas * np.log(fleet.times).sum()
    weight = np.exp(height - height.max())
    i = generator.choice(4000, 200_000, p=weight / weight.sum())
    ages = (3 * worn[i] / generator.gamma(n, size=len(i)) / (betas[i] - 1)) ** (1 / betas[i])
    age = fit.overhaul(1, 3).age
    assert [age["lower"], age["upper"]] == pytest.approx(
        np.quantile(ages, [0.025, 0.975]), rel=0.02 / steeper
    )


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (("papers/closing-valves", "power-law+gamma"), "beta is 0.82"),
        (("papers/radc-3", "constant+gamma"), "constant"),
    ],
)
def test_without_wear_the_answer_is_never(case, reason):
    plan = fitted(*case).overhaul(1, 5)
    assert plan.age["estimate"] == plan.age["upper"] == np.inf
    assert reason in plan.reason
    assert repr(plan).startswith("Never")
    assert peb.plots.cost_curve(plan).has_data()


def simulated_cost(fit, ages, lives=40_000):
    """Lives of new systems, a failure at a time, at costs of 1 and 3."""
    generator, p, name = np.random.default_rng(0), fit.params, fit.model.name
    a, beta = 1.0, p.get("beta")
    if p.get("delta"):
        a = generator.gamma(1 / p["delta"], p["delta"], lives)
    if name == "conjugate-3":
        beta = generator.gamma(p["m"], 1 / p["a"], lives)
        p = {"lambda": generator.gamma(p["m"], size=lives) / p["y_m"] ** beta}
    time, virtual, counts = np.zeros(lives), np.zeros(lives), np.zeros(len(ages))
    while (time < ages[-1]).any():
        wait = generator.exponential(size=lives) / a
        if "slope" in p:
            after = (
                np.log(np.exp(p["slope"] * virtual) + wait * p["slope"] / np.exp(p["intercept"]))
                / p["slope"]
            )
        else:
            after = (virtual**beta + wait / p["lambda"]) ** (1 / beta)
        gap, q = after - virtual, p.get("q", 1)
        time, virtual = time + gap, q * after if "kijima-2" in name else virtual + q * gap
        counts += np.searchsorted(np.sort(time), ages)
    return (3 + counts / lives) / ages


@pytest.mark.parametrize(
    ("model", "truth"),
    sweep(
        [
            ("log-linear+gamma", {"intercept": -2, "slope": 0.3, "delta": 0.3}),
            ("power-law+gamma+kijima-1", {"lambda": 0.03, "beta": 3, "q": 0.4, "delta": 0.3}),
            ("power-law+kijima-2", {"lambda": 0.03, "beta": 3, "q": 0.9}),
            ("conjugate-3", {"m": 12, "a": 5, "y_m": 10}),
        ],
        quick=1,
    ),
)
@pytest.mark.usefixtures("on_numpy")
def test_the_overhaul_age_is_best_in_a_simulation(model, truth):
    fit = peb.fit(peb.simulate(model, truth, peb.Design(30, 10.0))[0], model)
    plan = fit.overhaul(1, 3)
    ages = plan.age["estimate"] * np.array([0.6, 0.8, 0.9, 1, 1.1, 1.25, 1.5])
    cost = simulated_cost(fit, ages)
    assert cost[3] < 1.003 * cost.min()
    assert plan.cost_rate["estimate"] == pytest.approx(cost[3], rel=0.01)
    assert ages[0] < plan.age["lower"] < ages[3] < plan.age["upper"] < 2 * ages[3]
    assert plan.systems["estimate"].median() == pytest.approx(ages[3], rel=0.2)


def test_a_piecewise_rate_is_overhauled_at_a_knot_and_covariates_scale_the_age():
    fit = pumps("piecewise(300,500)")
    rates = list(fit.params.values())

    def cost(age):
        return (2 + np.diff(np.minimum([0, 300, 500, np.inf], age)) @ rates) / age

    best = optimize.brute(lambda x: cost(x[0]), [(10, 5000)], Ns=500, finish=None)
    assert fit.overhaul(1, 2).age["estimate"] == pytest.approx(best, rel=1e-4)
    fit = pumps("power-law", "site")
    (scale, beta, effect), in_service = fit.params.values(), ~fit.fleet.retired
    mean = np.exp(effect * (np.arange(24) % 2))[in_service].mean()
    age = (3 / (scale * mean * (beta - 1))) ** (1 / beta)
    assert fit.overhaul(1, 3).age["estimate"] == pytest.approx(age, rel=1e-5)


def test_the_commands_json(capsys):
    log().to_csv("log.csv", index=False)
    plan = strict_json(
        command(capsys, "overhaul log.csv --repair-cost cost --overhaul-cost 9 --json")[1]
    )
    at_the_mean = pumps().overhaul(log()["cost"].mean(), 9).age
    assert plan["age"]["estimate"] == pytest.approx(at_the_mean["estimate"])
    assert plan["age"]["lower"] < at_the_mean["lower"]  # The mean cost is uncertain too.
    assert set(plan["cost_rate"]) == {"estimate", "lower", "upper"}
    never = command(capsys, "overhaul closing-valves --repair-cost 1 --overhaul-cost 9 --json")[1]
    assert strict_json(never)["age"]["estimate"] is None
    modes = strict_json(command(capsys, "fit log.csv --by-mode mode --json --plot p.png")[1])[
        "modes"
    ]
    assert [len(x["systems"]) for x in modes.values()] == [24, 24]
    groups = strict_json(command(capsys, "fit log.csv --by site --json --systems-csv s.csv")[1])
    assert [len(x["systems"]) for x in groups["groups"].values()] == [12, 12]
    assert groups["test"]["p_value"] < 0.05
    assert list(pd.read_csv("s.csv")["group"]) == ["A"] * 12 + ["B"] * 12


def test_the_terminal_and_the_report_open_with_the_same_verdicts(capsys, monkeypatch):
    log().to_csv("log.csv", index=False)
    monkeypatch.setenv("COLUMNS", "60")
    text = command(capsys, "fit log.csv --covariates site --reference site=B --report r.html")[1]
    assert max(map(len, text.splitlines())) <= 60
    ratio = 1 / pumps("power-law+gamma", "site").derived["rate_ratio(site[B])"]
    effect = f"Systems with site A fail {100 * (1 - ratio):.0f}% less often than those with site B."
    assert text.startswith("- There is a trend")
    for words in (effect, "(site B)", "MTBF (hours)", "per hour"):
        assert words in " ".join(text.split())
        assert words in Path("r.html").read_text()
    assert "spares" in Path("r.html").read_text()
    assert command(capsys, "fit log.csv --by site --report r.html")[1].startswith(
        "The groups by site differ"
    )


def test_a_wide_table_folds_and_loses_nothing(monkeypatch):
    forecast = pumps().predict(100)
    whole = repr(forecast)
    monkeypatch.setenv("COLUMNS", "40")
    tables = repr(forecast).split("\n\n")[1:-1]
    assert len(tables) > 1
    assert max(len(line) for table in tables for line in table.splitlines()) <= 40
    assert set(repr(forecast).split()) == set(whole.split())


def test_a_plan_warns_of_a_trend():
    with pytest.warns(peb.JaxpebWarning, match="more often with age"):
        assert pumps("constant+gamma").prior.alpha > 0


def test_long_work_shows_progress_on_a_terminal():
    script = "import time\nfrom jaxpeb.cli.console import activity\nwith activity(): time.sleep(3)"
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=terminal, check=True)
    assert b"Working: " in os.read(screen, 4096)
    os.close(screen), os.close(terminal)


def test_agreement_with_a_paper_is_computed():
    assert beside("", [("x", "4.59e-4", 4.5945e-4)]).notes == ["All agree to the printed digits."]
    assert "but not y" in beside("", [("x", "8.34", 8.344), ("y", "0.822", 0.8214)]).notes[0]


def test_series_with_equal_values_are_drawn_apart():
    result = peb.run_study("asfaw-lindqvist", replicates=200)
    ax = peb.plots.bias(result, "delta")
    plt.gcf().canvas.draw()
    places = {series.lines[0].get_transform().transform([0, 0])[0] for series in ax.containers}
    assert len(places) == len(ax.containers) == 4
    assert result._repr_html_().count("<tr>") == len(result.summary()) + 1
