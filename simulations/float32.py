"""How far float32 estimates are from float64's, for each model, as the failures of a fleet grow."""

import numpy as np

import jaxpeb as peb
from jaxpeb.estimation.problem import Problem
from jaxpeb.models.registry import MODELS
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.fleets import source_of

FAILURES, REPLICATES = (100, 1000, 3000, 10_000, 30_000, 100_000, 1_000_000), 256


def main() -> None:
    """One row for each model: the 99th percentile of the largest error, in standard errors."""
    print(f"{'Failures of a fleet':30}", *(f"{n:9,}" for n in FAILURES))
    for name, model in MODELS.items():
        errors, spec = [], Specification(model)
        for total in FAILURES[: 5 if name == "conjugate-2" else None]:
            rate = total / 20 / 10
            truth = {"lambda": rate, "beta": 1.0, "delta": 0.4}
            source, design = "power-law+gamma", peb.Design(20, peb.Uniform(5, 15))
            if not model.offers.common_baseline:
                source, truth = "conjugate-3", {"m": 6, "a": 6, "y_m": 6 / rate}
                design = peb.Design(20, failures=total // 20)
            fleets = source_of(
                peb.simulate(source, truth, design, replicates=REPLICATES if total < 10**6 else 32)
            )
            double, single = (
                Problem(spec, fleets.blocks(spec), p).solve().solution
                for p in ("float64", "float32")
            )
            with np.errstate(all="ignore"):
                gaps = abs(single.linked - double.linked) / np.sqrt(
                    np.einsum("iif->if", double.linked_cov)
                )
            largest = np.where(
                single.valid, np.fmax.reduce(np.where(np.isinf(gaps), np.nan, gaps)), 99
            )
            errors.append(np.quantile(largest[double.valid], 0.99))
        print(f"{name:30}", *(f"{x:9.2g}" for x in errors), flush=True)


if __name__ == "__main__":
    main()
