"""How often `Fits.test` finds a difference between groups, where there is none and where there is.

`python -m simulations.groups [FLEETS [SEED]]`. Its permutation needs only the pooled fit, so the
fleets are fitted as one batch. The likelihood ratio, which large groups get, needs their own too.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

import jaxpeb as peb
from jaxpeb.data.fleet import select_systems
from jaxpeb.inference.batch import Batch
from jaxpeb.inference.hypotheses.group_residuals import chi_square_holds, permutation_test
from jaxpeb.results.specifying import specification_for

PERMUTATIONS = 199  # At 5% the test is exact with these, as with the default's 1,999.
BETA = 1.5


class Cell(NamedTuple):
    """So many groups of so many systems.

    Attributes:
        failures: The mean of a system that is watched to the age 1.
        youngest: The end of the first group. The ends rise evenly to 1 for the last.
        ratio: Multiplies the rate of every second group.
    """

    groups: int
    size: int
    failures: float = 6.0
    delta: float = 0.4
    youngest: float = 1.0
    ratio: float = 1.0


CELLS = [
    *(Cell(*shape) for shape in [(2, 10), (6, 3), (8, 2), (45, 2), (2, 35)]),
    *(Cell(*shape, youngest=0.3) for shape in [(2, 10), (8, 2), (45, 2)]),
    Cell(45, 2, failures=1.5),
    Cell(8, 2, delta=0.0),
    Cell(2, 10, delta=0.0),
    Cell(2, 10, ratio=2.5),
    Cell(6, 3, ratio=2.5),
]


def draw(cell: Cell, group: np.ndarray, generator: np.random.Generator) -> peb.Fleet:
    """A fleet under a power law with gamma frailty."""
    ends = np.linspace(cell.youngest, 1, cell.groups)[group]
    means = cell.failures * ends**BETA * cell.ratio ** (group % 2)
    if cell.delta:
        means *= generator.gamma(1 / cell.delta, cell.delta, len(group))
    counts = generator.poisson(means)
    times = [
        end * np.sort(generator.random(n)) ** (1 / BETA)
        for end, n in zip(ends, counts, strict=True)
    ]
    systems = np.arange(len(group))
    names = systems.astype(str).astype(object)
    return peb.Fleet(names, "events", systems, 0 * ends, ends, counts, np.concatenate(times))


def p_values(cell: Cell, count: int, seed: int) -> np.ndarray:
    """Those of `count` fleets, by the test that `Fits.test` chooses for each."""
    generator = np.random.default_rng(seed)
    group = np.repeat(np.arange(cell.groups), cell.size)
    fleets = [draw(cell, group, generator) for _ in range(count)]
    model = "power-law+gamma" if cell.delta else "power-law"
    spec = specification_for(fleets[0], model, None, None, None)
    pooled = Batch.fit(fleets, spec)
    linked = pooled.collect(lambda fitted: fitted.solution.linked, len(spec.parameters))

    large = np.array([chi_square_holds(fleet, spec, group) for fleet in fleets])
    p = np.full(count, np.nan)
    if large.any():
        gain = -pooled.collect(lambda fitted: fitted.solution.loglik)
        for i in range(cell.groups):
            parts = [select_systems(fleet, np.flatnonzero(group == i)) for fleet in fleets]
            gain += peb.fit_batch(parts, model).loglik
        p = chdtrc((cell.groups - 1) * len(spec.parameters), 2 * gain)
    for i in np.flatnonzero(~large):
        p[i] = permutation_test(fleets[i], spec, linked[:, i], group, PERMUTATIONS, i).p_value
    return p


def main(count: str = "2000", seed: str = "1") -> None:
    """Print each cell's rejections at 5%."""
    for cell in CELLS:
        p = p_values(cell, int(count), int(seed))
        print(f"{cell}: rejects {np.mean(p[~np.isnan(p)] <= 0.05):.1%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
