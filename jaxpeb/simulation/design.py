"""Designs: how many systems are watched, for how long, and what is recorded."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.errors import InputError, check_finite, check_positive, check_whole
from jaxpeb.simulation.distributions import Distribution, Uniform
from jaxpeb.simulation.schedule import Observation, Schedule, Template, check_size, observation_like


@dataclass(frozen=True)
class Design:
    """How a simulated fleet is observed. Give `end`, `failures` or `inspections`.

    Args:
        systems: The number of systems.
        end: When observation ends: one time, one per system, or `Uniform(low, high)`.
        failures: Stop each system at this failure instead: one number, or one per system.
        inspections: Record only the counts between inspections: their times, or their number,
            evenly spaced up to the latest end. 1 records totals.
        covariates: For each name, a value per system, a (systems, inspections) table, or a
            `Uniform`, `Normal` or `Bernoulli` from which each system draws its value.
        maintenance: The ages at which every system gets a preventive action.

    Example:
        >>> Design(systems=20, end=Uniform(5, 15)).systems
        20
    """

    systems: int
    end: float | Sequence[float] | Uniform | None = None
    failures: int | Sequence[int] | None = None
    inspections: int | Sequence[float] | None = None
    covariates: Mapping[str, ArrayLike | Distribution] = field(default_factory=dict)
    maintenance: Sequence[float] | None = None
    _like: Template | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "systems", check_whole("systems", self.systems))
        check_size(self.systems)
        _ = self._observation

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        covariates: Sequence[str] | None = None,
        *,
        keep_truncation: bool = True,
        reference: Reference | None = None,
    ) -> Design:
        """The design of a real fleet: its systems, windows, layout and named covariates.

        A system that ends at a failure is stopped at the same failure number, if it has one
        window and `keep_truncation` is set. Every other system keeps its times. `reference` is as
        for `fit`.

        Example:
            >>> import jaxpeb as peb
            >>> Design.of(peb.datasets.load("aircon")).systems
            13
        """
        coding = Covariates.choose([check_fleet(fleet)], covariates, reference)
        return cls(len(fleet), _like=Template(fleet, coding, keep_truncation))

    @cached_property
    def _observation(self) -> Observation:
        if self._like:
            return observation_like(self._like)
        coding, exact = Covariates(tuple(self.covariates)), self.inspections is None
        dense = tuple(range(len(self.covariates)))
        return Observation(self.systems, self._schedule(), exact, coding, dense)

    def _schedule(self) -> Schedule:
        start = active = end = failures = None
        if self.failures is not None:
            if self.end is not None or self.inspections is not None:
                raise InputError("A design stops at `failures` or at an `end`; give only one.")
            counts = self._per_system("failures", self.failures, check_whole)
            failures, stop = np.broadcast_to(counts, (self.systems, 1)).copy(), np.ones((1, 1, 1))
        elif isinstance(self.end, Uniform):
            check_positive("The lowest end", self.end.low, or_zero=True)
            end, stop = self.end, np.full((1, 1, 1), self.end.high)
        elif self.end is not None:
            stop = self._per_system("end", self.end, check_positive)[None]
        elif np.ndim(self.inspections) == 1:  # type: ignore[arg-type]
            stop = np.full((1, 1, 1), self._inspection_times(None)[-1])
        else:
            raise InputError("A design needs an `end`, a number of `failures` or inspection times.")
        if self.inspections is not None:
            edges = np.append(0, self._inspection_times(stop.max()))[:, None, None]
            check_size(self.systems * (len(edges) - 1))
            start, stop = np.minimum(edges[:-1], stop), np.minimum(edges[1:], stop)
            active = None if (stop > start).all() else stop > start
            start = start if len(start) > 1 else None
        covariates = tuple(self._covariate(name, len(stop)) for name in self.covariates)
        return Schedule(start, stop, active, end, failures, covariates, actions=self._actions())

    def _actions(self) -> np.ndarray | None:
        if self.maintenance is None:
            return None
        if (
            not np.iterable(self.maintenance)
            or self.inspections is not None
            or not len(self.maintenance)
        ):
            raise InputError("maintenance is a list of ages, for a design with exact times.")
        return np.sort([check_positive("An age of maintenance", t) for t in self.maintenance])[
            :, None, None
        ]

    def _per_system(
        self, name: str, values: object, check: Callable[[str, object], float]
    ) -> np.ndarray:
        several = np.iterable(values) and not isinstance(values, str)
        listed = list(values) if several else [values]  # type: ignore[call-overload]
        if several and len(listed) != self.systems:
            raise InputError(f"{name} has {len(listed)} values for {self.systems} systems.")
        column = np.array([check(name, value) for value in listed], float)[:, None]
        return column[:1] if (column == column[0]).all() else column

    def _inspection_times(self, latest: float | None) -> np.ndarray:
        if not np.iterable(self.inspections) or isinstance(self.inspections, str):
            number = check_whole("inspections", self.inspections)
            check_size(self.systems * number)
            return np.linspace(0, latest or 0, number + 1)[1:]
        listed = list(self.inspections)  # type: ignore[arg-type]
        times = np.array([check_positive("An inspection time", t) for t in listed])
        if not len(times) or (np.diff(times) <= 0).any():
            raise InputError(f"Inspection times must rise, and {listed} do not.")
        return times if latest is None else np.append(times[times < latest], latest)

    def _covariate(self, name: str, slots: int) -> np.ndarray | Distribution:
        given = self.covariates[name]
        if isinstance(given, Distribution):
            return given
        table = np.array(given, object)
        if table.shape not in {(self.systems,), (self.systems, slots)}:
            raise InputError(
                f"The covariate {name!r} needs a distribution, {self.systems} values or a "
                f"({self.systems}, {slots}) table; its shape is {table.shape}."
            )
        values = np.array([check_finite(f"The covariate {name!r}", x) for x in table.flat])
        return values.reshape(self.systems, -1).T[..., None].copy()


def observation_of(design: Design) -> Observation:
    """The engine's form of `design`."""
    if not isinstance(design, Design):
        raise InputError(f"The design must be a Design, not {type(design).__name__}.")
    return design._observation  # noqa: SLF001 (the one way in, which keeps it off the public class)
