"""Many fleets of one size, wherever they came from."""

import abc

import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification

# Knots are placed by the failures of so many fleets. A round choice: more would steady them, and
# each must be built as a `Fleet`.
_FLEETS_FOR_KNOTS = 20


class FleetSource(abc.ABC):
    """The engine's form of `Fleets`. Its arrays are shaped (fleets, systems).

    Attributes:
        count: The number of fleets.
        coding: All the covariates that they have.
        origin: Where they came from, in a few words.
        plain: Whether each system has exact times in one window from age 0.
        maintained: Whether they have preventive actions.
    """

    count: int
    coding: Covariates
    origin: str
    plain: bool
    maintained = False

    @abc.abstractmethod
    def fleet(self, index: int) -> Fleet:
        """One of them, counted from 0."""

    def suited(self, model: FleetModel) -> FleetModel:
        """`model` with the parameters that these fleets call for. The first few place knots."""
        first_few = map(self.fleet, range(min(self.count, _FLEETS_FOR_KNOTS)))
        return model.suited_to(first_few, self.maintained)

    @abc.abstractmethod
    def blocks(self, spec: Specification) -> FleetBlocks:
        """All of them, ready for a fit of `spec`."""

    @property
    @abc.abstractmethod
    def failures(self) -> np.ndarray:
        """The numbers of failures."""

    @property
    @abc.abstractmethod
    def exposure(self) -> np.ndarray:
        """The time for which each system was observed."""

    @property
    @abc.abstractmethod
    def stopped(self) -> np.ndarray:
        """Whether a system's observation ended at one of its failures."""

    @property
    @abc.abstractmethod
    def frailties(self) -> np.ndarray:
        """The true factors a."""


def numbered_names(systems: int) -> np.ndarray:
    """`Fleet.names` for systems that have none of their own: "1", "2" and so on."""
    return np.array([str(number) for number in range(1, systems + 1)], object)
