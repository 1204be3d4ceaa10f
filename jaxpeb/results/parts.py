"""The fits behind a decision: one of the whole fleet, or one for each mode or group."""

from typing import NamedTuple

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.fitted import Fitted


class Parts(NamedTuple):
    """The engine's form of a `Fit` or of `Fits`.

    Attributes:
        column: That of the modes or groups; "" for the whole fleet, which is the one part "".
        fleets: The records of every part.
        fits: Those of the parts that enter the decision.
        stand_ins: The names of those whose fit is a constant rate, since their model had none.
        notes: What was done with the parts that have no estimate or no system in service.
    """

    column: str
    by_mode: bool
    fleet: Fleet
    fleets: dict[str, Fleet]
    fits: dict[str, Fitted]
    stand_ins: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def whole(cls, fitted: Fitted) -> "Parts":
        """From one fit."""
        return cls("", False, fitted.records, {"": fitted.records}, {"": fitted})

    @property
    def are_groups(self) -> bool:
        """Whether each part has its own systems."""
        return bool(self.column) and not self.by_mode
