"""Run the benchmarks that are named, or all of them."""

import importlib
import os
import platform
import sys
import tempfile

NAMES = (
    "study",
    "batch",
    "models",
    "effects",
    "repair",
    "sites",
    "sizes",
    "release",
    "studies",
    "startup",
    "inference",
    "bayes",
    "scaling",
    "reading",
    "report",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Valid: {', '.join(NAMES)}.")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAXPEB_CACHE_DIR"] = cache  # Empty, so that first calls show the compile time.
        # A warm time is that of work which has gone on long enough to be compiled.
        os.environ["JAXPEB_COMPILE"] = "always"
        import jax

        print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}")
        for name in sys.argv[1:] or NAMES:
            module = importlib.import_module(f"benchmarks.{name}")
            print(f"\n== {name}: {module.__doc__}", flush=True)
            module.main()
