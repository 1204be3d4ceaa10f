"""How often the 95% intervals of the best overhaul age and of its cost cover.

`python -m simulations.overhauls [FLEETS [SEED [BASELINE]]]`. The fleets come from a simulator that
shares no code with ours. Every system is watched to the age 10, and a repair costs 1. The interval
of the cost is for the age that the fit chose, so it is held against the true cost at that age.
"""

import sys
from typing import NamedTuple

import numpy as np

import jaxpeb as peb
from jaxpeb.data.costs import MeanCost
from jaxpeb.inference.forecasts.overhaul import Repairs, best_overhaul
from jaxpeb.inference.forecasts.overhaul_cautions import too_short
from jaxpeb.results.fit import fitted_of

END = 10.0
AGES = np.arange(20_001) / 1000  # They hold the knots exactly, and every best age below.


class Truth(NamedTuple):
    """A model, its failures by each of `AGES`, the variance of its frailty, an overhaul's cost."""

    model: str
    failures: np.ndarray
    delta: float
    overhaul_cost: float


STEPS = np.interp(AGES, [0, 3, 6, 20], np.cumsum([0, 3 * 0.4, 3 * 0.4, 14 * 1.4]))
TRUTHS = [
    Truth("power-law+gamma", 0.08 * AGES**2, 0.4, 3.0),
    Truth("piecewise(3,6)", STEPS, 0.0, 3.0),
    Truth("piecewise(3,6)+gamma", STEPS, 0.4, 3.0),
]
SYSTEMS = (5, 20)


def draw(truth: Truth, systems: int, generator: np.random.Generator) -> peb.Fleet:
    """A fleet, by inverting the expected failures."""
    by_the_end = np.interp(END, AGES, truth.failures)
    factors = np.ones(systems)
    if truth.delta:
        factors = generator.gamma(1 / truth.delta, truth.delta, systems)
    counts = generator.poisson(factors * by_the_end)
    times = np.interp(by_the_end * generator.random(counts.sum()), truth.failures, AGES)
    log = {
        "system": np.append(np.repeat(np.arange(systems), counts), np.arange(systems)),
        "time": np.append(times, np.full(systems, END)),
        "event": np.repeat([1, 0], [len(times), systems]),
    }
    return peb.read_fleet(log)


def score(truth: Truth, fleet: peb.Fleet) -> tuple[float, float, bool]:
    """Whether the age is covered, whether the cost is (NaN for never), and whether it warns."""
    kinds = [Repairs(fitted_of(peb.fit(fleet, truth.model)), MeanCost(1.0))]
    # As `Fit.overhaul` does, but without each system's own limits, which take most of its time.
    plan = best_overhaul(kinds, truth.overhaul_cost, 0.95, with_systems=False)
    cost = (truth.overhaul_cost + truth.failures[1:]) / AGES[1:]
    chosen, lower, upper = plan.age
    covers_age = lower <= AGES[1:][cost.argmin()] <= upper
    covers_cost = np.nan
    if chosen <= AGES[-1]:
        _, lower, upper = plan.cost_rate
        covers_cost = lower <= np.interp(chosen, AGES[1:], cost) <= upper
    return covers_age, covers_cost, bool(too_short(kinds))


def main(count: str = "500", seed: str = "1", baseline: str = "") -> None:
    """Print each cell's coverage, and the share of its fleets that get a warning."""
    for truth in (x for x in TRUTHS if x.model.startswith(baseline)):
        for systems in SYSTEMS:
            generator = np.random.default_rng(int(seed))
            fleets = (draw(truth, systems, generator) for _ in range(int(count)))
            scores = np.array([score(truth, fleet) for fleet in fleets], float)
            age, cost, warned = np.nanmean(scores, axis=0)
            print(
                f"{truth.model}, {systems} systems: age {age:.1%}, cost {cost:.1%} of "
                f"{np.isfinite(scores[:, 1]).sum():,}, warned {warned:.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
