"""A result does not depend on how its kernels ran, and compiling is in proportion to the work."""

import collections
import functools
import gc
import importlib
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special

import jaxpeb as peb
from jaxpeb.estimation.local import maximise_block
from jaxpeb.inference.grids import block_grid, joint
from jaxpeb.inference.hypotheses import checks
from jaxpeb.inference.intervals import methods as intervals
from jaxpeb.models.packed import block_sizes
from jaxpeb.models.registry import MODELS
from jaxpeb.models.terms.gap_ages import Gaps, Kijima, exact_ages, expanded_ages
from jaxpeb.numerics.execution import compiling, devices, disk_cache, engines, xla
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.interpreter.program import Interpreted
from jaxpeb.results.fit import fitted_of
from jaxpeb.studies.estimating.block_fit import _with_lanes
from tests.estimation.test_bounds import Linear
from tests.helpers import ROOT, command, counted, sweep, totals

SMALL = {"lambda": 0.2, "beta": 1.5, "delta": 0.4}
REPAIRED = {"lambda": 0.5, "beta": 2.0, "q": 0.4}


@pytest.fixture
def fresh(monkeypatch):
    """A process that has run nothing, and has no cache."""
    monkeypatch.setenv("JAXPEB_CACHE_DIR", "")
    monkeypatch.delenv("JAXPEB_COMPILE", raising=False)
    monkeypatch.setattr(compiling, "held", collections.OrderedDict())
    monkeypatch.setattr(Interpreted, "spent_by_all", 0.0)


def compiled_kernels():
    return [k.kernel for k, x in compiling.held.items() if not isinstance(x, Interpreted)]


def every_kernel():
    for module in pkgutil.walk_packages(peb.__path__, "jaxpeb."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    kernels = [x for x in gc.get_objects() if type(x) is Kernel]
    return {x for x in kernels if x.function.__module__.startswith("jaxpeb.")}


class Halving(peb.Repair):
    name = "halving"

    def after(self, q, age, gap):
        return q * (age + gap) / 2


def use_every_kernel():
    """The cheapest job that reaches each."""
    planes, counts = peb.datasets.load("aircon"), peb.datasets.load("radc-3")
    mixed = peb.fit(counts, "constant+gamma")
    mixed.summary(), mixed.predict(100), mixed.frequencies()
    peb.fit(counts, "constant", solver="lbfgs")
    peb.fit(planes, "power-law").summary()
    peb.fit(planes, peb.Model(Linear()))
    peb.fit(counts, "constant+lognormal").systems(method="plug-in")
    each_its_own = peb.fit(planes, "conjugate-2")
    each_its_own.systems(method="plug-in")
    chen = fitted_of(each_its_own)
    chen.model.pointwise(planes, chen.spec.coding, chen.linked[:, None])
    peb.sample_posterior(counts, "constant", draws=100)

    site = [f"site {j % 6}" for j in range(30)]
    by_site = totals(np.arange(30) % 7 + 1, np.ones(30), site=site)
    peb.fit(by_site, "constant", covariates=["site"]).summary(method="profile")
    at_sites = peb.fit(by_site, "constant", sites="site")
    at_sites.systems(method="plug-in"), at_sites.frequencies(1)
    fitted = fitted_of(at_sites)
    fitted.model.pointwise(by_site, fitted.spec.coding, fitted.linked[:, None])

    worn = peb.simulate("power-law+kijima-2", REPAIRED, peb.Design(3, 6.0), replicates=2)
    worn_fit = peb.fit(worn[0], "power-law+kijima-2")
    worn_fit.predict(1.0, method="plug-in"), worn_fit.systems(method="plug-in")
    worn_fit.overhaul(1, 5)
    fitted_of(worn_fit).model.offers.common_baseline.at_risk(worn[0], fitted_of(worn_fit).linked)
    peb.fit_batch(worn, "power-law+renewal")
    peb.fit_batch(peb.Fleets.from_times([[[1.0, 3.0, 4.5]]], end=5.0), "power-law+renewal")
    peb.fit(worn[0], peb.Model(peb.PowerLaw(), repair=Halving()), fixed={"q": 0.5})

    def own(replicate):
        return {"lambda": replicate.loglik_at({"lambda": 1.0, "delta": 0.5})}

    truth = {"model": "constant+gamma", "lambda": 2, "delta": 0.4}
    settings = {"intervals": "integrated", "risk": True, "rates": True, "estimators": {"own": own}}
    peb.run_study(peb.Study(truth, peb.Design(10, 3.0), replicates=8, **settings)).fleet(0, 0)
    settings = {"intervals": "posterior", "horizon": 1, "tests": "fit", "level": 0.8}
    peb.run_study(peb.Study(truth, peb.Design(10, 3.0), replicates=2, **settings))
    peb.run_study(peb.Study(truth, peb.Design(10, 3.0, inspections=2), replicates=1, tests="fit"))
    peb.run_study(peb.Study(truth | {"lambda": [1, 2]}, peb.Design(10, 3.0), replicates=2))
    _with_lanes(None, np.zeros((2, 4)), np.array([3, 1]), np.eye(2))

    def generator(draw):
        return {"failures": jnp.floor(9 * jax.random.uniform(draw.key, (5,))), "exposure": 1.0}

    peb.run_study(peb.Study(truth, generator=generator, replicates=2))


@pytest.fixture(scope="module")
def first_calls():
    """Each kernel's arguments in its first call."""
    calls, call = {}, Kernel.__call__

    def recorded(kernel, static, *arrays):
        calls.setdefault(kernel, (static, *jax.tree.map(np.array, arrays)))
        return call(kernel, static, *arrays)

    with pytest.MonkeyPatch.context() as patched, engines.using("numpy"), warnings.catch_warnings():
        warnings.simplefilter("ignore", peb.JaxpebWarning)
        patched.setattr(Kernel, "__call__", recorded)
        patched.setattr(block_sizes, "_MOST_CPU_LANES", 32)
        use_every_kernel()
    assert not [x.function.__name__ for x in every_kernel() - set(calls)]
    return calls


def lowers_for_cuda(function, arguments, options=None):
    """Its trace, which must need no call back to the host."""
    traced = jax.jit(function, compiler_options=options, keep_unused=True).trace(*arguments)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    return traced


def test_every_kernel_gives_the_same_on_both_engines_and_lowers_for_cuda(first_calls, monkeypatch):
    lowered = []

    def lower(function, arguments, device):
        lowered.append(function)
        return lowers_for_cuda(function, arguments, xla.compiler_options("cpu")).lower()

    monkeypatch.setattr(disk_cache, "load_linked", lambda *_: None)  # So each is traced here.
    for_numpy = [(key, x) for key, x in compiling.held.items() if key.only_numpy]
    monkeypatch.setattr(compiling, "held", collections.OrderedDict(for_numpy))
    monkeypatch.setattr(xla, "lower", lower)
    for kernel, arguments in first_calls.items():
        assert_same_on_both(lambda: kernel(*arguments), kernel.function.__name__)  # noqa: B023
    assert len(lowered) >= len(first_calls)


@pytest.mark.exhaustive
def test_every_kernel_lowers_with_a_gpus_branches_too(first_calls, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    for kernel, (static, *arrays) in first_calls.items():
        with jax.enable_x64(True):
            assert lowers_for_cuda(functools.partial(kernel.function, static), arrays)


def assert_same_on_both(job, name=""):
    # Two kernels take an error function in float32, and leave to the host what 1e-6 could tip.
    atol = 2e-7 if name in ("rate_cdfs", "count_cdfs") else 1e-11
    found = []
    for engine in ("numpy", "xla"):
        with engines.using(engine):
            found.append(jax.tree.leaves(job()))
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=atol, err_msg=name)


@pytest.mark.parametrize(
    "model",
    [
        "power-law+gamma",
        *(
            pytest.param(name, marks=pytest.mark.exhaustive)
            for name in (
                "log-linear+lognormal",
                "piecewise+inverse-gaussian",
                "power-law+gamma+kijima-2",
                "conjugate-3",
            )
        ),
    ],
)
def test_a_whole_analysis_is_the_same_on_both_engines(model):
    def analysis():
        fit = peb.fit(peb.datasets.load("aircon"), model)
        tables = fit.summary(), fit.systems()
        return fit.loglik, [table.select_dtypes(float).to_numpy() for table in tables]

    assert_same_on_both(analysis)


@pytest.mark.parametrize(("kind", "q"), [(1, [0.3]), (2, [0.0]), (2, [1.0, 0.6])])
def test_ages_by_doubling_have_the_values_and_two_derivatives_of_the_loop(kind, q):
    generator = np.random.default_rng(0)
    first = np.isin(np.arange(40), [0, 1, 30, 39])[:, None]
    failed = generator.random((40, 1)) < 0.7
    gaps = Gaps(generator.exponential(size=(40, 1)), first, failed, ~failed & (len(q) > 1))

    def expansion(ages, q):
        def at(x):
            return ages(Kijima(kind), gaps, tuple(x[:, None]))

        return at(q), jax.jacfwd(at)(q), jax.jacfwd(jax.jacfwd(at))(q)

    with engines.using("numpy"):
        found, expected = (Kernel(expansion)(x, np.array(q)) for x in (expanded_ages, exact_ages))
    for ours, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-12, atol=1e-12)


LARGE_JOBS = """
import json, jaxpeb as peb
truth = {"lambda": 0.2, "beta": 1.5, "delta": 0.4}
design = peb.Design(20, peb.Uniform(5, 15))
fleets = peb.simulate("power-law+gamma", truth, design, replicates=20_000)
batch = peb.fit_batch(fleets, "power-law+gamma")
study = peb.Study({"model": "power-law+gamma", **truth}, peb.Design(20, 10.0), replicates=20)
rows = peb.run_study(study).replicates()
found = [[x[:20].tolist() for x in batch.params.values()], rows[list(truth)].values.T.tolist()]
"""


def test_large_jobs_with_the_users_compiler_options_equal_single_fits_by_numpy():
    check = """
from jaxpeb.numerics.execution import compiling
assert not [x for x in compiling.held.values() if type(x).__name__ == "Interpreted"]
print(json.dumps(found))
"""
    settings = {k: x for k, x in os.environ.items() if k not in ("XLA_FLAGS", "JAXPEB_COMPILE")}
    output = subprocess.check_output([sys.executable, "-c", LARGE_JOBS + check], env=settings)
    unequal = peb.simulate(
        "power-law+gamma", SMALL, peb.Design(20, peb.Uniform(5, 15)), replicates=20
    )
    equal = peb.simulate("power-law+gamma", SMALL, peb.Design(20, 10.0), replicates=20)
    for fleets, found in zip((unequal, equal), json.loads(output), strict=True):
        listed = list(fleets)
        with engines.using("numpy"):
            expected = [list(peb.fit(x, "power-law+gamma").params.values()) for x in listed]
        np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-8)


@pytest.mark.usefixtures("fresh")
def test_a_first_command_and_an_own_model_compile_nothing(capsys):
    assert command(capsys, "fit closing-valves")[0] == 0
    assert len(compiling.held) <= 8
    peb.fit(peb.datasets.load("aircon"), peb.Model(Linear(), peb.GammaFrailty())).summary()
    assert not compiled_kernels()


@pytest.mark.usefixtures("fresh")
@pytest.mark.parametrize(
    "model",
    sweep(
        [
            "piecewise+gamma",
            "conjugate-3",
            *(name for name in MODELS if name != "conjugate-3"),
            "power-law+gamma+kijima-1",
            "log-linear+renewal",
        ],
        quick=2,
    ),
)
def test_numpy_can_run_every_operation_of_a_built_in_model(model):
    with engines.using("numpy"):
        peb.fit(peb.datasets.load("aircon"), model).systems(method="plug-in")
    assert not compiled_kernels()


@pytest.mark.usefixtures("fresh")
def test_work_that_is_large_or_grows_large_or_is_unknown_to_numpy_is_compiled(monkeypatch):
    double = Kernel(lambda _, x: 2 * x)
    double(None, np.ones(10_000))
    assert not compiled_kernels()
    for _ in range(100_000):
        assert np.asarray(double(None, np.ones(10_000)))[0] == 2
        if compiled_kernels():
            break
    assert compiled_kernels() == [double]

    def loop(_, turns):
        return jax.lax.fori_loop(0, turns, lambda i, x: x + jnp.sqrt(i), 0.0)

    long, bessel = Kernel(loop), Kernel(lambda _, x: special.i0(x))
    assert float(long(None, 10**6)) == pytest.approx(np.sqrt(np.arange(10**6)).sum())
    assert float(bessel(None, 1.0)) == pytest.approx(np.i0(1.0))
    double(None, np.ones(2**20))
    monkeypatch.setenv("JAXPEB_COMPILE", "always")
    double(None, np.ones(2))
    assert compiled_kernels() == [double, long, bessel, double, double]
    monkeypatch.setenv("JAXPEB_COMPILE", "never")
    with pytest.raises(peb.InputError, match="JAXPEB_COMPILE"):
        double(None, np.ones(2))


def test_an_edit_to_a_comment_compiles_nothing_and_an_edit_to_a_formula_counts():
    script = """
import jax, numpy as np
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
from jaxpeb.numerics.execution import xla
from jaxpeb.numerics.example import scaled
xla.compiler_options("cpu"), events.clear()
print(np.asarray(scaled(None, np.ones(1)))[0], sum("backend_compile" in name for name in events))
"""
    shutil.copytree(ROOT / "jaxpeb", "jaxpeb")
    settings = os.environ | {"JAXPEB_CACHE_DIR": "cache", "JAXPEB_COMPILE": "always"}

    def run(comment, factor):
        Path("jaxpeb/numerics/example.py").write_text(
            f"{comment}\nfrom jaxpeb.numerics.execution.compiling import Kernel\n"
            f"@Kernel\ndef scaled(_, x): return {factor} * x"
        )
        return subprocess.check_output([sys.executable, "-Bc", script], env=settings).split()

    assert run("", 2) == [b"2.0", b"1"]
    assert run("# Two\n# lines.", 2) == [b"2.0", b"0"]
    assert run("", 3) == [b"3.0", b"1"]


@pytest.mark.usefixtures("fresh")
def test_knots_held_values_and_kijimas_rule_are_values():
    planes = peb.datasets.load("aircon")
    with engines.using("numpy"):
        before = maximise_block.programs
        heights = [
            peb.fit(planes, peb.Model(peb.Piecewise([500, knot]))).loglik for knot in (900, 1300)
        ]
        heights += [peb.fit(planes, "power-law+kijima-1").loglik]
        for kind in (1, 2):
            heights += [peb.fit(planes, f"power-law+kijima-{kind}", fixed={"q": 0.5}).loglik]
    assert maximise_block.programs - before == 2
    assert len(set(heights)) == 5


@pytest.mark.usefixtures("few_lanes")
def test_a_studys_shapes_follow_neither_its_seed_nor_its_scenarios(monkeypatch):
    shapes, call = collections.defaultdict(set), Kernel.__call__

    def recorded(kernel, static, *arrays):
        shapes[kernel.function.__name__].add(tuple(map(np.shape, jax.tree.leaves(arrays))))
        return call(kernel, static, *arrays)

    monkeypatch.setattr(Kernel, "__call__", recorded)
    truth = {"model": "power-law+kijima-2", **REPAIRED, "q": [0.1, 0.9]}
    with engines.using("numpy"):
        for seed in (1, 2):
            study = peb.Study(truth, {"systems": [3, 12], "end": 5}, replicates=3, seed=seed)
            result = peb.run_study(study)
        row = result.replicates().iloc[0]
        assert peb.fit(result.fleet(0, 0), truth["model"]).loglik == pytest.approx(row["loglik"])
    assert len(shapes["maximise_block"]) <= 1 + 1  # the study's, and the single fit's
    assert len(shapes["adapt"]) == 1


@pytest.mark.parametrize("design", [{"end": 10}, {"failures": 4}])
def test_a_rehearsal_leaves_nothing_behind(design):
    def replicates(threads):
        study = peb.Study(
            {"model": "power-law", "lambda": 0.2, "beta": 1.5}, {"systems": 9, **design}
        )
        return peb.run_study(study, replicates=50, threads=threads).summary()

    pd.testing.assert_frame_equal(replicates(2), replicates(1), check_exact=True)


def test_a_report_does_its_checks_limits_and_grid_once(monkeypatch, capsys):
    work = [(checks, "diagnose"), (intervals, "limits_of"), (joint, "_joint")]
    calls = [counted(monkeypatch, *place) for place in work]
    assert command(capsys, "fit radc-3 --report page.html")[0] == 0
    assert list(map(len, calls)) == [1, 1, 2]  # The check for an outlier has a fleet without it.
    assert len({len(fitted.records) for fitted, *_ in calls[2]}) == 2


def test_a_study_with_posterior_intervals_and_rates_lays_each_grid_once(monkeypatch):
    on_host = counted(monkeypatch, joint, "_joint")
    on_device = counted(monkeypatch, block_grid, "_slice_grid")
    truth = {"model": "constant+gamma", "lambda": 2, "delta": 0.4}
    study = peb.Study(truth, peb.Design(10, 3.0), replicates=30, intervals="posterior", rates=True)
    with engines.using("numpy"):
        peb.run_study(study)
    assert len(on_device) == 1
    assert sum(len(fleets) for _, fleets, _ in on_host) < 5  # those that the kernel left in doubt
