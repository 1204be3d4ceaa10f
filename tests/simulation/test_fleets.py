"""Simulated fleets follow their model, and the shortcuts equal the general path."""

import numpy as np
import pytest
from scipy import stats

import jaxpeb as peb
from jaxpeb.data.fleet import failure_windows
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.solution import Solution
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from tests.helpers import TRUTH, assert_same_fleet, load
from tests.numerics.test_samplers import LEVEL, assert_counts, assert_uniform

MODEL = "power-law+gamma"
EQUAL, UNEQUAL = peb.Design(20, 10.0), peb.Design(20, peb.Uniform(5, 15))


def test_counts_are_negative_binomial_with_and_without_the_table():
    for scale in (2.0, 2000.0):  # The second is too large for a table.
        fleets = peb.simulate(MODEL, TRUTH | {"lambda": scale}, EQUAL, replicates=3000)
        assert (fleets._source.scenario.setting.table is None) == (scale > 2)
        mean = scale * 10**1.5
        assert_counts(fleets.failures.ravel(), stats.nbinom(2.5, 2.5 / (2.5 + mean)))
        assert_uniform(stats.gamma(2.5, scale=0.4).cdf(fleets.frailties.ravel()))
        residuals = (fleets.failures - mean * fleets.frailties) / np.sqrt(mean * fleets.frailties)
        assert residuals.std() == pytest.approx(1, abs=0.02)


def test_times_follow_the_baseline():
    fleets = peb.simulate(MODEL, TRUTH, UNEQUAL, replicates=30)
    assert_uniform(np.concatenate([(f.times / f.stop[failure_windows(f)]) ** 1.5 for f in fleets]))
    assert_uniform(np.concatenate([(fleet.end - 5) / 10 for fleet in fleets]))


def test_failure_truncation():
    fleets = peb.simulate(MODEL, TRUTH, peb.Design(20, failures=4), replicates=100)
    assert all(fleet.failure_truncated.all() and (fleet.failures == 4).all() for fleet in fleets)
    ends = np.array([fleet.end for fleet in fleets])
    assert_uniform(stats.gamma(4).cdf(2 * ends**1.5 * fleets.frailties).ravel())


@pytest.mark.usefixtures("on_numpy")
@pytest.mark.parametrize("repair", [{}, {"q": 1.0}])
def test_a_system_stops_at_a_failure_or_at_its_end_whichever_comes_first(repair):
    model, truth = MODEL + "+kijima-2" * len(repair), TRUTH | {"lambda": 0.15} | repair
    fleets = peb.simulate(model, truth, peb.Design(20, 10.0, failures=4), replicates=60)
    ends, counts = np.array([fleet.end for fleet in fleets]), fleets.failures
    stopped = np.array([fleet.failure_truncated for fleet in fleets])
    np.testing.assert_array_equal(stopped, counts == 4)
    np.testing.assert_array_equal(stopped, ends < 10)
    # What a system expects by its fourth failure is gamma. A later one is filled in at random.
    share = stats.gamma(4).cdf(0.15 * ends**1.5 * fleets.frailties)
    later = np.random.default_rng(0).uniform(share, 1)
    assert_uniform(np.where(stopped, share, later).ravel())
    batch = peb.fit_batch(fleets, MODEL)
    limits = peb.fit(fleets[7], MODEL).summary().loc["beta", ["lower", "upper"]]
    assert [x[7] for x in batch.intervals()["beta"]] == pytest.approx(limits.tolist(), rel=1e-5)


@pytest.mark.parametrize("design", [EQUAL, UNEQUAL])
def test_first_failure_sampling_records_a_failure_after_the_end(design):
    truth = TRUTH | {"lambda": 0.03}
    late = []
    for fleet in peb.simulate(MODEL, truth, design, replicates=150, sampling="first-failure"):
        first = fleet.times[np.cumsum(fleet.failures) - fleet.failures]
        assert (fleet.failures[first > fleet.end] == 1).all()
        late.append(first)
    # Whatever the end, the first failure has P(T > t) = (1 + delta W(t))^(-1 / delta).
    assert_uniform((1 + 0.4 * 0.03 * np.concatenate(late) ** 1.5) ** -2.5)


@pytest.mark.parametrize(
    ("design", "sampling"),
    [
        (EQUAL, "exact"),
        (EQUAL, "first-failure"),
        (UNEQUAL, "exact"),
        (peb.Design(20, failures=4), "exact"),
    ],
)
def test_sufficient_statistics_give_the_fit_of_the_whole_history(design, sampling):
    fleets = peb.simulate(
        MODEL, TRUTH | {"lambda": 0.1, "delta": 0.1}, design, replicates=40, sampling=sampling
    )
    fast, general = peb.fit_batch(fleets, MODEL), peb.fit_batch(list(fleets), MODEL)
    np.testing.assert_array_equal(fast.status, general.status)
    assert set(fast.status) == {"converged", "boundary"}
    np.testing.assert_allclose(fast.loglik, general.loglik, atol=1e-9)
    np.testing.assert_allclose(
        fast.to_frame().iloc[:, 2:5], general.to_frame().iloc[:, 2:5], rtol=1e-7
    )
    np.testing.assert_allclose(fast.cov, general.cov, rtol=1e-4, atol=1e-8)


def test_equal_ends_give_the_closed_forms():
    fleets = peb.simulate(MODEL, TRUTH, EQUAL, replicates=3)
    fits, times = peb.fit_batch(fleets, MODEL), fleets[2].times
    beta = len(times) / np.log(10 / times).sum()
    assert fits.params["beta"][2] == pytest.approx(beta, rel=1e-12)
    assert fits.params["lambda"][2] == pytest.approx(len(times) / (20 * 10**beta), rel=1e-12)


def test_results_do_not_depend_on_the_size_of_a_chunk(monkeypatch):
    def run(replicates):
        fleets = peb.simulate(
            MODEL, TRUTH | {"delta": 0.05}, UNEQUAL, replicates=replicates, seed=5
        )
        spec = Specification(resolve(MODEL))
        return fleets, Problem(spec, fleets._source.blocks(spec)).solve().solution

    (many, long), (few, short) = run(3000), run(200)
    for name in Solution._fields:
        np.testing.assert_array_equal(getattr(long, name)[..., :200], getattr(short, name))
    monkeypatch.setattr("jaxpeb.simulation.scenario.block_lanes", lambda *_: 64)
    narrow, solution = run(200)
    np.testing.assert_array_equal(narrow.failures, few.failures)
    assert_same_fleet(narrow[150], many[150], rtol=1e-12)
    np.testing.assert_allclose(solution.linked, short.linked, rtol=1e-9, atol=1e-12)


def test_seeds_and_scenarios_have_their_own_streams():
    def first_counts(seed, delta):
        return peb.simulate(
            MODEL, TRUTH | {"delta": delta}, EQUAL, replicates=500, seed=seed
        ).failures.ravel()

    assert stats.pearsonr(first_counts(0, 0.4), first_counts(1, 0.4)).pvalue > LEVEL
    assert stats.pearsonr(first_counts(0, 0.4), first_counts(0, 0.41)).pvalue > LEVEL


def test_a_real_design_keeps_its_systems_and_truncation():
    planes = load("papers/aircon")
    design = peb.Design.of(planes)
    fleet = peb.simulate("constant", {"lambda": 0.01}, design)[0]
    assert list(fleet.names) == list(planes.names)
    np.testing.assert_array_equal(fleet.failures, planes.failures)
    assert fleet.failure_truncated.all()
    kept = peb.Design.of(planes, keep_truncation=False)
    np.testing.assert_array_equal(
        peb.simulate("constant", {"lambda": 0.01}, kept)[0].end, planes.end
    )
