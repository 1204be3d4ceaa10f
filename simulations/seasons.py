"""How often seasonal forecasts cover, on dated logs from a simulator that shares no code with ours.

`python -m simulations.seasons [FLEETS [SEED]]`. A bus fails on a day with a rate that follows a
power law in age, its own gamma factor, and the date.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxpeb as peb

AS_OF = np.datetime64("2024-12-31")
AHEAD = 90  # days: the first quarter of 2025
DAYS = AS_OF + np.arange(-5 * 365, AHEAD + 1)
DELTA = 0.3
BETA = 1.3


def by_quarter(days: np.ndarray) -> np.ndarray:
    """A factor for each quarter, as the model has it."""
    return np.array([1.5, 0.9, 0.6, 1.0])[days.astype("datetime64[M]").astype(int) % 12 // 3]


def smooth(days: np.ndarray) -> np.ndarray:
    """A cosine that peaks in mid-January, which steps can only approximate."""
    return 1 + 0.5 * np.cos(2 * np.pi * (days.astype(int) - 14) / 365.25)


class Cell(NamedTuple):
    """So many buses, with about so many failures each in their first year."""

    buses: int
    first_year: float
    truth: Callable[[np.ndarray], np.ndarray]


CELLS = [
    Cell(10, 2, by_quarter),
    Cell(40, 3, by_quarter),
    Cell(10, 6, smooth),
]


def draw(cell: Cell, generator: np.random.Generator) -> tuple[peb.Fleet, int]:
    """A fleet with two to five years of records, and its failures in the days `AHEAD`."""
    installed = AS_OF - generator.integers(2 * 365, 5 * 365, cell.buses)
    years = np.maximum((DAYS - installed[:, None]).astype(int), 0) / 365
    each_day = np.diff(cell.first_year * years**BETA, axis=1, prepend=0) * cell.truth(DAYS)
    counts = generator.poisson(each_day * generator.gamma(1 / DELTA, DELTA, (cell.buses, 1)))
    past = counts[:, DAYS <= AS_OF]
    bus, day = (np.repeat(index, past[past > 0]) for index in np.nonzero(past))
    register = {"system": np.arange(cell.buses), "installed": installed.astype(str)}
    log = {"system": bus, "date": DAYS[day].astype(str)}
    fleet = peb.read_fleet(log, register=register, end=str(AS_OF))
    return fleet, counts[:, DAYS > AS_OF].sum()


def score(fleets: list[peb.Fleet], actual: np.ndarray, seasons: str | None) -> str:
    """The coverage of the fleet's 95% interval, and how often its 95% spares suffice."""
    total = peb.fit_batch(fleets, "power-law+gamma", seasons=seasons).predict(AHEAD).fleet
    fitted = ~np.isnan(total["expected"])
    covers = (total["lower"] <= actual) & (actual <= total["upper"])
    suffices = actual <= total["spares"]
    return (
        f"{seasons}: covers {covers[fitted].mean():.1%}, spares {suffices[fitted].mean():.1%} "
        f"of {fitted.sum():,}"
    )


def main(count: str = "1000", seed: str = "1") -> None:
    """Print each cell's figures, with the seasons and without."""
    warnings.simplefilter("ignore", peb.JaxpebWarning)  # Two failures on one day raise a doubt.
    for cell in CELLS:
        generator = np.random.default_rng(int(seed))
        fleets, actual = zip(*(draw(cell, generator) for _ in range(int(count))), strict=True)
        scores = (score(list(fleets), np.array(actual), kind) for kind in ("quarter", None))
        print(f"{cell.buses} buses, {cell.truth.__name__}", *scores, sep="; ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
