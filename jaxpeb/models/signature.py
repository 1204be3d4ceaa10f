"""What a user's own model computes, as numbers that any release and any JAX can compare."""

import math

import numpy as np

from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.specification import Specification

# As shares of the latest age. They reach beyond it, where a setting may change only forecasts.
_AGES = 2.0 ** np.arange(-8, 8.5, 0.5)
_COUNTS, _EXPECTED = np.array([0, 1, 4, 30]), np.array([0.3, 2, 1, 20])


def signature(spec: Specification, linked: np.ndarray, horizon: float) -> list[float | None]:
    """The baseline's rate and integral at many ages, and the frailty's marginal at a few counts."""
    common = common_baseline_of(spec.model)
    parameters = spec.model.parameters()
    own = linked[~spec.parameters.mask(*spec.coding.terms)[:, 0]]
    bare = Specification(spec.model).coding.encode({}, len(_AGES))
    curves = common.expected(own, 0 * _AGES, horizon * _AGES, bare)
    spread_out = np.where(parameters.mask(*parameters.named("dispersion"))[:, 0], 0.5, own)
    values = np.concatenate([*curves, common.count_moments(spread_out, _COUNTS, _EXPECTED)[0]])
    return [x if math.isfinite(x) else None for x in values.tolist()]


def same_signature(one: list[float | None], other: list[float | None]) -> bool:
    """Whether two signatures agree but for rounding."""
    first, second = np.array(one, float), np.array(other, float)
    return first.shape == second.shape and np.allclose(first, second, 1e-7, 1e-200, equal_nan=True)
