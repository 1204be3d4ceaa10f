"""The chances of a ranking, from draws whose answer is known."""

import numpy as np
import pytest

from jaxpeb.inference.forecasts import ranking


@pytest.mark.parametrize("at_once", [2**21, 5, 1])
def test_chances_do_not_depend_on_how_many_draws_are_held_at_once(monkeypatch, at_once):
    monkeypatch.setattr(ranking, "_VARIATES", at_once)
    drawn = np.array([[1, 2, 6, 99], [5, 5, 2, 99], [9, 2, 1, 99], [1, 1, 4, 99.0]])
    found = ranking.chances(drawn, weight=np.array([1, 1, 1, 0.0]))
    np.testing.assert_allclose(found["p_above_mean"], [2 / 4, 1 / 4, 2 / 4, np.nan])
    np.testing.assert_allclose(found["p_worst"], [1.5 / 4, 0.5 / 4, 2 / 4, np.nan])
