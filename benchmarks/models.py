"""each model's batch fit against a SciPy loop on one core, for 20 systems with unequal ends"""

import numpy as np

import jaxpeb as peb
from benchmarks.peers import scipy_loop
from benchmarks.timing import race
from jaxpeb.models.registry import MODELS

VALUES = {
    "lambda": 2,
    "beta": 1.2,
    "intercept": 0.5,
    "slope": 0.1,
    "delta": 0.4,
    "m": 6,
    "a": 5,
    "y_m": 1,
}
LOOPED = 20


def main() -> None:
    """One line a model. The loop starts at the truth, and gets no covariance."""
    for name in MODELS:
        source = "conjugate-3" if name == "conjugate-2" else name
        truth = {k: VALUES[k] for k in MODELS[source].parameters().links}
        design = (
            peb.Design(20, failures=20)
            if name == "conjugate-2"
            else peb.Design(20, peb.Uniform(5, 15))
        )
        count = 2048 if name == "conjugate-3" else 20_480
        fleets = peb.simulate(source, truth, design, replicates=count)
        some = fleets[:LOOPED]
        start = [
            VALUES[k] if k in ("intercept", "slope") else np.log(VALUES[k])
            for k in MODELS[name].parameters().links
        ]

        def loop(name: str = name, some: list = some, start: list = start) -> list[float]:
            return [
                scipy_loop.maximise(scipy_loop.likelihood(f, name), np.array(start))[1]
                for f in some
            ]

        times = race(
            {"ours": lambda f=fleets, m=name: peb.fit_batch(f, m).loglik, "loop": loop}, rounds=3
        )
        ours, theirs = times["ours"].warm / count * 1e6, times["loop"].warm / LOOPED * 1e6
        gap = times["ours"].result[:LOOPED] - times["loop"].result
        assert np.nanmin(gap) > -1e-3 and np.nanmedian(abs(gap)) < 1e-3, name
        verdict = "met" if theirs / ours >= 200 else "MISSED"
        print(
            f"{name:28}{ours:9.2f} us  SciPy {theirs:8,.0f} us {theirs / ours:8,.0f}x (target 200: "
            f"{verdict})",
            flush=True,
        )
