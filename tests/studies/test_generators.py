"""Studies of a researcher's own data-generating function."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.studies.generating import scenario
from tests.helpers import assert_same_fleet

pytestmark = pytest.mark.usefixtures("on_numpy")

MODEL = "constant+gamma"
TRUTH = {"model": MODEL, "lambda": 2, "delta": 0.4}
WEARING = {"model": "power-law+gamma", "lambda": 0.3, "beta": 1.5, "delta": 0.4}
MISSED = 0.25


def under_reported(draw):
    frailty = draw.rng.gamma(1 / draw.truth["delta"], draw.truth["delta"], 20)
    counts = draw.rng.poisson(frailty * draw.truth["lambda"] * 10)
    seen = draw.rng.binomial(counts, 1 - draw.truth.get("missed", MISSED))
    return {"failures": seen, "exposure": 10.0, "frailty": frailty}


def in_jax(draw):
    frailty = jnp.exp(0.5 * draw.random.normal())
    return {"failures": jnp.floor(frailty * draw.truth["lambda"] * 10), "exposure": 10.0}


def wearing(draw):
    """A list of each system's times, under a load that changes at the age of 4."""
    load = draw.rng.normal(size=(8, 2))
    frailty = draw.rng.gamma(2.5, 0.4, (8, 1))
    edges = np.array([1.0, 4.0, 10.0]) ** 1.5
    counts = draw.rng.poisson(0.3 * frailty * np.exp(0.5 * load) * np.diff(edges))
    times = [
        np.concatenate([draw.rng.uniform(*edges[k : k + 2], n) for k, n in enumerate(row)])
        ** (1 / 1.5)
        for row in counts
    ]
    return {"times": times, "start": 1.0, "end": [[4.0, 10.0]], "covariates": {"load": load}}


def retired(draw):
    times = np.cumsum(draw.rng.exponential(size=(10, 4)) / draw.rng.gamma(2.5, 0.4, (10, 1)), 1)
    end = np.minimum(times[:, -1], 5)
    return {"times": np.where(times <= end[:, None], times, np.nan), "end": end}


def moments(replicate):
    n = replicate.failures
    return {"delta": (n.var(ddof=1) - n.mean()) / n.mean() ** 2}


def test_under_reporting_lowers_lambda_by_its_share_and_leaves_delta():
    truth = TRUTH | {"missed": [0, 0.25]}
    study = peb.Study(truth, generator=under_reported, estimators={"moments": moments})
    result = peb.run_study(study)
    summary = result.summary().set_index(["true_missed", "model", "quantity"]).sort_index()
    for missed in (0, 0.25):
        row = summary.loc[missed, MODEL, "lambda"]
        assert row["bias"] == pytest.approx(-2 * missed, abs=4 * row["bias_mcse"])
        assert summary.loc[(missed, MODEL, "delta"), "mean"] == pytest.approx(0.4, rel=0.1)
    assert result.contrast("moments", MODEL)["true_missed"].tolist() == [0, 0.25]
    row = result.replicates(1).iloc[17]
    assert peb.fit(result.fleet(1, 17), MODEL).loglik == pytest.approx(row["loglik"])


def test_a_scenario_keeps_its_fleets_in_any_grid_shard_and_folder():
    small = peb.Study(TRUTH | {"missed": 0.25, "kind": "b"}, generator=under_reported)
    grid = peb.Study(TRUTH | {"kind": ["b", "a"], "missed": 0.25}, generator=under_reported)
    alone = peb.run_study(small, replicates=30)
    peb.run_study(small, replicates=7, out="out")
    for shard in ("1/2", "2/2"):
        result = peb.run_study(grid, replicates=30, out="out", shard=shard)
    columns = ["failures", "lambda", "delta_upper"]
    pd.testing.assert_frame_equal(result.replicates(0)[columns], alone.replicates()[columns])
    assert not result.replicates(1)["lambda"].equals(alone.replicates()["lambda"])
    assert_same_fleet(peb.load_study("out", grid).fleet(0, 20), alone.fleet(0, 20))
    with pytest.raises(peb.InputError, match=r"load_study\(path, study\)"):
        peb.load_study("out").fleet(0, 20)


def test_a_generator_in_jax_runs_on_the_device_and_compiles_once_for_a_grid():
    before = scenario._generate.programs
    study = peb.Study(TRUTH | {"lambda": [1, 2], "systems": 12}, generator=in_jax, replicates=300)
    result = peb.run_study(study)
    assert scenario._generate.programs == before + 1
    counts = np.asarray(study._cells[1].scenario._answer(299).arrays["failures"])
    assert result.replicates(1)["lambda"].iloc[-1] == pytest.approx(counts.mean() / 10)


def test_an_estimator_does_not_get_the_generators_random_numbers():
    def generator(draw):
        return {"failures": [1 + draw.rng.integers(10**9), 1], "exposure": 1.0}

    same = {"same": lambda r: r.failures[0] == 1 + r.rng.integers(10**9)}
    truth = {"model": "constant"}
    result = peb.run_study(peb.Study(truth, generator=generator, statistics=same, replicates=9))
    assert not result.replicates()["same"].any()
    assert result.summary()["bias"].isna().all()


def test_changing_covariates_and_late_entry_are_fitted_as_their_fleets_are():
    seen = {
        "first": lambda r: jnp.nanmin(r.times),
        "later_load": lambda r: r.covariates["load"][2, 1],
    }
    fits = [WEARING["model"], "piecewise(3,6)"]
    study = peb.Study(WEARING | {"load": 0.5}, None, fits, generator=wearing, statistics=seen)
    result = peb.run_study(study, replicates=150)
    fleet = result.fleet(0, 5)
    for row in result.replicates().query("replicate == 5").itertuples():
        assert row.loglik == pytest.approx(peb.fit(fleet, row.model, covariates=["load"]).loglik)
        assert row.first == pytest.approx(fleet.times.min())
        assert row.later_load == pytest.approx(fleet.columns["load"][5])
    effect = result.summary().query("quantity == 'load'").iloc[0]
    assert abs(effect["bias"]) < 4 * effect["bias_mcse"]


def test_rates_forecasts_and_tests_take_generated_fleets():
    options = {"rates": True, "horizon": 5, "risk": True, "system_intervals": "plug-in"}
    study = peb.Study(TRUTH | {"missed": 0}, generator=under_reported, replicates=200, **options)
    means = peb.run_study(study).summary().set_index("quantity")["mean"]
    assert 0.92 < means["rate_coverage[plug-in]"] < 0.97 > means["count_coverage[plug-in]"] > 0.92
    assert means["risk_difference"] < 0

    tests = ["fit", "heterogeneity-bootstrap", "laplace"]
    study = peb.Study({"model": MODEL}, generator=retired, replicates=40, tests=tests)
    means = peb.run_study(study).summary().set_index("quantity")["mean"]
    assert means["rejects[fit]"] < 0.2
    assert means["rejects[heterogeneity-bootstrap]"] > 0.1


def test_a_changed_global_cannot_contradict_the_summary(monkeypatch):
    result = peb.run_study(peb.Study(TRUTH, generator=under_reported, replicates=20))
    monkeypatch.setitem(globals(), "MISSED", 0.5)
    with pytest.raises(peb.InputError, match="no longer gives the replicates"):
        result.replicates()
    with pytest.raises(peb.InputError, match="another fleet for replicate 0"):
        result.fleet(0, 10)


def returning(**answer):
    return lambda draw: answer


def late_fault(draw):
    return {"failures": [1, 2 - 3 * (draw._number == 11)], "exposure": draw.rng.uniform(1, 2)}


@pytest.mark.parametrize(
    ("generator", "options", "words"),
    [
        (returning(failures=[1, 2]), {}, 'must return a dict with "failures" and "exposure"'),
        (returning(failures=[1, 2], exposur=1), {}, "Did you mean 'exposure'"),
        (returning(failures=[1, 2], exposure=[1, 2, 3]), {}, r"exposure must be shaped .*\(2,\)"),
        (returning(times=[[1, 7]], end=5), {}, "system 0 .*after the end"),
        (returning(times=np.array([[1, 0], [1, 2]]), end=5), {}, "padded with time 0"),
        (returning(times=[[1, 4]], end=5, start=2), {}, "before its start"),
        (late_fault, {}, "replicate 11, system 1 .*whole number"),
        (lambda d: {"failures": [1] * d.rng.integers(1, 9), "end": 1}, {}, "They must agree"),
        (lambda d: 1 / 0, {}, r"replicate 0 of the truth \(lambda = 2.0.*ZeroDivisionError"),
        (lambda d: {"failures": d.random.poisson(2), "end": 1}, {}, "needs their number"),
        (lambda d: {"failures": [1], "end": np.random.default_rng().random()}, {}, "random num"),
        (returning(failures=[1, 2], exposure=1), {"rates": True}, "returns no `frailty`"),
        (returning(failures=[1, 2], exposure=1), {"fit": "power-law"}, "cannot identify a trend"),
        (returning(failures=[1], exposure=1), {"sampling": "first-failure"}, "its own sampling"),
        (None, {}, "needs a design, or a generator"),
    ],
)
def test_a_bad_generator_is_refused_with_the_cause_and_the_place(generator, options, words):
    with pytest.raises(peb.InputError, match=words):
        peb.run_study(peb.Study(TRUTH, generator=generator, replicates=20, **options))


def test_a_generator_that_hides_an_error_is_not_traced_into_its_fallback():
    def generator(draw):
        u = jax.random.uniform(draw.key)
        try:
            count = 9 if u > 0.97 else 1
        except Exception:
            count = 1
        return {"failures": [count, 1], "exposure": 1.0}

    result = peb.run_study(peb.Study({"model": "constant"}, generator=generator, replicates=200))
    assert set(result.replicates()["lambda"].round(6)) == {1, 5}
