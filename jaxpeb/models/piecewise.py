"""A constant rate between knots."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_positive, check_whole
from jaxpeb.models.baselines import Baseline
from jaxpeb.models.parameters import ParameterBlock
from jaxpeb.models.processes import Process
from jaxpeb.numerics.autodiff import Params
from jaxpeb.numerics.elementary import log
from jaxpeb.numerics.types import Array

MOST_PIECES = 12  # The program, and the time to compile it, grow with the square of their number.
_USUAL_PIECES, _FAILURES_IN_A_PIECE = 5, 10
_NO_RATE = -700.0  # the logarithm that stands for a rate of 0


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
            if (
                not knots
                or (np.diff(knots) <= 0).any()
                or self.pieces not in (None, len(knots) + 1)
            ):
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

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"rate_{k}" for k in range(1, len(self.edges)))

    def log_rate(self, params: Params, t: Array) -> Array:
        logs = [jnp.where(x > 0, log(jnp.where(x > 0, x, 1)), _NO_RATE) for x in params]
        return jnp.select([t <= edge for edge in self.edges[1:]], logs, logs[-1])

    def cumulative(self, params: Params, t: Array) -> Array:
        pieces = zip(params, self.edges, self.edges[1:], strict=False)
        return sum((rate * (jnp.clip(t, low, high) - low) for rate, low, high in pieces), 0 * t)

    def inverse(self, params: Params, expected: Array) -> Array:
        age, left = 0 * expected, expected
        for rate, (low, high) in zip(params, itertools.pairwise(self.edges), strict=True):
            age = age + jnp.where(left > 0, jnp.minimum(left / rate, high - low), 0)
            left = left - rate * (high - low)
        return age

    def guess(self, rate: Array, horizon: Array) -> Params:
        return (rate,) * len(self.parameters)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        """Only the factor applies, since a fit keeps the user's unit of time."""
        return tuple(rate * jnp.exp(log_factor) for rate in linked)


class PiecewiseProcess(Process):
    """Its rates may be exactly 0."""

    baseline: Piecewise
    additive = True

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock(self.baseline.parameters, "level", bounds=(0, np.inf)),)

    @property
    def settings(self) -> str:
        knots = self.baseline.knots or ()
        return f"({','.join(repr(x).removesuffix('.0') for x in knots)})" * bool(knots)

    def placed(self, fleets: Iterable[Fleet]) -> Process:
        if self.baseline.knots is not None or not (fleets := list(fleets)):
            return self
        ages = np.concatenate(
            [np.repeat(x.stop, x.counts) if x.times is None else x.times for x in fleets]
        )
        usual = int(np.clip(len(ages) // (_FAILURES_IN_A_PIECE * len(fleets)), 2, _USUAL_PIECES))
        pieces = self.baseline.pieces or usual
        if not len(ages):
            raise InputError("There are no failures at whose quantiles to place knots. Give them.")
        first, last = min(x.start.min() for x in fleets), max(x.stop.max() for x in fleets)
        knots = np.quantile(ages, np.arange(1, pieces) / pieces)
        if fleets[0].times is None:  # A knot within an interval would split its count.
            knots = np.quantile(ages, np.arange(1, pieces) / pieces, method="inverted_cdf")
        else:  # Short figures are easier to read, and to give again.
            knots = np.array([float(f"{x:.4g}") for x in knots])
        knots = np.unique(knots[(first < knots) & (knots < last)])
        if not len(knots):
            raise InputError("The failures' quantiles leave no room for a knot. Give the knots.")
        return PiecewiseProcess(Piecewise(knots.tolist()))

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return dict.fromkeys(self.baseline.parameters, float(np.exp(log_rate)))

    def exhausts(self, linked: np.ndarray) -> bool:
        return bool(linked[self.size - 1] == 0)

    def unwatched(self, fleet: Fleet) -> dict[str, str]:
        edges = self.baseline.edges
        return {
            name: f"No system was watched between the ages {low:g} and {high:g}"
            for name, low, high in zip(self.baseline.parameters, edges, edges[1:], strict=False)
            if not (np.minimum(fleet.stop, high) > np.maximum(fleet.start, low)).any()
        }
