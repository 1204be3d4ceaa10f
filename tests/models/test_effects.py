"""Many effects as one block, against the path for a few and against NumPy and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpeb as peb
from jaxpeb.inference.intervals import profile
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.calculus.autodiff import second_order
from jaxpeb.results.fit import fitted_of
from tests.helpers import command, strict_json, totals

COLUMNS = ["load", "site", "make", "age"]


def sample(seed, systems=120):
    generator = np.random.default_rng(seed)
    site, make = generator.permutation(systems) % 15, generator.permutation(systems) % 3
    load, age = generator.normal(size=systems), generator.uniform(2000, 2020, systems)
    exposure = generator.uniform(5, 15, systems)
    mean = (
        exposure * np.exp(0.2 * load + 0.05 * site - 0.2 * make) * generator.gamma(4, 0.25, systems)
    )
    labels = {"site": [f"S{x:02}" for x in site], "make": np.array(["a", "b", "c"])[make]}
    return totals(generator.poisson(mean), exposure, load=load, age=age, **labels)


def dummies(fleet):
    frame = pd.DataFrame({name: fleet.columns[name] for name in COLUMNS})
    parts = [
        pd.get_dummies(x, drop_first=True) if x.dtype.kind == "O" else x for _, x in frame.items()
    ]
    return np.column_stack([np.ones(len(frame)), *parts]).astype(float)


@pytest.fixture(scope="module")
def fit():
    return peb.fit(sample(0), "constant+gamma", covariates=COLUMNS)


def test_the_maximum_and_its_covariance_are_the_negative_binomial_regression(fit):
    x, n = dummies(fit.fleet), fit.fleet.failures
    values = np.array(list(fit.params.values()))
    g, k = np.append(np.log(values[0]), values[1:-1]), 1 / values[-1]
    mean = fit.fleet.exposure * np.exp(x @ g)
    assert fit.loglik == pytest.approx(stats.nbinom.logpmf(n, k, k / (k + mean)).sum(), abs=1e-8)
    np.testing.assert_allclose(x.T @ ((n - mean) * k / (k + mean)), 0, atol=1e-6)
    information = x.T @ (x * (k * mean * (k + n) / (k + mean) ** 2)[:, None])
    slope = np.append(values[0], np.ones(len(g)))
    ours = np.linalg.inv(fit.cov / np.outer(slope, slope))[:-1, :-1]
    np.testing.assert_allclose(ours, information, rtol=1e-4, atol=1e-4)


def test_rates_and_forecasts_follow_the_delta_method(fit):
    x, n, exposure = dummies(fit.fleet), fit.fleet.failures, fit.fleet.exposure

    def rates(values, future=x):
        g, k = np.append(np.log(values[0]), values[1:-1]), 1 / values[-1]
        return np.exp(future @ g) * (k + n) / (k + exposure * np.exp(x @ g))

    values = np.array(list(fit.params.values()))
    steps = np.diag(1e-7 * np.sqrt(np.diag(fit.cov)))
    slopes = np.array([(rates(values + h) - rates(values - h)) / (2 * h.sum()) for h in steps])
    variance = rates(values) ** 2 / (1 / values[-1] + n) + np.einsum(
        "is,ij,js->s", slopes, fit.cov, slopes
    )
    table = fit.systems(method="kass-steffey")
    np.testing.assert_allclose(table["estimate"], rates(values), rtol=1e-9)
    np.testing.assert_allclose(table["sd"], np.sqrt(variance), rtol=1e-3)
    moved = x.copy()
    moved[:, 2:16] = np.eye(14)[2]
    forecast = fit.predict(2, covariates={"site": "S03"})
    np.testing.assert_allclose(forecast.systems["expected"], 2 * rates(values, moved), rtol=1e-9)
    summary = fit.summary()
    assert (
        (summary["lower"] < summary["estimate"]) & (summary["estimate"] < summary["upper"])
    ).all()


@pytest.mark.parametrize("model", ["power-law+gamma", "log-linear"])
def test_the_matrix_hessian_is_that_of_autodiff_with_several_windows(model):
    generator = np.random.default_rng(1)
    system, window = np.indices((30, 3)).reshape(2, -1)
    frame = pd.DataFrame({"system": system, "start": window, "stop": window + 1})
    frame = frame.assign(count=generator.poisson(2, 90), site=[f"S{x % 14}" for x in system])
    frame = frame.assign(load=generator.normal(size=90), shift=generator.choice(list("abc"), 90))
    fleet = peb.read_fleet(frame)
    coding = peb.Design.of(fleet, ["load", "site", "shift"])._observation.coding
    spec = Specification(resolve(model), coding)
    theta = generator.uniform(0.1, 0.5, (len(spec.parameters), 2))

    @jax.jit
    def both(arrays, theta):
        surface = spec.model.likelihood(arrays)
        return surface.expand(theta), second_order(surface.value, theta)

    with jax.enable_x64(True):
        for ours, plain in zip(*both(spec.pack(fleet), theta), strict=True):
            np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-9)


@pytest.mark.usefixtures("on_numpy")
def test_a_batch_and_a_simulation_take_them(fit):
    fleets = peb.simulate(fit.model, fit.params, peb.Design.of(fit.fleet, COLUMNS), replicates=200)
    fits = peb.fit_batch(fleets, fit.model, covariates=COLUMNS)
    alone = peb.fit(fleets[7], fit.model, covariates=COLUMNS)
    assert {k: x[7] for k, x in fits.params.items()} == pytest.approx(alone.params, rel=1e-6)
    for name in ("load", "site[S14]", "make[c]"):
        assert abs(fits.params[name].mean() - fit.params[name]) < 4 * fit.se[name] / 200**0.5
    some = peb.fit_batch(fleets, fit.model, covariates=["site"])
    assert some.loglik[7] == pytest.approx(
        peb.fit(fleets[7], fit.model, covariates=["site"]).loglik
    )


@pytest.mark.filterwarnings("ignore:The posterior of lambda has so long a tail")
def test_nuts_agrees_with_the_normal_approximation(fit):
    posterior = peb.sample_posterior(fit.fleet, fit.model, covariates=COLUMNS, draws=1200)
    for name in ("load", "site[S14]", "make[c]", "age"):
        assert abs(posterior.draws[name].mean() - fit.params[name]) < 0.2 * fit.se[name]
        assert posterior.draws[name].std() == pytest.approx(1.1 * fit.se[name], rel=0.12)


def test_profiles_from_gradients_equal_those_of_the_general_path(monkeypatch):
    fitted = fitted_of(fit := peb.fit(sample(2), "constant", covariates=COLUMNS))
    wanted = np.ones((len(fit.params), 1), bool)
    assert np.isfinite(profile.effect_limits(fitted, np.array([0]), 1.96, wanted)[:, 1:]).all()
    fast = fit.summary()
    monkeypatch.setattr(profile, "effect_limits", lambda *_: np.nan)
    np.testing.assert_allclose(fast.iloc[:, :4], fit.summary().iloc[:, :4], rtol=1e-5, atol=1e-7)


def test_the_limit_is_a_thousand():
    fleet = totals([1] * 1002, [1] * 1002, tag=[f"T{i}" for i in range(1002)])
    with pytest.raises(peb.InputError, match="1,001 effects, and the limit is 1,000"):
        peb.fit(fleet, "constant", covariates=["tag"])


SMALL = {"failures": [3, 5, 9, 12, 20, 16], "exposure": [100] * 6}


def test_a_reference_level_makes_any_column_a_factor(capsys):
    fleet = totals(**SMALL, year=[9, 9, 10, 10, 11, 11], band=["0", "0", "1-2", "1-2", "3", "3"])
    fit = peb.fit(fleet, "constant", covariates=["year"], reference={"year": 10})
    assert fit.reference == {"year": "10"}
    expected = {"lambda": 21 / 200, "year[9]": np.log(8 / 21), "year[11]": np.log(36 / 21)}
    assert fit.params == pytest.approx(expected)
    assert list(fit.params) == list(expected)
    assert "Reference level: year = 10." in repr(fit)
    assert fit.predict(100, covariates={"year": 9}).new_system["expected"] == pytest.approx(4)
    banded = peb.fit(fleet, "constant", covariates=["band"], reference={"band": "1-2"})
    assert list(banded.params.values()) == pytest.approx(list(expected.values()))
    batch = peb.fit_batch([fleet, fleet], "constant", covariates=["year"], reference={"year": "10"})
    assert batch.params["year[9]"] == pytest.approx([expected["year[9]"]] * 2)
    fit.save("fit.json")
    assert peb.load_fit("fit.json").params == fit.params
    assert fit.update(fleet, same_systems=False).params == pytest.approx(expected)
    code, out, _ = command(capsys, "fit fit.json --reference year=11 --json")
    assert (code, strict_json(out)["reference"]) == (0, {"year": "11"})
    for reference, words in (({"year": 12}, "Unknown level of year"), ({"band": 0}, "not among")):
        with pytest.raises(peb.InputError, match=words):
            peb.fit(fleet, "constant", covariates=["year"], reference=reference)


def test_a_fixed_effect_is_an_offset():
    usage = np.array([1.0, 1, 2, 2, 4, 4])
    fleet = totals(**SMALL, usage=np.log(usage))
    fit = peb.fit(fleet, "constant", covariates=["usage"], fixed={"usage": 1})
    assert fit.params == pytest.approx({"lambda": 65 / (100 * usage.sum()), "usage": 1})


def test_a_fixed_level_among_many_effects(fit):
    x, n = dummies(fit.fleet), fit.fleet.failures
    columns = COLUMNS[:3]
    held = peb.fit(fit.fleet, "constant", covariates=columns, fixed={"lambda": 2, "make[b]": 0.1})
    offset, x = 2 * fit.fleet.exposure * np.exp(0.1 * x[:, -3]), np.delete(x, [0, -3, -1], axis=1)
    score = optimize.root(
        lambda g: x.T @ (n - offset * np.exp(x @ g)), np.zeros(x.shape[1]), tol=1e-12
    )
    free = [value for name, value in held.params.items() if name not in held.fixed]
    np.testing.assert_allclose(free, score.x, atol=1e-7)
