"""Imperfect repair."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpeb as peb
from jaxpeb.numerics.execution import engines
from tests.helpers import (
    DATA,
    by_numpy,
    cases,
    command,
    load,
    public,
    read,
    strict_json,
    sweep,
)

REFERENCES = json.loads((DATA / "expected-repair.json").read_text())
MODEL, TRUTH = "power-law+gamma+kijima-2", {"lambda": 0.5, "beta": 2.5, "q": 0.5, "delta": 0.3}
RULES = {
    "kijima-1": lambda q, v, x: v + q * x,
    "kijima-2": lambda q, v, x: q * (v + x),
    "renewal": lambda q, v, x: 0.0,
}
exhaustive = pytest.mark.exhaustive


def reference_fleet(case):
    path, codes = public(case["file"].removeprefix("public/")), case.get("maintenance_codes")
    return peb.read_fleet(
        path, maintenance_codes=codes, resolution=0
    )  # as the references take ties


def stretches(fleet, rule, values):
    """For each system: the virtual ages around each gap, and whether it ends in a failure."""
    failures = np.split(fleet.times, np.cumsum(fleet.failures)[:-1])
    for j, (times, end) in enumerate(zip(failures, fleet.end, strict=True)):
        actions = fleet.actions.time[fleet.actions.system == j]
        events = sorted(
            [*((t, 0, "q") for t in times), *((t, 1, "q_pm") for t in actions), (end, 2, "")]
        )
        rows, age, last = [], 0.0, 0.0
        for time, kind, name in events:
            rows.append((age, age + time - last, kind == 0))
            age, last = RULES[rule](values.get(name, 0), age, time - last), time
        yield np.array(rows).T


def loglik(fleet, rule, values):
    scale, beta, delta, total = values["lambda"], values["beta"], values.get("delta", 0), 0.0
    for start, stop, failed in stretches(fleet, rule, values):
        n, worn = failed.sum(), scale * (stop**beta - start**beta).sum()
        total += np.log(scale * beta * stop[failed > 0] ** (beta - 1)).sum()
        counts = stats.nbinom(1 / delta, 1 / (1 + delta * worn)) if delta else stats.poisson(worn)
        total += counts.logpmf(n) - stats.poisson(worn).logpmf(n) - worn
    return total


def future(generator, values, rule, age, factor, horizon):
    """The failures of each path over the horizon."""
    age, left, counts = age + 0 * factor, horizon + 0 * factor, 0 * factor
    while (left > 0).any():
        wait = generator.exponential(size=len(factor)) / factor / values["lambda"]
        gap = (age ** values["beta"] + wait) ** (1 / values["beta"]) - age
        left, age = left - gap, RULES[rule](values["q"], age, gap)
        counts += left > 0
    return counts


@pytest.fixture(scope="module")
def fleets():
    return peb.simulate(MODEL, TRUTH, peb.Design(8, 8.0), replicates=200)


@pytest.fixture(scope="module")
def fit(fleets):
    return peb.fit(fleets[0], MODEL)


def quick(case):
    return "halfbeak" in case["file"] and case["model"] == "power-law+kijima-2"


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[exhaustive] * (not quick(x)), id=f"{x['file']} {x['model']}")
        for x in REFERENCES
    ],
)
def test_reference_fits_alone_and_in_a_batch(case):
    fleet = reference_fleet(case)
    fit, batch = peb.fit(fleet, case["model"]), peb.fit_batch([fleet] * 2, case["model"])
    for loglik_, params in (
        (fit.loglik, fit.params),
        (batch.loglik[1], {k: x[1] for k, x in batch.params.items()}),
    ):
        assert loglik_ == pytest.approx(case["loglik"], abs=1e-5)
        assert params == pytest.approx(case["estimate"], rel=1e-5, abs=0)
    assert {k: x for k, x in fit.se.items() if x == x} == pytest.approx(case["se"], rel=1e-3)
    assert fit.status == ("boundary" if case["at_bound"] else "converged")
    for ends in case.get("q_profile_95", []):
        limits = fit.summary(method="profile").loc["q", ["lower", "upper"]]
        assert limits.tolist() == pytest.approx(ends, rel=1e-3)
    if case.get("ties"):
        assert "best maximum away from 0" in repr(fit)


def test_the_likelihood_and_its_maximum(fit):
    assert fit.loglik == pytest.approx(loglik(fit.fleet, "kijima-2", fit.params), abs=1e-8)
    steps = {name: 1e-3 * se for name, se in fit.se.items()}

    def height(**moves):
        return loglik(
            fit.fleet,
            "kijima-2",
            {k: x + steps[k] * moves.get(k, 0) for k, x in fit.params.items()},
        )

    bends = [height(**{k: 1}) + height(**{k: -1}) - 2 * height() for k in steps]
    np.testing.assert_allclose(
        -np.array(bends) / np.square([*steps.values()]), np.diag(np.linalg.inv(fit.cov)), rtol=1e-3
    )
    assert all(abs(height(**{k: 1}) - height(**{k: -1})) < 1e-7 for k in steps)


@pytest.mark.usefixtures("on_numpy")
def test_a_batch_on_the_device_equals_its_single_fits(fleets):
    fits = peb.fit_batch(fleets, MODEL)
    for name in ("lambda", "beta", "q"):  # With eight systems, delta is biased low.
        assert np.median(fits.params[name]) == pytest.approx(TRUTH[name], rel=0.25)
    assert set(fits.status) == {"converged", "boundary"}
    for i in np.flatnonzero(abs(fleets.failures.sum(axis=1) - fleets.failures[0].sum()) < 4)[:8]:
        assert peb.fit(fleets[i], MODEL).loglik == pytest.approx(fits.loglik[i], abs=1e-7)


def test_simulated_gaps_are_exponential_under_the_true_model(fleets):
    """Each system's first three gaps, with one that its end cuts short completed at random."""
    generator, waits = np.random.default_rng(0), []
    for i in range(len(fleets)):
        for factor, (start, stop, failed) in zip(
            fleets.frailties[i], stretches(fleets[i], "kijima-2", TRUTH), strict=True
        ):
            worn = factor * TRUTH["lambda"] * (stop ** TRUTH["beta"] - start ** TRUTH["beta"])
            waits += list(worn + (1 - failed) * generator.exponential(size=len(worn)))[:3]
    assert stats.kstest(waits, "expon").pvalue > 1e-3


def test_q_of_one_is_minimal_repair_and_the_tests_hold_q_at_its_bounds(fit):
    plain = peb.fit(fit.fleet, "power-law+gamma")
    assert loglik(fit.fleet, "kijima-2", plain.params | {"q": 1}) == pytest.approx(plain.loglik)
    minimal, perfect = (fit.test_repair(null, replicates=0) for null in ("minimal", "perfect"))
    assert minimal.statistic == pytest.approx(2 * (fit.loglik - plain.loglik))
    assert minimal.p_value == pytest.approx(stats.chi2.sf(minimal.statistic, 1) / 2)
    assert perfect.p_value < 0.05


def test_intervals_rates_and_forecasts(fit):
    table, generator = fit.summary(), np.random.default_rng(0)
    assert table.eval("lower < estimate < upper").all()
    assert 0 < table.loc["q", "lower"] < table.loc["q", "upper"] < 1
    values, (start, stop, failed) = fit.params, next(stretches(fit.fleet, "kijima-2", fit.params))
    worn, alpha = (
        values["lambda"] * (stop ** values["beta"] - start ** values["beta"]).sum(),
        1 / values["delta"],
    )
    factor = stats.gamma(alpha + failed.sum(), scale=1 / (alpha + worn))
    rate = values["lambda"] * values["beta"] * stop[-1] ** (values["beta"] - 1)
    assert fit.systems()["estimate"].iloc[0] == pytest.approx(rate * factor.mean())
    counts = future(generator, values, "kijima-2", stop[-1], factor.rvs(100_000, generator), 6)
    ours = fit.predict(6, method="plug-in").systems.iloc[0]
    assert ours["expected"] == pytest.approx(counts.mean(), abs=4 * counts.std() / 90)
    np.testing.assert_allclose(
        ours[["lower", "upper"]].tolist(), np.quantile(counts, [0.025, 0.975]), atol=1
    )
    totals = pd.DataFrame([fit.predict(horizon).fleet for horizon in (0.1, 0.11, 1, 5, 5.1)])
    assert (totals[["lower", "upper", "spares"]].diff()[1:] >= 0).all(axis=None)
    assert totals["p_none"].is_monotonic_decreasing


def test_saving_and_the_command(fit, capsys):
    fit.save("fit.json")
    assert peb.load_fit("fit.json").params == fit.params
    assert strict_json(command(capsys, "fit fit.json --json")[1])["model"] == MODEL
    ax = peb.plots.profile(fit, "q")
    assert (ax.lines[0].get_xdata()[[0, -1]].tolist(), max(ax.lines[0].get_ydata())) == (
        [0, 1],
        pytest.approx(0, abs=1e-8),
    )
    fitted_curve = peb.plots.cumulative(fit).lines[-1].get_ydata()
    assert fitted_curve[-1] == pytest.approx(fit.fleet.failures.mean(), rel=0.02)


@pytest.mark.parametrize(
    ("rows", "model", "message"),
    [
        (
            "system,start,stop,status\nA,2,5,1\nA,5,9,0",
            "power-law+kijima-1",
            "A was not watched just before 2",
        ),
        (
            "system,start,stop,status\nA,0,5,1\nA,7,9,0",
            "power-law+renewal",
            "virtual age is unknown",
        ),
        ("system,start,stop,count\nA,0,5,1\nA,5,9,3", "power-law+kijima-2", "exact failure times"),
        ("system,time,event\nA,3,1\nA,3,1\nA,9,0", "power-law+renewal", "two failures at 3"),
        ("system,time,event\nA,3,1\nA,9,0", "constant+kijima-1", "cannot identify"),
        ("system,time,event\nA,3,1\nA,9,0", "piecewise+renewal", "cannot identify"),
        (
            "system,time,event\nA,3,1\nA,9,0",
            "power-law+kijima2",
            "Did you mean 'power-law\\+kijima-2'",
        ),
    ],
)
def test_refusals_say_why(rows, model, message):
    with pytest.raises(peb.InputError, match=message):
        peb.fit(read(rows, resolution=0), model)


class Halved(peb.Repair):
    name = "halved"

    def after(self, q, age, gap):
        return (age + gap) * q / 2


def test_an_own_rule(fit):
    model = peb.Model(peb.PowerLaw(), peb.GammaFrailty(), Halved())
    fleet = peb.simulate(model, TRUTH, peb.Design(8, 8.0))[0]
    own, built_in = peb.fit(fleet, model), peb.fit(fleet, MODEL)
    assert own.params == pytest.approx(built_in.params | {"q": 2 * built_in.params["q"]}, rel=1e-6)
    own.save("own.json")
    assert peb.load_fit("own.json", model).loglik == own.loglik


def test_an_own_rule_must_not_depend_on_the_unit():
    class Rooted(Halved):
        def after(self, q, age, gap):
            return q * jnp.sqrt(age + gap)

    with pytest.raises(peb.InputError, match="unit of time"):
        peb.fit(load("papers/aircon"), peb.Model(peb.PowerLaw(), repair=Rooted()))


@pytest.mark.usefixtures("few_on_numpy")
@pytest.mark.parametrize("rule", cases(RULES, lambda rule: rule != "kijima-1"))
def test_preventive_actions_and_stopping_at_a_failure(rule):
    truth = {"lambda": 0.2, "beta": 2.5} | ({"q": 0.6, "q_pm": 0.2} if rule != "renewal" else {})
    design = peb.Design(30, failures=6, maintenance=[2, 4, 6])
    fleets = peb.simulate(f"power-law+{rule}", truth, design, replicates=10)
    fits = peb.fit_batch(fleets, f"power-law+{rule}")
    assert {k: np.median(x) for k, x in fits.params.items()} == pytest.approx(truth, rel=0.2)
    assert fleets[3].failure_truncated.all()
    assert fits.loglik[3] == pytest.approx(
        loglik(fleets[3], rule, {k: x[3] for k, x in fits.params.items()})
    )
    one = peb.fit(fleets[3], f"power-law+{rule}")
    assert one.loglik == pytest.approx(fits.loglik[3])
    assert one.summary().eval("lower <= estimate <= upper").all()
    assert one.predict(3).fleet["upper"] > 0


@pytest.mark.parametrize(
    ("model", "truth", "effects"),
    sweep(
        [
            ("log-linear+kijima-1", {"intercept": -1, "slope": 0.8, "q": 0.2}, 1),
            (
                "log-linear+lognormal+kijima-1",
                {"intercept": -1, "slope": 0.8, "q": 0.2, "delta": 0.3},
                1,
            ),
            ("power-law+inverse-gaussian+kijima-2", TRUTH, 5),
        ],
        quick=1,
    ),
)
@pytest.mark.usefixtures("few_lanes")
def test_other_baselines_frailties_and_covariates(model, truth, effects):
    covariates = {f"x{i}": peb.Normal(0, 1) for i in range(effects)}
    truth = truth | dict.fromkeys(covariates, 0.3)
    design = peb.Design(60, peb.Uniform(3, 6), covariates=covariates)
    with engines.using("numpy"):
        fleets = peb.simulate(model, truth, design, replicates=8)
        fits = peb.fit_batch(fleets, model, covariates=list(covariates))
    one = peb.fit(fleets[1], model, covariates=list(covariates))
    assert one.loglik == pytest.approx(fits.loglik[1], abs=1e-6)
    for name, value in truth.items():
        assert abs(fits.params[name].mean() - value) < 4 * fits.se[name].mean() / 8**0.5
    assert one.systems().eval("lower <= estimate <= upper").all()
    assert one.predict(1).fleet["lower"] > 0


def test_fixed_q_own_arrays_and_kernels(fit):
    assert peb.fit(fit.fleet, MODEL, fixed={"q": 1}).loglik == pytest.approx(
        peb.fit(fit.fleet, "power-law+gamma").loglik
    )
    times = np.full((2, 8, fit.fleet.failures.max()), np.nan)
    times[:, np.arange(times.shape[2]) < fit.fleet.failures[:, None]] = fit.fleet.times
    assert peb.fit_batch(
        peb.Fleets.from_times(times[..., ::-1], 8.0), MODEL
    ).loglik == pytest.approx(fit.loglik)
    arrays = peb.kernels.pack(fit.fleet, MODEL)
    found = by_numpy(lambda packed: peb.kernels.fit(MODEL, packed).params)(arrays)
    assert found.tolist() == pytest.approx([*fit.params.values()])


def test_bootstraps(fit):
    assert fit.test_repair(replicates=99).p_value == 0.01
    assert fit.test_fit(replicates=49).p_value > 0.02
    assert fit.test_heterogeneity(replicates=49).replicates == 49


def test_the_posterior(fit):
    posterior = peb.sample_posterior(fit.fleet, MODEL, draws=800, warmup=400)
    assert posterior.draws["q"].mean() == pytest.approx(fit.params["q"], abs=fit.se["q"])
    assert posterior.predict(3)["mean"].sum() == pytest.approx(
        fit.predict(3).fleet["expected"], rel=0.1
    )
    assert posterior.waic == pytest.approx(8 - 2 * fit.loglik, abs=4)


@pytest.mark.parametrize("frailty", sweep(["", "+gamma"], quick=1))
def test_a_study_with_the_test_of_repair(frailty):
    model = f"power-law{frailty}+kijima-2"
    truth = {name: x for name, x in TRUTH.items() if frailty or name != "delta"}
    study = peb.Study(
        {"model": model, **truth},
        peb.Design(8, 8.0),
        [model, f"power-law{frailty}"],
        replicates=100,
        tests=["minimal-repair"],
    )
    result = peb.run_study(study, out="study")
    rows = result.replicates().query("replicate == 7")
    assert [
        peb.fit(peb.load_study("study").fleet(0, 7), x).loglik for x in rows["model"]
    ] == pytest.approx(rows["loglik"].tolist())
    assert result.summary().query("quantity == 'rejects[minimal-repair]'")["mean"].min() > 0.8


def test_the_report(fit):
    peb.write_report(fit, "report.html")
    assert "Repairs" in Path("report.html").read_text()
