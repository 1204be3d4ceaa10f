"""How often the tests find a false trend, where systems are retired soon after a set failure."""

import numpy as np

import jaxpeb as peb
from jaxpeb.studies.generating.drawing import Drawing

TRUTH = {"model": "power-law+gamma", "lambda": 0.5, "beta": 1.0, "delta": 0.1}
GRID = {"fleet": [5, 20, 50], "last": [3, 10], "delay": [0.1, 0.5]}
TESTS = ["likelihood-ratio", "laplace", "mil-hdbk-189"]
REPLICATES = 4000


def retired_soon_after(draw: Drawing) -> dict[str, object]:
    """Each system ends after its `last` failure, by a `delay` in the fleet's mean gaps."""
    truth = draw.truth
    last = int(truth["last"])
    delay = truth["delay"] / truth["lambda"]
    frailties = draw.rng.gamma(1 / truth["delta"], truth["delta"], int(truth["fleet"]))
    times = []
    ends = []
    for rate in truth["lambda"] * frailties:
        until_last = draw.rng.exponential(1 / rate, last).cumsum()
        later = until_last[-1] + delay * draw.rng.random(draw.rng.poisson(rate * delay))
        times.append(np.concatenate([until_last, np.sort(later)]))
        ends.append(until_last[-1] + delay)
    return {"times": times, "end": ends}


def main() -> None:
    """Print the share of fleets, in percent, in which each test rejects at a nominal 5%."""
    study = peb.Study(TRUTH | GRID, generator=retired_soon_after, tests=TESTS)
    summary = peb.run_study(study, replicates=REPLICATES).summary()
    rejections = summary[summary["quantity"].str.startswith("rejects")]
    cells = [f"true_{name}" for name in GRID]
    table = rejections.pivot_table("mean", index=cells, columns="quantity")
    print((100 * table).round(1).to_string())


if __name__ == "__main__":
    main()
