"""default intervals and the bootstrap on the closing valves, against one surpyval fit"""

import jaxpeb as peb
from benchmarks.study import MODEL, surpyval_fit
from benchmarks.timing import agree, race, target


def forecasts() -> None:
    """Default forecasts for fleets with equal and with unequal ends, each from its data."""
    truth = {"lambda": 0.158, "beta": 1.5, "delta": 0.4}
    for systems in (20, 200):
        designs = {"equal": 10.0, "unequal": peb.Uniform(5, 15)}
        fleets = {
            k: peb.simulate(MODEL, truth, peb.Design(systems, x))[0] for k, x in designs.items()
        }
        times = race({k: lambda x=x: peb.fit(x, MODEL).predict(10) for k, x in fleets.items()})
        equal, unequal = (timing.warm for timing in times.values())
        print(f"forecast for {systems} systems: {equal * 1e3:.1f} ms with equal ends")
        target("with unequal ends, in those", unequal / equal, most=3)


def main() -> None:
    """Each of our jobs starts from the data."""
    valves = peb.datasets.load("closing-valves")

    def with_intervals() -> list[float]:
        fit = peb.fit(valves, MODEL)
        fit.summary()
        fit.systems()
        return list(fit.params.values())

    times = race(
        {
            "surpyval fit": lambda: surpyval_fit(valves),
            "fit with all default intervals": with_intervals,
            "10,000 bootstrap refits": lambda: peb.fit(valves, MODEL).summary(
                method="bootstrap", replicates=10_000
            ),
        }
    )
    for name, timing in times.items():
        print(f"{name:34}{timing.warm * 1e3:8.1f} ms  (first call {timing.first:.1f} s)")
    peer, fitted, bootstrap = times.values()
    agree("surpyval", peer.result, fitted.result, 1e-3)
    target("fit, in surpyval fits", fitted.warm / peer.warm, most=1)
    target("bootstrap, in surpyval fits", bootstrap.warm / peer.warm, most=10)
    forecasts()
