"""The result of a maximisation, for each lane."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.status import Status
from jaxpeb.models.parameters.named import Role
from jaxpeb.models.parameters.outer import Slope
from jaxpeb.numerics.types import Array, namespace


class Solution(NamedTuple):
    """Lanes are on the last axis, and a field is shaped (lanes,) unless it says otherwise.

    Attributes:
        theta, linked: The (p, lanes) parameters in their working and linked forms.
        linked_cov: The (p, p, lanes) inverse information; 0 for what is fixed or at a bound.
        loglik: Less the penalty, where there is one.
        status: Each a `Status`.
        multimodal, low, high, null_sd, site_null_sd: The model's `Screen`.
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
    site_null_sd: np.ndarray
    mean_count: np.ndarray

    @classmethod
    def of(cls, fields: Iterable[Array]) -> "Solution":
        """The solution with these fields, in order.

        They are declared as NumPy's, which they are on the host. Inside a kernel they are JAX's,
        and enter only here. Code that runs in both places calls `namespace`.
        """
        return cls._make(fields)

    @classmethod
    def blank(cls, size: int, lanes: int) -> "Solution":
        """NaN in every field, for `size` parameters."""
        return cls(*(np.full((*shape, lanes), np.nan) for shape in _field_shapes(size)))

    @property
    def valid(self) -> np.ndarray:
        """Whether each lane has an estimate."""
        return self.status <= Status.BOUNDARY

    @property
    def unsolved(self) -> np.ndarray:
        """Whether each lane has failures, but no estimate."""
        return self.status > Status.NO_FAILURES

    def sd_at_zero(self, role: Role) -> np.ndarray:
        """The `Screen`'s working standard error for the dispersion with this role."""
        return self.site_null_sd if role == "site dispersion" else self.null_sd

    def working_sd(self, slope: Slope, i: int, role: Role = "dispersion") -> np.ndarray:
        """The standard error of the working parameter i; at its bound, the `Screen`'s."""
        xp = namespace(self.linked)
        with np.errstate(invalid="ignore"):
            sd = xp.sqrt(self.linked_cov[i, i]) / slope(self.linked[i], self.mean_count)
        return xp.where(sd > 0, sd, self.sd_at_zero(role))

    def take(self, lanes: np.ndarray | slice) -> "Solution":
        """These lanes."""
        return Solution(*(field[..., lanes] for field in self))

    def put(self, lanes: np.ndarray | slice, other: "Solution") -> None:
        """Write `other` into these lanes."""
        for whole, part in zip(self, other, strict=True):
            whole[..., lanes] = part

    def by_point(self, points: int) -> "Solution":
        """Lanes that are listed point by point, reshaped to (..., points, fleets)."""
        return Solution(*(field.reshape(*field.shape[:-1], points, -1) for field in self))

    def stack(self) -> Array:
        """All fields as one (rows, lanes) array, which is cheaper to fetch than many."""
        rows = [field.reshape(-1, field.shape[-1]) for field in self]
        return namespace(*rows).concatenate(rows, dtype=float)

    @staticmethod
    def rows(size: int) -> int:
        """How many rows `stack` gives for `size` parameters."""
        return sum(math.prod(shape) for shape in _field_shapes(size))

    @classmethod
    def unstack(cls, rows: Array, size: int) -> "Solution":
        """The solution for `size` parameters that `stack` gave, as views of `rows`."""
        lanes = rows.shape[-1]
        fields = []
        first = 0
        for shape in _field_shapes(size):
            stop = first + math.prod(shape)
            fields.append(rows[first:stop].reshape(*shape, lanes))
            first = stop
        return cls.of(fields)


def _field_shapes(size: int) -> list[tuple[int, ...]]:
    """The shape of each field in one lane."""
    shapes = {"theta": (size,), "linked": (size,), "linked_cov": (size, size)}
    return [shapes.get(name, ()) for name in Solution._fields]
