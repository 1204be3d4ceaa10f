"""the Asfaw-Lindqvist study: simulate, fit with covariances and summarise 280,000 fleets"""

import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxpeb as peb
from benchmarks.floor import floor
from benchmarks.peers import hardwired, scipy_loop, vectorised
from benchmarks.timing import agree, race, speed, target
from jaxpeb.numerics.execution.threads import core_count

REPLICATES = 10_000
CELLS = list(itertools.product((False, True), (1.5, 1.0), (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)))
MODEL = "power-law+gamma"


def whole_study(cell: Callable[..., np.ndarray], each: Callable = map) -> np.ndarray:
    """A peer's means and SDs of lambda, beta and delta in every cell."""

    def summarise(seed: int) -> np.ndarray:
        first_failure, beta, delta = CELLS[seed]
        estimates = cell(2.0, beta, delta, first_failure, REPLICATES, seed)[:3]
        return np.array([estimates.mean(axis=1), estimates.std(axis=1)])

    return np.array(list(each(summarise, range(len(CELLS)))))


def surpyval_fit(fleet: peb.Fleet) -> list[float]:
    """surpyval's (lambda, beta, delta)."""
    from surpyval.recurrent import CrowAMSAA

    frame = fleet.to_frame()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = CrowAMSAA.fit(
            frame["time"].to_numpy(),
            frame["system"].astype(int).to_numpy(),
            1 - frame["event"].to_numpy(),
            frailty="gamma",
        )
    scale, beta = found.params[:2]
    return [scale**-beta, beta, found.theta]


def main() -> None:
    """Race the peers, and check their answers."""
    fleets = len(CELLS) * REPLICATES
    with ThreadPoolExecutor(core_count()) as pool:
        times = race(
            {
                "jaxpeb": lambda: peb.run_study("asfaw-lindqvist").summary(),
                "Numba, hard-wired": lambda: whole_study(hardwired.study_cell),
                "NumPy, vectorised": lambda: whole_study(vectorised.numpy_cell, pool.map),
                # One draw a count; one logarithm for the start; a logarithm and a division a step.
                "floor": floor(fleets, uniforms=1, logs=4, divisions=3),
            }
        )
    ours = speed("jaxpeb", times["jaxpeb"], fleets)
    summary = times["jaxpeb"].result.query("quantity != 'failures'")
    means = summary["mean"].to_numpy().reshape(len(CELLS), 3)
    for name in ("Numba, hard-wired", "NumPy, vectorised"):
        speed(name, times[name], fleets, ours)
        mean, sd = times[name].result.transpose(1, 0, 2)
        assert (abs(mean - means) < 4.5 * sd * np.sqrt(2 / REPLICATES)).all(), name
    speed("floor", times["floor"], fleets)

    simulated = peb.simulate(
        MODEL, {"lambda": 2, "beta": 1.5, "delta": 0.4}, peb.Design(20, 10.0), replicates=40
    )
    some, exact = list(simulated), np.array(list(peb.fit_batch(simulated, MODEL).params.values())).T
    counts, start = simulated.failures.astype(float), np.log([2, 1.5, 0.4])
    agree("Numba", [hardwired.fit_delta(row)[0] for row in counts], exact[:, 2], 1e-6)
    agree("NumPy", vectorised.numpy_delta(counts)[0], exact[:, 2], 1e-6)
    loops = race(
        {
            "SciPy loop": lambda: [
                np.exp(scipy_loop.maximise(scipy_loop.likelihood(f, MODEL), start)[0]) for f in some
            ],
            "surpyval": lambda: [surpyval_fit(fleet) for fleet in some[:10]],
        },
        rounds=1,
    )
    for name, timing in loops.items():
        # These only fit, and are credited with perfect scaling over the cores.
        speed(name, timing, len(timing.result) * core_count(), ours)
        agree(name, np.array(timing.result), exact[: len(timing.result)], 1e-3)
    ratio = times["Numba, hard-wired"].warm / times["jaxpeb"].warm
    target("throughput against Numba", ratio, least=1)
    target("the same, as an aim", ratio, least=3)
