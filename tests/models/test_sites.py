"""Sites above systems, against a separate SciPy program and against dense sums over b."""

import json
from dataclasses import replace
from functools import cache

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxpeb as peb
from jaxpeb.models.packed.sites import Sites
from jaxpeb.models.terms.mixing import Mixing, mixing_of
from jaxpeb.models.terms.site_integral import SiteCounts, SiteIntegrals
from jaxpeb.models.terms.site_mixing import SiteMixing
from jaxpeb.numerics.execution.compiling import Kernel
from tests.estimation.test_reference_fits import check
from tests.helpers import DATA, cases, command, load, read, strict_json, sweep, totals

pytestmark = pytest.mark.usefixtures("few_on_numpy")

# The largest file is for benchmarks, which hold its two fits to the reference.
EXPECTED = [
    entry
    for entry in json.loads((DATA / "expected-sites.json").read_text())
    if "10000" not in entry["file"]
]
# Its site_delta is 0.5% short of the maximum, where the likelihood is nearly flat.
(STOPPED_SHORT,) = (e for e in EXPECTED if "nearly" in e["file"] and "gamma" in e["model"])
N = np.array([0, 3, 1, 9, 14, 6, 2, 0, 0, 5, 7, 21])
EXPOSURE = np.array([2.0, 4, 3, 5, 4, 6, 5, 1, 3, 4, 2, 6])
FARM = np.array(list("AAABBBCCCDDD"))
LOG_B = np.linspace(-25, 5, 6001)


def farms(**changed):
    return totals(N, EXPOSURE, **({"farm": FARM} | changed))


@pytest.fixture(scope="module")
def fit():
    from jaxpeb.numerics.execution import engines

    with engines.using("numpy"):
        return peb.fit(farms(), "constant+gamma", sites="farm")


def site_weights(params, farm):
    """Prior times likelihood at each `LOG_B`, from SciPy's gamma and negative binomial."""
    own = farm == FARM
    b = np.exp(LOG_B)
    shape, site_shape = 1 / params["delta"], 1 / params["site_delta"]
    mean = params["lambda"] * EXPOSURE[own, None] * b
    counts = stats.nbinom.logpmf(N[own, None], shape, shape / (shape + mean)).sum(axis=0)
    prior = stats.gamma.logpdf(b, site_shape, scale=1 / site_shape) + LOG_B
    return np.exp(counts + prior) * (LOG_B[1] - LOG_B[0])


def exact_draws(params, size=100_000):
    """Each site's b and each system's rate, from their posterior at these parameters."""
    generator = np.random.default_rng(0)
    b = {}
    for farm in "ABCD":
        weight = site_weights(params, farm)
        b[farm] = np.exp(generator.choice(LOG_B, size, p=weight / weight.sum()))
    level = params["lambda"] * np.transpose([b[farm] for farm in FARM])
    shape = 1 / params["delta"]
    return b, level * generator.gamma(N + shape, 1 / (shape + level * EXPOSURE))


def nearly_alike_by_mpmath(params):
    """The log-likelihood and each site's mean factor, by a trapezoid rule in log b."""
    level, beta, delta, site_delta, effect = params
    x = [k * mpmath.sqrt(site_delta) for k in range(-9, 10)]  # a standard deviation apart
    prior = np.array([mpmath.exp((at - mpmath.expm1(at)) / site_delta) for at in x])
    b = np.array([mpmath.exp(at) for at in x])
    loglik, means = 0, {}
    for site, rows in pd.read_csv(DATA / STOPPED_SHORT["file"]).groupby("site"):
        weight = prior / prior.sum()
        for _, own in rows.groupby("system"):
            speed = level * mpmath.exp(effect * own["load"].iloc[0])
            ages = own["stop"][own["status"] == 1].tolist()
            expected = speed * (own["stop"].max() ** beta - own["start"].min() ** beta)
            for k, age in enumerate(ages):
                loglik += mpmath.log(speed * beta * age ** (beta - 1) * (1 + k * delta))
            weight *= b ** len(ages) * (1 + b * delta * expected) ** -(len(ages) + 1 / delta)
        loglik += mpmath.log(weight.sum())
        means[site] = float(weight @ b / weight.sum())
    return loglik, means


def corrected_reference():
    """One step of Newton's method from the reference, on mpmath's likelihood."""
    names = list(STOPPED_SHORT["estimate"])
    with mpmath.workdps(30):
        start = np.array([mpmath.mpf(x) for x in STOPPED_SHORT["estimate"].values()])
        step = mpmath.mpf("1e-6")

        @cache
        def moved(*axes):
            return nearly_alike_by_mpmath(start + step * np.bincount(axes, minlength=5))[0]

        def second(i, j):
            return moved(*sorted([i, j])) - moved(i) - moved(j) + at_start

        at_start, _ = nearly_alike_by_mpmath(start)
        hessian = np.array([[second(i, j) / step**2 for j in range(5)] for i in range(5)], float)
        slopes = [(moved(i) - at_start - second(i, i) / 2) / step for i in range(5)]
        best = start - np.linalg.solve(hessian, np.array(slopes, float))
        loglik, means = nearly_alike_by_mpmath(best)
        assert loglik > at_start
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    return {
        "estimate": dict(zip(names, best.astype(float), strict=True)),
        "se": dict(zip(names, errors, strict=True)),
        "site_mean": means,
    }


@pytest.mark.parametrize(
    "entry",
    cases(EXPECTED, lambda e: e["file"] == "sites/sites-alike.csv" and "gamma" in e["model"]),
    ids=lambda e: f"{e['file']}-{e['model']}-{len(e['covariates'])}",
)
def test_a_reference_fit_alone_and_in_a_batch(entry):
    if entry == STOPPED_SHORT:
        entry = entry | corrected_reference()
    fleet = load(entry["file"])
    options = {"covariates": entry["covariates"], "sites": "site"}
    fit = peb.fit(fleet, entry["model"], **options)
    check(entry, fit.status, fit.loglik, fit.params, fit.se)
    factors = fit.sites(method="plug-in")["factor"].to_dict()
    assert factors == pytest.approx(entry["site_mean"], rel=1e-5)
    fits = peb.fit_batch([fleet, fleet], entry["model"], **options)
    params, se = ({name: x[1] for name, x in part.items()} for part in (fits.params, fits.se))
    check(entry, fits.status[1], fits.loglik[1], params, se)


def test_the_maximum_is_that_of_a_dense_sum(fit):
    def deviance(logs):
        params = dict(zip(fit.params, np.exp(logs), strict=True))
        return -sum(np.log(site_weights(params, farm).sum()) for farm in "ABCD")

    best = optimize.minimize(deviance, [0, -1, -1], method="Nelder-Mead", tol=1e-6)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert list(fit.params.values()) == pytest.approx(np.exp(best.x), rel=1e-4)


def _log_integral_jet(mixing, counts, site_delta):
    def value(at):
        integrals = SiteIntegrals.near(None, SiteMixing(mixing, False), counts, at)
        return integrals.moving_log_value(counts.expected, counts.delta, at)

    def with_slope(at):
        return jax.jvp(value, (at,), (at * 0 + 1,))

    (f, slope), (_, curvature) = jax.jvp(with_slope, (site_delta,), (site_delta * 0 + 1,))
    own = mixing.jet(counts.n[0], counts.expected[0], site_delta)
    rest = jax.jvp(lambda at: mixing.count_terms(counts.n[0], at), (site_delta,), (f * 0 + 1,))
    return f - own.f - rest[0], slope - own.y - rest[1], curvature


@pytest.mark.parametrize(
    "mixing",
    sweep(
        [
            Mixing(peb.GammaFrailty()),  # as a user's own would be taken
            mixing_of(peb.GammaFrailty()),
            mixing_of(peb.LognormalFrailty()),
            mixing_of(peb.InverseGaussianFrailty()),
        ],
        quick=1,
    ),
)
def test_the_rules_join_smoothly_down_to_a_variance_of_zero(mixing):
    """Without a frailty, a site's integral is its family's own marginal."""
    site_delta = np.append(0, np.geomspace(1e-8, 1, 63))
    ones = np.ones((1, 64))
    counts = SiteCounts(Sites(np.zeros((1, 1), np.int32), 1), 12 * ones, 7 * ones, 0 * ones[0])
    value, slope, curvature = Kernel(_log_integral_jet)(mixing, counts, site_delta)
    assert np.abs(value).max() < 1e-7
    assert np.abs(slope).max() < 1e-4
    near_zero = curvature[site_delta < 1e-4]
    np.testing.assert_allclose(near_zero, curvature[0], rtol=0.01)


def test_rates_and_chances_are_those_of_exact_draws(fit):
    b, rates = exact_draws(fit.params)
    systems = fit.systems(method="plug-in")
    np.testing.assert_allclose(systems["estimate"], rates.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(systems["sd"], rates.std(axis=0), rtol=0.02)
    # Three moments give the shape, which leaves a system without failures half a point too much.
    assert np.abs((rates < systems["lower"].values).mean(axis=0) - 0.025).max() < 0.005
    assert np.abs((rates > systems["upper"].values).mean(axis=0) - 0.025).max() < 0.004
    sites = fit.sites(method="plug-in")
    for farm, row in sites.iterrows():
        limits = np.quantile(b[farm], [0.025, 0.975])
        assert [row["factor_lower"], row["factor_upper"]] == pytest.approx(limits, rel=0.04)
        assert row["rate"] == pytest.approx(rates[:, farm == FARM].mean(), rel=0.01)

    # With every parameter fixed, the posterior is that of the exact draws.
    known = peb.fit(farms(), "constant+gamma", sites="farm", fixed=fit.params)
    worst = np.bincount(np.argmax(list(b.values()), axis=0)) / len(rates)
    np.testing.assert_allclose(known.sites()["p_worst"], worst, atol=0.03)
    ranking = known.ranking().loc[known.fleet.names]
    above = (rates > rates.mean(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(ranking["p_above_mean"], above, atol=0.03)
    worst = np.bincount(rates.argmax(axis=1), minlength=len(N)) / len(rates)
    np.testing.assert_allclose(ranking["p_worst"], worst, atol=0.03)


def test_forecasts_keep_the_correlation_within_a_site():
    # Little is known of any system, so that the correlation widens a total by half.
    params = {"lambda": 0.02, "delta": 0.1, "site_delta": 1.0}
    fleet = totals([0] * 11 + [1], EXPOSURE, farm=FARM)
    fit = peb.fit(fleet, "constant+gamma", sites="farm", fixed=params)
    generator = np.random.default_rng(0)
    b = generator.gamma(1, 1, (400_000, 4))
    rates = 0.02 * b.repeat(3, axis=1) * generator.gamma(10, 0.1, (len(b), 12))
    weight = rates[:, -1] * np.exp(-rates @ EXPOSURE)
    kept = generator.choice(len(b), 200_000, p=weight / weight.sum())
    counts = generator.poisson(1000 * rates[kept])
    newcomer = 20 * generator.gamma(10, 0.1, len(kept))

    forecast = fit.predict(1000, method="plug-in")
    at_d = fit.predict(1000, method="plug-in", site="D").new_system
    for row, drawn in [
        (forecast.fleet, counts.sum(axis=1)),
        (forecast.sites.loc["A"], counts[:, :3].sum(axis=1)),
        (forecast.new_system, generator.poisson(newcomer * generator.gamma(1, 1, len(kept)))),
        (at_d, generator.poisson(newcomer * b[kept, 3])),
    ]:
        assert row["expected"] == pytest.approx(drawn.mean(), rel=0.015)
        limits = np.quantile(drawn, [0.025, 0.975])
        assert [row["lower"], row["upper"]] == pytest.approx(limits, rel=0.03, abs=1)


def test_with_site_delta_fixed_at_zero_it_is_the_fit_without_sites():
    plain = peb.fit(farms(), "constant+gamma")
    held = peb.fit(farms(), "constant+gamma", sites="farm", fixed={"site_delta": 0})
    assert held.loglik == pytest.approx(plain.loglik, abs=1e-10)
    assert held.params == pytest.approx(plain.params | {"site_delta": 0}, rel=1e-8)
    np.testing.assert_allclose(held.systems()["upper"], plain.systems()["upper"], rtol=1e-6)
    limits = held.summary().loc[["lambda", "delta"], ["lower", "upper"]]
    np.testing.assert_allclose(limits, plain.summary().loc[limits.index, limits.columns], rtol=1e-6)


def test_either_variance_can_be_exactly_zero():
    alike_within = totals(np.repeat([1, 4, 12, 30], 3), np.ones(12), farm=FARM)
    fit = peb.fit(alike_within, "constant+gamma", sites="farm")
    assert (fit.status, fit.params["delta"]) == ("boundary", 0)
    assert fit.summary().loc["site_delta", "lower"] > 0
    alike_between = totals(np.tile([1, 8, 30], 4), np.ones(12), farm=FARM)
    fit = peb.fit(alike_between, "constant+gamma", sites="farm")
    assert (fit.status, fit.params["site_delta"], fit.test_sites().p_value) == ("boundary", 0, 1)
    assert "site_delta is exactly 0" in repr(fit)


def test_an_effect_of_a_few_whole_sites_comes_with_a_warning():
    fleet = farms(hot=np.repeat([0.0, 1, 0, 1], 3), load=np.arange(12.0) % 3)
    fit = peb.fit(fleet, "constant+gamma", sites="farm", covariates=["hot", "load"])
    with pytest.warns(peb.JaxpebWarning, match="With 4 sites.*effect of hot, which"):
        fit.summary()


def test_the_test_of_sites_is_against_the_fit_without_them(fit):
    deviance = 2 * (fit.loglik - peb.fit(farms(), "constant+gamma").loglik)
    test = fit.test_sites(replicates=0)
    assert test.statistic == pytest.approx(deviance, abs=1e-7)
    assert test.p_value == pytest.approx(special.chdtrc(1, deviance) / 2)


def test_the_command_saves_sites_and_names_the_worst(capsys):
    counts = np.repeat([1, 4, 6, 40], 3) + np.tile([0, 1, 3], 4)
    totals(counts, np.ones(12), farm=FARM).to_csv("farms.csv")
    _, out, _ = command(capsys, "fit farms.csv --sites farm --save fit.json --plot sites.png")
    assert "The sites differ." in out
    assert "The worst site is D." in out
    _, out, _ = command(capsys, "predict fit.json --horizon 2 --site D --json")
    forecast = strict_json(out)
    assert sum(row["expected"] for row in forecast["sites"]) == pytest.approx(
        forecast["fleet"]["expected"]
    )
    assert forecast["new_system"]["expected"] == pytest.approx(
        forecast["sites"][3]["expected"] / 3, rel=0.05
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,5,A\n2,1,5,A", "one site cannot show"),
        ("1,2,5,A\n2,1,5,B", "Every farm has one system"),
        ("1,2,5,A\n1,1,5,B\n2,1,5,B\n3,1,5,A", "System 1 is at two sites: its farm is 'A' and 'B'"),
        ("1,2,5,A\n2,1,5,\n3,1,5,B\n4,0,5,B", "needs one site(.|\n)*3.*missing"),
    ],
)
def test_bad_sites_are_refused(rows, message):
    fleet = read(f"system,failures,exposure,farm\n{rows}", columns={"other": "farm"})
    with pytest.raises(peb.InputError, match=message):
        peb.fit(fleet, "constant+gamma", sites="farm")


def test_other_misuses_are_refused(fit):
    planes = peb.datasets.load("aircon")
    planes = replace(planes, columns={"base": np.arange(13.0) % 3})
    for call, message in [
        (lambda: peb.fit(farms(), sites="farm", covariates=["farm"]), "both the sites and a"),
        (lambda: peb.fit(farms(), sites="depot"), "column of sites 'depot'"),
        (lambda: peb.fit(planes, "conjugate-3", sites="base"), "not defined for conjugate-3"),
        (lambda: peb.fit(farms(), "constant+gamma").sites(), "has no sites"),
        (lambda: fit.predict(1, site="E"), "site 'E'"),
        (lambda: peb.Design(4, 1.0, sites=4), "Every site has one system"),
        (lambda: peb.Design(4, 1.0, sites=[2, 3]), "add up to 5"),
    ]:
        with pytest.raises(peb.InputError, match=message):
            call()


def test_simulated_sites_have_their_variance_and_come_back_as_a_column():
    truth = {"lambda": 3.0, "delta": 0.25, "site_delta": 0.5}
    fleets = peb.simulate(
        "constant+gamma", truth, peb.Design(6, 1.0, sites=[2, 4]), replicates=8000
    )
    covariance = np.cov(fleets.frailties.T)
    assert covariance[0, 0] == pytest.approx(1.25 * 1.5 - 1, abs=0.1)
    assert covariance[0, 1] == pytest.approx(0.5, abs=0.07)
    assert covariance[1, 2] == pytest.approx(0, abs=0.04)
    assert fleets[0].columns["site"].tolist() == [1, 1, 2, 2, 2, 2]


def test_a_generator_gives_sites_and_its_study_equals_single_fits():
    def generator(draw):
        site = draw.rng.permutation(np.arange(10) % 3)
        mean = 4 * draw.rng.gamma(2, 0.5, 3)[site]
        return {"failures": draw.rng.poisson(mean), "exposure": 1.0, "sites": site}

    truth = {"model": "constant+gamma", "lambda": 4, "delta": 0, "site_delta": 0.5}
    result = peb.run_study(peb.Study(truth, generator=generator, replicates=6, tests="sites"))
    alone = peb.fit(result.fleet(0, 4), "constant+gamma", sites="site")
    row = result.replicates().iloc[4]
    assert row["site_delta"] == pytest.approx(alone.params["site_delta"], abs=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "more"),
    [
        ("power-law", {"lambda": 0.5, "beta": 1.4}),
        ("log-linear+inverse-gaussian", {"intercept": 0, "slope": 0.1, "delta": 0.3}),
        ("piecewise(3)+gamma", {"rate_1": 1, "rate_2": 2, "delta": 0.3}),
        ("power-law+gamma+kijima-2", {"lambda": 0.5, "beta": 2, "q": 0.4, "delta": 0.3}),
    ],
)
def test_every_kind_of_model_takes_sites(model, more):
    covariates = {name: peb.Normal(0, 1) for name in ("vwxyz" if model == "power-law" else "")}
    truth = more | {"site_delta": 0.6} | dict.fromkeys(covariates, 0.1)
    design = peb.Design(20, 6.0, sites=5, covariates=covariates)
    fleets = peb.simulate(model, truth, design, replicates=2)
    options = {"covariates": list(covariates), "sites": "site"}
    fit = peb.fit(fleets[1], model, **options)
    assert peb.fit_batch(fleets, model, **options).loglik[1] == pytest.approx(fit.loglik, abs=1e-6)
    deviance = 2 * (fit.loglik - peb.fit(fleets[1], model, fixed=truth, **options).loglik)
    assert 0 < deviance < stats.chi2.isf(1e-4, len(truth))
    summary = fit.summary().loc[list(truth)]
    assert (summary["lower"] < summary["upper"]).all()
    forecast = fit.predict(1.0)
    assert forecast.sites["expected"].sum() == pytest.approx(forecast.fleet["expected"])
    assert fit.sites()["p_worst"].sum() == pytest.approx(1)
    assert not any(check.failed for check in fit.check().values())
    plan = fit.overhaul(5, 1)
    assert plan.reason or plan.cost_rate["lower"] < plan.cost_rate["upper"]
    fit.save("fit.json")
    assert peb.load_fit("fit.json").params == fit.params


@pytest.mark.exhaustive
def test_nuts_agrees_with_a_dense_posterior():
    priors = {"lambda": "gamma(2, 2)", "site_delta": "gamma(2, 4)"}
    posterior = peb.sample_posterior(
        farms(), "constant+gamma", priors, sites="farm", fixed={"delta": 0.3}
    )
    level, variance = np.meshgrid(np.linspace(0.1, 4, 30), np.linspace(0.02, 3, 30))
    weight = stats.gamma.pdf(level, 2, scale=0.5) * stats.gamma.pdf(variance, 2, scale=0.25)
    for i in np.ndindex(weight.shape):
        params = {"lambda": level[i], "delta": 0.3, "site_delta": variance[i]}
        weight[i] *= np.prod([site_weights(params, farm).sum() for farm in "ABCD"])
    for name, values in [("lambda", level), ("site_delta", variance)]:
        assert posterior.draws[name].mean() == pytest.approx(
            np.average(values, weights=weight), rel=0.03
        )
    assert np.isfinite(posterior.waic)
    assert len(posterior.predict(1.0)) == len(N)


@pytest.mark.exhaustive
def test_a_large_fleet_is_searched_where_long_and_short_records_disagree():
    generator = np.random.default_rng(0)
    exposure = np.repeat([0.3, 3000], [2400, 60])
    factor = np.append(generator.gamma(0.3, 1 / 0.3, 2400), np.ones(60))
    fleet = totals(generator.poisson(exposure * factor), exposure, farm=np.arange(2460) % 30)
    with_sites = peb.fit(fleet, "constant+gamma", sites="farm")
    assert with_sites.loglik >= peb.fit(fleet, "constant+gamma").loglik - 1e-6
