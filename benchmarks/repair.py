"""Kijima II with its global search against surpyval's GeneralizedRenewal, and how a fit scales"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxpeb as peb
from benchmarks.reading import write_log
from benchmarks.timing import JAXPEB, race, run_process, speed, target

MODEL, FLEETS = "power-law+kijima-2", 2560
# The fit to five trucks with 129 failures in all.
TRUTH, DESIGN = {"lambda": 0.0257, "beta": 1.8, "q": 0.6}, peb.Design(5, 104.0)


def surpyval_loglik(fleet: peb.Fleet) -> float:
    """The height of surpyval's fit."""
    from surpyval.recurrent import GeneralizedRenewal

    frame = fleet.to_frame()
    rows = frame["time"].to_numpy(), frame["system"].to_numpy(int), 1 - frame["event"].to_numpy()
    return -GeneralizedRenewal.fit(*rows, kijima="ii").res.fun


def main() -> None:
    """The batch starts from simulated fleets, and the single fits from one of them."""
    fleets = peb.simulate(MODEL, TRUTH, DESIGN, replicates=FLEETS)
    first = fleets[0]
    times = race(
        {
            "batch": lambda: peb.fit_batch(fleets, MODEL).loglik,
            "one fit": lambda: peb.fit(first, MODEL).loglik,
            "surpyval": lambda: surpyval_loglik(first),
        },
        rounds=5,
    )
    batch, one, peer = times.values()
    if not np.isclose(batch.result[0], one.result) or peer.result > one.result + 1e-3:
        sys.exit("The fits differ.")
    ours = speed("batch", batch, FLEETS)
    target("batch, in surpyval fits a second", speed("surpyval", peer, 1, ours) / ours, least=100)
    target("one fit, in surpyval fits", one.warm / peer.warm, most=1)
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for systems in (10_000, 100_000):
            write_log(Path(folder) / "log.csv", systems)
            code = (
                f"import jaxpeb as p; p.fit(p.read_fleet('{folder}/log.csv'), "
                "'log-linear+gamma+kijima-1')"
            )
            runs.append(run_process([JAXPEB[0], "-c", code]))
            print(
                f"{10 * systems:10,} failures{runs[-1][0]:6.1f} s{runs[-1][1]:6.0f} MB, cold",
                flush=True,
            )
    target("ratio of times", runs[1][0] / runs[0][0], most=12)
