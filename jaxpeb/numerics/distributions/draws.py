"""Counts that were simulated, with the questions that a `Mixture` answers of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Draws:
    """`counts` is shaped (draws, systems), and NaN where a system has fewer draws."""

    counts: np.ndarray

    @classmethod
    def side_by_side(cls, columns: Sequence[np.ndarray]) -> "Draws":
        """From one array for each system."""
        counts = np.full((max(map(len, columns)), len(columns)), np.nan)
        for i, column in enumerate(columns):
            counts[: len(column), i] = column
        return cls(counts)

    @property
    def systems(self) -> int:
        """How many there are."""
        return self.counts.shape[1]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each system's mean and standard deviation."""
        with np.errstate(invalid="ignore"):
            return np.nanmean(self.counts, axis=0), np.nanstd(self.counts, axis=0)

    def count_cdf(self, k: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """P(K <= k) for these systems."""
        counts = self.counts[:, systems]
        return (counts <= k).sum(axis=0) / _draws_of(counts)

    def count_quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """(probabilities, systems): the least k with P(K <= k) of at least each probability."""
        rank = np.ceil(np.multiply.outer(probabilities, _draws_of(self.counts))).astype(int)
        ordered = np.sort(self.counts, axis=0)  # NaN comes last.
        return np.take_along_axis(ordered, rank - 1, axis=0)


def _draws_of(counts: np.ndarray) -> np.ndarray:
    """How many each system has."""
    return (~np.isnan(counts)).sum(axis=0)
