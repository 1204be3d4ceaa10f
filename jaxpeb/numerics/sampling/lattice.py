"""Evenly spread points that stand in for random ones, and the quantiles that shape them."""

import functools

import numpy as np
from scipy import special

from jaxpeb.numerics.types import namespace

# Each step cuts the error of `_golden_ratio` to under a third, so these leave only rounding.
_FIXED_POINT_STEPS = 40

# The rows and columns of the table of `log_gamma_quantile`. Their spacing gives its accuracy.
_DEVIATIONS = np.linspace(0, 4, 81)  # the gamma's standard deviation
_SCORES = np.linspace(-5.5, 5.5, 111)  # Beyond each end lies a probability of 2e-8.
_INSIDE = 1e-9  # Keeps a position at the table's edge within its last cell.


@functools.lru_cache(8)  # An analysis uses only a few sizes.
def lattice(count: int, dimensions: int) -> np.ndarray:
    """(dimensions, count) points in the unit cube. Each coordinate takes every midpoint once.

    The first coordinate is in order. Coordinate j follows the ranks of the Kronecker sequence
    i / g^j mod 1, where g is the golden ratio of that many dimensions.
    """
    ratio = _golden_ratio(max(dimensions, 2))
    steps = np.append(0, ratio ** -np.arange(1, dimensions))[:, None]
    sequence = np.arange(count) * steps % 1
    ranks = sequence.argsort(kind="stable").argsort()
    return (ranks + 0.5) / count


def _golden_ratio(power: int) -> float:
    """The root of x^power = x + 1."""
    ratio = 2.0
    for _ in range(_FIXED_POINT_STEPS):
        ratio = (1 + ratio) ** (1 / power)
    return ratio


def log_gamma_quantile(variance: np.ndarray, score: np.ndarray) -> np.ndarray:
    """log of a gamma of mean 1 and this variance, at the quantile of this normal score.

    It interpolates a table bilinearly, to 0.1% of the standard deviation, twenty times as fast as
    SciPy. It also runs in a kernel.
    """
    xp = namespace(variance)
    table = xp.asarray(_table().ravel())
    deviation = xp.sqrt(variance)
    row = xp.minimum(deviation / _DEVIATIONS[1], len(_DEVIATIONS) - 1 - _INSIDE)
    column = (score - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    column = np.clip(column, 0, len(_SCORES) - 1 - _INSIDE)
    i = row.astype(np.int32)
    j = column.astype(np.int32)

    def within_row(k: np.ndarray) -> np.ndarray:
        left, right = (table.take(k * len(_SCORES) + j + step, mode="clip") for step in (0, 1))
        return left + (column - j) * (right - left)

    lower = within_row(i)
    standardised = lower + (row - i) * (within_row(i + 1) - lower)
    # Beyond the table, the logarithm grows in proportion to the variance.
    return standardised * deviation * xp.maximum(deviation / _DEVIATIONS[-1], 1)


@functools.cache
def _table() -> np.ndarray:
    """The log of each quantile over the standard deviation. As that goes to 0, it is the score."""
    shape = _DEVIATIONS[1:, None] ** -2
    logs = np.log(special.gammaincinv(shape, special.ndtr(_SCORES)) / shape)
    return np.vstack([_SCORES, logs * shape**0.5])
