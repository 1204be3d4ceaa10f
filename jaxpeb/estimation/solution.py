"""Where a climb ended, for each lane."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.status import Status
from jaxpeb.models.parameters.outer import Slope
from jaxpeb.numerics.types import Array, namespace


class Solution(NamedTuple):
    """Lanes are on the last axis. The arrays are NumPy's, or JAX's inside a kernel.

    Attributes:
        theta, linked: The (p, lanes) parameters in their working and linked forms.
        linked_cov: The (p, p, lanes) inverse information; 0 for what is fixed or at a bound.
        loglik: Less the penalty, where there is one.
        multimodal, low, high, null_sd: The model's `Screen`.
        mean_count: `Scaling.mean_count`.
    """

    theta: np.ndarray
    linked: np.ndarray
    linked_cov: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    multimodal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    null_sd: np.ndarray
    mean_count: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        """Whether each lane has an estimate."""
        return self.status <= Status.BOUNDARY

    def working_sd(self, slope: Slope, i: int) -> np.ndarray:
        """The standard error of the working parameter i; at its bound, the `Screen`'s."""
        xp = namespace(self.linked)
        with np.errstate(invalid="ignore"):
            sd = xp.sqrt(self.linked_cov[i, i]) / slope(self.linked[i], self.mean_count)
        return xp.where(sd > 0, sd, self.null_sd)

    def take(self, lanes: np.ndarray | slice) -> "Solution":
        """These lanes."""
        return Solution(*(x[..., lanes] for x in self))

    def by_point(self, points: int) -> "Solution":
        """Lanes that are listed point by point, shaped (..., points, fleets)."""
        return Solution(*(x.reshape(*x.shape[:-1], points, -1) for x in self))

    def put(self, lanes: np.ndarray | slice, other: "Solution") -> None:
        """Write `other` into these lanes."""
        for whole, part in zip(self, other, strict=True):
            whole[..., lanes] = part

    def stack(self) -> Array:
        """One (rows, lanes) array, which is cheaper to fetch than many."""
        rows = [x.reshape(-1, x.shape[-1]) for x in self]
        return namespace(*rows).concatenate(rows, dtype=float)

    @staticmethod
    def rows(size: int) -> int:
        """How many rows `stack` gives for `size` parameters."""
        return sum(map(math.prod, _shapes(size)))

    @classmethod
    def blank(cls, size: int, lanes: int) -> "Solution":
        """NaN for `size` parameters."""
        return cls(*(np.full((*shape, lanes), np.nan) for shape in _shapes(size)))

    @classmethod
    def unstack(cls, rows: Array, size: int) -> "Solution":
        """The solution for `size` parameters that `stack` gave, as views of `rows`."""
        parts, row = [], 0
        for shape in _shapes(size):
            parts.append(rows[row : row + math.prod(shape)].reshape(*shape, rows.shape[-1]))
            row += math.prod(shape)
        return cls(*parts)  # type: ignore[arg-type]


def _shapes(size: int) -> list[tuple[int, ...]]:
    return [(size,), (size,), (size, size), *[()] * (len(Solution._fields) - 3)]
