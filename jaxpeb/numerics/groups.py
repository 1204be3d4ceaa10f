"""Sums over runs of consecutive entries."""

import numpy as np


def sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums along the last axis over a sorted `group` in which no number is skipped."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    return np.add.reduceat(values, starts, axis=-1)
