"""Saved fits and stored studies open whole, including those of every released format version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import DATA, assert_same_fleet, fitted


@pytest.mark.parametrize(
    "case",
    [
        ("hard/late-entry-and-gaps", "power-law+gamma", "hot"),
        ("papers/radc-1", "constant+gamma"),
        ("hard/steep-wear-out", "power-law+gamma"),
        ("papers/aircon", "conjugate-2"),
    ],
)
def test_a_saved_fit_loads_whole(case):
    fit = fitted(*case)
    fit.save("fit.json")
    loaded = peb.load_fit("fit.json")
    assert (loaded.params, loaded.loglik, loaded.status, loaded.model) == (
        fit.params,
        fit.loglik,
        fit.status,
        fit.model,
    )
    np.testing.assert_array_equal(loaded.cov, fit.cov)
    assert_same_fleet(loaded.fleet, fit.fleet)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.systems(), fit.systems())
    assert [path.name for path in Path().iterdir()] == ["fit.json"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade jaxpeb"),
        ({"format": "other"}, "not a jaxpeb-fit"),
        ({"fleet": {}}, "damaged"),
        ({"covariance": [1]}, "damaged"),
        ({"model": "mine"}, "not built in"),
    ],
)
def test_a_fit_that_cannot_be_loaded_says_why(change, message):
    Path("fit.json").write_text(json.dumps(json.loads((DATA / "v1/fit.json").read_text()) | change))
    with pytest.raises(peb.InputError, match=message):
        peb.load_fit("fit.json")


def test_a_version_1_fit():
    fit = peb.load_fit(DATA / "v1/fit.json")
    assert (fit.prior.alpha, fit.prior.theta) == pytest.approx((6.42446, 4366.62), rel=2e-6)
    assert fit.predict(1000).new_system["expected"] == pytest.approx(1.471264, rel=1e-6)


@pytest.mark.parametrize(
    "name", ["v3/work-orders", "v3/pieces", "v3/repair", "v4/sites-and-seasons"]
)
def test_a_released_fit_says_what_its_release_said_and_is_saved_whole_again(name):
    path = DATA / f"{name}.json"
    released = json.loads((path.parent / "expected.json").read_text())[path.stem]
    fit = peb.load_fit(path)
    assert fit.params == pytest.approx(released["params"], rel=1e-12)
    assert fit.loglik == pytest.approx(released["loglik"], rel=1e-12)
    assert fit.fixed == released["fixed"]
    assert fit.reference == released["reference"]
    assert fit.fleet.describe() == released["fleet"]
    rates = fit.systems(method="plug-in")["estimate"]
    np.testing.assert_allclose(rates[:3], released["rates"], rtol=1e-8)

    fit.save("again.json")
    records = json.loads(Path("again.json").read_text())["fleet"]
    for key, stored in json.loads(path.read_text())["fleet"].items():
        assert records[key] == stored, key


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_released_study_opens_rebuilds_its_fleets_and_extends(version, request):
    if version != "v1":  # Their fits would be compiled for four fleets.
        request.getfixturevalue("on_numpy")
    shutil.copytree(DATA / version / "study", "study")
    result = peb.load_study("study")
    released = pd.read_csv("study/summary.csv")
    summary = result.summary().astype({"end": str})[released.columns]
    pd.testing.assert_frame_equal(summary, released, check_dtype=False)

    stored = result.replicates()
    for row in stored[stored["replicate"] == 3].itertuples():
        refit = peb.fit(result.fleet(row.scenario, 3), row.model)
        assert refit.loglik == pytest.approx(row.loglik, abs=1e-8)

    study = DATA / version / "study.toml"
    extended = peb.run_study(study, replicates=9, out="study").replicates()
    kept = extended[extended["replicate"] < 5].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, stored)
