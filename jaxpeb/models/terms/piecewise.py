"""The process of a piecewise constant rate, and the placing of its knots."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.parts.piecewise import Piecewise
from jaxpeb.models.terms.processes import Knots, Process

# Ten failures estimate a piece's rate to about a third, and five pieces can show a bathtub.
_FAILURES_IN_A_PIECE = 10
_USUAL_PIECES = 5


class PiecewiseProcess(Process):
    """Each piece has its own rate, which may be exactly 0."""

    baseline: Piecewise

    @property
    def knots(self) -> Knots:
        return _PieceKnots(self.baseline)

    @property
    def steps(self) -> tuple[float, ...]:
        return self.knots.ages or ()

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock(self.baseline.parameters, "level", bounds=(0, np.inf)),)

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return dict.fromkeys(self.baseline.parameters, float(np.exp(log_rate)))

    def exhausts(self, linked: np.ndarray) -> bool:
        last_rate = linked[len(self.baseline.parameters) - 1]
        return bool(last_rate == 0)


@dataclass(frozen=True)
class _PieceKnots(Knots):
    baseline: Piecewise

    @property
    def ages(self) -> tuple[float, ...] | None:
        knots = self.baseline.knots
        return None if knots is None else tuple(knots)

    def placed(self, fleets: Iterable[Fleet]) -> Process:
        if self.ages is not None:
            return PiecewiseProcess(self.baseline)
        fleets = list(fleets)
        if not fleets:
            return PiecewiseProcess(self.baseline)
        return PiecewiseProcess(Piecewise(_at_quantiles(fleets, self.baseline.pieces)))

    def unobserved(self, fleet: Fleet) -> dict[str, str]:
        edges = self.baseline.edges
        reasons = {}
        for name, low, high in zip(self.baseline.parameters, edges[:-1], edges[1:], strict=True):
            overlaps = np.minimum(fleet.stop, high) > np.maximum(fleet.start, low)
            if not overlaps.any():
                reasons[name] = f"No system was watched between the ages {low:g} and {high:g}"
        return reasons


def _at_quantiles(fleets: list[Fleet], pieces: int | None) -> list[float]:
    """Knots that give each of the `pieces` as many failures; None chooses their number."""
    ages = np.concatenate([_failure_ages(fleet) for fleet in fleets])
    if not len(ages):
        raise InputError("There are no failures at whose quantiles to place knots. Give them.")
    if pieces is None:
        well_filled = len(ages) // (_FAILURES_IN_A_PIECE * len(fleets))
        pieces = int(np.clip(well_filled, 2, _USUAL_PIECES))  # One piece would be `constant`.
    shares = np.arange(1, pieces) / pieces
    if fleets[0].times is None:  # A knot within an interval would split its count.
        knots = np.quantile(ages, shares, method="inverted_cdf")
    else:  # Short figures are easier to read, and to give again.
        knots = np.array([float(f"{age:.4g}") for age in np.quantile(ages, shares)])
    first = min(fleet.start.min() for fleet in fleets)
    last = max(fleet.stop.max() for fleet in fleets)
    knots = np.unique(knots[(first < knots) & (knots < last)])
    if not len(knots):
        raise InputError("The failures' quantiles leave no room for a knot. Give the knots.")
    return knots.tolist()


def _failure_ages(fleet: Fleet) -> np.ndarray:
    """Each failure's time, or for counts the end of its interval."""
    return np.repeat(fleet.stop, fleet.counts) if fleet.times is None else fleet.times
