"""Jobs that use only what the last release offered, and a worker that times them on request."""

import functools
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxpeb as peb

MODEL, TRUTH = "power-law+gamma", {"lambda": 2, "beta": 1.5, "delta": 0.4}
EQUAL, UNEQUAL = {"systems": 20, "end": 10}, {"systems": 20, "end": {"uniform": [5, 15]}}
LOADS = {f"load{i}": {"normal": [0, 1]} for i in range(6)}
KIJIMA = {"fit": "power-law+gamma+kijima-2"}
#: Each study's design, replicates and other settings.
PLAIN_STUDIES = {
    "equal ends": (EQUAL, 491_520, {}),
    "with --out": (EQUAL, 491_520, {}),
    "unequal ends": (UNEQUAL, 163_840, {}),
    "risk": (EQUAL, 81_920, {"risk": True}),
    "five inspections": (EQUAL | {"inspections": 5}, 40_960, {}),
    "stopped at the 8th failure": ({"systems": 20, "failures": 8}, 40_960, {}),
    "integrated intervals": (EQUAL, 40_960, {"intervals": "integrated"}),
    "log-linear fit": (EQUAL, 40_960, {"fit": "log-linear+gamma"}),
}
#: The same for studies that the release is slow at, with how many times fewer replicates it gets.
COSTLY = {
    "piecewise fit": ({}, 20_480, {"fit": "piecewise(2,4,6,8)+gamma"}, 2),
    "six covariates": ({"covariates": LOADS}, 20_480, {}, 2),
    "Kijima II fit": ({}, 320, KIJIMA, 2),
    "posterior intervals": ({}, 2560, {"intervals": "posterior"}, 4),
    "rates": ({}, 5120, {"rates": True}, 8),
    "horizon": ({}, 2560, {"horizon": 5}, 8),
    "heterogeneity-bootstrap": ({}, 1280, {"tests": ["heterogeneity-bootstrap"]}, 8),
    "minimal-repair": ({}, 160, {"tests": ["minimal-repair"]}, 16),
    "perfect-repair": ({}, 160, {"tests": ["perfect-repair"]}, 16),
    "the test of fit": ({}, 320, {"tests": ["fit"]}, 40),
}
#: The costly ones also run on fewer systems, with unequal ends.
DESIGNS = {"": EQUAL, ", 8 unequal": {"systems": 8, "end": {"uniform": [3, 9]}}}
IN_RELEASE = peb.__version__ == "1.1.0"
STUDIES = PLAIN_STUDIES | {
    name + suffix: (design | more, replicates // (fewer if IN_RELEASE else 1), settings)
    for suffix, design in DESIGNS.items()
    for name, (more, replicates, settings, fewer) in COSTLY.items()
}
REPAIR = "power-law+kijima-2"


def study(name: str, **options: object) -> None:
    """Run one of `STUDIES`."""
    design, replicates, settings = STUDIES[name]
    effects = dict.fromkeys(design.get("covariates", ()), 0.2)
    truth = {"model": MODEL, **TRUTH, **effects}
    chosen = peb.Study(truth, design, replicates=replicates, **settings)
    if name != "with --out":
        peb.run_study(chosen, **options)
        return
    with tempfile.TemporaryDirectory() as folder:
        peb.run_study(chosen, out=folder, **options)


@functools.cache
def _fleets() -> object:
    return peb.simulate(MODEL, TRUTH, peb.Design(20, peb.Uniform(5, 15)), replicates=40_960)


@functools.cache
def _trucks() -> object:
    truth = {"lambda": 0.0257, "beta": 1.8, "q": 0.6}
    return peb.simulate(REPAIR, truth, peb.Design(5, 104.0), replicates=1280)


@functools.cache
def _with_effects() -> peb.Fleet:
    """Totals of 5,000 systems, with factors of 101, 41 and 11 levels."""
    generator = np.random.default_rng(0)
    factors = {f"f{k}": [f"L{x}" for x in generator.permutation(5000) % k] for k in (101, 41, 11)}
    totals = {"system": range(5000), "failures": generator.negative_binomial(2.5, 1 / 3, 5000)}
    return peb.read_fleet(pd.DataFrame(totals | {"exposure": 1000.0} | factors))


def _repeated(job: Callable[[], object]) -> Callable[[], object]:
    """Ten runs of a job that is too brief to time."""
    return lambda: [job() for _ in range(10)]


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
    "batch, Kijima II": lambda: peb.fit_batch(_trucks(), REPAIR).se,
    "10 Kijima II fits": _repeated(lambda: peb.fit(_trucks()[0], REPAIR).se),
    "10 bare fits": _repeated(lambda: peb.fit(peb.datasets.load("closing-valves"), MODEL).se),
    "10 valves": _repeated(_valves),
    "10 forecasts": _repeated(lambda: peb.fit(_fleets()[0], MODEL).predict(10)),
    "10 checks": _repeated(lambda: peb.fit(peb.datasets.load("aircon"), MODEL).check()),
    "150 effects": lambda: peb.fit(
        _with_effects(), "constant+gamma", covariates=["f101", "f41", "f11"]
    ).summary(),
    "bootstrap": functools.partial(_valves, method="bootstrap", replicates=10_000),
    "bayes": _bayes,
}

if __name__ == "__main__":
    for line in sys.stdin:
        name = line.strip()
        start = np.array([time.perf_counter(), time.process_time()])
        JOBS[name]()
        seconds = [time.perf_counter(), time.process_time()] - start
        print(*seconds / (STUDIES[name][1] if name in STUDIES else 1), flush=True)
