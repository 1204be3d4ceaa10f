"""whole commands, cold and warm, in JAX starts, beside the last release and surpyval"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpeb as peb
from benchmarks.release import ROOT, released_tree
from benchmarks.timing import JAX_START, JAXPEB, run_process, target

ROUNDS = 3

KIJIMA_STUDY = """
replicates = 100
[truth]
model = "power-law+gamma+kijima-2"
lambda = 0.5
beta = 2
q = [0.3, 0.7]
delta = [0.1, 0.4]
[design]
systems = [5, 20]
end = 10
"""
OWN_BASELINE = """
import jax.numpy as jnp, jaxpeb as peb
class Linear(peb.Baseline):
    name = "linear"
    parameters = positive = ("base", "growth")
    def log_rate(self, params, t): return jnp.log(params[0] + params[1] * t)
    def cumulative(self, params, t): return params[0] * t + params[1] * t**2 / 2
print(peb.fit(peb.datasets.load("aircon"), peb.Model(Linear(), peb.GammaFrailty())).summary())
"""
SURPYVAL = """
import pandas as pd
from surpyval.recurrent import CrowAMSAA
log = pd.read_csv("valves.csv")
print(CrowAMSAA.fit(log.time.values, log.system.values, 1 - log.event.values, frailty="gamma"))
"""


class Job(NamedTuple):
    """A command. It may have a target for its cold run, and inherit the last job's cache."""

    command: list[str]
    most: float | None = None
    inherits: bool = False


def _jaxpeb(arguments: str, most: float | None = None, *, inherits: bool = False) -> Job:
    return Job([*JAXPEB, *arguments.split()], most, inherits)


JOBS = {
    "fit": _jaxpeb("fit closing-valves", 4),
    "fit --no-verdicts": _jaxpeb("fit closing-valves --no-verdicts"),
    "predict": _jaxpeb("predict closing-valves --horizon 500", 4),
    "study": _jaxpeb("study asfaw-lindqvist", 4),
    "report, 10 systems": _jaxpeb("fit ten.csv --report page.html", 7),
    "then 60, a covariate": _jaxpeb(
        "fit sixty.csv --covariates load --report page.html", 6, inherits=True
    ),
    "Kijima II study": _jaxpeb("study kijima.toml", 16),
    "overhaul": _jaxpeb("overhaul ten.csv --repair-cost 1 --overhaul-cost 3"),
    "check": _jaxpeb("check aircon"),
    "compare": _jaxpeb("compare aircon"),
    "bayes": _jaxpeb("bayes aircon --model power-law+gamma"),
    "fit --by-mode": _jaxpeb("fit sixty.csv --by-mode mode"),
    "own baseline": Job([sys.executable, "-c", OWN_BASELINE]),
}


def write_inputs(folder: Path) -> None:
    """The files that the jobs read."""
    write_log(folder / "ten.csv", 10, 12)
    write_log(folder / "sixty.csv", 60, 5)
    (folder / "kijima.toml").write_text(KIJIMA_STUDY)
    peb.datasets.load("closing-valves").to_frame().to_csv(folder / "valves.csv", index=False)


def write_log(path: Path, systems: int, failures: float) -> None:
    """Ageing systems under some load, with about so many failures each, of two modes."""
    generator = np.random.default_rng(0)
    load = generator.normal(size=systems).round(2)
    end = generator.integers(2000, 6000, systems)
    frailty = generator.gamma(4, 0.25, systems)
    counts = generator.poisson(failures * frailty * (end / 4000) ** 1.5 * np.exp(0.2 * load))
    failed = np.repeat(range(systems), counts)
    times = end[failed] * generator.random(len(failed)) ** (1 / 1.5)
    modes = generator.choice(["seal", "bearing"], len(failed))
    row = np.append(failed, range(systems))
    log = {
        "system": row,
        "time": np.append(times, end),
        "event": [1] * len(failed) + [0] * systems,
        "load": load[row],
        "mode": [*modes, *[""] * systems],
    }
    pd.DataFrame(log).to_csv(path, index=False)


def cold_and_warm(job: Job, tree: Path, folder: Path, cache: str) -> list[float]:
    """The seconds of two runs of the package in `tree`."""
    settings = {"PYTHONPATH": str(tree), "JAXPEB_CACHE_DIR": cache}
    return [run_process(job.command, folder, **settings)[0] for _ in range(2)]


def main() -> None:
    """Medians of a few rounds. The release takes so much longer that it runs once, among them."""
    with tempfile.TemporaryDirectory() as name, released_tree() as released:
        folder = Path(name)
        write_inputs(folder)
        commands = JAX_START, [sys.executable, "-c", SURPYVAL]
        times = [[run_process(x, folder)[0] for x in commands] for _ in range(5)]
        start, surpyval = np.median(times, axis=0)
        print(f"A JAX start takes {start:.2f} s, and surpyval's fit {surpyval / start:.1f} starts.")
        print(f"{'':22}{'cold':>7}{'warm':>7}{'release, cold':>16}{'warm':>7}")
        caches: dict[int, str] = {}
        trees = [ROOT] * ROUNDS
        trees.insert(1, released)
        for label, job in JOBS.items():
            seconds, starts = [], []
            for turn, tree in enumerate(trees):
                if not job.inherits:
                    caches[turn] = tempfile.mkdtemp(dir=folder)
                starts.append(run_process(JAX_START)[0])  # nearby, since a machine's speed drifts
                seconds.append(cold_and_warm(job, tree, folder, caches[turn]))
            old_cold, old_warm = seconds.pop(1) / np.median(starts)
            cold, warm = np.median(seconds, axis=0) / np.median(starts)
            print(f"{label:22}{cold:7.1f}{warm:7.1f}{old_cold:16.1f}{old_warm:7.1f}", flush=True)
            if job.most:
                target("cold", cold, most=job.most)
