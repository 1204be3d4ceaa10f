"""The default intervals and forecasts, against a dense posterior and against their own logic."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpeb as peb
from benchmarks.peers.scipy_loop import likelihood, maximise
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.intervals.credible import credible_limits
from jaxpeb.models.interface.posterior import FutureCounts
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.sampling.lattice import log_gamma_quantile
from jaxpeb.results.fit import fitted_of
from tests.helpers import fitted, linked, load, sweep, totals

MODEL = "power-law+gamma"
HORIZONS = [0.01, 0.3, 1, 3, 10, 11, 30, 100, 300]


def random_fits(seed, count, model=MODEL):
    """Fleets of few systems and failures, with equal ends or with ends over two decades."""
    generator = np.random.default_rng(seed)
    while count:
        systems, beta = generator.integers(2, 15), 2 ** generator.uniform(-1, 1.5)
        end = 10 * 100 ** -(generator.random(systems) * generator.integers(2))
        mean = 10 ** generator.uniform(-0.5, 1) * (end / 10) ** beta
        owner = np.repeat(range(systems), generator.poisson(mean * generator.gamma(1, 1, systems)))
        times = end[owner] * generator.random(len(owner)) ** (1 / beta)
        if len(owner) > 1:
            log = {
                "system": np.append(owner, range(systems)),
                "time": np.append(times, end),
                "event": np.arange(len(owner) + systems) < len(owner),
            }
            yield peb.fit(peb.read_fleet(pd.DataFrame(log)), model)
            count -= 1


def assert_monotone(fit, horizons):
    forecasts = [fit.predict(horizon) for horizon in horizons]
    for before, after in itertools.pairwise(forecasts):
        for part in ("systems", "fleet", "new_system"):
            old, new = getattr(before, part), getattr(after, part)
            assert np.all(new["p_none"] <= old["p_none"] + 1e-12)
            assert all(np.all(new[key] >= old[key]) for key in ("lower", "upper", "spares"))


@pytest.mark.parametrize("fleets", sweep([6, 25], quick=1))
def test_a_longer_horizon_never_lowers_a_limit_or_raises_the_chance_of_no_failure(fleets):
    assert_monotone(fitted("awkward/sparse-fleet", MODEL), HORIZONS)
    for fit in random_fits(0, fleets):
        assert_monotone(fit, HORIZONS)


@pytest.mark.parametrize(
    "model", sweep(["log-linear+gamma", "power-law+lognormal", "power-law"], quick=1)
)
def test_forecasts_are_monotone_under_other_models(model):
    for fit in random_fits(1, 12, model):
        assert_monotone(fit, HORIZONS[:5])


def test_each_estimate_lies_strictly_inside_its_interval_unless_it_is_on_a_bound():
    # A limit that had to be moved out to its estimate would equal it, and so fail here.
    for fit in random_fits(2, 40):
        for table in (fit.summary(), fit.systems()):
            inside = table.query("0 < estimate < inf")
            assert len(inside) >= 2
            assert inside.eval("lower < estimate < upper").all(), table


def test_no_interval_excludes_a_value_that_the_likelihood_barely_disfavours():
    for fit in random_fits(3, 15):
        table, loglik = fit.summary(), likelihood(fit.fleet, MODEL)
        at = linked(fit.params | {"delta": max(fit.params["delta"], 0.01)})
        for i, name in enumerate(fit.params):
            for limit in table.loc[name, ["lower", "upper"]]:
                if 1e-100 < limit < 1e4:
                    bounds = np.delete([(-300, 50), (-5, 5), (-12, 8)], i, axis=0)
                    _, height = maximise(
                        lambda p, i=i, x=limit, f=loglik: f(np.insert(p, i, np.log(x))),
                        np.delete(at, i),
                        bounds,
                    )
                    assert fit.loglik - height > 0.9


@functools.cache
def dense_posterior():
    """Of the planes: the weights, the level and beta, and the first one's gamma shape and scale."""
    fit = fitted("papers/aircon", MODEL)
    n, end, log_times = fit.fleet.failures, fit.fleet.end / 1000, np.log(fit.fleet.times / 1000)
    u, log_beta, level = np.meshgrid(
        (np.arange(60) + 0.5) / 15, np.linspace(-0.2, 0.5, 70), np.linspace(1.6, 3.1, 75)
    )
    delta, beta = np.expm1(u) / n.mean(), np.exp(log_beta)
    alpha, past = 1 / delta[..., None], np.exp(level)[..., None] * end ** beta[..., None]
    counts = stats.nbinom.logpmf(n, alpha, alpha / (alpha + past)) - n * beta[..., None] * np.log(
        end
    )
    # Each plane is watched until a failure, so the prior has one more factor of 1 / beta.
    height = (
        counts.sum(axis=-1)
        + (n.sum() - 1) * log_beta
        + beta * log_times.sum()
        - np.log1p(delta / 4)
    )
    shape, scale = alpha[..., 0] + n[0], past[..., 0] / (alpha + past)[..., 0]
    return np.exp(height - special.logsumexp(height)), level, beta, shape, scale


def test_the_rate_of_a_briefly_observed_system_has_the_tails_that_the_manual_states():
    fit, (weight, _, beta, shape, scale) = fitted("papers/aircon", MODEL), dense_posterior()
    rates = fit.systems().iloc[0][["lower", "upper"]] * fit.fleet.end[0]
    below = [(weight * special.gammainc(shape, x / (scale * beta))).sum() for x in rates]
    error = np.abs(np.subtract(below, [0.025, 0.975])).max()
    assert error < 2e-3  # the bound in docs/inference.md
    if error > 1e-3:
        pytest.xfail(f"Laplace's method for the level leaves it {error:.4f} off; the aim is 0.001")


def test_limits_and_counts_equal_those_of_a_dense_posterior():
    fit, (weight, level, beta, shape, scale) = fitted("papers/aircon", MODEL), dense_posterior()
    lower, upper = credible_limits(fitted_of(fit), np.array([0]), stats.norm.ppf(0.975))[..., 0]
    for i, values in {0: level - beta * np.log(1000), 3: np.log(1000) - level / beta}.items():
        tails = weight[values < lower[i]].sum(), weight[values > upper[i]].sum()
        np.testing.assert_allclose(tails, 0.025, atol=2e-3)
    ahead = stats.nbinom(shape, 1 / (1 + scale * (4**beta - 1)))
    future = fit.predict(3 * fit.fleet.end[0]).systems.iloc[0]
    for key, probability in (("lower", 0.025), ("upper", 0.975), ("spares", 0.95)):
        short, enough = ((weight * ahead.cdf(future[key] + k)).sum() for k in (-1, 0))
        assert short - 1e-3 < probability < enough + 1e-3


def test_a_total_of_very_unequal_systems_against_their_convolution():
    mean, shape = np.array([5.0, 5.0, 1.0]), np.array([100, 0.05, 2])
    part = Mixture(np.ones((1, 1, 3)), mean[None, None], 1 / shape[None, None])
    total = fleet_totals(FutureCounts(iter([]), iter([part]), np.zeros((1, 1))), np.array([3]))
    mass = np.ones(1)
    for each in stats.nbinom.pmf(np.arange(200)[:, None], shape, shape / (shape + mean)).T:
        mass = np.convolve(mass, each)
    for k in (0, 2, 8, 60):
        assert total.count_cdf(np.array([k]), np.array([0])) == pytest.approx(
            mass[: k + 1].sum(), abs=4e-3
        )


def test_count_quantiles_and_gamma_quantiles_against_scipy():
    generator = np.random.default_rng(0)
    mean, shape = 10 ** generator.uniform(-2, 6, 300), 10 ** generator.uniform(-1, 4, 300)
    part, law = (
        Mixture(np.ones((1, 1, 1)), mean[None, None], 1 / shape[None, None]),
        stats.nbinom(shape, shape / (shape + mean)),
    )
    found = part.count_quantiles([0.025, 0.975])
    np.testing.assert_array_equal(found, law.ppf([[0.025], [0.975]]))
    np.testing.assert_allclose(
        part.count_cdf(found[1], np.arange(300)), law.cdf(found[1]), rtol=1e-9
    )
    score = generator.uniform(-3, 3, 300)
    exact = np.log(stats.gamma(shape).ppf(stats.norm.cdf(score)) / shape)
    np.testing.assert_allclose(
        log_gamma_quantile(1 / shape, score) * shape**0.5, exact * shape**0.5, atol=4e-3
    )


def test_the_reports_plot_shades_the_interval_of_its_table(monkeypatch):
    fit, drawn, profile = peb.fit(load("papers/aircon"), MODEL), [], peb.plots.profile
    monkeypatch.setattr("jaxpeb.reporting.page.run_tests", lambda *_: {})
    monkeypatch.setattr("jaxpeb.reporting.page.run_checks_for", lambda _: Checks())
    monkeypatch.setattr(peb.plots, "profile", lambda *a, **k: drawn.append(profile(*a, **k)))
    peb.write_report(fit, "report.html")
    band = drawn[0].patches[0].get_bbox()
    assert [band.x0, band.x1] == pytest.approx(
        fit.summary().loc["delta", ["lower", "upper"]].tolist()
    )


@pytest.mark.parametrize("engine", ["numpy", "xla"])
def test_theta_has_no_upper_limit_where_the_likelihood_allows_delta_to_be_zero(engine):
    with engines.using(engine):
        fit = peb.fit(totals([8, 13, 6, 6, 3, 0, 7, 3, 9, 6], 100), "constant+gamma")
        table = fit.summary()
    assert fit.test_heterogeneity(0).statistic < stats.chi2(1).ppf(0.95)
    assert table.loc["delta", "lower"] > 0
    assert table.loc["theta", "upper"] == np.inf
