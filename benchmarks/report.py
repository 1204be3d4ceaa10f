"""the report for 2,000 systems with six effects, against the same command without it"""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import JAXPEB, run_process, target


def write_log(path: Path, systems: int = 2000) -> None:
    """About five failures each, at four sites, of three makes, under some load."""
    generator = np.random.default_rng(0)
    site, make = generator.integers(4, size=systems), generator.integers(3, size=systems)
    load, end = generator.normal(size=systems).round(2), generator.integers(20_000, 60_000, systems)
    mean = 5 * (end / 4e4) ** 1.4 * np.exp(0.36 * (site == 2) + 0.1 * load)
    system = np.repeat(range(systems), generator.poisson(mean * generator.gamma(4, 0.25, systems)))
    times = np.append(end[system] * generator.random(len(system)) ** (1 / 1.4), end)
    row = np.append(system, range(systems))
    log = {"system": row, "time (hours)": times, "event": (times < end[row]) * 1, "load": load[row]}
    log |= {"site": np.array(list("ABCD"))[site[row]], "make": np.array(list("XYZ"))[make[row]]}
    pd.DataFrame(log).to_csv(path, index=False)


def main() -> None:
    """The first round fills the cache."""
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder) / "log.csv")
        fit = [*JAXPEB, "fit", f"{folder}/log.csv", "--covariates", "site,make,load"]
        commands = {
            "--no-verdicts": [*fit, "--no-verdicts"],
            "fit": fit,
            "--report": [*fit, "--report", f"{folder}/report.html"],
        }
        rounds = [[run_process(command)[0] for command in commands.values()] for _ in range(4)]
    warm = dict(zip(commands, map(statistics.median, np.transpose(rounds[1:])), strict=True))
    for name, seconds in warm.items():
        print(f"{name:14}{seconds:6.2f} s")
    target("the report, in fits", warm["--report"] / warm["fit"], most=5)
    target("the report, in fits without verdicts", warm["--report"] / warm["--no-verdicts"], most=5)
