"""Decisions by mode and by group, overhauls in the log, costs, and caveats."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxpeb as peb
from jaxpeb.data.fleet import Actions
from jaxpeb.data.overhauls import since_overhaul
from jaxpeb.inference.forecasts.overhaul import _in_step
from jaxpeb.results.tables import as_text, with_limits
from simulations import groups as simulated
from tests.helpers import DATA, command, fitted, load, strict_json, totals

pytestmark = pytest.mark.usefixtures("few_on_numpy")

COSTLY = DATA / "awkward/costly-mode.csv"


@cache
def modes(model="power-law"):
    return peb.fit_by_mode(load("awkward/costly-mode"), "mode", model)


@cache
def overhauled():
    path = DATA / "awkward/already-overhauled.csv"
    return peb.read_fleet(path, failure_codes=["CM"], maintenance_codes=["Overhaul"])


def costly_with(**columns):
    """`costly-mode`, with these values for its failures."""
    fleet = load("awkward/costly-mode")
    return replace(fleet, failure_columns=fleet.failure_columns | columns)


def test_the_age_counts_from_the_last_overhaul_in_the_log():
    fit = peb.fit(overhauled(), "power-law")
    plan = fit.overhaul(1, 4)
    assert plan.age["estimate"] == pytest.approx(316.4, abs=0.05)
    assert plan.overhauled
    assert set(plan.systems["age_now"]) == {400}
    assert "20 preventive actions, each taken as an overhaul" in repr(plan)
    ignored = fit.overhaul(1, 4, overhauled=False)
    assert ignored.age["estimate"] == pytest.approx(728.8, abs=0.05)
    assert "as you asked" in ignored.notes[0]


def test_actions_that_changed_nothing_are_not_taken_as_overhauls():
    fleet = modes()["Bearing"].fleet
    fit = peb.fit(replace(fleet, actions=Actions(np.arange(8), np.full(8, 500.0))), "power-law")
    plan = fit.overhaul(1, 3)
    assert not plan.overhauled
    assert plan.age == modes()["Bearing"].overhaul(1, 3).age
    with pytest.warns(peb.JaxpebWarning) as caught:
        fit.overhaul(1, 3, overhauled=True)
    assert any("higher if they had no effect" in str(x.message) for x in caught)
    with pytest.raises(peb.InputError, match="no preventive actions"):
        modes()["Bearing"].overhaul(1, 3, overhauled=True)


def test_the_lives_of_a_system_share_its_frailty():
    # A enters late and has a gap, in which it is overhauled. B fails at the moment of an overhaul,
    # and has another at its end. C has none.
    fleet = peb.Fleet(
        names=np.array(list("ABC"), object),
        layout="start-stop",
        owner=np.array([0, 0, 1, 2]),
        start=np.array([1.0, 6, 0, 0]),
        stop=np.array([4.0, 12, 9, 7]),
        counts=np.array([1, 2, 1, 3]),
        times=np.array([3.0, 7, 11, 4, 2, 5, 6]),
        actions=Actions(np.array([0, 0, 1, 1]), np.array([5.0, 8, 4, 9])),
    )
    lives = since_overhaul(fleet)
    assert lives.start.tolist() == [1, 1, 0, 0, 0, 0, 0]
    assert lives.stop.tolist() == [4, 3, 4, 4, 5, 0, 7]
    assert lives.times.tolist() == [3, 2, 3, 4, 2, 5, 6]

    fit = peb.fit(lives, "power-law+gamma", fixed={"delta": 0.5})
    scale, beta, _ = fit.params.values()
    expected = np.bincount(lives.owner, scale * (lives.stop**beta - lives.start**beta))
    n = fleet.failures
    of_counts = special.gammaln(2 + n) + 2 * np.log(2) - (2 + n) * np.log(2 + expected)
    of_times = np.log(scale * beta * lives.times ** (beta - 1))
    assert fit.loglik == pytest.approx(of_counts.sum() + of_times.sum())


def test_each_mode_has_its_own_cost_curve():
    plan = modes().overhaul("cost", 3000)
    assert plan.age["estimate"] == pytest.approx(768, abs=0.5)
    assert (plan.systems["cost_of_waiting"] > 0).all()

    def cost(age):
        pairs = zip((100, 1000), modes().values(), strict=True)
        repairs = sum(c * x.params["lambda"] * age ** x.params["beta"] for c, x in pairs)
        return (3000 + repairs) / age

    best = optimize.minimize_scalar(cost, bounds=(100, 5000))
    assert plan.cost_rate["estimate"] == pytest.approx(best.fun)
    assert plan.parts["cost_rate"].sum() + 3000 / best.x == pytest.approx(best.fun, rel=1e-4)
    assert modes().overhaul({"seal": 100, "Bearing": 1000}, 3000).age == plan.age
    with pytest.raises(peb.InputError, match="also for Bearing"):
        modes().overhaul({"Seal": 100}, 3000)


def test_one_mean_cost_says_when_it_misleads():
    with pytest.warns(peb.JaxpebWarning) as caught:
        fitted("awkward/costly-mode", "power-law").overhaul("cost", 3000)
    by_age, by_mode = (str(x.message) for x in caught)
    assert "rises with age" in by_age
    assert "--by-mode mode" in by_mode


def test_runs_of_systems_of_unlike_lengths_are_brought_in_step():
    whole = np.arange(5).reshape(1, 5, 1)
    kinds = [iter(np.split(whole, cuts, axis=1)) for cuts in ([2, 4], [3])]
    for each in zip(*_in_step(kinds), strict=True):
        assert np.array_equal(np.concatenate(each, axis=1), whole)


def test_groups_get_one_age_for_all_and_each_its_own():
    groups = peb.fit_by(load("awkward/costly-mode"), "site", "power-law", fixed={"beta": 2})
    plan = groups.overhaul(1, 3)
    scales = np.array([fit.params["lambda"] for fit in groups.values()])
    assert plan.age["estimate"] == pytest.approx((3 / scales.mean()) ** 0.5, rel=1e-5)
    np.testing.assert_allclose(plan.parts["estimate"], (3 / scales) ** 0.5, rtol=1e-5)
    assert list(plan.systems["group"]) == ["N"] * 4 + ["S"] * 4
    usage = dict.fromkeys(groups.fleet.names, 0) | {"U5": 2}
    forecasts = groups.predict(50, usage=usage)
    assert forecasts.total["expected"] == pytest.approx(scales[1] * (1100**2 - 1000**2))


def test_the_total_of_constant_modes_is_negative_binomial():
    forecasts = modes("constant").predict(500, periods=2, repair_cost="cost")
    total = forecasts.total
    count = stats.nbinom(66, 1000 / 1500)  # Gammas of one scale add up to a gamma.
    assert total["expected"] == pytest.approx(count.mean())
    limits = [total[name] for name in ("lower", "upper", "spares")]
    assert limits == pytest.approx(count.ppf([0.025, 0.975, 0.95]), abs=1)
    assert total["p_none"] == pytest.approx(count.pmf(0), rel=1e-3)
    assert forecasts.periods["cumulative_spares"].iloc[-1] == pytest.approx(total["spares"], abs=1)

    seals, bearings = (stats.nbinom(n, 1000 / 1500).rvs(100_000, random_state=n) for n in (37, 29))
    spent = 100 * seals + 1000 * bearings
    assert total["cost"] == pytest.approx((3700 + 29_000) / 2)
    assert [total["cost_lower"], total["cost_upper"]] == pytest.approx(
        np.quantile(spent, [0.025, 0.975]), rel=0.02
    )


def test_a_mode_that_the_model_refuses_stops_nothing_and_stays_in_the_total():
    log = pd.read_csv(COSTLY)
    log.loc[len(log)] = ["U1", 0.0, 1, "Dead on arrival", 50, "N"]
    fits = peb.fit_by_mode(peb.read_fleet(log), "mode", "power-law")
    assert list(fits) == ["Seal", "Bearing"]
    assert "U1" in str(fits.failed["Dead on arrival"])
    fits.save("modes.json")
    forecasts = peb.load_fit("modes.json").predict(100)
    assert forecasts["Dead on arrival"].fleet["expected"] == pytest.approx(0.1)
    assert "constant rate" in forecasts.notes[0]
    assert fits.overhaul("cost", 3000).age["estimate"] == pytest.approx(768, abs=0.5)


def test_blanks_count_as_their_modes_mean_and_credits_lower_the_sum():
    fleet = load("awkward/costly-mode")
    costs = fleet.failure_columns["cost"].copy()
    seal, bearing = (np.flatnonzero(costs == cost) for cost in (100, 1000))
    costs[bearing[:5]] = np.nan
    costs[seal[0]] = -100
    fits = peb.fit_by_mode(costly_with(cost=costs), "mode", "constant")
    with pytest.warns(peb.JaxpebWarning, match="blank for 5 of 66.*negative for 1 failure"):
        ax = peb.plots.pareto(fits, by="cost")
    assert [bar.get_height() for bar in ax.patches] == [29_000, 3500]
    with pytest.warns(peb.JaxpebWarning, match="blank for 5"):
        spent = peb.mean_cumulative(fits.fleet, cost="cost")["mcf"].iloc[-1]
    assert spent == pytest.approx(66 * np.nanmean(costs) / 8)


def test_spellings_of_a_mode_are_one_and_a_blank_group_names_its_system():
    with pytest.warns(peb.JaxpebWarning, match="'Seal' = 'seal'"):
        fits = peb.fit_by_mode(load("awkward/modes-in-two-cases"), "mode", "constant")
    assert {name: x.params for name, x in fits.items()} == {
        name: x.params for name, x in modes("constant").items()
    }
    with pytest.raises(peb.InputError, match="system U1: the value is missing"):
        peb.fit_by(load("awkward/blank-site"), "site")


def test_saved_modes_of_version_1_load_whole():
    path = DATA / "fits-v1/modes.json"
    loaded = peb.load_fit(path)
    assert (loaded.column, loaded.by_mode, list(loaded)) == ("mode", True, ["Seal", "Bearing"])
    assert loaded["Bearing"].params == pytest.approx(modes()["Bearing"].params)
    content = json.loads(path.read_text())
    for change, message in [({"version": 99}, "Upgrade"), ({"column": "site"}, "not those of")]:
        Path("changed.json").write_text(json.dumps(content | change))
        with pytest.raises(peb.InputError, match=message):
            peb.load_fit("changed.json")


def test_the_commands_decide_from_saved_modes(capsys):
    fit = ["fit", COSTLY, "--model", "power-law", "--by-mode", "mode", "--save", "m.json", "--json"]
    assert "--new-systems has no effect" in command(capsys, [*fit, "--new-systems"])[2]
    line = "overhaul m.json --repair-cost Seal=100,Bearing=1000 --overhaul-cost 3000 --json"
    plan = strict_json(command(capsys, line)[1])
    assert plan["age"]["estimate"] == pytest.approx(768, abs=0.5)
    assert [row["name"] for row in plan["parts"]] == ["Seal", "Bearing"]
    forecast = strict_json(command(capsys, "predict m.json --horizon 100 --json")[1])
    assert forecast["total"] == modes().predict(100).total
    by_site = strict_json(command(capsys, "predict m.json --horizon 100 --by site --json")[1])
    assert (by_site["model"], list(by_site["groups"])) == ("power-law", ["N", "S"])
    assert "takes one fit" in command(capsys, "check m.json")[2]


def test_small_groups_are_compared_by_permutation():
    groups = peb.fit_by(load("awkward/costly-mode"), "site", "power-law+gamma")
    assert groups.test().method == "permutation"
    # Of the 35 ways to halve 8 systems, this one parts them most.
    apart = totals([1, 2, 3, 4, 21, 22, 23, 24], [10] * 8, site=list("AAAABBBB"))
    assert peb.fit_by(apart, "site").test().p_value == pytest.approx(1 / 35, abs=0.012)
    few = peb.fit_by(totals([1, 2, 21, 22], [10] * 4, site=list("AABB")), "site")
    with pytest.warns(peb.JaxpebWarning, match="too few systems"):
        assert few.test().p_value > 0.25


@pytest.mark.exhaustive
@pytest.mark.parametrize("cell", [simulated.Cell(6, 3), simulated.Cell(8, 2, youngest=0.3)])
def test_the_test_of_groups_has_its_size(cell):
    assert np.mean(simulated.p_values(cell, 2000, 0) <= 0.05) <= 0.065


@cache
def bathtub():
    """Rates of 3, 0.25 and 2.25, with knots at 1 and 5. System C is in its infancy."""
    times = [*np.linspace(0.1, 0.9, 3), 3.0, *np.linspace(5.2, 8.8, 9)]
    log = {
        "system": [*"A" * 14, *"B" * 14, "C"],
        "time": [*times, 9, *times, 9, 0.01],
        "event": [*[1] * 13, 0] * 2 + [0],
    }
    return peb.fit(peb.read_fleet(log), "piecewise(1,5)")


def test_a_piecewise_optimum_is_its_knot_and_infancy_is_not_overdue():
    plan = bathtub().overhaul(1, 2)
    assert plan.age["estimate"] == plan.age["lower"] == 5
    assert list(plan.systems["estimate"]) == [5, 5, 5]
    assert list(plan.systems["cost_of_waiting"] > 0) == [True, True, False]


def test_an_empty_last_piece_has_no_rate_and_no_need_of_an_overhaul():
    fit = fitted("awkward/empty-last-piece", "piecewise(50,100)")
    now = fit.current()
    assert (now["estimate"], now["mtbf"], now["mtbf_upper"]) == (0, np.inf, np.inf)
    assert 0 < now["mtbf_lower"] < np.inf
    assert set(fit.systems()["mtbf"]) == {np.inf}
    assert "the rate falls with age" in fit.overhaul(1, 2).reason


def test_an_age_far_beyond_the_oldest_system_has_a_caveat():
    with pytest.warns(peb.JaxpebWarning, match="No system was seen beyond the age of 1000"):
        plan = modes()["Bearing"].overhaul(1, 300)
    assert "fitted shape alone" in repr(plan)


def test_a_limit_that_bounds_nothing_reads_as_none():
    assert with_limits(120.0, 30.0, 8.15e21) == "120 (30 to no limit)"
    assert with_limits(2e12, 1e12, 5e12) == "2e+12 (1e+12 to 5e+12)"
    assert as_text({"estimate": [120.0], "upper": [8.15e21]}).endswith("no limit")
