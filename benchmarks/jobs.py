"""Jobs that use only what the first release offered, and a worker that times them on request."""

import functools
import sys
import tempfile
import time
from collections.abc import Callable

import jaxpeb as peb

MODEL, TRUTH = "power-law+gamma", {"lambda": 2, "beta": 1.5, "delta": 0.4}
EQUAL, UNEQUAL = {"systems": 20, "end": 10}, {"systems": 20, "end": {"uniform": [5, 15]}}
#: Each study's design, replicates and other settings.
STUDIES = {
    "equal ends": (EQUAL, 491_520, {}),
    "with --out": (EQUAL, 491_520, {}),
    "unequal ends": (UNEQUAL, 163_840, {}),
    "risk": (EQUAL, 81_920, {"risk": True}),
    "five inspections": (EQUAL | {"inspections": 5}, 40_960, {}),
    "stopped at the 8th failure": ({"systems": 20, "failures": 8}, 40_960, {}),
    "integrated intervals": (EQUAL, 40_960, {"intervals": "integrated"}),
    "log-linear fit": (EQUAL, 40_960, {"fit": "log-linear+gamma"}),
}


def study(name: str, **options: object) -> None:
    """Run one of `STUDIES`."""
    design, replicates, settings = STUDIES[name]
    chosen = peb.Study({"model": MODEL, **TRUTH}, design, replicates=replicates, **settings)
    if name != "with --out":
        peb.run_study(chosen, **options)
        return
    with tempfile.TemporaryDirectory() as folder:
        peb.run_study(chosen, out=folder, **options)


@functools.cache
def _fleets() -> object:
    return peb.simulate(MODEL, TRUTH, peb.Design(20, peb.Uniform(5, 15)), replicates=40_960)


def _valves(**options: object) -> object:
    fit = peb.fit(peb.datasets.load("closing-valves"), MODEL)
    return fit.summary(**options), options or fit.systems()


def _bayes() -> object:
    priors = {"lambda": "gamma(25, 500)", "beta": "uniform(0, 5)", "actions": "normal(0, 31.62)"}
    bearings = peb.datasets.load("bearings-simulated")
    return peb.sample_posterior(bearings, "power-law", priors, covariates=["actions"])


JOBS: dict[str, Callable[[], object]] = {
    **{name: functools.partial(study, name) for name in STUDIES},
    "asfaw-lindqvist": lambda: peb.run_study("asfaw-lindqvist").summary(),
    "batch": lambda: peb.fit_batch(_fleets(), MODEL).se,
    "batch, log-normal": lambda: peb.fit_batch(_fleets(), "constant+lognormal").se,
    "valves": _valves,
    "bootstrap": functools.partial(_valves, method="bootstrap", replicates=10_000),
    "bayes": _bayes,
}

if __name__ == "__main__":
    for line in sys.stdin:
        start = time.perf_counter()
        JOBS[line.strip()]()
        print(time.perf_counter() - start, flush=True)
