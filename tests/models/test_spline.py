"""The spline baseline, against SciPy's natural cubic spline and its quadrature."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import gammaln, xlogy

import jaxpeb as peb
from jaxpeb.inference.rate_curve import rate_curve
from jaxpeb.results.fit import fitted_of
from tests.helpers import by_numpy, command, fitted, load, read, strict_json, sweep

pytestmark = pytest.mark.usefixtures("few_on_numpy")

AGES = np.array([0.1, 2.0, 5.0, 10.0])  # the boundary, with the knots between
SPLINE = peb.Spline(knots=AGES[1:-1], boundary=AGES[[0, -1]])
NAME = "spline(2,5;0.1,10)"
TRUTH = {"lambda": 2.0, "beta_1": 0.5, "beta_2": 1.0, "beta_3": 3.0}
CURVES = [(2.0, 0.5, 1.0, 3.0), (0.3, 4.0, -1.0, 0.0), (1.0, 0.05, 6.0, -2.0)]


def natural_spline(ages, values):
    """The function t -> log w(t) that has these values at these ages, with straight tails."""
    spline = CubicSpline(np.log(ages), values, bc_type="natural")

    def log_rate(t):
        inside = np.log(np.clip(t, ages[0], ages[-1]))
        return spline(inside) + spline(inside, 1) * (np.log(t) - inside)

    return log_rate


def in_logs(log_rate, low, high):
    """The integral of the rate between two ages, by adaptive quadrature in log age."""
    return quad(lambda x: np.exp(log_rate(np.exp(x)) + x), np.log(low), np.log(high))[0]


@pytest.mark.parametrize("params", CURVES)
def test_formulas_are_those_of_a_natural_cubic_spline(params):
    t = np.union1d(AGES, [1e-3, 0.7, 3.0, 8.0, 10.001, 14.0])

    def formulas(p):
        count = SPLINE.cumulative(tuple(p), t)
        beyond = SPLINE.inverse(tuple(p), 1e4 * count)
        return SPLINE.log_rate(tuple(p), t), count, SPLINE.inverse(tuple(p), count), beyond

    log_rates, counts, ages, beyond = by_numpy(formulas)(np.array(params))
    log_rate = natural_spline(AGES, log_rates[np.isin(t, AGES)])
    np.testing.assert_allclose(log_rates, log_rate(t), atol=1e-12)

    level, first_beta, _, last_beta = params
    slopes = np.diff(log_rates) / np.diff(np.log(t))
    assert np.exp(log_rate(10.0)) == pytest.approx(level)
    assert slopes[[0, -1]] + 1 == pytest.approx([first_beta, last_beta])

    at_first = np.exp(log_rate(t[0])) * t[0] / first_beta
    steps = [in_logs(log_rate, *ends) for ends in itertools.pairwise(t)]
    np.testing.assert_allclose(counts, np.cumsum([at_first, *steps]), rtol=1e-7)
    np.testing.assert_allclose(ages, t, rtol=1e-9)
    assert last_beta >= 0 or beyond[-1] == np.inf


def test_equal_betas_are_the_power_law():
    t = np.array([0.01, 1.0, 7.0, 30.0])
    counts = by_numpy(lambda beta: SPLINE.cumulative((2.0, beta, beta, beta), t))(jnp.array(1.5))
    np.testing.assert_allclose(counts, 2 * 10 / 1.5 * (t / 10) ** 1.5, rtol=1e-10)


@pytest.mark.parametrize("model", ["spline()+gamma", peb.Model(peb.Spline([]), peb.GammaFrailty())])
def test_a_spline_without_knots_is_the_power_law(model):
    power_law = fitted("papers/aircon", "power-law+gamma")
    peb.fit(power_law.fleet, model).save("fit.json")
    loaded = peb.load_fit("fit.json")
    assert loaded.params == pytest.approx(power_law.params, rel=1e-9)
    assert loaded.loglik == pytest.approx(power_law.loglik, rel=1e-12)


@functools.cache
def drawn(layout):
    """Thirty systems on a bathtub curve, with gamma frailty. Their year has an effect."""
    generator = np.random.default_rng(3)
    rows = []
    for system in range(30):
        start = generator.uniform(1, 3) if layout == "late" else 0.0
        stop = generator.uniform(6, 10)
        year = 2000 + system % 5
        factor = generator.gamma(2, 0.5) * np.exp(0.2 * (year - 2002))
        early = 10 * generator.random(generator.poisson(5 * factor)) ** 2
        wear = 10 * generator.random(generator.poisson(10 * factor)) ** 0.25
        times = np.sort(np.append(early, wear))
        if layout == "counts":
            edges = np.append(np.arange(stop), stop)
            counts, _ = np.histogram(times, edges)
        else:
            edges = np.array([start, *times[(start < times) & (times < stop)], stop])
            counts = np.append(np.ones(len(edges) - 2, int), 0)
        rows += [(system, *row, year) for row in zip(edges, edges[1:], counts, strict=False)]
    names = ("system", "start", "stop", "count" if layout == "counts" else "event", "year")
    return peb.read_fleet(dict(zip(names, zip(*rows, strict=True), strict=True)))


def scipy_fit(fleet, ages):
    """The log-likelihood, the log-rates at `ages` in 2002, the effect and delta at the maximum."""
    # Simpson's rule in u, where the log age falls from the window's end by its length times u^3.
    length = np.log(fleet.stop) - np.log(np.maximum(fleet.start, 1e-30))
    u = np.linspace(0, 1, 401)[:, None]
    grid = np.log(fleet.stop) - length * u**3
    simpson = np.array([1, *[4, 2] * 199, 4, 1])[:, None] * length * u**2 / 400
    basis = [natural_spline(ages, unit) for unit in np.eye(len(ages))]
    on_grid = np.stack([function(np.exp(grid)) for function in basis], axis=-1)
    year = fleet.columns["year"] - 2002
    n = fleet.failures

    def deviance(z):
        *values, effect, log_delta = z
        expected = (simpson * np.exp(on_grid @ values + grid)).sum(axis=0) * np.exp(effect * year)
        if fleet.times is None:
            events = (xlogy(fleet.counts, expected) - gammaln(fleet.counts + 1)).sum()
        else:
            events = natural_spline(ages, values)(fleet.times).sum() + effect * year @ fleet.counts
        k = np.exp(-log_delta)
        total = np.bincount(fleet.owner, expected)
        systems = gammaln(n + k) - gammaln(k) + k * np.log(k) - (n + k) * np.log(total + k)
        return -events - systems.sum()

    found = minimize(deviance, np.zeros(len(ages) + 2), method="BFGS")
    return -found.fun, found.x[:-2], found.x[-2], np.exp(found.x[-1])


@pytest.mark.parametrize("layout", sweep(["late", "counts", "exact"], quick=2))
def test_fit_is_scipys(layout):
    fleet = drawn(layout)
    fit = peb.fit(fleet, "spline(4,6)+gamma", covariates=["year"])
    spline = fit.model.baseline
    ages = np.sort([*spline.knots, *spline.boundary])
    loglik, log_rates, effect, delta = scipy_fit(fleet, ages)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert [fit.params["year"], fit.params["delta"]] == pytest.approx([effect, delta], rel=1e-3)
    own = np.array([fit.params[name] for name in spline.parameters])
    ours = by_numpy(lambda p: spline.log_rate(tuple(p), ages))(own) + 2002 * fit.params["year"]
    np.testing.assert_allclose(ours, log_rates, atol=1e-3)

    fit.save("fit.json")
    loaded = peb.load_fit("fit.json")
    assert (loaded.model, loaded.params) == (fit.model, fit.params)


def test_placed_knots_follow_a_bathtub_and_forecasts_go_on_along_the_last_slope():
    fit = fitted("awkward/bathtub", "spline")
    times = fit.fleet.times
    first, last = fit.model.baseline.boundary
    assert (first, last) == pytest.approx((np.quantile(times, 0.05), 10), rel=1e-3)
    quartiles = np.quantile(times[times > first], [0.25, 0.5, 0.75])
    assert fit.model.baseline.knots == pytest.approx(quartiles, rel=1e-3)

    beta = fit.params["beta_4"]
    count = 20 * fit.params["lambda"] * 10 / beta * (1.2**beta - 1)
    assert fit.predict(2, method="plug-in").fleet["expected"] == pytest.approx(count)

    curve = rate_curve(fitted_of(fit), 0.95, until=20)
    assert 1 < curve.age[curve.estimate.argmin()] < 6
    assert (curve.lower > 0).all()
    assert (np.diff((curve.upper / curve.lower)[curve.age > 10]) > 0).all()
    np.testing.assert_array_equal(
        peb.plots.rate(fit, until=20).lines[0].get_ydata(), curve.estimate
    )


def test_the_band_of_a_rate_is_its_interval():
    fleet = read("system,time,event\nA,1,1\nA,2,1\nA,7,1\nA,9,0\nB,8,1\nB,10,0")
    pieces = rate_curve(fitted_of(peb.fit(fleet, "piecewise(2,6)")), 0.95)
    empty = (pieces.age > 2) & (pieces.age < 6)
    assert pieces.upper[empty] == pytest.approx(2.512 / 8, rel=0.15)  # gamma(1/2, 8) at 97.5%

    fit = fitted("papers/aircon", "power-law+gamma")
    curve = rate_curve(fitted_of(fit), 0.95, until=1)  # The rate at age 1 is lambda beta.
    assert curve.estimate[-1] == pytest.approx(fit.params["lambda"] * fit.params["beta"])
    assert curve.lower[-1] < curve.estimate[-1] < curve.upper[-1]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("spline(2,20)", "The knot 20 is outside the data, whose ages run from 0 to 10"),
        ("spline(10)", "The knot 10 is outside the data"),
        ("spline(5,2)", "rising order"),
        ("spline(0,2)", "must be"),
        ("spline(a)", "cannot be used"),
        ("spline(2;3,10)", "must lie inside the boundary"),
        ("spline(2;10)", "boundary is two ages"),
        ("spline(1,2,3,4,5,6,7,8,9)", "limit of 8"),
    ],
)
def test_bad_knots_are_refused(model, message):
    with pytest.raises(peb.InputError, match=message):
        peb.fit(load("awkward/bathtub"), model)


def test_data_that_cannot_bear_a_spline_are_refused():
    with pytest.raises(peb.InputError, match=r"The knot 0\.5 is outside the data"):
        peb.fit(drawn("late"), "spline(0.5,5)")
    with pytest.raises(peb.NoEstimateError, match="The knot 20 is outside the data"):
        peb.fit(drawn("late"), "spline(5,20;1,30)")
    two_intervals = read("system,start,stop,count\nA,0,1,5\nA,1,2,7\nB,0,1,3\nB,1,2,9")
    with pytest.raises(peb.InputError, match="too few different ages"):
        peb.fit(two_intervals, "spline")
    with pytest.raises(peb.NoEstimateError, match="only 2 different spans"):
        peb.fit(two_intervals, "spline(1.5)")
    with pytest.raises(peb.InputError, match="failure at time 0"):
        peb.fit(read("time,event\n0,1\n1,1\n2,1\n3,1\n5,0"), "spline")
    with pytest.raises(peb.InputError, match="needs its knots and boundary"):
        peb.simulate("spline(2,5)", TRUTH, peb.Design(5, 10.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "design",
    [
        peb.Design(40, peb.Uniform(5, 12)),
        peb.Design(400, 10.0, inspections=10),  # Counts say little of beta_1, so it takes more.
        peb.Design(40, failures=8),
    ],
)
def test_simulated_fleets_give_their_truth_back(design):
    truth = TRUTH | {"delta": 0.4}
    fleets = peb.simulate(f"{NAME}+gamma", truth, design, replicates=200)
    fits = peb.fit_batch(fleets, f"{NAME}+gamma")
    assert {k: np.median(x) for k, x in fits.params.items()} == pytest.approx(truth, rel=0.1)
    assert peb.fit(fleets[5], f"{NAME}+gamma").loglik == pytest.approx(fits.loglik[5])


@pytest.mark.exhaustive
def test_under_a_repair_rule_the_knots_go_where_virtual_ages_reach():
    truth = {"lambda": 0.5, "beta": 2.5, "q": 0.3}
    (fleet,) = peb.simulate("power-law+kijima-2", truth, peb.Design(30, 10.0), replicates=1)
    fit = peb.fit(fleet, "spline+kijima-2")
    assert fit.params["q"] == pytest.approx(0.3, abs=0.15)
    assert fit.loglik >= peb.fit(fleet, "power-law+kijima-2").loglik
    assert peb.fit(fleet, "spline").check()["repair"].failed


@pytest.mark.exhaustive
def test_the_command_takes_knots(capsys):
    load("awkward/bathtub").to_csv("log.csv")
    shown = strict_json(command(capsys, "fit log.csv --model spline --knots 2,6 --json")[1])
    assert (shown["model"], shown["knots"]) == ("spline", [2, 6])
