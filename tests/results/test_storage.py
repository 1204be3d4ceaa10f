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


def test_a_version_1_study_opens_rebuilds_its_fleets_and_extends():
    shutil.copytree(DATA / "v1/study", "study")
    result = peb.load_study("study")
    released = pd.read_csv("study/summary.csv")
    summary = result.summary().astype({"end": str})[released.columns]
    pd.testing.assert_frame_equal(summary, released, check_dtype=False)
    stored = result.replicates()
    for row in stored[stored["replicate"] == 3].itertuples():
        assert peb.fit(result.fleet(row.scenario, 3), row.model).loglik == pytest.approx(
            row.loglik, abs=1e-8
        )
    extended = peb.run_study(DATA / "v1/study.toml", replicates=9, out="study").replicates()
    pd.testing.assert_frame_equal(
        extended[extended["replicate"] < 5].reset_index(drop=True), stored
    )
