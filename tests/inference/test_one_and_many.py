"""One fit is a batch of one, and the fast paths of a batch equal the general ones."""

import numpy as np
import pytest

import jaxpeb as peb
from tests.helpers import totals

MODEL = "power-law+gamma"
TRUTH = {"lambda": 0.3, "beta": 1.5, "delta": 0.4}


@pytest.mark.parametrize("method", ["laplace", "mil-hdbk-189"])
@pytest.mark.parametrize("design", [peb.Design(10, peb.Uniform(5, 10)), peb.Design(10, failures=4)])
@pytest.mark.usefixtures("few_on_numpy")
def test_pooled_tests_of_trend_equal_those_of_each_fleet(design, method):
    fleets = peb.simulate(MODEL, TRUTH, design, replicates=5)
    pooled = peb.fit_batch(fleets, MODEL).test_trend(method)
    general = peb.fit_batch(list(fleets), MODEL).test_trend(method)
    np.testing.assert_allclose(pooled.statistic, general.statistic, rtol=1e-9)
    np.testing.assert_allclose(pooled.p_value, general.p_value, rtol=1e-7)


@pytest.mark.parametrize("replicates", [0, 19])
def test_a_fit_has_the_entry_that_it_has_in_a_batch(replicates):
    fleet = totals([1, 4, 2, 7, 3], [10] * 5)
    empty = totals([0] * 5, [10] * 5)
    alone = peb.fit(fleet, "constant+gamma").test_heterogeneity(replicates)
    batch = peb.fit_batch([empty, fleet], "constant+gamma").test_heterogeneity(replicates)

    assert [type(field) for field in alone] == [str, float, float, float, int]
    assert alone.statistic > 0
    assert alone.replicates == replicates
    for name in ("statistic", "p_value", "asymptotic_p"):
        np.testing.assert_allclose(getattr(batch, name), [np.nan, getattr(alone, name)], rtol=1e-6)
