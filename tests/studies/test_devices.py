"""What a GPU would run, on the CPU and lowered for CUDA; and device paths against the host's."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.numerics.execution import compiling, devices
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.studies.execution.cluster import worker_environments
from tests.helpers import TRUTH, command, strict_json

MODEL, SMALL = "power-law+gamma", TRUTH | {"lambda": 0.15}
STUDIES = {
    "equal": (
        {"end": 10},
        {"risk": True, "statistics": {"first": lambda r: jax.numpy.nanmin(r.times)}},
    ),
    "integrated": (
        {"end": {"uniform": [5, 15]}},
        {"intervals": "integrated", "fit": "log-linear+gamma"},
    ),
    "inspected": ({"end": 10, "inspections": 5}, {"fit": "power-law+lognormal"}),
    "stopped": ({"failures": 8}, {"precision": "float32", "rates": True}),
}


def study(name, replicates=200):
    design, options = STUDIES[name]
    return peb.Study(
        {"model": MODEL, **SMALL}, {"systems": 20, **design}, replicates=replicates, **options
    )


@pytest.mark.parametrize(
    "name", ["equal", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in list(STUDIES)[1:])]
)
def test_a_gpus_sizes_and_branches_give_the_same_replicates_and_lower_for_cuda(name, monkeypatch):
    expected, calls, call = peb.run_study(study(name)).replicates(), {}, compiling.Kernel.__call__

    def recorded(kernel, static, *arrays):
        calls[kernel.function.__name__] = functools.partial(kernel.function, static), arrays
        return call(kernel, static, *arrays)

    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(compiling.Kernel, "__call__", recorded)
    found = peb.run_study(study(name, 1000)).replicates()[:200]
    tolerance = 1e-2 if name == "stopped" else 1e-6
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance)
    assert calls["block_moments"][1][0].failures.shape == (1024,)
    for function, arrays in calls.values():
        with jax.enable_x64(True):
            module = jax.jit(function).trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()
        assert "custom_call" not in module


@pytest.mark.usefixtures("few_on_numpy")
def test_integrated_limits_and_failure_times_equal_the_hosts():
    rows = (result := peb.run_study(study("integrated", 32))).replicates()
    fleets = [result.fleet(0, i) for i in range(32)]
    fits = peb.fit_batch(fleets, "log-linear+gamma")
    limits = fits.intervals(method="integrated")
    for name, values in fits.params.items():
        ours = rows[[name, f"{name}_lower", f"{name}_upper"]].T
        np.testing.assert_allclose(ours, [values, *limits[name]], rtol=1e-5, atol=1e-6)


def test_threads_keep_the_chosen_device():
    device = jax.devices()[0]
    with jax.default_device(device):
        assert set(in_parallel(lambda _: devices.chosen_device(), range(8))) == {device}


def test_a_local_cluster_has_one_worker_for_each_gpu(monkeypatch):
    cards = [type("Card", (), {"local_hardware_id": i}) for i in range(3)]
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "usable_devices", lambda: cards)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6,7")
    assert [x["CUDA_VISIBLE_DEVICES"] for x in worker_environments()] == ["4", "6", "7"]


def test_the_command_that_checks_a_device_can_fail(capsys, monkeypatch):
    code, out, _ = command(capsys, "devices --replicates 50 --json")
    assert (code, strict_json(out)["differing"]) == (0, 0)
    run, seeds = peb.run_study, iter(range(9))
    monkeypatch.setattr(
        "jaxpeb.studies.devices.run_study", lambda *x, **y: run(*x, **y, seed=next(seeds))
    )
    code, out, _ = command(capsys, "devices --replicates 50")
    assert code == 1
    assert "DO NOT agree" in out
