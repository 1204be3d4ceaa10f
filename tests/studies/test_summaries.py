"""Grids, performance measures and summaries."""

import io
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.simulation.sampling import sample_block
from tests.helpers import TRUTH

MODEL = "power-law+gamma"
EQUAL = {"systems": 20, "end": 10}


def study(design=EQUAL, fit=None, truth=TRUTH, **options):
    return peb.Study({"model": MODEL, **truth}, design, fit, **options)


def test_measures_by_their_definitions():
    result = peb.run_study(study(truth=TRUTH | {"delta": 0.02}, replicates=25_000))  # two pieces
    table, row = result.replicates(), result.summary().set_index("quantity").loc["delta"]
    estimate, lower, upper = table["delta"], table["delta_lower"], table["delta_upper"]
    covered = (lower <= 0.02) & (upper >= 0.02)
    expected = {
        "boundary": (estimate == 0).sum(),
        "bias": estimate.mean() - 0.02,
        "bias_mcse": estimate.sem(),
        "relative_bias": estimate.mean() / 0.02 - 1,
        "sd": estimate.std(),
        "model_se": np.sqrt((table["delta_se"] ** 2).mean()),
        "rmse": np.sqrt(((estimate - 0.02) ** 2).mean()),
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(),
        "width": (upper - lower).mean(),
        "rejection": (lower > 0).mean(),
    }
    assert row[list(expected)].tolist() == pytest.approx(list(expected.values()), rel=1e-9)


def test_monte_carlo_standard_errors_by_simulation():
    runs = pd.concat(
        peb.run_study(study(truth=TRUTH | {"delta": 0.02}, replicates=500, seed=seed)).summary()
        for seed in range(200)
    )
    delta = runs[runs["quantity"] == "delta"]
    for measure in (
        "bias",
        "relative_bias",
        "sd",
        "model_se",
        "rmse",
        "coverage",
        "width",
        "rejection",
    ):
        # 200 runs know an SD to 5%.
        assert delta[measure].std() / np.sqrt(
            (delta[f"{measure}_mcse"] ** 2).mean()
        ) == pytest.approx(1, abs=0.2)


def test_a_grid_compiles_once():
    peb.run_study(study(replicates=10))
    before = sample_block.programs
    peb.run_study(
        study(
            {"systems": 20, "end": [3, 10]},
            truth={"lambda": [1, 2], "beta": 0.8, "delta": [0, 1]},
            sampling=["exact", "first-failure"],
        )
    )
    assert sample_block.programs == before


def test_failed_fits_are_counted_and_not_redrawn():
    result = peb.run_study(study(truth={"lambda": 0.005, "beta": 1, "delta": 0}, replicates=2000))
    row = result.summary().iloc[0]
    assert row["failed"] == (result.replicates()["status"] == "no_failures").sum()
    assert row["failed"] == pytest.approx(2000 / np.e, abs=4 * 22)


@pytest.mark.usefixtures("on_numpy")
def test_wrong_models_covariates_risk_and_own_statistics():
    design = {"systems": 20, "end": {"uniform": [5, 15]}, "covariates": {"x": {"normal": [0, 1]}}}
    fits = [MODEL, {"model": "constant", "covariates": []}]
    statistics = {
        "most": lambda r: r.failures.max(),
        "error": lambda r: jnp.log(r.params["lambda"] / r.truth["lambda"]),
    }
    truth = {"lambda": 0.3, "beta": 1.0, "x": 0.3, "delta": 0.3}
    result = peb.run_study(
        study(design, fits, truth, replicates=1000, risk=True, statistics=statistics)
    )
    summary, row, fleet = (
        result.summary().set_index(["model", "quantity"]),
        result.replicates().iloc[7],
        result.fleet(0, 7),
    )
    fit = peb.fit(fleet, MODEL, covariates=["x"])
    assert row[list(truth)].tolist() == pytest.approx(list(fit.params.values()), rel=1e-7)
    assert (row["most"], row["error"]) == pytest.approx(
        (fleet.failures.max(), np.log(row["lambda"] / 0.3))
    )
    frailty = peb.simulate(
        MODEL,
        truth,
        peb.Design(20, peb.Uniform(5, 15), covariates={"x": peb.Normal(0, 1)}),
        replicates=8,
    ).frailties[7]
    errors = fit.systems()[["estimate", "classical"]].sub(
        frailty * 0.3 * np.exp(0.3 * fleet.columns["x"]), axis=0
    )
    assert row[["risk_shrunken", "risk_classical"]].tolist() == pytest.approx(
        (errors**2).mean().tolist()
    )
    assert summary.loc[(MODEL, "risk_difference"), "mean"] < 0
    assert (
        summary.loc[("constant with no covariates", "lambda"), "coverage"]
        < 0.88
        < summary.loc[(MODEL, "lambda"), "coverage"]
    )


def test_float32_stays_close_to_float64():
    double, single = (
        peb.run_study(study(replicates=2000), precision=p).replicates()
        for p in ("float64", "float32")
    )
    assert set(single["status"]) == {"converged"}
    for name in TRUTH:
        assert 0 < (abs(single[name] - double[name]) / double[f"{name}_se"]).max() < 0.01


TOML = """
replicates = 50
fit = ["power-law+gamma"]
[truth]
model = "power-law+gamma"
lambda = 2
beta = [1.5, 1.0]
delta = 0.4
[design]
systems = 20
end = 10
"""


def test_a_study_file_and_its_summaries():
    Path("study.toml").write_text(TOML)
    result = peb.run_study("study.toml")
    for name in ("summary.csv", "summary.md", "summary.tex"):
        result.save(name)
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(result.format("csv"))), result.summary(), check_dtype=False
    )
    assert (
        Path("summary.md")
        .read_text()
        .startswith("| true_beta | model | quantity | boundary | failed |")
    )
    assert r"true\_beta & model" in Path("summary.tex").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "'replicats'. Did you mean 'replicates'"),
        ("systems", "sytems", "Did you mean 'systems'"),
        ("lambda", "lamda", "Did you mean 'lambda'"),
        ('["power-law+gamma"]', '["powerlaw+gamma"]', r"Did you mean 'power-law\+gamma'"),
        ("end = 10", "end = { unifrom = [5, 15] }", "Did you mean 'uniform'"),
        ("end = 10", "end = { uniform = [15, 5] }", "low below high"),
        ("end = 10", "end = 10\ninspections = 1", "cannot identify a trend"),
        ("delta = 0.4", "delta = [0.4, -1]", "delta must be 0 or more"),
        ("delta = 0.4", "delta = []", "empty list"),
        ("delta = 0.4", "delta = 'big'", "finite number"),
        ("replicates = 50", "replicates = 1e12", "limit"),
        ("systems = 20", "systems = 1e9", "limit"),
        ("[design]", "[design", "study.toml"),
        ('["power-law+gamma"]', '["conjugate-2"]', "failure-truncated"),
    ],
)
def test_a_bad_study_file_is_refused_before_anything_runs(old, new, message):
    Path("study.toml").write_text(TOML.replace(old, new))
    with pytest.raises(peb.InputError, match=message):
        peb.run_study("study.toml", out="out")
    assert not Path("out").exists()
