"""The piecewise baseline."""

import numpy as np
import pytest

import jaxpeb as peb
from tests.helpers import command, fitted, read, strict_json, sweep


def test_piecewise_rates_are_failures_over_exposure(capsys):
    fleet = read("system,time,event\nA,1,1\nA,2,1\nA,7,1\nA,9,0\nB,8,1\nB,10,0")
    fit = peb.fit(fleet, peb.Model(peb.Piecewise(knots=[2, 6])))
    assert fit.params == pytest.approx({"rate_1": 2 / 4, "rate_2": 0, "rate_3": 2 / 7}, abs=1e-12)
    assert (fit.status, fit.params["rate_2"]) == ("boundary", 0)
    assert fit.summary().loc["rate_2", ["lower", "upper"]].tolist() == pytest.approx(
        [0, 3.6889 / 8], rel=1e-4
    )
    assert fit.predict(5).new_system["p_none"] < (1 + 2 / 4) ** -2
    fit.save("fit.json")
    assert peb.load_fit("fit.json").model == fit.model
    fleet.to_csv("log.csv")
    shown = strict_json(command(capsys, "fit log.csv --model piecewise --knots 2,6 --json")[1])
    assert (shown["model"], shown["knots"], shown["loglik"]) == ("piecewise", [2, 6], fit.loglik)
    with pytest.raises(peb.NoEstimateError, match="No system was watched between the ages 20"):
        peb.fit(fleet, "piecewise(2,20)")


@pytest.mark.parametrize(
    "design",
    sweep(
        [
            peb.Design(40, peb.Uniform(5, 12)),
            peb.Design(40, 10.0, inspections=5),
            peb.Design(40, failures=5),
        ],
        quick=1,
    ),
)
@pytest.mark.usefixtures("on_numpy")
def test_piecewise_with_frailty_on_each_layout(design):
    model, truth = (
        "piecewise(2,6)+gamma",
        {"rate_1": 1.0, "rate_2": 0.2, "rate_3": 0.8, "delta": 0.4},
    )
    fleets = peb.simulate(model, truth, design, replicates=300)
    fits = peb.fit_batch(fleets, model)
    assert {k: x.mean() for k, x in fits.params.items()} == pytest.approx(truth, rel=0.07)
    limits = fits.intervals()
    assert all(np.mean((limits[k][0] <= x) & (x <= limits[k][1])) > 0.91 for k, x in truth.items())
    assert peb.fit(fleets[5], model).loglik == pytest.approx(fits.loglik[5])


@pytest.mark.usefixtures("on_numpy")
def test_piecewise_places_its_knots_and_has_a_posterior():
    fit = fitted("awkward/bathtub", "piecewise+gamma")
    np.testing.assert_allclose(
        fit.model.baseline.knots, np.quantile(fit.fleet.times, [0.2, 0.4, 0.6, 0.8]), rtol=1e-3
    )
    medians = peb.sample_posterior(fit.fleet, fit.model).summary()["median"]
    assert medians.iloc[:5].tolist() == pytest.approx([*fit.params.values()][:5], rel=0.15)
    assert (
        fitted("hard/late-entry-and-gaps", "piecewise+gamma", "hot").check()["shape"].failed
        is False
    )
