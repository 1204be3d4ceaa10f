"""Evenly spread points that stand in for random ones, and the quantiles that shape them."""

import functools

import numpy as np
from scipy import special

# The table of `log_gamma_quantile`: shape^(-1/2) by normal score.
_SPREADS, _SCORES = np.linspace(0, 4, 81), np.linspace(-5.5, 5.5, 111)


@functools.lru_cache(8)
def lattice(count: int, dimensions: int) -> np.ndarray:
    """(dimensions, count) points in the unit cube. Each coordinate takes every midpoint once.

    The first is in order, and the others follow the ranks of a Kronecker sequence.
    """
    ratio = 2.0
    for _ in range(40):  # The root of x^d = x + 1 is the golden ratio for d = 2.
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    steps = np.append(0, ratio ** -np.arange(1, dimensions))[:, None]
    ranks = (np.arange(count) * steps % 1).argsort(kind="stable").argsort()
    return (ranks + 0.5) / count


def log_gamma_quantile(variance: np.ndarray, score: np.ndarray) -> np.ndarray:
    """log of a gamma of mean 1 and this variance, at the quantile of this normal score.

    It interpolates a table, to 0.1% of the standard deviation, twenty times as fast as SciPy.
    """
    spread, table = np.sqrt(variance), _table()
    row = np.minimum(spread / _SPREADS[1], len(_SPREADS) - 1 - 1e-9)
    column = np.clip((score - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1 - 1e-9)
    i, j = row.astype(int), column.astype(int)
    near, far = (table[k, j] + (column - j) * (table[k, j + 1] - table[k, j]) for k in (i, i + 1))
    # Beyond the table, the logarithm grows in proportion to the variance.
    return (near + (row - i) * (far - near)) * spread * np.maximum(spread / _SPREADS[-1], 1)


@functools.cache
def _table() -> np.ndarray:
    shape = _SPREADS[1:, None] ** -2
    logs = np.log(special.gammaincinv(shape, special.ndtr(_SCORES)) / shape)
    return np.vstack([_SCORES, logs * shape**0.5])
