"""read and fit a large log with per-system intervals; one system holds a tenth of its failures"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.release import ROOT, released_tree
from benchmarks.timing import JAXPEB, run_process, target


def write_log(path: Path, systems: int) -> None:
    """A shuffled log with ten failures per system."""
    generator = np.random.default_rng(0)
    end = generator.uniform(500, 1500, systems).round(1)
    weight = generator.gamma(2, size=systems) * end**1.3
    counts = generator.multinomial(9 * systems, weight / weight.sum())
    counts[0] += systems
    owner = np.repeat(np.arange(systems), counts)
    times = np.maximum((end[owner] * generator.random(len(owner)) ** (1 / 1.3)).round(2), 0.01)
    rows = {
        "system": np.char.add("U", np.append(owner, np.arange(systems)).astype(str)),
        "time": np.append(times, end),
        "event": np.repeat([1, 0], [len(owner), systems]),
    }
    pd.DataFrame(rows).sample(frac=1, random_state=0).to_csv(path, index=False)


def write_orders(folder: Path, systems: int) -> None:
    """Ten work orders for each system, with a register of them all."""
    generator, count = np.random.default_rng(0), 10 * systems
    names = np.char.add("P-", np.arange(systems).astype(str))
    installed = np.datetime64("2015-01-01") + generator.integers(1500, size=systems)
    owner = generator.integers(systems, size=count)
    days = (np.datetime64("2022-12-31") - installed[owner]).astype(int)
    minutes = (days * 1440 * generator.random(count)).astype("timedelta64[m]")
    orders = {
        "WONUM": np.arange(count),
        "ASSETNUM": names[owner],
        "WORKTYPE": generator.choice(["CM", "EM", "PM"], count),
        "STATUS": generator.choice(["CLOSE", "COMP"], count),
        "REPORTDATE": installed[owner] + minutes,
        "PROBLEMCODE": generator.choice(["LEAK", "NOISE", "TRIP"], count),
        "ACTTOTALCOST": generator.lognormal(6, 1, count).round(2),
        "DOWNTIME": generator.exponential(5, count).round(1),
    }
    pd.DataFrame(orders).to_csv(folder / "orders.csv", index=False, date_format="%d/%m/%Y %H:%M")
    register = {"ASSETNUM": names, "INSTALLDATE": installed, "SITEID": np.arange(systems) % 7}
    pd.DataFrame(register).to_csv(folder / "register.csv", index=False)


def work_orders() -> None:
    """`jaxpeb read`, which fits nothing: merged and filtered; and plain, beside the release."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for systems in (10_000, 100_000):
            write_orders(Path(folder), systems)
            options = (
                f"--register={folder}/register.csv",
                "--failure-codes=CM,EM",
                "--end=2022-12-31",
            )
            plain = [*JAXPEB, "read", f"{folder}/orders.csv", *options]
            runs.append(run_process([*plain, "--merge-within=2", "--exclude=PROBLEMCODE=NOISE"]))
            print(f"{10 * systems:10,} work orders{runs[-1][0]:6.1f} s{runs[-1][1]:6.0f} MB")
        with released_tree() as released:
            trees = [ROOT, released] * 2
            seconds = [run_process(plain, Path(folder), PYTHONPATH=str(x))[0] for x in trees]
        ours, theirs = np.reshape(seconds, (2, 2)).min(axis=0)
    target(f"plain reading, against the release's {theirs:.1f} s", ours / theirs, most=1)
    target("ratio of times", runs[1][0] / runs[0][0], most=12)
    target("peak MB", runs[1][1], most=2000)


def main() -> None:
    """Whole commands on a warm cache."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for systems in (10_000, 100_000):
            write_log(Path(folder) / "log.csv", systems)
            command = [*JAXPEB, "fit", f"{folder}/log.csv", "--model", "power-law+gamma", "--json"]
            cold, warm = run_process(command), run_process(command)
            runs.append((warm[0], max(cold[1], warm[1])))
            print(
                f"{systems:8,} systems, {10 * systems:10,} failures{warm[0]:6.1f} "
                f"s{runs[-1][1]:6.0f} MB"
            )
    target("ratio of times", runs[1][0] / runs[0][0], most=12)
    target("peak MB", runs[1][1], most=2000)
    work_orders()
