"""Does a batch fit of imperfect repair ever lie below a dense search in q?"""

import itertools

import numpy as np

import jaxpeb as peb
from jaxpeb.estimation.problem import Problem
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.fleets import source_of

DENSE = np.concatenate(
    [1 - np.geomspace(1e-4, 0.04, 10), np.linspace(1, 0.02, 50), np.geomspace(0.015, 1e-8, 30), [0]]
)
TRUE_Q, BETAS, REPLICATES = (0, 0.001, 0.05, 0.5, 0.97, 1), (0.6, 1.2, 3), 1400


def shortfalls(name: str, truth: dict[str, float]) -> np.ndarray:
    """How far each fleet's fit lies below the best climb with q held; NaN without a fit."""
    fleets = peb.simulate(name, truth, peb.Design(5, failures=8), replicates=REPLICATES, seed=1)
    spec = Specification(resolve(name))
    problem, along = Problem(spec, source_of(fleets).blocks(spec)), spec.parameters.mask("q")
    found, best = problem.solve().solution, np.full(REPLICATES, -np.inf)
    start = np.full(found.theta.shape, np.nan)
    for q in np.sort(DENSE)[::-1]:
        held = problem.maximise(np.arange(REPLICATES), np.where(along, q, start), along)
        best, start = np.fmax(best, held.loglik), np.where(held.valid, held.theta, np.nan)
    return np.where(found.valid, best - found.loglik, np.nan)


def main() -> None:
    """One line for each model."""
    for rule, frailty in itertools.product(("kijima-1", "kijima-2"), ("", "+gamma")):
        name, others = (
            f"power-law{frailty}+{rule}",
            {"lambda": 1} | ({"delta": 0.3} if frailty else {}),
        )
        cells = itertools.product(TRUE_Q, BETAS)
        gaps = np.concatenate([shortfalls(name, others | {"beta": b, "q": q}) for q, b in cells])
        print(
            f"{name:26}{len(gaps):7,} fleets, {np.isnan(gaps).sum()} without a fit; "
            f"{np.sum(gaps > 1e-5)} lie below the dense search, by at most {np.nanmax(gaps):.2g}",
            flush=True,
        )


if __name__ == "__main__":
    main()
