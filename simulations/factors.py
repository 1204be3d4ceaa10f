"""How often the findings headline a level of a factor, where all its levels are alike.

`python -m simulations.factors [FLEETS [SEED]]`. The fleets are those of `simulations/groups.py`.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

import jaxpeb as peb
from jaxpeb.inference.hypotheses.factors import factor_test
from jaxpeb.results.fit import fitted_of
from simulations.groups import Cell, draw

CELLS = [Cell(2, 10), Cell(6, 3), Cell(10, 4), Cell(45, 2)]


def is_headlined(fleet: peb.Fleet, levels: int) -> float:
    """1 if so, and NaN without an estimate.

    Several effects must pass a test together. A headline also needs an interval that excludes 0, so
    this errs high for them.
    """
    try:
        fit = peb.fit(fleet, "power-law+gamma", covariates=["site"])
    except peb.JaxpebError:
        return np.nan
    if levels > 2:
        return float(factor_test(fitted_of(fit), "site").p_value < 0.05)
    effect = fit.summary().loc["site[S1]"]
    return float(effect["lower"] > 0 or effect["upper"] < 0)


def main(count: str = "1000", seed: str = "1") -> None:
    """Print each cell's share."""
    warnings.simplefilter("ignore", peb.JaxpebWarning)
    for cell in CELLS:
        generator = np.random.default_rng(int(seed))
        group = np.repeat(np.arange(cell.groups), cell.size)
        columns = {"site": np.array([f"S{i}" for i in group], object)}
        fleets = (replace(draw(cell, group, generator), columns=columns) for _ in range(int(count)))
        found = np.array([is_headlined(fleet, cell.groups) for fleet in fleets])
        fitted = np.isfinite(found).sum()
        print(f"{cell.groups} x {cell.size}: {np.nanmean(found):.1%} of {fitted:,}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
