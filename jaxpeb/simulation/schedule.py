"""A design as the arrays that the sampler takes."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet, failure_windows, join_windows
from jaxpeb.errors import InputError
from jaxpeb.models.packed.packing import kernel_form
from jaxpeb.models.packed.padding import round_up
from jaxpeb.models.packed.sites import Sites
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.distributions import Distribution, Uniform

MOST_WINDOWS = 10_000_000  # A round limit, at which each array of one fleet takes 80 MB.
# Each size costs a compilation, and padding costs time on every fleet. So there are few, and they
# are the round numbers that studies tend to use.
_PADDED_SIZES = (10, 20, 30, 50, 100, 200, 500, 1000, 2000)
# A real fleet's size comes alone, with no grid of sizes to share a program with. So it takes one of
# those sizes only up to this one, where the padding is still a few rows.
_FINELY_ABOVE = 30


class Schedule(NamedTuple):
    """A design's windows in the user's units. None marks what it does not use.

    Attributes:
        start, stop, active: (slots, systems or 1, 1), as in `Windows`.
        end: Each system draws its end from this, which cuts its windows short.
        failures: (systems, 1): the number of the failure that ends the first window, or 0.
        covariates: Each dense term, as (slots or 1, systems, 1) or as what it is drawn from.
        codes: (factors, slots, systems, 1); see `Regressors`.
        actions: (most, systems or 1, 1): the ages of preventive actions, padded with infinity.
        most_failures: (systems, 1): the number of the failure that ends a system's one window, if
            it comes before the window's own end.
    """

    start: Array | None
    stop: Array
    active: Array | None
    end: Uniform | None
    failures: Array | None
    covariates: tuple[np.ndarray | Distribution, ...]
    codes: np.ndarray | None = None
    actions: np.ndarray | None = None
    most_failures: np.ndarray | None = None
    sites: Sites | None = None

    @classmethod
    def of_quotas(cls, failures: Array | None, sites: Sites | None = None) -> "Schedule":
        """One that says only where systems stop and stand, for fleets whose windows are at hand."""
        return cls(None, np.ones((1, 1, 1)), None, None, failures, (), sites=sites)

    @property
    def stops_at_failures(self) -> bool:
        """Whether any system's observation may end at a failure."""
        return self.failures is not None or self.most_failures is not None


class Template(NamedTuple):
    """A real fleet whose design is copied; see `Design.of`."""

    fleet: Fleet
    coding: Covariates
    keep_truncation: bool


@dataclass(frozen=True, eq=False)
class Observation:
    """How fleets are observed: the engine's form of a `Design`.

    Attributes:
        exact: Whether failure times are recorded, and not only counts.
        dense: The position among the terms of each of the schedule's covariates.
        least_rows: Pad the systems to so many, to share the programs of a larger design.
    """

    systems: int
    schedule: Schedule
    exact: bool
    coding: Covariates
    dense: tuple[int, ...]
    template: Template | None = None
    least_rows: int = 0

    @property
    def slots(self) -> int:
        """The most windows that a system has."""
        return len(self.schedule.stop)

    @property
    def plain(self) -> bool:
        """Whether each system has exact times in one window from age 0."""
        return self.exact and self.schedule.start is None and self.slots == 1

    @property
    def alike(self) -> bool:
        """Whether all systems have one and the same fixed window from age 0, and no covariates."""
        schedule = self.schedule
        fixed = schedule.end is None and not schedule.stops_at_failures
        one_window = schedule.start is None and schedule.stop.size == 1
        return fixed and one_window and not self.coding.terms

    @property
    def maintained(self) -> bool:
        """Whether there are preventive actions."""
        return self.schedule.actions is not None

    @property
    def stopped_share(self) -> float:
        """The share of systems that are always observed until a failure."""
        if self.schedule.failures is None:
            return 0.0
        return float(np.mean(self.schedule.failures > 0))

    @property
    def padded_systems(self) -> int:
        """The number of systems that kernels are compiled for."""
        return max(padded_size(self.systems, finely=self.template is not None), self.least_rows)

    @cached_property
    def padded(self) -> Schedule:
        """The schedule with its last system repeated up to that number."""

        def widen(x: np.ndarray) -> np.ndarray:
            if np.ndim(x) < 2 or x.shape[-2] == 1:
                return x
            return np.take(x, np.arange(self.padded_systems), axis=-2, mode="clip")

        return jax.tree.map(widen, self.schedule)

    @cached_property
    def digest(self) -> str:
        """The same text for designs that observe the same way.

        It keys the random streams, so every byte that is hashed here is part of the stored format.
        """
        schedule = self.schedule
        timing = (schedule.start, schedule.stop, schedule.active, schedule.end, schedule.failures)
        kinds = [type(part).__name__ for part in timing]
        kinds.append("tuple")  # that of the covariates
        kinds += [type(term).__name__ for term in self._terms()]
        labels = (self.systems, self.exact, self.coding.terms, kinds)
        digest = hashlib.sha256(repr(labels).encode())

        def add(part: Array | Distribution | None) -> None:
            for numbers in jax.tree.leaves(part):
                digest.update(np.asarray(numbers, "<f8").tobytes())

        for part in timing:
            add(part)
        for term in self._terms():
            add(term)
        add(schedule.actions)
        if schedule.most_failures is not None:
            digest.update(b"most_failures")
            add(schedule.most_failures)
        if schedule.sites is not None:
            digest.update(b"sites")
            add(schedule.sites.of_system)
        return digest.hexdigest()[:16]

    def outline(self) -> Fleet:
        """A fleet observed in the same way, on which a model can check that it applies."""
        if self.template is not None:
            return _outline_of(self.template)
        # One system with one failure in (0, 1], which ends there if the design stops at failures.
        time = 0.5 if self.schedule.failures is None else 1.0
        return Fleet(
            names=np.array(["1"], object),
            layout="events" if self.exact else "intervals",
            owner=np.zeros(1, int),
            start=np.zeros(1),
            stop=np.ones(1),
            counts=np.ones(1, int),
            times=np.array([time]) if self.exact else None,
        )

    def _terms(self) -> Iterator[np.ndarray | Distribution]:
        """Every term written out, one at a time, since a factor may have very many."""
        dense = dict(zip(self.dense, self.schedule.covariates, strict=True))
        codes = self.schedule.codes
        for term in range(len(self.coding.terms)):
            if term in dense:
                yield dense[term]
            else:
                assert codes is not None
                yield (codes == term).any(axis=0)


def _outline_of(template: Template) -> Fleet:
    """The real fleet, with its failures moved from where a simulated one would not have them.

    That is age 0, and the end unless the truncation is kept. They go to the middle of their window.
    """
    fleet = template.fleet
    if fleet.times is None:
        return fleet
    middle = (fleet.start + fleet.stop)[failure_windows(fleet)] / 2
    if not template.keep_truncation:
        return replace(fleet, times=middle)
    return replace(fleet, times=np.where(fleet.times > 0, fleet.times, middle))


def observation_like(template: Template) -> Observation:
    """The systems, windows and covariates of a real fleet.

    A `Fleet` lists its windows, and a `Schedule` has them in a (slots, systems, 1) table. A system
    with fewer windows than the others has inactive ones in its last slots.
    """
    coding = template.coding
    fleet = join_windows(template.fleet, coding.columns)
    matrix = kernel_form(coding.matrix(fleet), fleet.owner)
    slot = slot_of(fleet)
    slots = slot.max() + 1
    check_size(slots * len(fleet))

    def table(per_window: np.ndarray, padding: float = 0.0) -> np.ndarray:
        cells = np.full((slots, len(fleet), 1), padding, per_window.dtype)
        cells[slot, fleet.owner, 0] = per_window
        return cells

    start = table(fleet.start)
    stop = table(fleet.stop)
    failures = _stopping_failures(fleet) if template.keep_truncation else None
    same_windows = (np.ptp([start, stop], axis=2) == 0).all()
    if same_windows and failures is None and not coding.terms:  # One row serves all systems.
        start = start[:, :1].copy()
        stop = stop[:, :1].copy()
    active = stop > start

    # Terms are padded with one of their own values, as 0 would skew the centring.
    covariates = tuple(table(x, padding=x[0]) for x in matrix.numbers)
    codes = None
    if matrix.factors:
        codes = np.array([table(x, padding=x[0]) for x in matrix.codes])
    site = coding.site_of_each(fleet)
    schedule = Schedule(
        start=start if start.any() else None,
        stop=stop,
        active=None if active.all() else active,
        end=None,
        failures=failures,
        covariates=covariates,
        codes=codes,
        actions=_action_table(fleet),
        sites=None if site is None else Sites.of(site[:, None]),
    )
    exact = fleet.times is not None
    return Observation(len(fleet), schedule, exact, coding, matrix.dense, template)


def _stopping_failures(fleet: Fleet) -> np.ndarray | None:
    """`Schedule.failures`: the counts of the systems whose only window ends at a failure."""
    stopped = fleet.failure_truncated & (np.bincount(fleet.owner) == 1)
    if not stopped.any():
        return None
    return np.where(stopped, fleet.failures, 0)[:, None].astype(float)


def _action_table(fleet: Fleet) -> np.ndarray | None:
    """`Schedule.actions`."""
    system, time = fleet.actions
    if not len(time):
        return None
    rank = _rank_within(system)
    table = np.full((rank.max() + 1, len(fleet), 1), np.inf)
    table[rank, system, 0] = time
    return table


def padded_size(systems: int, *, finely: bool = False) -> int:
    """The size that kernels are compiled for. A size that comes alone is padded more `finely`."""
    if systems <= (_FINELY_ABOVE if finely else _PADDED_SIZES[-1]):
        return next(size for size in _PADDED_SIZES if size >= systems)
    # Eight sizes to each doubling, so that the padding adds an eighth at most.
    power_of_two_below = 1 << (systems.bit_length() - 1)
    return round_up(systems, max(power_of_two_below // 8, 4))


def slot_of(fleet: Fleet) -> np.ndarray:
    """The place of each window among those of its system."""
    return _rank_within(fleet.owner)


def _rank_within(system: np.ndarray) -> np.ndarray:
    """The place of each item among those of its `system`, by which the items are sorted."""
    return np.arange(len(system)) - np.searchsorted(system, system)


def check_size(windows: int) -> None:
    """Refuse a design that would not fit in memory."""
    if windows > MOST_WINDOWS:
        raise InputError(
            f"The design has {windows:,} windows (systems times inspections), and the limit is "
            f"{MOST_WINDOWS:,}."
        )
