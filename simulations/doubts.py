"""How often the reader warns of a log that is right, with dates alone, under our own models.

`python -m simulations.doubts [FLEETS [SEED]]`. Each fleet is read as a log with a register.
"""

import sys
import warnings

import numpy as np

import jaxpeb as peb

AS_OF = np.datetime64("2024-12-31")
DAYS = 2000  # the greatest age

#: Each model's truth, without its level.
MODELS = {
    "constant": ("constant+gamma", {"delta": 1.0}),
    "infancy": ("power-law+gamma", {"beta": 0.5, "delta": 0.3}),
    "wear": ("power-law+lognormal", {"beta": 1.5, "delta": 0.5}),
    "steep wear": ("power-law+gamma", {"beta": 4.0, "delta": 0.3}),
    "clusters": ("power-law+gamma+renewal", {"beta": 0.6, "delta": 0.1}),
    "good repairs": ("power-law+gamma+kijima-2", {"beta": 3.0, "q": 0.3, "delta": 0.3}),
}
SIZES = [(5, 20), (30, 4), (100, 1)]  # systems, and about the failures of each


def simulated(kind: str, systems: int, failures: int, count: int, seed: int) -> peb.Fleets:
    """With ends between a half and the whole of `DAYS`."""
    model, truth = MODELS[kind]
    beta = truth.get("beta", 1)
    restarts = "renewal" in model or "kijima" in model
    level = (failures / DAYS) ** beta if restarts else failures / DAYS**beta
    design = peb.Design(systems, peb.Uniform(DAYS / 2, DAYS))
    return peb.simulate(model, truth | {"lambda": level}, design, replicates=count, seed=seed)


def is_doubted(fleet: peb.Fleet) -> bool:
    """Whether it raises a warning, once its failures are rounded up to whole days."""
    installed = AS_OF - np.ceil(fleet.end).astype(int)
    system = np.repeat(fleet.owner, fleet.counts)
    dates = installed[system] + np.ceil(fleet.times).astype(int)
    log = {"order": 1000 + np.arange(len(dates)), "asset": system, "date": dates.astype(str)}
    register = {"asset": np.arange(len(fleet)), "installed": installed.astype(str)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        peb.read_fleet(log, register=register, end=str(AS_OF))
    return bool(caught)


def main(count: str = "200", seed: str = "1") -> None:
    """Print each model's share of warnings, for each size."""
    for kind in MODELS:
        shares = []
        for size in SIZES:
            fleets = simulated(kind, *size, int(count), int(seed))
            shares.append(np.mean([is_doubted(x) for x in fleets if x.failures.any()]))
        print(f"{kind:14}", *(f"{share:6.1%}" for share in shares), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
