"""How often each of `Fit.check`'s checks fails, on fleets from a simulator of this file's own."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxpeb as peb

REPLICATES, END = 200, 10.0
#: (generator, system) -> its failure times up to END.
History = Callable[[np.random.Generator, int], np.ndarray]


def power_law(generator: np.random.Generator, mean: float, beta: float = 1.5) -> np.ndarray:
    """Minimal repair."""
    return END * generator.random(generator.poisson(mean)) ** (1 / beta)


def renewals(generator: np.random.Generator, _: int) -> np.ndarray:
    """Identical systems, with Weibull gaps of shape 0.6."""
    times = np.cumsum(1.3 * generator.weibull(0.6, 100))
    return times[times < END]


def bathtub(generator: np.random.Generator, _: int) -> np.ndarray:
    """Early failures and wear."""
    factor = generator.gamma(5, 0.2)
    return np.append(power_law(generator, 3 * factor, 0.5), power_law(generator, 3 * factor, 5))


KINDS: dict[str, tuple[int, History]] = {
    "the model, 20 systems": (20, lambda g, _: power_law(g, 5 * g.gamma(2.5, 0.4))),
    "the model, 6 systems, no trend": (6, lambda g, _: power_law(g, 15 * g.gamma(5, 0.2), 1)),
    "the model, 30 systems alike": (30, lambda g, _: power_law(g, 3, 0.7)),
    "alike renewals": (20, renewals),
    "different betas": (20, lambda g, j: power_law(g, 10, g.lognormal(0.3, 0.6))),
    "bathtub": (20, bathtub),
    "one outlier": (20, lambda g, j: power_law(g, 4 * (6 if j == 0 else 1))),
}


def draw(generator: np.random.Generator, systems: int, history: History) -> peb.Fleet:
    """One fleet."""
    times = [np.append(np.sort(history(generator, j)), END) for j in range(systems)]
    time = np.concatenate(times)
    system = np.repeat(np.arange(systems), list(map(len, times)))
    return peb.read_fleet({"system": system, "time": time, "event": time < END})


def main() -> None:
    """The percentage of fleets of each kind in which each check, and any, fails."""
    rows = {}
    for kind, (systems, history) in KINDS.items():
        generator = np.random.default_rng(1)
        fits = (
            peb.fit(draw(generator, systems, history), "power-law+gamma") for _ in range(REPLICATES)
        )
        failed = pd.DataFrame([{k: bool(x.failed) for k, x in fit.check().items()} for fit in fits])
        rows[kind] = 100 * failed.assign(any=failed.any(axis=1)).mean()
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
