"""What a test needs of the fleets that it tests. One fit is a batch of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.source import FleetSource

Result = TypeVar("Result")


class FittedFleets(Protocol):
    """Any number of fleets with their fits, which can be fitted again under another model.

    The two kinds differ where a fleet has no estimate. `OneFit` raises the error that says why,
    and `inference.batch.Batch` gives NaN or None for that fleet.
    """

    @property
    def spec(self) -> Specification:
        """What was fitted."""

    @property
    def nests_by_holding(self) -> bool:
        """Whether to fit a nested model by holding parameters of the larger one.

        That needs no second program. Many fleets gain more from the smaller model's own.
        """

    @property
    def plain_source(self) -> FleetSource | None:
        """The fleets as arrays, if each system has exact times in one window from age 0."""

    def fleet(self, index: int) -> Fleet:
        """The records of one of them."""

    def suited(self, model: FleetModel) -> FleetModel:
        """`model` with the knots and the parameters that these fleets call for."""

    def under(self, spec: Specification) -> "FittedFleets":
        """The same fleets, fitted under `spec`."""

    def collect(self, part: Callable[[Fitted], np.ndarray]) -> np.ndarray:
        """A (fleets,) array, from a function that takes the fits of any number of them at once."""

    def each(self, work: Callable[[Fleet], Result]) -> list[Result | None]:
        """`work` on each fleet's records."""

    def each_fit(
        self, spec: Specification, work: Callable[[Fitted], Result]
    ) -> list[Result | None]:
        """`work` on each fleet's own fit of `spec`, which has its records."""


@dataclass(frozen=True)
class OneFit:
    """The fit of one real fleet, as `FittedFleets`."""

    fitted: Fitted

    nests_by_holding = True
    plain_source = None

    @property
    def spec(self) -> Specification:
        return self.fitted.spec

    def fleet(self, index: int) -> Fleet:
        return self.fitted.records

    def suited(self, model: FleetModel) -> FleetModel:
        return resolve(model, [self.fitted.records])

    def under(self, spec: Specification) -> "OneFit":
        return OneFit(refit(self.fitted, spec))

    def collect(self, part: Callable[[Fitted], np.ndarray]) -> np.ndarray:
        return part(self.fitted)

    def each(self, work: Callable[[Fleet], Result]) -> list[Result | None]:
        return [work(self.fitted.records)]

    def each_fit(
        self, spec: Specification, work: Callable[[Fitted], Result]
    ) -> list[Result | None]:
        return [work(refit(self.fitted, spec))]


def refit(fitted: Fitted, spec: Specification) -> Fitted:
    """One fleet's records under another specification."""
    if spec == fitted.spec:
        return fitted
    key = (spec.model, spec.label)  # The tests and the checks ask for the same few.
    return fitted.keep(key, lambda: fit_one(fitted.records, spec))
