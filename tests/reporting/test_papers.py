"""What `jaxpeb reproduce` computes, against the print and against independent values."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxpeb as peb
from benchmarks.peers.scipy_loop import likelihood, maximise
from jaxpeb.reporting.papers import basu_rigdon, bolis, chen, lindqvist
from jaxpeb.reporting.papers.study_table import published, study_text
from tests.helpers import DATA, fitted, linked, load, totals
from tests.numerics.test_samplers import assert_uniform


def ours(section):
    return {row["quantity"]: row["ours"] for row in section.rows}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_asfaw_lindqvist_study(seed):
    result = peb.run_study("asfaw-lindqvist", seed=seed)
    summary = result.summary()
    assert not summary["failed"].any()
    keys = ["sampling", "true_beta", "true_delta", "quantity"]
    both = summary.merge(
        pd.read_csv(DATA / "study-reference.csv"), on=keys, suffixes=("", "_exact")
    )
    assert len(both) == 84
    assert (abs(both["mean"] - both["mean_exact"]) < 4 * both["mean_mcse"]).all()
    assert (abs(both["sd"] - both["sd_exact"]) < 4 * both["sd_mcse"]).all()

    rows = summary[summary["sampling"] == "first-failure"].set_index(
        ["quantity", "true_beta", "true_delta"]
    )
    errors = {
        cell: abs(rows.loc[cell, "mean"] - mean) / (rows.loc[cell, "mean_mcse"] * 2**0.5)
        for cell, (mean, _) in published().items()
    }
    assert {cell for cell, z in errors.items() if z > 4} == {("delta", 1.5, 0), ("delta", 1, 0)}
    assert max(map(len, study_text(result).splitlines())) <= 100


def test_lindqvist_examples():
    valves, planes = lindqvist.sections()[:2]
    assert ours(valves)["valves without a failure"] == pytest.approx(88.2, abs=0.05)
    assert ours(planes)["p-value"] == pytest.approx(0.0047 / 2, abs=2e-5)
    assert ours(planes)["delta, as 13 whole planes"] == pytest.approx(0.0506, abs=5e-5)


def test_basu_and_rigdon():
    planes, table_2, clerks, table_3 = basu_rigdon.sections()
    assert list(ours(planes).values()) == pytest.approx(
        [18.4013, 1732.59, -4.57027, 0.05204], rel=5e-5
    )
    assert list(ours(clerks).values()) == pytest.approx(
        [4.07373, 1596.82, -6.09956, 0.24173], rel=2e-5
    )
    corrected = {("3", "gamma", "upper"): 14.88, ("2", "classical", "upper"): 15.13}
    for table, misprints in ((table_2, corrected), (table_3, {})):
        for row in table.rows:
            value = misprints.get((row["system"], row["prior"], row["quantity"]), row["printed"])
            assert row["ours"] == pytest.approx(
                value, abs=0.08 if row["prior"] == "lognormal" else 0.02
            )


def test_bolis_examples():
    first, second, third = map(ours, bolis.sections())
    assert first == pytest.approx({"left side": 7 / 3, "right side": 1.4427, "delta": 0}, abs=1e-4)
    keys = ("alpha", "theta", "SD of alpha", "SD of theta")
    assert [second[key] for key in keys] == pytest.approx([3.3317, 3474.3, 10.264, 10899], rel=5e-5)
    assert [third[key] for key in keys[:2]] == pytest.approx([6.42446, 4366.62], rel=2e-6)
    assert third["SD of alpha"] == pytest.approx(3.050, abs=5e-4)
    assert peb.bolis.w_function(load("papers/radc-3"), third["theta"]) == pytest.approx(0, abs=1e-8)


def test_condition_c_is_not_necessary():
    assert not peb.bolis.condition(load("hard/two-maxima")).holds
    assert fitted("hard/two-maxima", "constant+gamma").status == "converged"


def test_expected_information_is_the_variance_of_the_score():
    fleet, (alpha, theta) = totals([2, 5, 3], [900, 2500, 400]), (3.0, 1000.0)

    def outer_score(r, t):
        by_alpha = float(mp.digamma(alpha + r) - mp.digamma(alpha)) - np.log1p(t / theta)
        score = np.array([by_alpha, alpha / theta - (alpha + r) / (theta + t)])
        return np.outer(score, score)

    def timed(t):
        return sum(
            stats.nbinom.pmf(r, alpha, theta / (theta + t)) * outer_score(r, t) for r in range(150)
        )

    def counted(r):
        return integrate.quad_vec(
            lambda x: stats.betaprime.pdf(x, r, alpha) * outer_score(r, x * theta), 0, np.inf
        )[0]

    for kinds in (["times"] * 3, ["failures"] * 3, ["times", "failures", "times"]):
        parts = [
            timed(t) if k == "times" else counted(r)
            for k, r, t in zip(kinds, fleet.failures, fleet.exposure, strict=True)
        ]
        found = peb.bolis.expected_covariance(fleet, peb.GammaPrior(alpha, theta), kinds)
        np.testing.assert_allclose(found, np.linalg.inv(sum(parts)), rtol=1e-5)


@pytest.mark.parametrize("method", peb.bolis.ESTIMATORS)
def test_alternative_estimators_recover_a_prior_and_state_their_conditions(method):
    law = stats.nbinom(1.5, 1000 / (1000 + 2000))
    counts = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    prior = peb.bolis.alternative_prior(totals(counts, [2000] * len(counts)), method)
    assert (prior.alpha, prior.theta) == pytest.approx((1.5, 1000), rel=3e-3)
    with pytest.raises(peb.NoEstimateError, match="needs"):
        peb.bolis.alternative_prior(load("hard/underdispersed"), method)
    with pytest.raises(peb.InputError, match="equal exposures"):
        peb.bolis.alternative_prior(load("papers/radc-3"), method)


def test_the_prior_of_the_mttf_is_inverted_gamma():
    prior, law = peb.GammaPrior(6.4, 4400), stats.invgamma(6.4, scale=4400)
    assert (prior.mttf_mean, prior.mttf_sd, prior.mttf_quantile(0.1)) == pytest.approx(
        (law.mean(), law.std(), law.ppf(0.1))
    )


def test_updating_refits_old_and_new_records_together():
    old, new = fitted("papers/radc-2", "constant+gamma"), load("papers/radc-1")
    with pytest.raises(peb.InputError, match="same_systems"):
        old.update(new)
    apart = peb.fit(
        totals([3, 0, 1, 4, 2, 1], [1522, 1725, 997, 1961, 1814, 1890]), "constant+gamma"
    )
    pooled = peb.fit(totals([7, 2, 2], [3483, 3539, 2887]), "constant+gamma")
    assert old.update(new, same_systems=False).params == pytest.approx(apart.params)
    assert old.update(new, same_systems=True).params == pytest.approx(pooled.params)


def test_chen_values():
    two, three = map(ours, chen.sections())
    expected = [15.76643, 12.36098, -1187.1827, 1.372613, 0.00825975, 1.275591, 0.01042594]
    assert list(two.values()) == pytest.approx(expected, rel=1e-6)
    assert [three[k] for k in ("m", "a", "y_m")] == pytest.approx([206.41, 168.79, 12524], rel=3e-5)
    assert three["loglik"] == pytest.approx(-1173.55878, abs=1e-5)


def test_conjugate_3_posterior_against_direct_integration():
    fit = fitted("papers/aircon", "conjugate-3")
    row, (m, a, y) = fit.systems(method="plug-in").loc["11"], fit.params.values()
    beta = np.linspace(0.5, 2.2, 8001)
    rate = y**beta + 623**beta
    log_weight = (
        (m + 1) * np.log(beta)
        + beta * (m * np.log(y) - a + np.log(130 * 623))
        - (m + 2) * np.log(rate)
    )
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    current = beta * 623 ** (beta - 1)
    assert [row["beta"], row["eta"], row["estimate"]] == pytest.approx(
        [weight @ x for x in (beta, (m + 2) / rate, (m + 2) / rate * current)], rel=1e-6
    )
    below = [
        weight[beta < row["beta_lower"]].sum(),
        *(
            weight @ stats.gamma.cdf(x * rate, m + 2)
            for x in (row["eta_lower"], row["lower"] / current)
        ),
    ]
    assert below == pytest.approx([0.025] * 3, abs=2e-4)
    wide = fit.systems().loc["11"]
    assert wide["beta_lower"] < row["beta_lower"] < row["beta_upper"] < wide["beta_upper"]


def test_chen_with_one_system_and_small_times():
    frame = load("papers/aircon").to_frame()
    alone = peb.read_fleet(frame[frame["system"] == "3"])
    fit = peb.fit(alone, "conjugate-2")
    assert fit.params["a"] == pytest.approx(
        fit.params["m"] * np.log(alone.end / alone.times).mean()
    )
    with pytest.raises(peb.NoEstimateError, match="m runs to infinity"):
        peb.fit(alone, "conjugate-3")
    tiny = peb.fit(peb.read_fleet(frame.assign(time=frame["time"] * 1e-11)), "conjugate-2").systems(
        method="plug-in"
    )
    assert tiny.loc["11", "eta"] == np.inf
    assert np.isfinite(tiny.loc["3", "eta"])


@pytest.mark.usefixtures("on_numpy")
def test_conjugate_3_simulates_and_fits_time_truncated_fleets():
    truth = {"m": 5.0, "a": 4.0, "y_m": 2.0}
    fleets = peb.simulate("conjugate-3", truth, peb.Design(30, peb.Uniform(5, 15)), replicates=100)
    beta = fleets._source.whole[0].truth.params[1][:30, :100]
    assert_uniform(stats.gamma(5, scale=1 / 4).cdf(beta).ravel())
    fits = peb.fit_batch(fleets, "conjugate-3")
    assert {k: np.median(x) for k, x in fits.params.items()} == pytest.approx(truth, rel=0.1)
    loglik, at = (
        likelihood(fleets[0], "conjugate-3", nodes=400),
        linked({k: x[0] for k, x in fits.params.items()}),
    )
    assert fits.loglik[0] == pytest.approx(loglik(at), abs=1e-5)
    assert maximise(loglik, at)[1] < fits.loglik[0] + 1e-5


def test_chen_prior_density_has_the_gamma_marginal():
    beta, eta = np.meshgrid(np.linspace(0, 15, 1501), np.geomspace(1e-9, 50, 1001))
    density = peb.prior_density(eta, beta, {"m": 3, "a": 2, "y_m": 2})
    marginal = np.trapezoid(density * eta, np.log(eta), axis=0)
    np.testing.assert_allclose(marginal, stats.gamma.pdf(beta[0], 3, scale=1 / 2), atol=1e-9)
