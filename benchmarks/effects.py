"""hundreds of effects on thousands of systems, beside R's glm.nb"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpeb as peb
from benchmarks.timing import JAX_START, JAXPEB, race, run_process, target

MODEL = "constant+gamma"
GLM_NB = """
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE); d$system <- NULL
fit <- function() MASS::glm.nb(failures ~ . - exposure + offset(log(exposure)), d)
m <- fit(); cat(format(logLik(m), digits = 15), median(replicate(3, system.time(fit())[[3]])))
"""


def table(systems: int, levels: list[int], numbers: int, seed: int = 0) -> pd.DataFrame:
    """Negative binomial totals, with factors of these sizes and some normal covariates."""
    generator = np.random.default_rng(seed)
    columns, log_rate = {}, np.zeros(systems)
    for i, size in enumerate(levels):
        level = generator.permutation(systems) % size
        columns[f"factor{i}"] = [f"L{x:03}" for x in level]
        log_rate += generator.normal(0, 0.3, size)[level]
    for i in range(numbers):
        columns[f"x{i}"] = generator.normal(size=systems).round(4)
        log_rate += generator.normal(0, 0.05) * columns[f"x{i}"]
    exposure = generator.uniform(500, 1500, systems).round()
    mean = 0.005 * exposure * np.exp(log_rate) * generator.gamma(1 / 0.4, 0.4, systems)
    totals = {"system": range(systems), "failures": generator.poisson(mean), "exposure": exposure}
    return pd.DataFrame(totals | columns)


def fitter(frame: pd.DataFrame, intervals: bool = False, model: str = MODEL) -> object:
    """A job that fits every covariate of `frame`."""
    fleet = peb.read_fleet(frame)

    def job() -> peb.Fit:
        fit = peb.fit(fleet, model, covariates=list(frame)[3:])
        assert np.isfinite(list(fit.se.values())).all()
        if intervals:
            fit.summary(), fit.systems()
        return fit

    return job


def cold_fit(path: Path, cache: str) -> tuple[float, float]:
    """The seconds and megabytes of a process that reads and fits the file."""
    script = (
        "import sys, jaxpeb as peb; fleet = peb.read_fleet(sys.argv[1]);"
        f"peb.fit(fleet, '{MODEL}', covariates=list(fleet.columns)).se"
    )
    return run_process([sys.executable, "-c", script, str(path)], JAXPEB_CACHE_DIR=cache)


def main() -> None:
    """200 effects against R; then 50 effects as the fleet grows; then the limit of 1,000."""
    frame = table(5000, [101, 41, 11], 50)
    times = race({"fit": fitter(frame), "intervals": fitter(frame, intervals=True)}, rounds=5)
    fit, whole = times.values()
    print(f"5,000 systems, 200 effects: {fit.warm:.3f} s; {whole.warm:.2f} s with all intervals")
    target("with all default intervals, in bare fits", whole.warm / fit.warm, most=20)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "fleet.csv"
        frame.to_csv(path, index=False)
        if shutil.which("Rscript"):
            loglik, seconds = map(
                float, subprocess.check_output(["Rscript", "-e", GLM_NB, path]).split()
            )
            print(f"glm.nb: {seconds:.2f} s; loglik {loglik:.6f}, ours {fit.result.loglik:.6f}")
            assert abs(loglik - fit.result.loglik) < 1e-5
            target("speed against glm.nb, warm", seconds / fit.warm, least=5)
        else:
            print("  R is not installed, so the comparison with glm.nb is skipped.")
        start = np.median([run_process(JAX_START)[0] for _ in range(3)])
        seconds, megabytes = cold_fit(path, f"{name}/cache")
        target("cold, in bare JAX starts", seconds / start, most=12)
        target("its peak MB", megabytes, most=1000)

        sizes = race({n: fitter(table(n, [21, 11], 20)) for n in (10_000, 100_000)}, rounds=3)
        print("50 effects: " + ", ".join(f"{n:,} systems {x.warm:.2f} s" for n, x in sizes.items()))
        target("ten times the systems", sizes[100_000].warm / sizes[10_000].warm, most=12)

        frame = table(20_000, [901, 51], 50)
        frame.to_csv(path, index=False)
        command = [*JAXPEB, "fit", str(path), "--covariates", ",".join(list(frame)[3:])]
        seconds, megabytes = run_process(command, JAXPEB_CACHE_DIR=f"{name}/cache")
        print(
            f"1,000 effects, 20,000 systems, intervals, cold: {seconds:.0f} s, {megabytes:.0f} MB"
        )
        target("its seconds", seconds, most=90)
        target("its peak MB", megabytes, most=2000)
