"""Every test and doctest runs in its own empty folder, with a kernel cache of the run's own."""

import compileall
import gc
import os
import sys
import tempfile
from importlib.metadata import version

import pytest

os.environ["MPLBACKEND"] = "Agg"


def _quick_flags():
    if version("jaxlib").startswith("0.10."):  # Its older code generator is several times quicker.
        return "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    return "--xla_backend_optimization_level=0"


def _trace_without_tracebacks():
    """JAX notes a traceback for each operation that it traces, which takes a tenth of that time."""
    import jaxlib.xla_client  # noqa: F401 (It loads the module below.)

    switch = getattr(sys.modules.get("jaxlib._jax"), "set_tracebacks_enabled", None)
    if switch:
        switch(False)


def _keep_to_one_core(worker):
    """Threads that pass Python's global lock between busy cores spend their time waiting."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


def pytest_configure(config):
    # Compiling takes most of the tests' time, so the quick run optimises less. `make test-all`
    # compiles as it does for users.
    if config.option.markexpr == "not exhaustive":
        os.environ.setdefault("XLA_FLAGS", _quick_flags())
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # They only label programs.
        _trace_without_tracebacks()
        if worker := os.environ.get("PYTEST_XDIST_WORKER"):
            _keep_to_one_core(worker)
    # Where Python writes no bytecode by itself, each process that a test starts would pay for it.
    compileall.compile_dir(config.rootpath / "jaxpeb", quiet=2)
    gc.set_threshold(200_000)  # as the command line does, since tracing makes little garbage
    if "JAXPEB_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        os.environ["JAXPEB_CACHE_DIR"] = cache.name
        config.add_cleanup(cache.cleanup)


@pytest.fixture(autouse=True)
def _own_job(monkeypatch):
    # A long job compiles sooner. The tests are many short ones, which seldom share a program.
    monkeypatch.setattr(
        "jaxpeb.numerics.execution.interpreter.program.Interpreted.spent_by_all", 0.0
    )


@pytest.fixture
def on_numpy():
    """For a test of statistics whose programs would each be compiled for a call or two.

    `tests/numerics/test_engines.py` holds the two engines equal.
    """
    from jaxpeb.numerics.execution import engines  # JAX must start after the flags are set.

    with engines.using("numpy"):
        yield


@pytest.fixture
def few_lanes(monkeypatch):
    """Narrow blocks, for a few fleets. NumPy works through spare lanes too."""
    monkeypatch.setattr("jaxpeb.models.packed.block_sizes._MOST_CPU_LANES", 32)


@pytest.fixture
def few_on_numpy(on_numpy, few_lanes):
    """Both of the above."""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
