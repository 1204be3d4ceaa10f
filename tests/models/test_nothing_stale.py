"""A user's code is known by what it computes, and no shortcut outlives its formulas."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.estimation.local import maximise_block
from jaxpeb.numerics.execution import compiling, disk_cache
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.simulation.sampling import sample_block
from tests.helpers import TRUTH, fitted, load, totals

SETTINGS = {"factor": 1.0}


class Scaled(peb.Baseline):
    """A constant rate times two settings, which past the age `until` doubles. It has no inverse."""

    name = "scaled"
    parameters = positive = ("beta",)

    def __init__(self, factor=1.0, until=1e9):
        self.factor, self.until = np.array([factor]), until

    def log_rate(self, params, t):
        return jnp.log(self._level(params) * jnp.where(t > self.until, 2, 1))

    def cumulative(self, params, t):
        return self._level(params) * (t + jnp.maximum(t - self.until, 0))

    def _level(self, params):
        return params[0] * jnp.sum(self.factor) * SETTINGS["factor"]


class Delayed(peb.PowerLaw):
    """The power law, 500 hours on."""

    def log_rate(self, params, t):
        return super().log_rate(params, t + 500)

    def cumulative(self, params, t):
        return params[0] * ((t + 500) ** params[1] - 500 ** params[1])


class PlainDelayed(peb.Baseline):
    name, parameters, positive = "plain", ("lambda", "beta"), ("lambda", "beta")
    cumulative = Delayed.cumulative

    def log_rate(self, params, t):
        return jnp.log(params[0] * params[1] * (t + 500) ** (params[1] - 1))


def test_a_changed_baseline_gives_a_new_fit_and_leaves_the_old_one(monkeypatch):
    fleet, baseline = totals([3, 5], [10, 10]), Scaled()
    model = peb.Model(baseline)
    first = peb.fit(fleet, model)
    baseline.factor[0] = 2
    assert peb.fit(fleet, model).params["beta"] == pytest.approx(0.2)
    monkeypatch.setitem(SETTINGS, "factor", 5.0)
    assert peb.fit(fleet, model).params["beta"] == pytest.approx(0.04)
    assert first.params["beta"] == pytest.approx(0.4)
    assert first.predict(10).fleet["expected"] == pytest.approx(8)
    before = maximise_block.programs
    assert peb.fit(fleet, peb.Model(Scaled(2.0))).params["beta"] == pytest.approx(0.04)
    assert maximise_block.programs == before
    with pytest.raises(peb.InputError, match="built-in power law"):
        first.exact_beta()


def test_a_saved_fit_refuses_other_settings():
    fit = peb.fit(totals([3, 5], [10, 10]), peb.Model(Scaled()))
    fit.save("fit.json")
    assert peb.load_fit("fit.json", peb.Model(Scaled())).params == fit.params
    assert pickle.loads(pickle.dumps(fit)).predict(10).fleet["expected"] == pytest.approx(8)
    with pytest.raises(peb.InputError, match="other formulas or settings"):
        peb.load_fit("fit.json", peb.Model(Scaled(until=50)))  # It changes only forecasts.
    old = json.loads(Path("fit.json").read_text())
    old = {k: x for k, x in old.items() if k not in ("signature", "fixed", "reference")}
    Path("fit.json").write_text(json.dumps(old | {"version": 1}))
    assert peb.load_fit("fit.json", peb.Model(Scaled())).params == fit.params
    with pytest.raises(peb.InputError, match="other formulas or settings"):
        peb.load_fit("fit.json", peb.Model(Scaled(2.0)))


def test_a_statistic_reads_its_global_again(monkeypatch):
    statistics = {"scaled": lambda r: SETTINGS["factor"] * r.end.max()}
    study = peb.Study(
        {"model": "power-law+gamma", **TRUTH},
        peb.Design(20, 10.0),
        replicates=5,
        statistics=statistics,
    )
    first = peb.run_study(study)
    monkeypatch.setitem(SETTINGS, "factor", 3.0)
    assert peb.run_study(study).replicates()["scaled"].tolist() == pytest.approx([30] * 5)
    assert first.replicates()["scaled"].tolist() == pytest.approx([10] * 5)


def test_traces_differ_exactly_when_their_programs_do():
    def trace(table, function=jax.nn.softplus):
        return Traced(lambda x: jax.jit(lambda y: function(jnp.sum(table * y)))(x), np.zeros(()))

    table = np.arange(5000.0)
    assert trace(table) == trace(table.copy()) != trace(table, jnp.exp)
    assert trace(table) != trace(np.where(table == 2500, 0, table))


def test_a_subclass_with_its_own_formulas_gets_no_shortcut():
    planes = load("papers/aircon")
    own, plain = (peb.fit(planes, peb.Model(baseline)) for baseline in (Delayed(), PlainDelayed()))
    assert own.params == pytest.approx(plain.params, rel=1e-6)
    assert abs(own.loglik - fitted("papers/aircon", "power-law").loglik) > 0.1
    assert own.derived == {}
    with pytest.raises(peb.InputError, match="built-in power law"):
        own.exact_beta()
    own.save("own.json")
    with pytest.raises(peb.InputError, match="other formulas"):
        peb.load_fit("own.json")
    # Neither has an inverse of its own, so this draws by bisection.
    fleet = peb.simulate(own.model, own.params, peb.Design(400, failures=3))[0]
    level, beta = own.params.values()
    waits = level * ((fleet.end + 500) ** beta - 500**beta)
    assert abs(waits.mean() - 3) < 4 * (3 / 400) ** 0.5


def test_a_frailty_does_not_inherit_another_distributions_sampler():
    class Halved(peb.GammaFrailty):
        def log_marginal(self, n, expected, delta):
            return super().log_marginal(n, expected, delta / 2)

    model = peb.Model(peb.Constant(), Halved())
    delta = fitted("papers/radc-3", "constant+gamma").params["delta"]
    assert peb.fit(load("papers/radc-3"), model).params["delta"] == pytest.approx(2 * delta)
    with pytest.raises(peb.InputError, match=r"Halved\.sample is that of GammaFrailty"):
        peb.simulate(model, {"lambda": 1, "delta": 1}, peb.Design(20, 1.0))


@pytest.mark.parametrize(
    ("packed", "used"),
    [
        ("log-linear", "power-law"),
        ("constant+gamma", "power-law+gamma"),
        ("power-law", "conjugate-3"),
        ("conjugate-3", "conjugate-2"),
        ("power-law", peb.Model(PlainDelayed())),
    ],
)
def test_kernels_refuse_the_pack_of_another_baseline(packed, used):
    arrays = peb.kernels.pack(load("papers/aircon"), packed)
    with jax.enable_x64(True), pytest.raises(peb.InputError, match="packed for another baseline"):
        peb.kernels.fit(used, arrays)


def test_the_cache_is_keyed_on_every_file_of_the_package(monkeypatch):
    monkeypatch.setattr(disk_cache, "PACKAGE", Path())
    Path("inference").mkdir()
    keys = set()
    for text in ("x = 1", "x = 2"):
        Path("inference/any.py").write_text(text)
        keys.add(disk_cache._source.__wrapped__())
    assert len(keys) == 2


@pytest.mark.parametrize("counts", [[0, 2], [2, 6], [6, 12], [1, 1, 4], [90, 110], [0, 0, 2, 2]])
def test_a_variance_equal_to_the_mean_is_the_boundary(counts):
    assert np.var(counts) == pytest.approx(np.mean(counts))
    for exposure in (1, 0.3, 7000):
        fit = peb.fit(totals(counts, [exposure] * len(counts)), "constant+gamma")
        assert (fit.status, fit.params["delta"]) == ("boundary", 0)


def test_sizes_share_programs_and_the_draws_of_any_padding(monkeypatch):
    def counts(size):
        design = peb.Design(size, peb.Uniform(5, 15), inspections=2)
        return peb.simulate("constant", {"lambda": 2}, design, replicates=3).failures

    before = sample_block.programs
    padded = [counts(size) for size in range(11, 21)]
    assert sample_block.programs - before <= 1
    monkeypatch.setattr("jaxpeb.simulation.schedule._PADDED_SIZES", (13, 20, 30))
    np.testing.assert_array_equal(counts(13), padded[2])


def test_held_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(compiling, "held", type(compiling.held)())
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    double = compiling.Kernel(lambda _, x: 2 * x)
    for size in (1, 2, 3, 1, 4, 1, 5, 1):
        assert double(None, np.ones(size)).tolist() == [2] * size
    assert (len(compiling.held), double.programs) == (3, 5)
