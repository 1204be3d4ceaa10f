"""A researcher's own estimators, statistics and arrays; and what else a study can measure."""

import functools
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpeb as peb
from tests.helpers import DATA, TRUTH, assert_same_fleet

MODEL, EQUAL = "power-law+gamma", peb.Design(20, 10.0)
SMALL = TRUTH | {"lambda": 0.15}


def study(truth=TRUTH, design=EQUAL, fit=None, replicates=200, **options):
    return peb.Study({"model": MODEL, **truth}, design, fit, replicates=replicates, **options)


def moments(replicate):
    n = replicate.failures
    return {"delta": (n.var() - n.mean()) / n.mean() ** 2}


def crow(replicate):
    """Written for NumPy and SciPy, with a catch-all that would hide a failed trace."""
    try:
        depth = np.nansum(np.log(replicate.end[:, None] / replicate.times))
        count = int(replicate.failures.sum())
        return {"beta": ((count - 1) / depth, *stats.gamma.ppf([0.025, 0.975], count) / depth)}
    except Exception:
        return {"beta": np.nan}


def test_own_estimators_run_on_the_same_fleets():
    def traced(r):
        beta = r.failures.sum() / jnp.nansum(jnp.log(r.end[:, None] / r.times))
        return {"beta": (beta, beta / jnp.sqrt(r.failures.sum()))}

    result = peb.run_study(
        study(SMALL, estimators={"moments": moments, "crow": crow, "traced": traced})
    )
    rows = dict(list(result.replicates().groupby("model")))
    n = peb.simulate(MODEL, SMALL, EQUAL, replicates=200).failures
    np.testing.assert_allclose(rows["moments"]["delta"], (n.var(1) - n.mean(1)) / n.mean(1) ** 2)
    np.testing.assert_allclose(
        rows["traced"][["beta", "beta_se"]], rows[MODEL][["beta", "beta_se"]]
    )
    exact = peb.fit(result.fleet(0, 9), "power-law").exact_beta()
    assert rows["crow"].iloc[9][["beta", "beta_lower", "beta_upper"]].tolist() == pytest.approx(
        exact[1:]
    )
    summary = result.summary().set_index(["model", "quantity"])
    assert summary.loc[("moments", "delta"), "bias"] == pytest.approx(
        rows["moments"]["delta"].mean() - 0.4
    )
    assert np.isnan(summary.loc[("moments", "delta"), "coverage"])
    assert summary.loc[("crow", "beta"), "coverage"] == pytest.approx(0.95, abs=4 * 0.0154)


def test_a_statistic_sees_the_likelihood_and_its_own_random_numbers():
    statistics = {
        "drop": lambda r: r.loglik - r.loglik_at({"delta": 0.0}),
        "source": lambda r: r.random.normal().mean(),
        "numpy": lambda r: r.rng.normal(),
    }
    rows = (result := peb.run_study(study(statistics=statistics))).replicates()
    test = peb.fit(result.fleet(0, 3), MODEL).test_heterogeneity(0)
    assert 2 * rows["drop"][3] == pytest.approx(test.statistic)
    for name, scale in (("source", 20**0.5), ("numpy", 1)):
        assert stats.kstest(scale * rows[name], "norm").pvalue > 1e-3
    pd.testing.assert_frame_equal(
        peb.run_study(study(statistics=statistics), replicates=50).replicates(), rows[:50]
    )


def test_failed_fits_and_undefined_values_are_left_out_and_counted():
    statistics = {
        "covers": lambda r: (
            abs(jnp.log(r.params["beta"])) < 1.959963984540054 * r.se["beta"] / r.params["beta"]
        ),
        "sometimes": lambda r: jnp.where(r.failures.sum() > 1, 1.0, jnp.nan),
    }
    result = peb.run_study(study({"lambda": 0.005, "beta": 1, "delta": 0}, statistics=statistics))
    summary, rows = result.summary().set_index("quantity"), result.replicates()
    assert summary.loc["covers", "mean"] == pytest.approx(summary.loc["beta", "coverage"])
    undefined = (rows["sometimes"].isna() & rows["beta"].notna()).sum()
    assert summary.loc["sometimes", "undefined"] == undefined > 0
    assert f"sometimes in {undefined}" in repr(result)


def test_a_function_that_fails_is_named():
    with pytest.raises(
        peb.InputError, match=r"estimator 'odd' failed on replicate 0.*must return a dict"
    ):
        peb.run_study(study(estimators={"odd": lambda r: 1.0}))


def above(threshold, replicate):
    return replicate.failures.max() > threshold


def scaled(factor):
    settings = {"factor": factor}
    return lambda r: settings["factor"] * r.failures.mean()


@pytest.mark.parametrize(
    ("before", "after"),
    [(functools.partial(above, 900), functools.partial(above, 901)), (scaled(1), scaled(2))],
)
def test_changed_code_cannot_extend_a_folder(before, after):
    peb.run_study(study(statistics={"own": before}), out="out")
    manifest = Path("out/manifest.json").read_text()
    with pytest.raises(peb.InputError, match="holds another study"):
        peb.run_study(study(statistics={"own": after}), replicates=400, out="out")
    assert Path("out/manifest.json").read_text() == manifest
    assert not peb.run_study(study(statistics={"own": before}), replicates=400, out="out").missing


def test_a_stored_study_gains_grid_values_and_gives_what_is_asked():
    peb.run_study(study(TRUTH | {"delta": [0.4, 1]}), out="out")
    stored = {path: path.read_bytes() for path in Path("out/replicates").iterdir()}
    grown = study(TRUTH | {"delta": [0.1, 0.4, 1]})
    result, fresh = peb.run_study(grown, out="out"), peb.run_study(grown)
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert result.summary()["true_delta"].unique().tolist() == [0.4, 1, 0.1]
    assert_same_fleet(peb.load_study("out", grown).fleet(2, 5), fresh.fleet(0, 5))
    with pytest.warns(peb.JaxpebWarning, match="summary of the first 50"):
        part = peb.run_study(grown, replicates=50, out="out")
    ours, theirs = (
        x.summary().sort_values(["true_delta", "quantity"])
        for x in (part, peb.run_study(grown, replicates=50))
    )
    np.testing.assert_allclose(
        ours[["replicates", "mean", "sd"]], theirs[["replicates", "mean", "sd"]]
    )
    assert len(part.replicates()) == 150
    with pytest.raises(peb.InputError, match="must keep those that are stored"):
        peb.run_study(study(), out="out")


def test_designs_that_differ_have_different_labels():
    designs = [
        peb.Design(3, ends, covariates={"x": x})
        for ends in ([1, 2, 9], [1, 8, 9])
        for x in (peb.Normal(0, 1), peb.Normal(0, 2))
    ]
    labels = [cell.labels for cell in study(TRUTH | {"x": 0}, designs)._cells]
    assert len(set(map(repr, labels))) == 4
    assert labels[1]["covariates"] == "x ~ normal(0, 2)"


@pytest.mark.parametrize("place", [0.3, 0.5, 0.7, 0.9])
def test_a_damaged_piece_is_named_and_made_again(place):
    whole = peb.run_study(study(replicates=4000), out="out").replicates()
    (piece,) = Path("out/replicates").iterdir()
    content = bytearray(piece.read_bytes())
    content[int(place * len(content))] ^= 1
    piece.write_bytes(content)
    with pytest.raises(peb.InputError, match=f"{piece.name} is damaged"):
        peb.load_study("out")
    with pytest.warns(peb.JaxpebWarning, match=f"{piece.name} is damaged, so it is made again"):
        pd.testing.assert_frame_equal(
            peb.run_study(study(replicates=4000), out="out").replicates(), whole
        )


def test_zeros_in_a_piece_without_checksums_are_noticed():
    peb.run_study(study(), out="out")
    (piece,) = Path("out/replicates").iterdir()
    table = pd.read_parquet(piece)
    table.loc[50:150, "beta"] = 0.0
    table.to_parquet(piece)
    with pytest.raises(peb.InputError, match="is damaged"):
        peb.load_study("out")
    shutil.copytree(DATA / "v1/study", "old")
    assert peb.load_study("old").missing == []


def test_float32_is_refused_beyond_its_range():
    with pytest.raises(peb.InputError, match="Use float64"):
        peb.run_study(study(TRUTH | {"lambda": 30_000}, precision="float32"))


@pytest.mark.usefixtures("on_numpy")
def test_a_study_measures_rates_forecasts_tests_and_aic():
    options = {"rates": True, "horizon": 5, "selection": True, "derived": True}
    result = peb.run_study(
        study(SMALL, fit=[MODEL, "power-law"], tests=["heterogeneity", "laplace"], **options)
    )
    rows = dict(list(result.replicates().groupby("model")))
    fleets = peb.simulate(MODEL, SMALL, EQUAL, replicates=200)
    fits, ours = peb.fit_batch(fleets, MODEL), rows[MODEL]
    rates, table = fleets.frailties * 0.15 * 1.5 * 10**0.5, fits.systems()
    np.testing.assert_allclose(
        ours["rate_coverage"], ((table["lower"] <= rates) & (rates <= table["upper"])).mean(axis=1)
    )
    np.testing.assert_array_equal(
        ours["rejects[heterogeneity]"], fits.test_heterogeneity().p_value <= 0.05
    )
    np.testing.assert_array_equal(
        ours["aic_best"], ours["loglik"].to_numpy() - 1 >= rows["power-law"]["loglik"].to_numpy()
    )
    summary = result.summary().set_index(["model", "quantity"]).loc[MODEL]
    assert summary.loc["scale", "truth"] == pytest.approx(0.15 ** (-1 / 1.5))
    for name in ("count_coverage", "new_count_coverage", "fleet_count_coverage", "spares_suffice"):
        assert summary.loc[name, "mean"] > 0.95 - 4 * 0.0154


@pytest.mark.parametrize("design", [peb.Design(20, peb.Uniform(5, 15)), peb.Design(20, failures=4)])
def test_a_batch_equals_its_single_fits(design):
    fleets = peb.simulate(MODEL, SMALL, design, replicates=6)
    fits, alone = peb.fit_batch(fleets, MODEL), peb.fit(fleets[4], MODEL)
    table, forecast, single = fits.systems(), fits.predict(3), alone.predict(3)
    for name, column in alone.systems().drop(columns="method").items():
        np.testing.assert_allclose(table[name][4], column, rtol=1e-4, err_msg=name)
    for name, column in single.systems.filter(regex="^(?!mtbf)").items():
        np.testing.assert_allclose(forecast.systems[name][4], column, rtol=1e-4)
        assert forecast.fleet[name][4] == pytest.approx(single.fleet[name], rel=1e-3)
        assert forecast.new_system[name][4] == pytest.approx(single.new_system[name], rel=1e-4)
    for method in ("likelihood-ratio", "laplace", "mil-hdbk-189"):
        assert fits.test_trend(method).statistic[4] == pytest.approx(
            alone.test_trend(method).statistic
        )
    assert fits.test_heterogeneity().statistic[4] == pytest.approx(
        alone.test_heterogeneity(0).statistic
    )


def test_own_arrays_give_the_fits_of_the_same_fleets():
    fleets = peb.simulate(MODEL, SMALL, peb.Design(17, peb.Uniform(5, 15)), replicates=6)
    ends, times = np.array([fleet.end for fleet in fleets]), np.full((6, 17, 60), np.nan)
    times[np.arange(60) < fleets.failures[..., None]] = np.concatenate(
        [fleet.times for fleet in fleets]
    )
    own = peb.Fleets.from_times(times[..., ::-1], ends)
    assert_same_fleet(own[2], fleets[2])
    np.testing.assert_allclose(
        *(peb.fit_batch(x, MODEL).to_frame().iloc[:, 1:] for x in (own, fleets)), rtol=1e-6
    )
    load = np.random.default_rng(0).normal(size=(6, 17))
    for exposure, covariates in ((10, {}), (jnp.asarray(ends), {"load": load})):
        counts = peb.Fleets.from_counts(
            jnp.asarray(fleets.failures), exposure, covariates=covariates
        )
        fits = peb.fit_batch(counts, "constant+gamma", covariates=list(covariates))
        alone = peb.fit(counts[3], "constant+gamma", covariates=list(covariates))
        assert fits.loglik[3] == pytest.approx(alone.loglik, abs=1e-8)
        assert {k: x[3] for k, x in fits.params.items()} == pytest.approx(alone.params, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: peb.Fleets.from_counts([[1, 2.5]], 1), "replicate 0, system 1.*whole number"),
        (lambda: peb.Fleets.from_counts([1, 2], 1), r"shaped \(replicates, systems\)"),
        (lambda: peb.Fleets.from_counts([[1, 2]], [1, 0]), "has failures, but its exposure is 0"),
        (lambda: peb.Fleets.from_counts([[1, 2]], [1, 2, 3]), "one for each system"),
        (
            lambda: peb.Fleets.from_times([[[1], [2]], [[1], [7]]], 5),
            "replicate 1, system 1.*after the end",
        ),
        (
            lambda: peb.fit_batch(peb.Fleets.from_times([[[1]], [[0]]], 5), MODEL),
            "replicate 1.*time 0",
        ),
    ],
)
def test_bad_arrays_are_refused_with_their_place(make, words):
    with pytest.raises(peb.InputError, match=words):
        make()
