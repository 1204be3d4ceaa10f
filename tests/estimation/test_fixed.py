"""Parameters that are held at given values."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxpeb as peb
from benchmarks.peers import scipy_loop
from tests.helpers import TRUTH, command, fitted, linked, load, strict_json, totals

MODEL, VALVES = "power-law+gamma", "papers/closing-valves"


@pytest.mark.parametrize(
    ("name", "model", "fixed"),
    [
        (VALVES, MODEL, {"lambda": 1e-3}),
        (VALVES, MODEL, {"beta": 2.5}),
        (VALVES, MODEL, {"delta": 1}),
        (VALVES, MODEL, {"lambda": 1e-5, "delta": 3}),
        ("hard/valves-in-milliseconds", MODEL, {"lambda": 1e-9}),
        ("papers/aircon", "conjugate-2", {"a": 10}),
        ("papers/aircon", "conjugate-2", {"m": 5}),
    ],
)
def test_the_maximum_is_scipys_in_the_users_units(name, model, fixed):
    fit = peb.fit(load(name), model, fixed=fixed)
    assert fit.fixed == fixed == {key: fit.params[key] for key in fixed}
    assert all(np.isnan(se) == (key in fixed) for key, se in fit.se.items())
    loglik, ours = scipy_loop.likelihood(fit.fleet, model), linked(fit.params)
    free = np.array([key not in fixed for key in fit.params])

    def loss(x):
        values = ours.copy()
        values[free] = x
        return -loglik(values)

    best = optimize.minimize(loss, ours[free] + 0.05, method="Nelder-Mead", tol=1e-10)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(ours[free], best.x, atol=1e-4)


@pytest.mark.parametrize(
    ("fixed", "smaller"), [({"beta": 1}, "constant+gamma"), ({"delta": 0}, "power-law")]
)
def test_it_gives_the_smaller_model(fixed, smaller):
    fit, other = peb.fit(load(VALVES), MODEL, fixed=fixed), fitted(VALVES, smaller)
    assert fit.status == "converged"
    shared, numbers = list(other.params), ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        fit.summary().loc[shared, numbers], other.summary().loc[shared, numbers], rtol=1e-4
    )
    np.testing.assert_allclose(fit.systems().iloc[:, :6], other.systems().iloc[:, :6], rtol=1e-4)
    ((name, value),) = fixed.items()
    assert fit.summary().loc[name, ["lower", "upper"]].tolist() == [value, value]
    ranking = peb.compare(fit, other)
    assert ranking["parameters"].tolist() == [2, 2]
    assert ranking["aic_gap"].max() < 1e-7
    assert f"Fixed: {name} = {value}." in repr(fit)
    whole = fitted(VALVES, MODEL)
    test = (lambda x: x.test_trend()) if name == "beta" else (lambda x: x.test_heterogeneity(0))
    assert test(fit).statistic == pytest.approx(test(whole).statistic)


def test_a_posterior_with_delta_fixed_is_that_of_direct_integration():
    planes = load("papers/aircon")
    posterior = peb.sample_posterior(
        planes, "constant+gamma", {"lambda": "gamma(2, 100)"}, fixed={"delta": 0.1}
    )
    rate = np.linspace(0.004, 0.025, 400)
    counts = stats.nbinom(10, 1 / (1 + 0.1 * rate[:, None] * planes.end))
    density = counts.pmf(planes.failures).prod(axis=1) * stats.gamma(2, scale=0.01).pdf(rate)
    expected = np.average(rate, weights=density)
    assert posterior.draws["lambda"].mean() == pytest.approx(expected, rel=0.01)


def test_in_batches_studies_and_posteriors():
    design = peb.Design(20, 10.0)
    fleets = peb.simulate(MODEL, TRUTH, design, replicates=50)
    fits = peb.fit_batch(fleets, MODEL, fixed={"beta": 1.5})
    assert (fits.params["beta"] == 1.5).all()
    np.testing.assert_allclose(
        fits.params["lambda"], fleets.failures.mean(axis=1) / 10**1.5, rtol=1e-8
    )
    study = peb.Study(
        {"model": MODEL, **TRUTH}, design, {"model": MODEL, "fixed": {"beta": 1.5}}, replicates=50
    )
    rows = peb.run_study(study).replicates()
    assert set(rows["model"]) == {"power-law+gamma at beta = 1.5"}
    np.testing.assert_allclose(rows["lambda"], fits.params["lambda"])

    planes = load("papers/aircon")
    posterior = peb.sample_posterior(
        planes, "power-law", {"lambda": "gamma(2, 100)"}, fixed={"beta": 1.2}
    )
    assert list(posterior.draws) == ["lambda"]
    exact = (2 + 213) / (100 + (planes.end**1.2).sum())
    assert posterior.draws["lambda"].mean() == pytest.approx(exact, rel=0.005)
    assert posterior.pd == pytest.approx(1, abs=0.1)


def test_on_the_command_line_and_in_a_saved_fit(capsys):
    code, out, _ = command(capsys, "fit closing-valves --fix beta=1 --save fit.json --json")
    assert (code, strict_json(out)["fixed"]) == (0, {"beta": 1})
    assert peb.load_fit("fit.json").fixed == {"beta": 1}
    assert "Fixed: beta = 1." in command(capsys, "fit fit.json")[1]
    line = "compare closing-valves --model power-law+gamma,constant+gamma --fix beta=1 --json"
    assert [row["parameters"] for row in strict_json(command(capsys, line)[1])["models"]] == [2, 2]


def test_a_fixed_shape_needs_no_ages():
    fit = peb.fit(totals([3, 5], [10, 10]), "power-law", fixed={"beta": 2})
    assert fit.params["lambda"] == pytest.approx(8 / 200)


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"beta": 0}, "beta must be above 0"),
        ({"delta": -1}, "delta must be 0 or more"),
        ({"beta": "1"}, "finite number"),
        (["beta"], "takes a dict"),
    ],
)
def test_bad_values_are_named(fixed, words):
    with pytest.raises(peb.InputError, match=words):
        peb.fit(load(VALVES), MODEL, fixed=fixed)
