"""Which cause `Fit.check` names, on dated logs from a simulator that shares no code with ours.

`python -m simulations.checks [FLEETS [SEED [KIND ...]]]`. Each system entered service 5 to 10 years
before the log ends, and has a site. Each log is read with exact times, and with dates alone.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpeb as peb

AS_OF = np.datetime64("2024-12-31")
YEAR = 365.25
SITE_SIZE = 5


class Setting(NamedTuple):
    """What the systems of one fleet share: a factor for each year and each site, and a shape."""

    years: np.ndarray
    sites: np.ndarray
    shape_of_gaps: float


class System(NamedTuple):
    """One system: its place in the fleet, its age in years when the log ends, and its factor."""

    number: int
    end: float
    factor: float
    fleet: Setting


Generator = np.random.Generator
History = Callable[[Generator, System], np.ndarray]


def power_law(generator: Generator, x: System, level: float = 0.5, beta: float = 1.4) -> np.ndarray:
    """Minimal repair, with about eight failures."""
    count = generator.poisson(x.factor * level * x.end**beta)
    return x.end * generator.random(count) ** (1 / beta)


def thinned(generator: Generator, x: System, factor: Callable, most: float) -> np.ndarray:
    """The power law, times a `factor` of the years before the log ends."""
    times = power_law(generator, x, level=0.5 * most)
    return times[generator.random(len(times)) * most < factor(x.end - times)]


def bathtub(generator: Generator, x: System) -> np.ndarray:
    """Early failures and wear."""
    return np.append(power_law(generator, x, 1.5, 0.5), power_law(generator, x, 4 / 8**4, 4))


def renewals(generator: Generator, x: System) -> np.ndarray:
    """Identical systems, with Weibull gaps that cluster in some fleets and wear in the others."""
    times = np.cumsum(0.8 * generator.weibull(x.fleet.shape_of_gaps, 200))
    return times[times < x.end]


def shocks(generator: Generator, x: System) -> np.ndarray:
    """Each calendar year multiplies every system's rate by its own factor."""
    years = x.fleet.years
    return thinned(generator, x, lambda ago: years[ago.astype(int)], years.max())


def seasons(generator: Generator, x: System) -> np.ndarray:
    """Four times as many failures in midwinter as in midsummer."""
    return thinned(generator, x, lambda ago: 1 + 0.6 * np.cos(2 * np.pi * (ago + 0.08)), 1.6)


def bursts(generator: Generator, x: System) -> np.ndarray:
    """Three failures in ten have a repeat order, about three days later."""
    first = power_law(generator, x)
    repeated = first[generator.random(len(first)) < 0.3]
    times = np.append(first, repeated + generator.exponential(3 / YEAR, len(repeated)))
    return times[times < x.end]


def sites(generator: Generator, x: System) -> np.ndarray:
    """The systems of a site share a factor, and differ little besides."""
    factor = x.fleet.sites[x.number // SITE_SIZE] * generator.gamma(20, 0.05)
    return power_law(generator, x._replace(factor=factor))


def outlier(generator: Generator, x: System) -> np.ndarray:
    """One system fails six times as often as the others, which are alike."""
    return power_law(generator, x._replace(factor=6 if x.number == 0 else 1))


class Kind(NamedTuple):
    """So many systems with this history, and the check that is right about them, if any."""

    systems: int
    history: History
    cause: str | None


KINDS = {
    "model": Kind(30, power_law, None),
    "model-few": Kind(10, lambda g, x: power_law(g, x, 2, 1), None),
    "bathtub": Kind(30, bathtub, "shape"),
    "renewals": Kind(30, renewals, "repair"),
    "shocks": Kind(30, shocks, "calendar"),
    "seasons": Kind(30, seasons, "calendar"),
    "bursts": Kind(30, bursts, "bursts"),
    "sites": Kind(30, sites, "groups"),
    "outlier": Kind(30, outlier, "outlier"),
}


def draw(generator: Generator, kind: Kind) -> tuple[dict, dict]:
    """A log, whose dates are to the millisecond, and the register of its systems."""
    of_years = generator.gamma(4, 1 / 4, 11)
    of_sites = generator.gamma(2, 1 / 2, kind.systems)
    setting = Setting(of_years, of_sites, shape_of_gaps=generator.choice([0.6, 2]))
    days = generator.integers(5 * 365, 10 * 365, kind.systems)
    factors = generator.gamma(4, 1 / 4, kind.systems)
    systems = (System(j, days[j] / YEAR, factors[j], setting) for j in range(kind.systems))
    ages = [kind.history(generator, system) for system in systems]
    system = np.repeat(np.arange(kind.systems), list(map(len, ages)))
    milliseconds = np.ceil(np.concatenate(ages) * YEAR * 86_400_000).astype("timedelta64[ms]")
    installed = AS_OF - days
    site = [f"S{j // SITE_SIZE}" for j in range(kind.systems)]
    register = {"system": np.arange(kind.systems), "installed": installed.astype(str), "site": site}
    return {"system": system, "date": installed[system] + milliseconds}, register


def first_cause(log: dict, register: dict, *, rounded: bool) -> str:
    """The first cause that is named; or else "undecided", or "none" if no check fails."""
    dates = log["date"]
    if rounded:  # Upwards, so that no failure comes on the day of entering service.
        dates = (dates - np.timedelta64(1, "ms")).astype("datetime64[D]") + 1
    fleet = peb.read_fleet(log | {"date": dates.astype(str)}, register=register, end=str(AS_OF))
    checks = peb.fit(fleet, "power-law+gamma").check()
    return next(iter(checks.causes), "undecided" if checks.undecided else "none")


def main(count: str = "500", seed: str = "1", *names: str) -> None:
    """For each kind, the percentages of fleets in which the first cause is right, and is wrong."""
    warnings.simplefilter("ignore", peb.JaxpebWarning)  # Two failures on one day raise a doubt.
    for name in names or KINDS:
        kind = KINDS[name]
        generator = np.random.default_rng(int(seed))
        logs = [draw(generator, kind) for _ in range(int(count))]
        for rounded in (False, True):
            named = pd.Series([first_cause(*log, rounded=rounded) for log in logs])
            shares = (100 * named.value_counts(normalize=True)).round(1).to_dict()
            right = shares.pop(kind.cause or "none", 0)
            times = "rounded" if rounded else "exact"
            print(f"{name:20}{times:9}right {right:5.1f}, others {shares}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
