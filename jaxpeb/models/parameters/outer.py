"""Outer parameters: those in which the likelihood is too far from quadratic for one Newton run.

They are the dispersions, the repair parameters and the baseline's shape. The engine holds them at
chosen values and maximises over the rest, in order to search, to profile and to integrate. All
that those three schedules know of each is an `Outer`. The shape is integrated over, and never
searched along.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpeb.models.packed.arrays import FollowUp
from jaxpeb.models.parameters.named import Parameters, Role
from jaxpeb.numerics.types import Array

#: (the (p, nodes, fleets) theta, those fleets' follow-up) -> a (nodes, fleets) log-density.
LogPrior = Callable[[np.ndarray, FollowUp], np.ndarray]
#: (linked value, mean count) -> the derivative of the linked value in the working one.
Slope = Callable[[Array, np.ndarray], np.ndarray]

#: How far a grid goes from its centre, in standard errors. It is a round choice: a skewed
#: posterior needs more than a normal one, and a longer grid has fewer nodes near the mode.
USUAL_REACH = 12.0

# The likelihood changes with log q near 0, and under Kijima II with log(1 - q) near 1.
# `simulations/repair_search.py` counts the higher maxima that these values miss: 3 in 100,800.
_Q_SEARCHED = (
    *(1, 0.997, 0.985, 0.95, 0.89, 0.8, 0.69, 0.56, 0.43, 0.31, 0.21, 0.13, 0.07, 0.035, 0.015),
    *(5e-3, 1.3e-3, 2.5e-4, 3e-5, 2e-6, 5e-8, 2e-9, 5e-11, 0),
)
# For q and q_pm together, a third as many on the same pattern make 64 pairs instead of 576.
_Q_SEARCHED_IN_PAIRS = (1, 0.9, 0.65, 0.35, 0.12, 0.02, 1e-3, 0)
# A profile has that pattern too: even steps in log q, then in q, and then in log(1 - q).
_Q_PROFILED = np.concatenate(
    [np.geomspace(1e-7, 0.05, 14), np.linspace(0.1, 0.9, 12), 1 - np.geomspace(0.05, 0.002, 4)]
)
# With these starts, `simulations/second_maxima.py` finds no higher maximum from any other.
_DISPERSION_STARTS = 8

# The rest are round choices, which place a grid's nodes.
_Q_SD_AT_BOUND = 0.05  # a twentieth of q's range
_DISPERSION_LARGEST_SD = 20.0  # At the usual reach, that about covers delta's whole span.
_LOG_SHAPE_LARGEST_SD = 1.5  # a factor of 4.5 in beta
# A factor of 160,000. Where the likelihood levels off under a flat prior, as a user's baseline may
# when a parameter tends to 0, this end of the grid is in effect the end of that prior.
_LOG_SHAPE_TRAVEL = 12.0


class Dispersion(abc.ABC):
    """A parameter that says how much systems or sites differ. Intervals integrate over it.

    Attributes:
        span: The working values between which its posterior is integrated.
        bounded: Whether the systems can be exactly alike, at a working value of 0.
        system_nodes: How many of its values each system's posterior is averaged over.

    In the methods, `mean_count` is each fleet's mean number of failures for a system.
    """

    name: str
    role: Role = "dispersion"
    span: tuple[float, float]
    bounded: bool
    system_nodes: int

    @abc.abstractmethod
    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """Its linked value."""

    @abc.abstractmethod
    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        """The derivative of the linked value in the working one."""

    @abc.abstractmethod
    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """The log-density of the working value that "integrated" and "hierarchical" assume."""

    def reference_log_prior(
        self, theta: np.ndarray, position: int, follow_up: FollowUp
    ) -> np.ndarray:
        """The same for the default method, where it is `theta[position]`."""
        return self.log_prior(theta[position], follow_up.mean_count)


class SearchGrid(NamedTuple):
    """Where a search holds a parameter.

    Attributes:
        values: (low, high, crossed) -> its working values, in order. `low` and `high` are each
            fleet's `Screen`, and `crossed` says that another parameter's values multiply these.
        screened: Whether only the fleets that the screen doubts are searched, once they have a
            local maximum. Otherwise several maxima are usual, and every fit begins with the search.
    """

    values: Callable[[np.ndarray, np.ndarray, bool], Sequence[np.ndarray | float]]
    screened: bool


class Outer(NamedTuple):
    """One outer parameter, or several shapes that share a prior. All values are working ones.

    Attributes:
        span: The values between which its posterior is integrated.
        log_prior: The prior of the default intervals.
        largest_sd: A likelihood that levels off has a huge standard error, but the posterior ends
            sooner. So a first grid has this scale at most.
        sd_at_bound: The scale where it has no standard error; None takes the `Screen`'s.
        reach, travel: How far a grid may go from its centre, in standard errors and in value.
        slope: None if its linked value depends on other parameters or on the unit of time.
        search: None if its likelihood has one maximum.
        profiled_at: The values, besides its bounds, at which to trace its profile. None takes the
            nodes of its posterior.
        singular: Whether the likelihood can be unbounded towards its lower bound.
    """

    names: tuple[str, ...]
    role: Role
    log_prior: LogPrior
    span: tuple[float, float] = (-math.inf, math.inf)
    largest_sd: float = math.inf
    sd_at_bound: float | None = None
    reach: float = USUAL_REACH
    travel: float = math.inf
    slope: Slope | None = None
    search: SearchGrid | None = None
    profiled_at: np.ndarray | None = None
    singular: bool = False

    @property
    def name(self) -> str:
        """The name of a single parameter."""
        (name,) = self.names
        return name


def flat_log_prior(theta: np.ndarray, follow_up: FollowUp) -> np.ndarray:
    """The `LogPrior` that is uniform on the working values."""
    return np.zeros(theta.shape[1:])


def of_dispersion(dispersion: Dispersion, position: int, *, default_prior: bool = True) -> Outer:
    """The dispersion, under the default method's prior or else under `Dispersion.log_prior`."""

    def log_prior(theta: np.ndarray, follow_up: FollowUp) -> np.ndarray:
        if default_prior:
            return dispersion.reference_log_prior(theta, position, follow_up)
        return dispersion.log_prior(theta[position], follow_up.mean_count)

    return Outer(
        names=(dispersion.name,),
        role=dispersion.role,
        log_prior=log_prior,
        span=dispersion.span,
        largest_sd=_DISPERSION_LARGEST_SD,
        slope=dispersion.slope,
        search=SearchGrid(_dispersion_starts, screened=True),
    )


def of_repair(name: str) -> Outer:
    """q or q_pm, under a uniform prior. Tied failures make the likelihood unbounded at 0."""
    return Outer(
        names=(name,),
        role="repair",
        log_prior=flat_log_prior,
        span=(0.0, 1.0),
        largest_sd=0.5,  # half of its range
        sd_at_bound=_Q_SD_AT_BOUND,
        reach=math.inf,  # A second maximum may lie anywhere in the range.
        slope=_unit_slope,
        search=SearchGrid(_repair_starts, screened=False),
        profiled_at=_Q_PROFILED,
        singular=True,
    )


def of_shapes(parameters: Parameters, names: Sequence[str], log_prior: LogPrior) -> Outer:
    """These shapes of the baseline. Only in a logarithm can the likelihood level off."""
    shapes = Outer(tuple(names), "shape", log_prior)
    if all(parameters.links[name] != "log" for name in names):
        return shapes
    return shapes._replace(largest_sd=_LOG_SHAPE_LARGEST_SD, travel=_LOG_SHAPE_TRAVEL)


def _unit_slope(linked: Array, mean_count: np.ndarray) -> np.ndarray:
    return np.ones(linked.shape)


def _dispersion_starts(low: np.ndarray, high: np.ndarray, crossed: bool) -> list[np.ndarray]:
    """0, and then nearly even steps from `low` to `high`."""
    steps = _DISPERSION_STARTS - 2
    starts = [low + (high - low) * (i / steps) for i in range(steps + 1)]
    # Even steps are too coarse near 0, where the largest systems decide alone.
    starts[1] = (starts[0] * starts[2]) ** 0.5
    return [low * 0, *starts]


def _repair_starts(low: np.ndarray, high: np.ndarray, crossed: bool) -> Sequence[float]:
    return _Q_SEARCHED_IN_PAIRS if crossed else _Q_SEARCHED
