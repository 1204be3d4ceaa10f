"""Small fleets on which intervals, forecasts, tests and findings easily go wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpeb as peb
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.conditional_trends import conditional_trend
from jaxpeb.reporting.findings import findings
from jaxpeb.results.fit import specification_of
from tests.helpers import DATA, command, fitted, load, read, strict_json, sweep, totals

MODEL = "power-law+gamma"


@pytest.mark.parametrize(("horizon", "exact"), [(1000, [6, 117, 93]), (5000, [41, 5749, 3420])])
def test_one_system_gets_the_exact_predictive(horizon, exact):
    total = fitted("awkward/one-system", "power-law").predict(horizon).fleet
    assert [total[key] for key in ("lower", "upper", "spares")] == exact


def test_one_system_gets_poisson_limits_and_no_frailty(capsys):
    last = peb.mean_cumulative(load("awkward/one-system")).iloc[-1]
    assert last[["lower", "upper"]].tolist() == pytest.approx([4.7954, 18.3904], abs=1e-4)
    line = ["fit", DATA / "awkward/one-system.csv", "--json"]
    assert strict_json(command(capsys, line)[1])["model"] == "power-law"
    text = repr(fitted("awkward/one-system", MODEL))
    assert "One system cannot show how systems differ" in text
    assert "differ no more than chance" not in text


def test_no_delta_is_rejected_by_first_failures_alone():
    fit = fitted("awkward/first-failures-only", MODEL)
    lower, upper = fit.summary().loc["delta", ["lower", "upper"]]
    assert lower == 0
    assert upper > 1e6
    assert "do not bound" in repr(fit)


def test_downtime_after_failures_is_no_trend():
    fit = fitted("awkward/downtime-after-failures", MODEL)
    assert fit.test_trend().p_value == pytest.approx(0.565, abs=5e-4)
    frame = fit.fleet.to_frame()
    running = (frame["stop"] - frame["start"]).groupby(frame["system"]).cumsum()
    closed = frame.assign(stop=running, start=running.groupby(frame["system"]).shift(fill_value=0))
    for method in ("laplace", "mil-hdbk-189"):
        test = fit.test_trend(method)
        assert test.p_value > 0.05
        assert test == pytest.approx(peb.fit(peb.read_fleet(closed), MODEL).test_trend(method))


def test_a_trend_across_windows_is_seen():
    fit = fitted("awkward/trend-across-windows", MODEL)
    assert fit.test_trend("laplace").statistic == pytest.approx(3.9, abs=0.05)
    assert fit.test_trend("mil-hdbk-189").p_value < 0.01
    assert fit.test_trend().p_value == pytest.approx(1.2e-5, abs=1e-6)


def interrupted(generator, downtime, ratio):
    """Ten systems at a constant rate, which each failure stops for a while and then multiplies."""
    rows = []
    for system in range(10):
        start, failures, factor = 0.0, 0, generator.gamma(4, 1 / 4)
        while start < 1000:
            hit = failures > 0
            stop = start + generator.exponential(200 / factor / ratio**hit)
            rows.append((system, start, min(stop, 1000), int(stop < 1000), int(hit)))
            start, failures = stop + downtime, failures + 1
    return peb.read_fleet(pd.DataFrame(rows, columns=["system", "start", "stop", "status", "hit"]))


@pytest.mark.parametrize(("downtime", "ratio"), sweep([(2, 1), (100, 1), (0, 2)], quick=2))
def test_trend_tests_hold_their_size_when_failures_change_the_design(downtime, ratio):
    generator = np.random.default_rng(downtime)
    fleets = [interrupted(generator, downtime, ratio) for _ in range(300)]
    spec = specification_of(peb.fit(fleets[0], MODEL, covariates=["hit"] * (ratio > 1)))
    for method in ("laplace", "mil-hdbk-189")[ratio > 1 :]:
        rejected = sum(conditional_trend(x, spec, method)[1] < 0.05 for x in fleets)
        assert stats.binomtest(rejected, len(fleets), 0.05).pvalue > 0.001


def test_a_rate_that_falls_after_late_entry_points_to_log_linear():
    fleet = load("awkward/falling-after-late-entry")
    with pytest.raises(peb.NoEstimateError, match=r"beta runs to 0.*Fit log-linear") as error:
        peb.fit(fleet, "power-law")
    assert "very end" not in str(error.value)
    assert peb.fit(fleet, "log-linear").params["slope"] == pytest.approx(-0.0747113, abs=1e-7)
    with pytest.raises(peb.NoEstimateError, match=r"beta runs to infinity.*very end"):
        peb.fit(load("hard/all-at-the-end"), "power-law")


def test_a_year_as_a_covariate_gives_the_rate_of_a_typical_system(capsys):
    fit = fitted("awkward/build-year", "constant", "built")
    assert fit.params["built"] == pytest.approx(-0.551794, abs=1e-6)
    typical = fit.typical()
    assert typical.attrs["covariates"] == {"built": 2017.5}
    assert typical["estimate"].tolist() == pytest.approx([0.0772727, 1 / 0.0772727], rel=1e-6)
    assert "(built = 2017.5), lambda is 0.0772727" in repr(fit)
    line = ["fit", DATA / "awkward/build-year.csv", "--model=constant", "--covariates=built"]
    shown = strict_json(command(capsys, [*line, "--json"])[1])["typical"]["lambda"]
    assert shown["lower"] < 0.0772727 < shown["upper"]


def test_bands_are_levels():
    effects = list(fitted("awkward/banded-factor", "constant", "overhauls").params.values())[1:]
    assert effects == pytest.approx([0.965081, 1.504077], abs=1e-6)


def test_a_mean_outside_its_interval_is_explained():
    with pytest.warns(peb.JaxpebWarning, match="Use the median"):
        posterior = peb.sample_posterior(load("awkward/heavy-tailed-posterior"), "constant+gamma")
    assert posterior.summary().loc["lambda", "median"] == pytest.approx(0.0049, rel=0.15)
    assert "Use the median" in repr(posterior)


def test_the_oldest_of_identical_systems_is_not_the_worst():
    fit = fitted("awkward/alike-but-older", MODEL)
    assert (
        findings(fit, {}, Checks(), fit.systems(), {}, 0.95)[2][0]
        == "No system stands out as worst."
    )


@pytest.mark.parametrize("stopped", [True, False])
def test_crow_bounds_on_the_mtbf_against_their_definitions(stopped):
    rows = "system,time,event\n" + "".join(f"A,{t},1\n" for t in (3, 11, 24, 40, 71, 90))
    end = 90 if stopped else 100
    fit = peb.fit(read(f"{rows}A,{end},0"), "power-law")
    bounds, depth = fit.exact_mtbf(0.9), np.log(end / fit.fleet.times).sum()
    assert bounds.estimate == pytest.approx(1 / fit.systems()["estimate"].iloc[0])
    high, low = (depth * end / x for x in bounds[1:])
    if stopped:
        tails = [
            stats.gamma(5).expect(lambda z, x=x: special.gammainc(6, x / z)) for x in (low, high)
        ]
        assert tails == pytest.approx([0.05, 0.95], abs=1e-6)
        return

    def up_to(n, x):
        k = np.arange(1, n + 1)
        terms = x ** (k - 0.5) / special.factorial(k) / special.factorial(k - 1)
        return terms.sum() / special.iv(1, 2 * x**0.5)

    assert [1 - up_to(5, low), up_to(6, high)] == pytest.approx([0.05, 0.05], abs=1e-7)


def test_crow_bounds_are_refused_where_they_are_not_exact():
    for model, message in ((MODEL, "differ"), ("power-law", "end together"), ("constant", "none")):
        with pytest.raises(peb.InputError, match=message):
            fitted("papers/aircon", model).exact_mtbf()


def test_the_default_for_one_constant_rate_holds_the_gamma_limits():
    fit = peb.fit(totals([3], [10]), "constant")
    exact = stats.gamma(3, scale=0.1).ppf([0.025, 0.975])
    np.testing.assert_allclose(fit.systems().iloc[0][["lower", "upper"]].tolist(), exact)
    lower, upper = fit.summary().loc["lambda", ["lower", "upper"]]
    assert lower == pytest.approx(exact[0], rel=2e-3)
    assert upper == fit.summary(method="profile").loc["lambda", "upper"] > exact[1]


@pytest.mark.parametrize("systems", [1, 3, 5, 10])
def test_the_mean_cumulative_function_covers_with_few_systems(systems):
    generator, covered = np.random.default_rng(systems), []
    for _ in range(600):
        counts = generator.poisson(5 * generator.gamma(2.5, 0.4, systems) ** (systems > 1))
        if counts.any():
            times = np.full((systems, counts.max()), np.nan)
            times[np.arange(counts.max()) < counts[:, None]] = generator.random(counts.sum())
            last = peb.mean_cumulative(peb.Fleets.from_times([times], end=1.0)[0]).iloc[-1]
            covered.append(last["lower"] <= 5 <= last["upper"])
    assert np.mean(covered) > 0.935
