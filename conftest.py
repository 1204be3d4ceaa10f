"""Every test and doctest runs in its own empty folder, with a kernel cache of the run's own."""

import os
import sys
import tempfile
from importlib.metadata import version

import pytest

os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    # Compiling takes most of the tests' time, so the quick run optimises less, and uses XLA's older
    # code generator where that exists. `make test-all` compiles as it does for users.
    if config.option.markexpr == "not exhaustive":
        older = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
        os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1{older}")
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


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
