"""Many fleets of one size, wherever they came from."""

import abc

import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification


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
        return model.suited_to(map(self.fleet, range(min(self.count, 20))), self.maintained)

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
        """The time for which each system was watched."""

    @property
    @abc.abstractmethod
    def stopped(self) -> np.ndarray:
        """Whether a system's observation ended at one of its failures."""

    @property
    @abc.abstractmethod
    def frailties(self) -> np.ndarray:
        """The true factors a."""
