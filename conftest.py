"""Every test and doctest runs in its own empty folder, with a kernel cache of the run's own."""

import os
import sys
import tempfile
from importlib.metadata import version

import pytest

os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    # Compiling takes most of the tests' time. XLA's older code generator needs a third less, so the
    # quick run uses it where it is known to exist; `make test-all` uses the one that users get.
    if config.option.markexpr == "not exhaustive" and version("jaxlib").startswith("0.10."):
        quick = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ.setdefault("XLA_FLAGS", quick)
    if "JAXPEB_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        os.environ["JAXPEB_CACHE_DIR"] = cache.name
        config.add_cleanup(cache.cleanup)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
