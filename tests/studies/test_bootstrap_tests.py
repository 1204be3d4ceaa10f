"""Bootstrap tests that share blocks and stop early, against those of one fleet."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.estimation.problem import Problem
from jaxpeb.inference.bootstrap import p_value
from jaxpeb.inference.hypotheses import block_goodness, goodness
from jaxpeb.inference.hypotheses.sequential import decide
from jaxpeb.simulation.redrawing import Parents
from jaxpeb.simulation.times import FailureTimes
from jaxpeb.studies.execution.prepared import PreparedStudy
from tests.helpers import sweep

pytestmark = pytest.mark.usefixtures("on_numpy")

MODEL, TRUTH = "power-law+gamma", {"lambda": 0.15, "beta": 1.5, "delta": 0.4}


@pytest.mark.parametrize("size", [0.01, 0.05, 0.1])
def test_stopping_early_gives_the_decisions_of_all_the_refits(size):
    generator = np.random.default_rng(0)
    observed = generator.normal(size=2000) + np.repeat([0, 2], 1000)
    simulated = generator.normal(size=(2000, 199))
    simulated[generator.random(simulated.shape) < 0.005] = np.nan
    asked = []

    def simulate(fleets, refits):
        asked.extend(fleets)
        return simulated[fleets, refits]

    p = [p_value(x, row[~np.isnan(row)]) for x, row in zip(observed, simulated, strict=True)]
    np.testing.assert_array_equal(decide(observed, simulate, 199, size), np.array(p) <= size)
    assert np.bincount(asked)[:1000].mean() < 199 * size * (1.3 - np.log(size))


def first_fit(design, fit, count, truth=TRUTH):
    prepared = PreparedStudy(peb.Study({"model": MODEL, **truth}, design, fit, tests="fit"))
    block = next(prepared.blocks(prepared.cells[0], 0, count))
    block.apply(prepared.estimators(prepared.cells[0])[0])
    return block.fits[0]


@pytest.mark.parametrize(
    ("design", "model"),
    sweep(
        [
            (peb.Design(10, 10.0), MODEL),
            (peb.Design(10, 12.0, failures=5), "log-linear+gamma"),
            (peb.Design(10, peb.Uniform(5, 15), inspections=3), MODEL),
            (peb.Design(10, failures=4), MODEL),
            (peb.Design(10, peb.Uniform(5, 15)), "piecewise(3,6)"),
            (peb.Design(10, 10.0, inspections=1), "constant+lognormal"),
        ],
        quick=3,
    ),
)
def test_the_statistics_of_a_block_are_those_of_its_fleets(design, model):
    fit = first_fit(design, model, 6)
    fleets, draw = fit.fleets, fit.fleets.block
    numbers = np.arange(fleets.width, dtype=np.uint32)
    times = FailureTimes(fleets.true_model, fleets.setting.key, numbers, draw.arrays, draw.truth)
    general = goodness._pearson if design.inspections else goodness._cramer_von_mises
    linked = fit.fitted.solution.linked
    expected = [general(fit.spec, linked[:, i], fleets.fleet(i)) for i in range(6)]
    np.testing.assert_allclose(block_goodness.statistics(fit.fitted, times, fleets.room), expected)


def test_each_lane_is_drawn_at_its_own_parents_parameters_and_stops_as_that_does():
    fit = first_fit(peb.Design(10, 12.0, failures=5), MODEL, 2)
    linked = np.array([[np.log(0.1), np.log(2.0)], [np.log(1.5), np.log(0.7)], [0, 0]])
    parents = Parents(fit.fleets, fit.spec.model, fit.problem.blocks, linked)
    redrawn = parents.redraw(np.repeat([0, 1], 200), np.tile(np.arange(200), 2))
    counts = np.asarray(redrawn.times.arrays.failures)[:10, :400].reshape(10, 2, 200)
    stopped = fit.fleets.stopped.T
    assert 0 < stopped.mean() < 1
    assert (counts[stopped] == 5).all()
    for parent, mean in enumerate([0.1 * 12**1.5, 2 * 12**0.7]):
        others = counts[~stopped[:, parent], parent]
        assert others.mean() == pytest.approx(mean, abs=4 * (mean / others.size) ** 0.5)
    betas = np.exp(Problem(fit.spec, redrawn.blocks).solve().solution.linked[1])
    assert np.median(betas.reshape(2, 200), axis=1) == pytest.approx([1.5, 0.7], rel=0.06)


def test_the_tests_hold_their_size_and_have_power():
    truth = {"model": MODEL, **TRUTH, "delta": [0, 1]}
    tests = ["heterogeneity-bootstrap", "fit"]
    study = peb.Study(truth, peb.Design(10, 10.0), tests=tests, level=0.8, replicates=150)
    means = peb.run_study(study).summary().set_index(["quantity", "true_delta"])["mean"]
    sizes = [*means["rejects[fit]"], means["rejects[heterogeneity-bootstrap]", 0]]
    assert sizes == pytest.approx([0.2] * 3, abs=3 * (0.16 / 150) ** 0.5)
    assert means["rejects[heterogeneity-bootstrap]", 1] > 0.9


def test_an_older_folder_keeps_the_bootstrap_fleets_of_its_format():
    truth = {"model": "constant+gamma", "lambda": 2, "delta": 0.05}
    study = peb.Study(truth, peb.Design(10, 3.0), tests="heterogeneity-bootstrap", level=0.7)
    peb.run_study(study, replicates=1, out="out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    del manifest["called_code"], manifest["first_version"]
    Path("out/manifest.json").write_text(json.dumps(manifest | {"version": 2}))
    result = peb.run_study(study, replicates=9, out="out")
    assert json.loads(Path("out/manifest.json").read_text())["first_version"] == 2
    assert not result._study._measures.shared_refits
    fits = [peb.fit(result.fleet(0, i), "constant+gamma") for i in range(1, 9)]
    expected = [fit.test_heterogeneity(199).p_value <= 0.3 for fit in fits]
    assert result.replicates()["rejects[heterogeneity-bootstrap]"][1:].tolist() == expected
