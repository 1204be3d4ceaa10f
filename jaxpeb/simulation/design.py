"""Designs: how many systems are observed, for how long, and what is recorded."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.sites import SITE, check_two_levels
from jaxpeb.errors import InputError, check_finite, check_positive, check_whole
from jaxpeb.models.packed.sites import Sites
from jaxpeb.simulation.distributions import Distribution, Uniform
from jaxpeb.simulation.schedule import Observation, Schedule, Template, check_size, observation_like

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Design:
    """How a simulated fleet is observed. Give `end`, `failures` or `inspections`.

    Args:
        systems: The number of systems.
        end: When observation ends: one time, one per system, or `Uniform(low, high)`.
        failures: Stop each system at this failure: one number, or one per system. With an `end`
            too, a system stops at whichever comes first.
        inspections: Record only the counts between inspections: their times, or their number,
            evenly spaced up to the latest end. 1 records totals.
        covariates: For each name, a value per system, a (systems, inspections) table, or a
            `Uniform`, `Normal` or `Bernoulli` from which each system draws its value.
        maintenance: The ages at which every system gets a preventive action.
        sites: The number of sites, among which the systems are divided evenly; or each system's
            site; or each site's number of systems. The truth then has `site_delta`, and the fleets
            have the column "site".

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
    sites: int | Sequence[int | str] | None = None
    _like: Template | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "systems", check_whole("systems", self.systems))
        check_size(self.systems)
        _ = self._observation  # Building it checks the other arguments.

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        covariates: Sequence[str] | None = None,
        *,
        keep_truncation: bool = True,
        reference: Reference | None = None,
        sites: str | None = None,
    ) -> Design:
        """The design of a real fleet: its systems, windows, layout and named covariates.

        A system that ends at a failure is stopped at the same failure number, if it has one
        window and `keep_truncation` is set. Every other system keeps its times. `reference` and
        `sites` are as for `fit`.

        Example:
            >>> import jaxpeb as peb
            >>> Design.of(peb.datasets.load("aircon")).systems
            13
        """
        coding = Covariates.choose([check_fleet(fleet)], covariates, reference, sites)
        return cls(len(fleet), _like=Template(fleet, coding, keep_truncation))

    @cached_property
    def _observation(self) -> Observation:
        if self._like is not None:
            return observation_like(self._like)
        coding = Covariates(tuple(self.covariates)).with_sites(None if self.sites is None else SITE)
        return Observation(
            systems=self.systems,
            schedule=self._schedule(),
            exact=self.inspections is None,
            coding=coding,
            dense=tuple(range(len(self.covariates))),
        )

    def _schedule(self) -> Schedule:
        failures = self._stopping_failures()
        has_end = self.end is not None
        start = None
        stop = self._latest_ends()
        active = None
        if self.inspections is not None:
            start, stop, active = self._between_inspections(stop)
        return Schedule(
            start=start,
            stop=stop,
            active=active,
            end=self.end if isinstance(self.end, Uniform) else None,
            failures=None if has_end else failures,
            covariates=tuple(self._covariate(name, slots=len(stop)) for name in self.covariates),
            actions=self._actions(),
            most_failures=failures if has_end else None,
            sites=self._sites(),
        )

    def _sites(self) -> Sites | None:
        """`Schedule.sites`, numbered in the order of any names."""
        if self.sites is None:
            return None
        if not _is_several(self.sites):
            number = check_whole("sites", self.sites)
            site = np.arange(self.systems) * min(number, self.systems) // self.systems
        elif len(self.sites) == self.systems:
            _, site = np.unique(np.asarray(self.sites), return_inverse=True)
        else:
            sizes = [check_whole("A site's number of systems", size) for size in self.sites]
            if sum(sizes) != self.systems:
                raise InputError(
                    f"sites has {len(sizes)} values that add up to {sum(sizes)}. Give a site for "
                    f"each of the {self.systems} systems, or sizes that add up to that."
                )
            site = np.repeat(np.arange(len(sizes)), sizes)
        check_two_levels(site, SITE)
        return Sites.of(site[:, None])

    def _stopping_failures(self) -> np.ndarray | None:
        """The (systems, 1) number of the failure at which each stops."""
        if self.failures is None:
            return None
        if self.inspections is not None:
            raise InputError(
                "A design that stops at `failures` sees them as they come, so it takes no "
                "`inspections`."
            )
        counts = self._per_system("failures", self.failures, check_whole)
        return np.broadcast_to(counts, (self.systems, 1)).copy()

    def _latest_ends(self) -> np.ndarray:
        """The (1, systems or 1, 1) ages beyond which the systems are not observed."""
        if self.failures is not None and self.end is None:
            return np.ones((1, 1, 1))  # The time of the last failure will take its place.
        if isinstance(self.end, Uniform):
            check_positive("The lowest end", self.end.low, or_zero=True)
            return np.full((1, 1, 1), self.end.high)
        if self.end is not None:
            return self._per_system("end", self.end, check_positive)[None]
        if _is_several(self.inspections) and np.ndim(self.inspections) == 1:
            return np.full((1, 1, 1), _rising_times(self.inspections)[-1])
        raise InputError("A design needs an `end`, a number of `failures` or inspection times.")

    def _between_inspections(
        self, end: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None]:
        """The `start`, `stop` and `active` of a `Schedule`: (0, end] cut at each inspection."""
        times = self._inspection_times(end.max())
        check_size(self.systems * len(times))
        edges = np.append(0, times)[:, None, None]
        start = np.minimum(edges[:-1], end)
        stop = np.minimum(edges[1:], end)
        active = stop > start
        return (
            start if len(times) > 1 else None,
            stop,
            None if active.all() else active,
        )

    def _inspection_times(self, latest: float) -> np.ndarray:
        """In rising order. The last is at the `latest` end."""
        if _is_several(self.inspections):
            times = _rising_times(self.inspections)
            return np.append(times[times < latest], latest)
        number = check_whole("inspections", self.inspections)
        check_size(self.systems * number)
        return np.linspace(0, latest, number + 1)[1:]

    def _actions(self) -> np.ndarray | None:
        """`Schedule.actions`."""
        if self.maintenance is None:
            return None
        exact = self.inspections is None
        if not (exact and np.iterable(self.maintenance) and len(self.maintenance)):
            raise InputError(
                "maintenance is a list of ages, for a design with exact times. A study takes a "
                "plain list for a factor of its grid, so there write { at = [...] }."
            )
        ages = [check_positive("An age of maintenance", age) for age in self.maintenance]
        return np.sort(ages)[:, None, None]

    def _per_system(
        self, name: str, values: float | Sequence[float], check: Callable[[str, object], float]
    ) -> np.ndarray:
        """One value, or one for each system, as (systems, 1); or as (1, 1) if all are equal."""
        if not _is_several(values):
            return np.array([[check(name, values)]], float)
        listed = list(values)
        if len(listed) != self.systems:
            raise InputError(f"{name} has {len(listed)} values for {self.systems} systems.")
        column = np.array([check(name, value) for value in listed], float)[:, None]
        return column[:1] if (column == column[0]).all() else column

    def _covariate(self, name: str, slots: int) -> np.ndarray | Distribution:
        """One of `Schedule.covariates`."""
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


def _is_several(values: float | Sequence[Entry] | None) -> TypeGuard[Sequence[Entry]]:
    """Whether a user gave a list, an array or the like, rather than one value."""
    return np.iterable(values) and not isinstance(values, str)


def _rising_times(inspections: Sequence[float]) -> np.ndarray:
    listed = list(inspections)
    times = np.array([check_positive("An inspection time", time) for time in listed])
    if not len(times) or (np.diff(times) <= 0).any():
        raise InputError(f"Inspection times must rise, and {listed} do not.")
    return times


def observation_of(design: Design) -> Observation:
    """The engine's form of `design`."""
    if not isinstance(design, Design):
        raise InputError(f"The design must be a Design, not {type(design).__name__}.")
    return design._observation  # noqa: SLF001 (the one way in, which keeps it off the public class)
