"""Sums over groups of entries."""

import numpy as np


def sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums along the last axis over a sorted `group` in which no number is skipped."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    return np.add.reduceat(values, starts, axis=-1)


def sum_by_any(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same for a `group` in any order."""
    order = np.argsort(group, kind="stable")
    return sum_by(group[order], values[..., order])
