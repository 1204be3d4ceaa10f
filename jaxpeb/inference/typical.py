"""The baseline of a typical system, for covariates such as a year, whose 0 is far from the data."""

from dataclasses import replace

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.problem import Fitted


def typical_values(fitted: Fitted) -> dict[str, float]:
    """Each numeric covariate's mean over the systems, in which windows count by their length."""
    fleet, coding = fitted.records, fitted.spec.coding
    weight = (fleet.stop - fleet.start) / np.maximum(fleet.exposure, 1e-300)[fleet.owner]
    numeric = (name for name in coding.columns if name not in coding.levels)
    return {name: float(np.average(fleet.columns[name], weights=weight)) for name in numeric}


def extrapolates(fitted: Fitted) -> bool:
    """Whether the level is that of covariates which no system has, and can be moved to others."""
    columns = (fitted.records.columns[name] for name in typical_values(fitted))
    return _movable(fitted) and any(x.min() > 0 or x.max() < 0 for x in columns)


def at_typical(fitted: Fitted) -> Fitted:
    """The same fit with each numeric covariate measured from its mean."""
    if not _movable(fitted):
        raise InputError(
            "A typical system's rate needs a free level, and a baseline that can be rescaled."
        )
    fleet = fitted.records
    centred = {name: fleet.columns[name] - mean for name, mean in typical_values(fitted).items()}
    moved = replace(fleet, columns=fleet.columns | centred)
    return fitted.keep("typical", lambda: fit_one(moved, fitted.spec))


def _movable(fitted: Fitted) -> bool:
    level = set(fitted.parameters.named("level"))
    return fitted.model.needs.scaled and level.isdisjoint(fitted.spec.fixed)
