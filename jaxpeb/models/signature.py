"""What a user's own model computes, as numbers that any release and any JAX can compare.

A saved fit holds them, so the points at which they are taken are part of its format.
"""

import math

import numpy as np

from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.parameters.named import DISPERSIONS
from jaxpeb.models.specification import Specification

# As shares of the latest age. They reach beyond it, where a setting may change only forecasts.
_AGES = 2.0 ** np.arange(-8, 8.5, 0.5)
# Four systems, from one without failures to one with many.
_COUNTS = np.array([0, 1, 4, 30])
_EXPECTED = np.array([0.3, 2, 1, 20])
_DELTA = 0.5  # The fitted one may be 0, at which all frailties agree.

_TOLERANCE = 1e-7  # A round choice, far above the rounding by which versions of JAX differ.
_NEGLIGIBLE = 1e-200  # Near underflow, values have no relative accuracy.


def signature(spec: Specification, linked: np.ndarray, horizon: float) -> list[float | None]:
    """The baseline's integral and rate at many ages, and the frailty's marginal at a few counts.

    Args:
        linked: The (p,) fitted parameters. The effects among them are left out.
        horizon: The fleet's latest age.

    Returns:
        The numbers, with None for any that is not finite, since JSON has no such numbers.
    """
    common = common_baseline_of(spec.model)
    is_effect = spec.parameters.mask(*spec.coding.terms)[:, 0]
    own = linked[~is_effect]
    no_covariates = Specification(spec.model).coding.encode({}, len(_AGES))
    cumulative, rate = common.expected(own, np.zeros_like(_AGES), horizon * _AGES, no_covariates)

    parameters = spec.model.parameters()
    is_dispersion = parameters.mask(*parameters.named(*DISPERSIONS))[:, 0]
    dispersed = np.where(is_dispersion, _DELTA, own)
    log_marginal, _, _ = common.count_moments(dispersed, _COUNTS, _EXPECTED)

    values = np.concatenate([cumulative, rate, log_marginal])
    return [x if math.isfinite(x) else None for x in values.tolist()]


def same_signature(one: list[float | None], other: list[float | None]) -> bool:
    """Whether two signatures agree but for rounding."""
    first = np.array(one, float)
    second = np.array(other, float)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=_TOLERANCE, atol=_NEGLIGIBLE, equal_nan=True)
