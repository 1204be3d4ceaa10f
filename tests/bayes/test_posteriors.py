"""Posteriors against dense-grid integration."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import jaxpeb as peb
from jaxpeb.reporting.papers import arasan_loh
from tests.helpers import DATA, command, fitted, load, read, strict_json, sweep

EXPECTED = json.loads((DATA / "expected-bayes.json").read_text())


@pytest.mark.parametrize("seed", sweep([0, 1, 2], quick=1))
@pytest.mark.parametrize("entry", EXPECTED, ids=lambda e: f"{e['model']}{len(e['params'])}")
def test_reference_posteriors(entry, seed):
    posterior = peb.sample_posterior(
        load(entry["file"]),
        entry["model"],
        entry["priors"],
        covariates=entry["covariates"],
        seed=seed,
    )
    table = posterior.summary()
    for name, exact in entry["params"].items():
        assert posterior.draws[name].shape == (4, 2500)
        for key, slack in (("mean", 0.1), ("sd", 0.1), ("lower", 0.25), ("upper", 0.25)):
            assert table.loc[name, key] == pytest.approx(exact[key], abs=slack * exact["sd"])
    assert (posterior.dbar, posterior.pd, posterior.dic) == pytest.approx(
        (entry["dbar"], entry["pd"], entry["dic"]), abs=0.4
    )


def test_hierarchical_bayes_against_a_grid():
    fleet = load("papers/radc-3")
    posterior = peb.sample_posterior(
        fleet, "constant+gamma", {"lambda": "exponential(100)", "delta": "halfnormal(0.5)"}
    )
    rate, delta = (
        x[..., None] for x in np.meshgrid(np.linspace(8e-4, 2.6e-3, 150), np.linspace(1e-3, 1, 300))
    )
    n, t = fleet.failures, fleet.exposure
    each = stats.nbinom.logpmf(n, 1 / delta, 1 / (1 + delta * rate * t))
    weight = np.exp(each.sum(axis=-1, keepdims=True) - 100 * rate - 2 * delta**2)

    def mean(values):
        return (weight * values).sum(axis=(0, 1)) / weight.sum()

    table, systems = posterior.summary(), posterior.systems()
    np.testing.assert_array_less(
        abs(table["mean"] - np.concatenate([mean(rate), mean(delta)])), 0.06 * table["sd"]
    )
    np.testing.assert_array_less(
        abs(systems["estimate"] - mean(rate * (1 + n * delta) / (1 + delta * rate * t))),
        0.07 * systems["sd"],
    )
    waic = -2 * (np.log(mean(np.exp(each))) - mean(each**2) + mean(each) ** 2).sum()
    assert posterior.waic == pytest.approx(waic, abs=0.3)


@pytest.mark.parametrize(
    ("name", "model", "covariates"),
    sweep(
        [
            ("hard/late-entry-and-gaps", "log-linear+gamma", ["hot"]),
            ("hard/late-entry-and-gaps", "log-linear+lognormal", ["hot"]),
            ("papers/aircon", "conjugate-3", []),
        ],
        quick=1,
    ),
)
@pytest.mark.filterwarnings("ignore:These draws")
def test_other_models_and_layouts(name, model, covariates):
    fit = fitted(name, model, *covariates)
    posterior = peb.sample_posterior(fit.fleet, model, covariates=covariates, draws=250, warmup=250)
    assert fit._spec.model.pointwise(
        fit.fleet, fit._coding, fit._linked[:, None]
    ).sum() == pytest.approx(fit.loglik, abs=1e-6)
    # Each draw, taken as known, gives each system's posterior mean; their mean is the answer.
    drawn = posterior._sample.thinned(50)
    means = [replace(fit, _linked=at).systems(method="plug-in")["estimate"] for at in drawn.T]
    systems = posterior.systems()
    error = np.sqrt(np.var(means, axis=0) / len(means) + systems["sd"] ** 2 / 500)
    np.testing.assert_array_less(abs(systems["estimate"] - np.mean(means, axis=0)), 4 * error)
    last = posterior.predictive().iloc[-1]
    assert (
        last["cumulative_lower"]
        < last["cumulative_observed"]
        == fit.fleet.failures.sum()
        < last["cumulative_upper"]
    )


def test_default_priors_do_not_depend_on_the_unit_of_time():
    hours, milliseconds = (
        peb.sample_posterior(load(name), "power-law+gamma")
        for name in ("papers/closing-valves", "hard/valves-in-milliseconds")
    )
    for name in ("beta", "delta"):
        assert hours.draws[name].mean() == pytest.approx(
            milliseconds.draws[name].mean(), abs=0.06 * hours.draws[name].std()
        )
    assert all(text in repr(hours) for text in hours.priors.values())
    assert hours.probabilities == {"beta > 1": pytest.approx(0.1, abs=0.03)}


def test_the_closed_form_and_its_predictive_counts():
    posterior = peb.sample_posterior(
        load("papers/bearings-simulated"), "constant", {"lambda": "gamma(25,500)"}
    )
    assert "closed form" in repr(posterior)
    assert posterior.summary().loc["lambda", "upper"] == pytest.approx(
        special.gammaincinv(99, 0.975) / 1440
    )
    future, law = (
        posterior.predict({"start": [940, 1000], "stop": [1000, 1140]}).iloc[-1],
        stats.nbinom(99, 1440 / 1640),
    )
    assert future["cumulative_mean"] == pytest.approx(law.mean(), rel=0.01)
    assert future[["cumulative_lower", "cumulative_upper"]].tolist() == pytest.approx(
        law.ppf([0.025, 0.975]), abs=1
    )


def test_future_counts_follow_a_covariate_path():
    entry = EXPECTED[0]
    posterior = peb.sample_posterior(
        load(entry["file"]), "power-law", entry["priors"], covariates=["actions"]
    )
    scale, beta, effect = posterior.draws.values()
    exact = np.mean(scale * (980**beta - 940**beta) * np.exp(25 * effect))
    assert posterior.predict({"start": 940, "stop": 980, "actions": 25})["mean"][
        0
    ] == pytest.approx(exact, rel=0.02)
    with pytest.raises(peb.InputError, match="lacks actions"):
        posterior.predict({"start": 940, "stop": 980})


def test_too_few_draws_and_a_negative_pd_are_flagged():
    bearings = load("papers/bearings-simulated")
    with pytest.warns(peb.JaxpebWarning, match="cannot be trusted.*effective draws"):
        peb.sample_posterior(bearings, "power-law", EXPECTED[1]["priors"], draws=30)
    skewed = peb.sample_posterior(bearings, "power-law", covariates=["actions"])
    assert "DIC misleads" in repr(skewed)
    with pytest.warns(peb.JaxpebWarning, match="order is by WAIC"):
        ranked = peb.compare(
            skewed, peb.sample_posterior(bearings, "log-linear", EXPECTED[2]["priors"])
        )
    assert ranked.index[0] == "log-linear"


def test_a_fleet_without_failures_has_a_posterior():
    posterior = peb.sample_posterior(
        load("hard/no-failures"),
        "constant+gamma",
        {"lambda": "exponential(100)", "delta": "halfnormal(0.001)"},
    )
    assert posterior.draws["lambda"].mean() == pytest.approx(1 / 700, rel=0.08)


def test_the_four_model_comparison_says_that_its_data_are_simulated():
    summaries, scores = arasan_loh.sections()
    assert "simulated, because the paper does not print its own" in summaries.notes[0]
    assert [row["model"] for row in scores.rows][2:] == ["power law", "constant"]


def test_compare_ranks_fits_and_refuses_what_is_not_comparable():
    plain, mixed = (fitted("papers/closing-valves", m) for m in ("power-law", "power-law+gamma"))
    best = peb.compare([plain, mixed]).iloc[0]
    assert best.name == "power-law+gamma"
    assert (best["aic"], best["bic"]) == pytest.approx(
        (681.575716 + 6, 681.575716 + 3 * np.log(37))
    )
    counts = peb.fit(read(mixed.systems()[["failures", "exposure"]].to_csv()), "constant")
    posterior = peb.sample_posterior(plain.fleet, "constant", {"lambda": "gamma(1, 1)"})
    for other in (fitted("hard/valves-in-milliseconds", "power-law+gamma"), counts, posterior):
        with pytest.raises(peb.InputError, match="not comparable"):
            peb.compare(plain, other)
    early, late = (read(f"start,stop,status\n{t},5,1\n5,{10 + t},0") for t in (0, 1))
    with pytest.raises(peb.InputError, match="not comparable"):
        peb.compare(peb.fit(early, "constant"), peb.fit(late, "constant"))
    with pytest.raises(peb.InputError, match="no density"):
        peb.compare(fitted("papers/aircon", "conjugate-2"), fitted("papers/aircon", "conjugate-3"))


def test_commands(capsys):
    priors = [
        word
        for name, text in EXPECTED[0]["priors"].items()
        for word in ("--prior", f"{name}={text}")
    ]
    code, out, _ = command(
        capsys,
        [
            "bayes",
            "bearings-simulated",
            "--model",
            "power-law",
            "--covariates",
            "actions",
            *priors,
            "--json",
            "--plot",
            "p.png",
        ],
    )
    data = strict_json(out)
    assert code == 0
    assert set(data["params"]["beta"]) == {"mean", "sd", "lower", "upper", "rhat", "ess", "median"}
    assert data["dic"] == pytest.approx(data["dbar"] + data["pd"])
    _, out, _ = command(
        capsys,
        [
            "compare",
            "bearings-simulated",
            "--bayes",
            "--model",
            "constant,power-law",
            "--model",
            "power-law:actions",
            *priors,
            "--json",
        ],
    )
    assert [row["model"] for row in strict_json(out)["models"]] == [
        "power-law with actions",
        "power-law",
        "constant",
    ]
