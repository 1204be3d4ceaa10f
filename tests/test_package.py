"""Imports, the public names, and the kernel cache."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.estimation.local import maximise_block
from jaxpeb.numerics.execution import compiling, disk_cache
from tests.helpers import ROOT, totals


def python(script, **environment):
    return subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | environment, text=True
    )


def test_help_and_version_do_not_import_jax():
    script = """
import sys
from jaxpeb.cli.main import main
for line in (["--version"], ["--help"], ["fit", "--help"]):
    try:
        main(line)
    except SystemExit:
        assert "jax" not in sys.modules and "numpy" not in sys.modules
"""
    assert python(script).startswith(f"jaxpeb {peb.__version__}")


def test_the_cache_hits_and_no_jax_setting_changes():
    script = """
import jax, jaxpeb as peb
before, lowered = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: lowered.append(name))
rate = peb.fit(peb.datasets.load("radc-3"), "constant").params["lambda"]
assert dict(jax.config.values) == before and jax.numpy.asarray(1.0).dtype == "float32"
print(rate, sum("backend_compile" in name for name in lowered))
"""
    (rate, cold), (again, warm) = (
        python(script, JAXPEB_CACHE_DIR="cache", JAXPEB_COMPILE="always").split() for _ in range(2)
    )
    assert rate == again
    assert int(warm) <= 1 < int(cold)  # The one is the script's own array.


def test_an_unusable_or_damaged_cache_costs_only_time(monkeypatch):
    def run():
        def double(_, x):
            return 2 * x

        double.__module__ = "jaxpeb.numerics"
        return compiling.Kernel(double)(None, np.ones(2)).tolist()

    Path("file").write_text("")
    for folder in ("file/cache", "", "cache"):
        monkeypatch.setenv("JAXPEB_CACHE_DIR", folder)
        assert run() == [2, 2]
    (stored,) = Path("cache/kernels").iterdir()
    stored.write_bytes(stored.read_bytes()[:50])
    assert run() == [2, 2]
    Path("cache/kernels").chmod(0o777)
    assert disk_cache.cache_folder() is None


def test_fleets_of_a_hundred_sizes_compile_only_a_few_times():
    before, generator = maximise_block.programs, np.random.default_rng(0)
    for size in range(3, 303, 3):
        peb.fit(totals(generator.poisson(3, size) + 1, np.ones(size)), "constant")
    assert maximise_block.programs - before <= 3


@pytest.mark.parametrize("name", [name for name in peb.__all__ if name != "__version__"])
def test_public_names_are_documented(name):
    value = getattr(peb, name)
    members = (
        [getattr(value, each) for each in value.__all__] if inspect.ismodule(value) else [value]
    )
    assert all(member.__doc__ for member in members)
    shown = [member for member in members if callable(member)] or [value]
    assert [x for x in shown if ">>>" not in x.__doc__] == []
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")
