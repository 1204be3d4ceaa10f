"""Fits from a separate multi-start SciPy program, and the hard fleets, alone and in a batch."""

import json

import numpy as np
import pytest

import jaxpeb as peb
from tests.helpers import DATA, cases, fitted, load, read, totals

EXPECTED = json.loads((DATA / "expected.json").read_text())


def check(entry, status, loglik, params, se):
    assert status == entry["status"]
    assert loglik == pytest.approx(entry["loglik"], abs=1e-5)
    for name, value in entry["estimate"].items():
        assert params[name] == pytest.approx(value, rel=1e-5, abs=0)
    for name, value in entry["se"].items():
        assert se[name] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    "entry",
    cases(
        EXPECTED,
        lambda e: (
            not e["file"].startswith("public")
            and ("lognormal" not in e["model"] or "bookkeepers" in e["file"])
        ),
    ),
    ids=lambda e: f"{e['file']}-{e['model']}",
)
def test_alone(entry):
    fit = fitted(entry["file"], entry["model"], *entry["covariates"])
    check(entry, fit.status, fit.loglik, fit.params, fit.se)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov))[1:], list(fit.se.values())[1:])


@pytest.mark.parametrize("public", cases([False, True], lambda public: not public))
@pytest.mark.parametrize(
    "key",
    cases(
        map(list, sorted({(e["model"], *e["covariates"]) for e in EXPECTED})),
        lambda key: key == ["constant+gamma"],
    ),
    ids=" ".join,
)
def test_in_a_batch(key, public):
    alike = [e for e in EXPECTED if [e["model"], *e["covariates"]] == key]
    entries = [e for e in alike if public or not e["file"].startswith("public")] or alike
    fits = peb.fit_batch([load(e["file"]) for e in entries], key[0], covariates=key[1:])
    for i, entry in enumerate(entries):
        params, se = ({name: x[i] for name, x in part.items()} for part in (fits.params, fits.se))
        check(entry, fits.status[i], fits.loglik[i], params, se)


def test_a_large_batch_screens_for_the_second_maximum():
    names = ["two-maxima", "underdispersed", "million-counts", "one-system-has-all", "no-failures"]
    fits = peb.fit_batch([load(f"hard/{name}") for name in names] * 60, "constant+gamma")
    assert fits.status[-5:].tolist() == [
        "converged",
        "boundary",
        "converged",
        "converged",
        "no_failures",
    ]
    np.testing.assert_allclose(
        fits.params["delta"].reshape(60, 5),
        [[2.586392, 0, 6.948419e-5, 170.3674, np.nan]] * 60,
        1e-5,
    )


def test_the_boundary_is_the_fit_without_frailty():
    mixed, plain = (fitted("hard/underdispersed", m) for m in ("constant+gamma", "constant"))
    assert mixed.params == {"lambda": pytest.approx(plain.params["lambda"], rel=1e-12), "delta": 0}
    assert np.isnan(mixed.se["delta"])
    assert mixed.derived["alpha"] == np.inf


def test_steep_wear_out_keeps_a_finite_scale():
    fit = fitted("hard/steep-wear-out", "power-law+gamma")
    assert fit.params["lambda"] == 0
    assert 8e8 < fit.summary().loc["scale", "lower"] < fit.derived["scale"] < 1e9
    assert np.isfinite(fit.systems()[["estimate", "lower", "upper"]]).all(axis=None)


def test_no_failures_gives_the_upper_bound():
    with pytest.raises(peb.NoEstimateError, match=r"below 0\.004993 with 95%") as error:
        peb.fit(load("hard/no-failures"), "constant+gamma")
    assert error.value.status == "no_failures"


@pytest.mark.parametrize("model", ["power-law", "power-law+gamma", "log-linear+gamma"])
def test_failures_all_at_the_end_have_no_maximum(model):
    with pytest.raises(peb.NoEstimateError, match=r"(beta|slope) runs to infinity") as error:
        peb.fit(load("hard/all-at-the-end"), model)
    fits = peb.fit_batch([load("hard/all-at-the-end"), load("papers/aircon")], model)
    assert [error.value.status, *fits.status] == ["no_maximum", "no_maximum", "converged"]
    assert np.isnan(fits.loglik[0])


def test_a_likelihood_that_only_levels_off_has_no_maximum():
    fleet = read("start,stop,count\n0,1,0\n1,2,0\n2,3,5")
    assert (
        peb.fit_batch([fleet], "power-law").status
        == peb.fit_batch([fleet], "log-linear").status
        == "no_maximum"
    )


def test_the_power_law_refuses_a_failure_at_zero():
    fleet = load("hard/failure-at-zero")
    with pytest.raises(peb.InputError, match="System A has a failure at time 0"):
        peb.fit(fleet, "power-law")
    with pytest.warns(peb.JaxpebWarning, match="System A"):
        assert peb.fit_batch([fleet, load("papers/aircon")], "power-law").status.tolist() == [
            "no_maximum",
            "converged",
        ]


UNIDENTIFIED = totals(
    [3, 5, 0, 0, 7, 1], [10] * 6, x=[1, 2, 3, 4, 5, 6], y=[3, 5, 7, 9, 11, 13], site=list("aabbcc")
)


@pytest.mark.parametrize(
    ("model", "covariates", "message"),
    [
        ("power-law", [], "trend cannot be identified"),
        ("constant", ["x", "y"], "x, y are collinear"),
        ("constant", ["site"], "'b' of site has no failures"),
    ],
)
def test_a_model_that_the_data_cannot_identify_says_so(model, covariates, message):
    with pytest.raises(peb.NoEstimateError, match=message):
        peb.fit(UNIDENTIFIED, model, covariates=covariates)
    assert peb.fit_batch([UNIDENTIFIED], model, covariates=covariates).status == "no_maximum"


def test_text_columns_become_factors_with_rate_ratios():
    fit = peb.fit(
        totals([3, 5, 2, 2, 7, 9], [10] * 6, site=list("aabbcc")), "constant", covariates=["site"]
    )
    assert fit.params["lambda"] == pytest.approx(0.4)
    assert fit.derived == pytest.approx(
        {"mtbf": 2.5, "rate_ratio(site[b])": 0.5, "rate_ratio(site[c])": 2}
    )


def test_many_covariates():
    generator = np.random.default_rng(0)
    x = {f"x{i}": generator.normal(size=30) for i in range(8)}
    fleet = totals(generator.poisson(20, 30), [1] * 30, **x)
    fit, design = (
        peb.fit(fleet, "constant", covariates=list(x)),
        np.array([np.ones(30), *x.values()]),
    )
    mean = fit.params["lambda"] * np.exp([fit.params[name] for name in x] @ design[1:])
    np.testing.assert_allclose(design @ (fleet.failures - mean), 0, atol=1e-7)
    np.testing.assert_allclose(
        fit.cov[1:, 1:], np.linalg.inv(design * mean @ design.T)[1:, 1:], atol=1e-7
    )


def test_a_fleet_without_a_batchs_covariate_or_level_gets_a_status():
    counts, exposure = [3, 5, 9, 1, 4, 4], [10] * 6
    fleets = [totals(counts, exposure, site=list(levels)) for levels in ("aabbcc", "aabbbb")]
    with pytest.warns(peb.JaxpebWarning, match="2 of the fleets.*fleet 1: It lacks the level 'c'"):
        fits = peb.fit_batch([*fleets, totals(counts, exposure)], "constant", covariates=["site"])
    assert fits.status.tolist() == ["converged", "no_maximum", "no_maximum"]
    drawn = peb.simulate(
        "constant", {"lambda": 1, "site[b]": 0, "site[c]": 0}, peb.Design.of(fleets[0], ["site"])
    )
    assert "".join(drawn[0].columns["site"]) == "aabbcc"
