"""A constant rate between knots."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError, check_positive, check_whole
from jaxpeb.models.parts.baselines import Baseline
from jaxpeb.models.parts.part import computed_attribute
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

MOST_PIECES = 12  # The program, and the time to compile it, grow with the square of their number.
_NO_RATE = -700.0  # It stands for log 0, and is about the least whose exp is a normal float.


@dataclass(frozen=True)
class Piecewise(Baseline):
    """w(t) = rate_k for knot_(k-1) < t <= knot_k. The last rate holds from the last knot on.

    Args:
        knots: Rising ages. Without them, a fit places them at quantiles of the failure times.
        pieces: How many pieces those make: by default one for ten failures, from two to five.

    Example:
        >>> Piecewise(knots=[100, 400]).parameters
        ('rate_1', 'rate_2', 'rate_3')
    """

    knots: Sequence[float] | None = None
    pieces: int | None = None

    name = "piecewise"
    scalable = False  # Its knots are in the user's units.
    _kernel_values = ("knots",)  # Any knots of one number share their programs.

    def __post_init__(self) -> None:
        if self.knots is not None:
            if isinstance(self.knots, str) or not np.iterable(self.knots):
                raise InputError(f"The knots are a list of ages, not {self.knots!r}.")
            knots = tuple(check_positive("A knot", knot) for knot in self.knots)
            falls = (np.diff(knots) <= 0).any()
            disagrees = self.pieces not in (None, len(knots) + 1)
            if not knots or falls or disagrees:
                raise InputError(f"Give rising knots, or a number of pieces, not {list(knots)}.")
            vars(self).update(knots=knots, pieces=len(knots) + 1)
        if self.pieces is not None and check_whole("pieces", self.pieces, least=2) > MOST_PIECES:
            raise InputError(f"{self.pieces} pieces exceed the limit of {MOST_PIECES}.")

    @property
    def edges(self) -> tuple[float, ...]:
        """Where the pieces start and stop."""
        if self.knots is None:
            raise InputError("Without data, piecewise needs its knots, as in piecewise(100,400).")
        return (0.0, *self.knots, np.inf)

    @computed_attribute
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"rate_{k}" for k in range(1, len(self.edges)))

    def log_rate(self, params: Params, t: Array) -> Array:
        logs = [_log_of_rate(rate) for rate in params]
        return jnp.select([t <= edge for edge in self.edges[1:]], logs, logs[-1])

    def cumulative(self, params: Params, t: Array) -> Array:
        pieces = zip(params, self.edges, self.edges[1:], strict=False)
        return sum((rate * (jnp.clip(t, low, high) - low) for rate, low, high in pieces), 0 * t)

    def inverse(self, params: Params, expected: Array) -> Array:
        age = 0 * expected
        left = expected  # the failures that the pieces still to come must give
        for rate, (low, high) in zip(params, itertools.pairwise(self.edges), strict=True):
            age = age + jnp.where(left > 0, jnp.minimum(left / rate, high - low), 0)
            left = left - rate * (high - low)
        return age

    def guess(self, rate: Array, horizon: Array) -> Params:
        return (rate,) * len(self.parameters)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        """Only the factor applies, since a fit keeps the user's unit of time."""
        return tuple(rate * jnp.exp(log_factor) for rate in linked)


def _log_of_rate(rate: Array) -> Array:
    safe = jnp.where(rate > 0, rate, 1)  # Both branches are differentiated.
    return jnp.where(rate > 0, log(safe), _NO_RATE)
