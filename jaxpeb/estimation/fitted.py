"""A problem with its solution, from which all inference starts."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.local_problem import LocalProblem
from jaxpeb.estimation.solution import Solution
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.specification import Specification

Result = TypeVar("Result")


@dataclass(frozen=True)
class Fitted:
    """The fits of one fleet or of many.

    Attributes:
        problem: What was fitted. Profiles and grids maximise it again, with parameters held.
        solution: With a lane for each fleet.
        fleet: The records, where the problem is one real fleet.
    """

    problem: LocalProblem
    solution: Solution
    fleet: Fleet | None = None

    @property
    def spec(self) -> Specification:
        """What was fitted."""
        return self.problem.spec

    @property
    def model(self) -> FleetModel:
        """The model that was fitted."""
        return self.spec.model

    @property
    def parameters(self) -> Parameters:
        """Its parameters by name."""
        return self.spec.parameters

    @cached_property
    def valid(self) -> np.ndarray:
        """Whether each fleet has an estimate."""
        return self.solution.valid

    @property
    def records(self) -> Fleet:
        """The one real fleet."""
        assert self.fleet is not None
        return self.fleet

    @property
    def linked(self) -> np.ndarray:
        """The (p,) linked estimates of the first fleet."""
        return self.solution.linked[:, 0]

    def with_estimates(self, linked: np.ndarray, covariance: np.ndarray) -> "Fitted":
        """The fit of one fleet, with these stored (p,) and (p, p) values in place of its own."""
        stored = self.solution._replace(linked=linked[:, None], linked_cov=covariance[..., None])
        return replace(self, solution=stored)

    def keep(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """`work()`, which runs only the first time that `key` is asked for."""
        if key not in self._kept:
            # If two threads both did the work, both get the result that was stored first.
            self._kept.setdefault(key, work())
        return self._kept[key]

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        # Each value's type depends on its key, which the type of a dict cannot say.
        return {}
