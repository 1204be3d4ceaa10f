"""What must change nothing, and maxima that no other start may beat."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from benchmarks.peers.scipy_loop import likelihood, maximise
from tests.helpers import read, sweep, totals

MODEL = "power-law+gamma"


def random_spells(seed):
    """Start-stop rows with late entry, gaps and a covariate that changes."""
    generator, rows = np.random.default_rng(seed), []
    for system in range(12):
        factor = generator.gamma(1.5)
        for start, stop in np.sort(generator.uniform(0, 100, 4)).reshape(2, 2):
            times = np.sort(
                generator.uniform(start, stop, generator.poisson(factor * (stop - start) / 6))
            )
            cuts, x = [start, *times, stop], generator.normal()
            rows += [(f"s{system}", a, b, int(b < stop), x) for a, b in itertools.pairwise(cuts)]
    return pd.DataFrame(rows, columns=["system", "start", "stop", "status", "x"])


def fit_of(frame):
    return peb.fit(peb.read_fleet(frame), MODEL, covariates=["x"])


def assert_same(one, other):
    assert other.loglik == pytest.approx(one.loglik, abs=1e-9)
    assert other.params == pytest.approx(one.params, rel=1e-8)
    assert other.se == pytest.approx(one.se, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("seed", range(5))
def test_row_order_names_padding_and_splitting_change_nothing(seed):
    frame = random_spells(seed)
    fit = fit_of(frame)
    shuffled = fit_of(frame.sample(frac=1, random_state=seed))
    assert_same(fit, shuffled)
    pd.testing.assert_frame_equal(shuffled.systems().loc[fit.fleet.names], fit.systems(), rtol=1e-5)
    assert_same(fit, fit_of(frame.assign(system="unit " + frame["system"].str[::-1])))
    middle = (frame["start"] + frame["stop"]) / 2
    assert_same(
        fit, fit_of(pd.concat([frame.assign(stop=middle, status=0), frame.assign(start=middle)]))
    )
    unwatched = pd.DataFrame(
        {"system": range(40), "start": 5.0, "stop": 5.0, "status": 0, "x": 0.0}
    )
    assert_same(fit, fit_of(pd.concat([frame, unwatched])))


@pytest.mark.parametrize(("seed", "unit"), [(0, 1e-9), (1, 3600), (2, 1e12)])
def test_the_units_of_time_and_of_a_covariate_change_nothing(seed, unit):
    frame = random_spells(seed)
    fit = fit_of(frame)
    other = fit_of(
        frame.assign(
            start=frame["start"] * unit, stop=frame["stop"] * unit, x=frame["x"] * 1e6 + 1e7
        )
    )
    assert other.loglik == pytest.approx(
        fit.loglik - frame["status"].sum() * np.log(unit), abs=1e-7
    )
    ours, theirs = fit.summary().iloc[:, :4], other.summary().iloc[:, :4]
    np.testing.assert_allclose(
        theirs.loc[["beta", "delta"]], ours.loc[["beta", "delta"]], rtol=1e-5
    )
    np.testing.assert_allclose(theirs.loc["x"] * 1e6, ours.loc["x"], rtol=1e-5)
    rates = ["estimate", "lower", "upper", "classical"]
    np.testing.assert_allclose(other.systems()[rates] * unit, fit.systems()[rates], rtol=1e-5)


def test_splitting_an_empty_interval_changes_nothing():
    rows = "system,start,stop,count\nA,0,4,2\nB,0,3,9\nB,3,9,14\nC,1,8,1\n"
    assert_same(*(peb.fit(read(rows + more), MODEL) for more in ("A,4,9,0", "A,4,6,0\nA,6,9,0")))


@pytest.mark.parametrize(
    ("frailty", "count"),
    sweep([("gamma", 40), ("gamma", 300), ("lognormal", 40), ("inverse-gaussian", 40)], quick=1),
)
def test_no_fit_is_lower_than_a_multi_start_scipy_fit(frailty, count):
    generator, fleets, model = np.random.default_rng(count), [], f"constant+{frailty}"
    while len(fleets) < count:
        exposure = 10 ** generator.uniform(0, 3, generator.integers(3, 7))
        failures = generator.poisson(0.1 * exposure * generator.gamma(2, 0.5, len(exposure)))
        fleets += [totals(failures, exposure)] * bool(failures.any())
    fits = peb.fit_batch(fleets, model)
    assert set(fits.status) == {"converged", "boundary"}
    for fleet, ours in zip(fleets, fits.loglik, strict=True):
        loglik, rate = (
            likelihood(fleet, model, nodes=200),
            np.log(fleet.failures.sum() / fleet.exposure.sum()),
        )
        best = max(
            maximise(loglik, np.array([rate, d]), [(-12, 5), (-10, 5)])[1]
            for d in (-7, -3, -1, 1.5)
        )
        assert ours > best - 1e-6
