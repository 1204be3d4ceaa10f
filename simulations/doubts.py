"""How often the reader warns of a log that is right, but rounded to days, under our own models.

`python -m simulations.doubts [FLEETS [SEED]]`. Each fleet is read twice: as a log of dates with a
register, and as one of ages, as a meter gives them.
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
    "steeper wear": ("power-law+gamma", {"beta": 6.0, "delta": 0.3}),
    "clusters": ("power-law+gamma+renewal", {"beta": 0.6, "delta": 0.1}),
    "tight clusters": ("power-law+gamma+renewal", {"beta": 0.4, "delta": 0.1}),
    "good repairs": ("power-law+gamma+kijima-2", {"beta": 3.0, "q": 0.3, "delta": 0.3}),
}
SIZES = [(1, 15), (5, 20), (30, 4), (100, 1)]  # systems, and about the failures of each


def simulated(kind: str, systems: int, failures: int, count: int, seed: int) -> peb.Fleets:
    """With ends between a half and the whole of `DAYS`."""
    model, truth = MODELS[kind]
    beta = truth.get("beta", 1)
    restarts = "renewal" in model or "kijima" in model
    level = (failures / DAYS) ** beta if restarts else failures / DAYS**beta
    design = peb.Design(systems, peb.Uniform(DAYS / 2, DAYS))
    return peb.simulate(model, truth | {"lambda": level}, design, replicates=count, seed=seed)


def is_doubted(log: dict, **options: object) -> bool:
    """Whether reading it raises a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        peb.read_fleet(log, **options)
    return bool(caught)


def doubts(fleet: peb.Fleet) -> tuple[bool, bool]:
    """Whether it is doubted with dates and with ages, once those are rounded up to whole days."""
    ends = np.ceil(fleet.end).astype(int)
    ages = np.ceil(fleet.times).astype(int)
    system = np.repeat(fleet.owner, fleet.counts)
    log = {"order": 1000 + np.arange(len(ages)), "system": system}
    register = {"system": np.arange(len(fleet))}
    installed = AS_OF - ends
    with_dates = is_doubted(
        log | {"date": (installed[system] + ages).astype(str)},
        register=register | {"installed": installed.astype(str)},
        end=str(AS_OF),
    )
    return with_dates, is_doubted(log | {"time": ages}, register=register | {"end": ends})


def main(count: str = "300", seed: str = "1") -> None:
    """Print each model's share of warnings for each size, with dates and then with ages."""
    shares = []
    for kind in MODELS:
        for size in SIZES:
            fleets = simulated(kind, *size, int(count), int(seed))
            shares.append(np.mean([doubts(x) for x in fleets if x.failures.any()], axis=0))
        cells = np.ravel(shares[-len(SIZES) :], order="F")
        print(f"{kind:14}", *(f"{share:6.1%}" for share in cells), flush=True)
    print(f"{'all':14}", *(f"{share:6.2%}" for share in np.mean(shares, axis=0)))


if __name__ == "__main__":
    main(*sys.argv[1:])
