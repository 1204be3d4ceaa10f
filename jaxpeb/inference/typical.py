"""The baseline of a typical system, for covariates such as a year, whose 0 is far from the data."""

from dataclasses import replace

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one


def typical_values(fitted: Fitted) -> dict[str, float]:
    """Each numeric covariate's mean over the systems, in which windows count by their length."""
    fleet = fitted.records
    coding = fitted.spec.coding
    share_of_system = (fleet.stop - fleet.start) / np.maximum(fleet.exposure, 1e-300)[fleet.owner]
    numeric = (name for name in coding.columns if name not in coding.levels)
    return {
        name: float(np.average(fleet.columns[name], weights=share_of_system)) for name in numeric
    }


def extrapolates(fitted: Fitted) -> bool:
    """Whether the level is that of covariates which no system has, and can be moved to others."""
    columns = (fitted.records.columns[name] for name in typical_values(fitted))
    zero_is_outside = any(x.min() > 0 or x.max() < 0 for x in columns)
    return zero_is_outside and _level_can_move(fitted)


def at_typical(fitted: Fitted) -> Fitted:
    """The same fit with each numeric covariate measured from its mean."""
    if not _level_can_move(fitted):
        raise InputError(
            "A typical system's rate needs a free level, and a baseline that can be rescaled."
        )
    fleet = fitted.records
    centred = {name: fleet.columns[name] - mean for name, mean in typical_values(fitted).items()}
    moved = replace(fleet, columns=fleet.columns | centred)
    return fitted.keep("typical", lambda: fit_one(moved, fitted.spec))


def _level_can_move(fitted: Fitted) -> bool:
    """Whether a free level takes up a shift of the covariates, so that the model stays the same."""
    levels = set(fitted.parameters.named("level"))
    return fitted.model.needs.centres_covariates and levels.isdisjoint(fitted.spec.fixed)
