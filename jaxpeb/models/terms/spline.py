"""The process of a spline, and the placing of its knots and its boundary."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, cut_at_events
from jaxpeb.errors import InputError
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.parts.spline import Spline, curve_of
from jaxpeb.models.terms.processes import Knots, Process, Trend, age_text, check_no_failure_at_zero
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array

# From so many failures in a fleet on, the quantiles of their ages at which the knots go. They are
# tuned by simulation for the coverage of forecasts. One knot cannot follow a bathtub, and two
# overshoot its rise. More knots widen the limits, so a fourth waits until bias is the larger error.
_KNOT_QUANTILES = {
    0: (0.5,),
    15: (0.33, 0.67),
    50: (0.25, 0.5, 0.75),
    1000: (0.25, 0.5, 0.75, 0.9),
}
# The first boundary leaves a few failures before it, and those determine beta_1.
_FIRST_QUANTILE = 0.05
# Where the boundary spans this ratio of ages, a beta that has moved so far describes no data, and
# Newton's method need not follow it. Within a narrow span, an ordinary trend has a huge beta.
_WIDE_RATIO = 3.0
_WIDE_TRAVEL = 100.0
_DIGITS = 4  # Short figures are easier to read, and to give again.


@dataclass(frozen=True)
class SplineProcess(Process):
    """A smooth rate, which is constant where every beta is 1.

    Attributes:
        wide: Whether its boundary spans a wide ratio of ages. It is kept apart from the boundary,
            whose values a kernel does not know when it is traced.
    """

    baseline: Spline
    wide: bool = field(init=False)

    trend = Trend(flat_at=1.0)
    shares_work = True

    def __post_init__(self) -> None:
        boundary = self.baseline.boundary
        vars(self).update(wide=boundary is not None and boundary[1] > _WIDE_RATIO * boundary[0])

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        level, *betas = super().blocks
        if self.wide:
            betas = [replace(beta, max_travel=_WIDE_TRAVEL) for beta in betas]
        return level, *betas

    @property
    def needs(self) -> Needs:
        return Needs(self.pooling, scaled=False, centred=True)

    @property
    def knots(self) -> Knots:
        return _SplineKnots(self.baseline)

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        return curve_of(self.baseline).between(start, stop)

    def events(self, arrays: FleetArrays, params: Params, expected: Array) -> Array:
        if arrays.counts is not None:
            return super().events(arrays, params, expected)
        assert arrays.times is not None and arrays.weights is not None
        return curve_of(self.baseline).log_rate_sum(params, arrays.times, arrays.weights)

    def flat_values(self, log_rate: float) -> dict[str, float]:
        level, *betas = self.baseline.parameters
        return {level: float(np.exp(log_rate))} | dict.fromkeys(betas, 1.0)

    def exhausts(self, linked: np.ndarray) -> bool:
        last_beta = linked[len(self.baseline.parameters) - 1]
        return bool(last_beta < 0)

    def check(self, fleet: Fleet) -> None:
        check_no_failure_at_zero(fleet, "spline")
        super().check(fleet)


@dataclass(frozen=True)
class _SplineKnots(Knots):
    baseline: Spline

    @property
    def ages(self) -> tuple[float, ...] | None:
        knots = self.baseline.knots
        return None if knots is None else tuple(knots)

    @property
    def in_name(self) -> str:
        """With the boundary after a semicolon: "(2,5;0.1,10)"."""
        if self.baseline.boundary is None:
            return super().in_name
        return f"({','.join(self.texts)};{','.join(map(age_text, self.baseline.boundary))})"

    def placed(self, fleets: Iterable[Fleet]) -> Process:
        return self._placed(fleets, virtual=False)

    def placed_under_repair(self, fleets: Iterable[Fleet]) -> Process:
        """Among the gaps. Virtual ages reach those whatever q is, and may reach no later knot."""
        return self._placed(fleets, virtual=True)

    def unobserved(self, fleet: Fleet) -> dict[str, str]:
        """A stated boundary, or one that other fleets share, may have knots beyond this one's."""
        parameters = self.baseline.parameters
        observed = _observed_span([fleet])
        reasons = {}
        for k, knot in enumerate(self.ages or (), start=1):
            if not observed.first < knot < observed.last:
                outer_beta = parameters[k if knot <= observed.first else k + 1]
                reasons[outer_beta] = _outside(knot, observed)
        if fleet.times is None:  # Counts in n different intervals determine n parameters at most.
            intervals = _different_intervals([fleet])
            too_few = f"The counts cover only {intervals} different spans of age"
            reasons = dict.fromkeys(parameters[intervals:], too_few) | reasons
        return reasons

    def _placed(self, fleets: Iterable[Fleet], *, virtual: bool) -> Process:
        knots = self.baseline.knots
        boundary = self.baseline.boundary
        if knots is not None and boundary is not None:
            return SplineProcess(self.baseline)
        fleets = list(fleets)
        if not fleets:
            return SplineProcess(self.baseline)
        if knots is not None:
            _check_inside(knots, _observed_span(fleets))
        ages_of = _gaps_before_failures if virtual else _failure_ages
        ages = np.concatenate([ages_of(fleet) for fleet in fleets])
        if boundary is None:
            boundary = _boundary(fleets, ages, knots)
            if virtual and knots is None:
                boundary = boundary._replace(last=boundary.rounded(ages.max(), math.ceil))
        if knots is None:
            knots = _at_quantiles(fleets, ages, _Span(*boundary))
        return SplineProcess(Spline(knots, boundary))


class _Span(NamedTuple):
    first: float
    last: float

    def rounded(self, age: float, how: Callable[[float], int] = round) -> float:
        """`age` to a few digits of itself, or of this span's length if that is the smaller."""
        size = min(age, self.last - self.first)
        decimals = _DIGITS - 1 - math.floor(math.log10(size))
        shifted = round(age * 10.0**decimals, 6)  # so that an age such as 0.3 stays as it is
        return float(f"{how(shifted)}e{-decimals}")


def _observed_span(fleets: list[Fleet]) -> _Span:
    first = min(fleet.start.min() for fleet in fleets)
    last = max(fleet.stop.max() for fleet in fleets)
    return _Span(float(first), float(last))


def _check_inside(knots: Sequence[float], observed: _Span) -> None:
    for knot in knots:
        if not observed.first < knot < observed.last:
            raise InputError(
                f"{_outside(knot, observed)}. Give knots between those, or leave them to the fit."
            )


def _outside(knot: float, observed: _Span) -> str:
    return (
        f"The knot {knot:g} is outside the data, whose ages run from {observed.first:g} to "
        f"{observed.last:g}"
    )


def _boundary(fleets: list[Fleet], ages: np.ndarray, knots: Sequence[float] | None) -> _Span:
    """Two ages that lie around any `knots`, for fleets that fail at these `ages`."""
    observed = _observed_span(fleets)
    ages = ages[ages > 0]
    if not len(ages) and not knots:
        raise InputError("There are no failures at whose quantiles to place knots. Give them.")
    last = observed.rounded(observed.last, math.ceil)
    if observed.first > 0:  # No data then lie in the first tail, whose beta has a floor.
        return _Span(observed.rounded(observed.first, math.floor), last)

    first = float(np.quantile(ages, _FIRST_QUANTILE)) if len(ages) else math.inf
    if fleets[0].times is None:  # Counts say nothing of the shape within the first interval.
        first = max(first, min(fleet.stop[fleet.stop > 0].min() for fleet in fleets))
    # A first piece that is much shorter would leave beta_1 and beta_2 hard to tell apart.
    if knots:
        first = min(first, knots[0] / 2)
    if first >= observed.last:
        raise _too_few_ages()
    return _Span(observed.rounded(first, math.floor), last)


def _at_quantiles(fleets: list[Fleet], ages: np.ndarray, boundary: _Span) -> list[float]:
    """As many knots as the failures at these `ages` can bear."""
    failures = len(ages) / len(fleets)
    choices = [shares for least, shares in _KNOT_QUANTILES.items() if failures >= least]
    if fleets[0].times is None:  # m knots make m + 2 parameters, and each needs an interval.
        intervals = _different_intervals(fleets)
        choices = [shares for shares in choices if len(shares) + 2 <= intervals]
    inside = ages[(boundary.first < ages) & (ages < boundary.last)]
    knots: set[float] = set()
    if choices and len(inside):
        knots = {boundary.rounded(age) for age in np.quantile(inside, choices[-1])} - {*boundary}
    if not knots:
        raise _too_few_ages()
    return sorted(knots)


def _too_few_ages() -> InputError:
    return InputError(
        "The failures come at too few different ages to place a spline's knots. Fit power-law or "
        "constant."
    )


def _failure_ages(fleet: Fleet) -> np.ndarray:
    """Each failure's time. Those that were only counted are spread evenly over their interval."""
    if fleet.times is not None:
        return fleet.times
    window = np.repeat(np.arange(len(fleet.counts)), fleet.counts)
    earlier = np.cumsum(fleet.counts) - fleet.counts
    share = (np.arange(len(window)) - earlier[window] + 0.5) / fleet.counts[window]
    return fleet.start[window] + share * (fleet.stop - fleet.start)[window]


def _gaps_before_failures(fleet: Fleet) -> np.ndarray:
    """The time from the last event to each failure, which is the least that its virtual age is."""
    if fleet.times is None:  # The repair rule refuses these, with its own message.
        return _failure_ages(fleet)
    _, start, stop, failed, _ = cut_at_events(fleet)
    return (stop - start)[failed > 0]


def _different_intervals(fleets: list[Fleet]) -> int:
    """How many spans of age, that are not empty, have a count."""
    spans = np.concatenate([np.column_stack([fleet.start, fleet.stop]) for fleet in fleets])
    return len(np.unique(spans[spans[:, 0] < spans[:, 1]], axis=0))
