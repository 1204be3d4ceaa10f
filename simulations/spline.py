"""How often the spline's 95% forecast of a fleet's failures covers, by a simulator of its own.

Each fleet has gamma frailty, and is observed from age 0 to ends that are uniform from 5 to 10. The
forecast is for one more unit of age, which is a tenth of the latest. Given the factors, the true
count is Poisson, so a fleet's coverage is that law's probability between the limits.

    python -m simulations.spline [--fleets 1000] [--method posterior] [--systems 40] [--equal-ends]

Each fleet is fitted alone and places its own knots. That takes about a tenth of a second.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import poisson

import jaxpeb as peb

DELTA = 0.3
FIRST_END = 5.0
LAST_END = 10.0
HORIZON = 1.0


def _after_five(t: np.ndarray | float) -> np.ndarray:
    """A smooth hinge: nearly 0 before the age 5, and nearly straight after."""
    return np.logaddexp(0, (t - 5) / 1.5)


#: The mean count W(t) of a system whose factor is 1.
Curve = Callable[[np.ndarray], np.ndarray]
CURVES: dict[str, Curve] = {
    "bathtub": lambda t: 1.5 * t**0.5 + 4 * (t / 8) ** 4,
    "late wear": lambda t: 0.8 * t + 3 * (t / 8) ** 3,
    "Makeham bathtub": lambda t: np.log1p(4 * t) + 0.3 * t + 0.15 * np.expm1(t / 2.8),
    "wear from age 5": lambda t: 0.7 * t + 0.8 * (_after_five(t) ** 2 - _after_five(0.0) ** 2),
    "power law": lambda t: 0.5 * t**1.4,
}
# W is inverted by interpolation between these ages, which crowd where an early rate is steep.
_AGES = LAST_END * np.linspace(0, 1, 20_001) ** 3


def draw(generator: np.random.Generator, curve: Curve, ends: np.ndarray) -> tuple[peb.Fleet, float]:
    """One fleet, and the failures that it expects within the horizon."""
    systems = np.arange(len(ends))
    factor = generator.gamma(1 / DELTA, DELTA, len(ends))
    failed = np.repeat(systems, generator.poisson(factor * curve(ends)))
    times = np.interp(generator.uniform(0, curve(ends)[failed]), curve(_AGES), _AGES)

    system = np.append(failed, systems)
    time = np.append(times, ends)
    event = np.arange(len(time)) < len(times)
    order = np.lexsort((time, system))
    fleet = peb.read_fleet({"system": system[order], "time": time[order], "event": event[order]})
    return fleet, float(factor @ (curve(ends + HORIZON) - curve(ends)))


def scores(curve: Curve, options: argparse.Namespace, seed: int) -> dict[str, float]:
    """One cell. A fleet without a forecast counts as not covered."""
    generator = np.random.default_rng(seed)
    first_end = LAST_END if options.equal_ends else FIRST_END
    fleets = []
    truth = np.zeros(options.fleets)
    for i in range(options.fleets):
        ends = generator.uniform(first_end, LAST_END, options.systems)
        fleet, truth[i] = draw(generator, curve, ends)
        fleets.append(fleet)

    forecasts = []
    for fleet in fleets:
        fits = peb.fit_batch([fleet], options.model)  # Unlike `fit`, it does not raise.
        forecasts.append(pd.DataFrame(fits.predict(HORIZON, method=options.method).fleet))
    forecast = pd.concat(forecasts, ignore_index=True)
    within = poisson.cdf(forecast["upper"], truth) - poisson.cdf(forecast["lower"] - 1, truth)
    covered = np.nan_to_num(within)
    return {
        "failures": np.mean([fleet.failures.sum() for fleet in fleets]),
        "no forecast": np.isnan(within).sum(),
        "coverage": 100 * covered.mean(),
        "mcse": 100 * covered.std() / np.sqrt(len(covered)),
        "forecast / truth": (forecast["expected"] / truth).median(),
        "width / truth": ((forecast["upper"] - forecast["lower"]) / truth).median(),
    }


def main() -> None:
    """Print a line for each curve. Its last two numbers are medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="spline+gamma")
    parser.add_argument("--method", default="posterior")
    parser.add_argument("--fleets", type=int, default=1000)
    parser.add_argument("--systems", type=int, default=40)
    parser.add_argument("--equal-ends", action="store_true")
    parser.add_argument("--curve", choices=list(CURVES), help="only this one")
    options = parser.parse_args()
    for seed, (name, curve) in enumerate(CURVES.items()):
        if options.curve not in (None, name):
            continue
        row = scores(curve, options, seed)
        print(f"{name}:", ", ".join(f"{key} {x:.4g}" for key, x in row.items()), flush=True)


if __name__ == "__main__":
    main()
