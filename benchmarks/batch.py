"""three-parameter fits with covariances of 100,000 fleets of 20 systems with unequal ends"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxpeb as peb
from benchmarks.floor import floor
from benchmarks.peers import hardwired, vectorised
from benchmarks.timing import agree, race, speed, target
from jaxpeb.numerics.execution.threads import core_count
from jaxpeb.simulation.fleets import source_of

MODEL, FLEETS, PLAIN = "power-law+gamma", 100_000, 10_000


def main() -> None:
    """Race the peers on the same fleets, and check their answers."""
    truth = {"lambda": 2, "beta": 1.5, "delta": 0.4}
    fleets = peb.simulate(MODEL, truth, peb.Design(20, peb.Uniform(5, 15)), replicates=FLEETS)
    source = source_of(fleets)
    counts = np.ascontiguousarray(fleets.failures, float)
    ends = np.ascontiguousarray(source.exposure)
    mean_time = source.by_system(lambda draw: draw.arrays.times)[:, 0] * 15
    depths = (counts * np.log(ends)).sum(axis=1) - counts.sum(axis=1) * np.log(mean_time)

    def ours() -> np.ndarray:
        fits = peb.fit_batch(fleets, MODEL)
        return fits.params, fits.se

    def plain(rows: slice) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(vectorised.plain_newton(counts[rows], ends[rows], depths[rows])[0])

    shares = [slice(i, PLAIN, core_count()) for i in range(core_count())]
    with ThreadPoolExecutor(core_count()) as pool:
        times = race(
            {
                "jaxpeb": ours,
                "Numba": lambda: hardwired.fit_unequal(counts, ends, depths),
                "plain": lambda: list(pool.map(plain, shares)),
                # The start, then three steps of one power, two logarithms and two divisions.
                "floor": floor(FLEETS, logs=8, exps=4, divisions=8),
            }
        )
    exact, each = (
        np.array(list(times["jaxpeb"].result[0].values())),
        speed("jaxpeb", times["jaxpeb"], FLEETS),
    )
    numba = speed("Numba, hard-wired", times["Numba"], FLEETS, each)
    vmapped = speed("plain vmap of Newton", times["plain"], PLAIN, each)
    speed("floor", times["floor"], FLEETS)
    for name, theirs, mine in (
        ("Numba", times["Numba"].result[:3], exact),
        ("plain", times["plain"].result[0].T, exact[:, shares[0]]),
    ):
        # Neither peer has a safeguard, so each may lose a rare fleet.
        close = np.isclose(theirs, mine, rtol=1e-6).all(axis=0)
        assert close.mean() > 0.999, name
        agree(name, theirs[:, close], mine[:, close], 1e-6)
        print(f"  {name} loses {np.sum(~close)} of {len(close):,} fleets")
    target("against the plain vmap", vmapped / each, least=8)
    target("against Numba", numba / each, least=1)
