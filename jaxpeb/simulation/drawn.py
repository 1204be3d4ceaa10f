"""A study's block of fleets, whether a model or a researcher's generator drew them."""

import abc

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.records import Draw, Setting
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.source import FleetSource


class DrawnFleets(FleetSource):
    """`count` replicates from number `first`, in one block of `width` lanes, with their truth.

    Attributes:
        setting: The scenario's random key and true parameters.
        systems: How many each fleet has.
        knows_frailties: Whether `Truth.factor` holds them.
        late_failures: Whether a system's first failure is recorded even after its end.
    """

    true_model: FleetModel
    setting: Setting
    first: int
    width: int
    systems: int
    knows_frailties = True
    late_failures = False

    @property
    @abc.abstractmethod
    def one_count(self) -> Array:
        """`Draw.one_count`, which costs less than the whole block."""

    @property
    @abc.abstractmethod
    def block(self) -> Draw:
        """The fleets as they were drawn, with their `Truth`."""

    @property
    @abc.abstractmethod
    def room(self) -> Room:
        """How many failures their arrays must hold."""

    @property
    @abc.abstractmethod
    def may_stop_at_failures(self) -> bool:
        """Whether a system of their scenario can end at a failure, in this block or another."""
