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
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.distributions import Distribution, Uniform

MOST_WINDOWS = 10_000_000
# Each size costs a compilation, and padding costs time on every fleet. So there are few, and they
# are the round numbers that studies tend to use.
_PADDED_SIZES = (10, 20, 30, 50, 100, 200, 500, 1000, 2000)


class Schedule(NamedTuple):
    """Arrays shaped (slots, systems or 1, 1). None marks what a design does not use."""

    start: Array | None
    stop: Array
    active: Array | None
    end: Uniform | None  # cuts the windows short
    failures: np.ndarray | None  # (systems, 1): the failure that ends the first window, or 0
    covariates: tuple[np.ndarray | Distribution, ...]  # the dense terms
    codes: np.ndarray | None = None  # (factors, slots, systems, 1); see `Regressors`
    actions: np.ndarray | None = None  # (most, systems or 1, 1): preventive; padded with infinity


class Template(NamedTuple):
    """A real fleet whose design is copied."""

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
    def plain(self) -> bool:
        """Whether each system has exact times in one window from age 0."""
        return self.exact and self.schedule.start is None and len(self.schedule.stop) == 1

    @property
    def maintained(self) -> bool:
        """Whether there are preventive actions."""
        return self.schedule.actions is not None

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
        """The same text for designs that observe the same way. It keys the random streams."""
        schedule = self.schedule
        parts = [
            *schedule[:5],
            (),
            *(x if isinstance(x, Distribution) else np.ones(0) for x in self._terms()),
        ]
        labels = (self.systems, self.exact, self.coding.terms, [type(x).__name__ for x in parts])
        digest = hashlib.sha256(repr(labels).encode())
        for part in (schedule[:5],), self._terms():
            for leaf in (leaf for each in part for leaf in jax.tree.leaves(each)):
                digest.update(np.asarray(leaf, "<f8").tobytes())
        if schedule.actions is not None:
            digest.update(np.asarray(schedule.actions, "<f8").tobytes())
        return digest.hexdigest()[:16]

    def outline(self) -> Fleet:
        """A fleet observed in the same way, on which a model can check that it applies."""
        if self.template:
            fleet, _, keep_truncation = self.template
            if fleet.times is None:
                return fleet
            moved = (fleet.start + fleet.stop)[failure_windows(fleet)] / 2
            return replace(
                fleet, times=np.where(fleet.times * keep_truncation > 0, fleet.times, moved)
            )
        one, time = np.ones(1, int), np.array([0.5 if self.schedule.failures is None else 1.0])
        layout, times = ("events", time) if self.exact else ("intervals", None)
        return Fleet(np.array(["1"], object), layout, one - 1, one * 0.0, one * 1.0, one, times)

    def _terms(self) -> Iterator[np.ndarray | Distribution]:
        """Every term written out, one at a time."""
        dense, codes = (
            dict(zip(self.dense, self.schedule.covariates, strict=True)),
            self.schedule.codes,
        )
        for i in range(len(self.coding.terms)):
            yield dense[i] if codes is None or i in dense else (codes == i).any(axis=0)


def observation_like(template: Template) -> Observation:
    """The systems, windows and covariates of a real fleet."""
    fleet, coding = join_windows(template.fleet, template.coding.columns), template.coding
    matrix, slot = kernel_form(coding.matrix(fleet), fleet.owner), slot_of(fleet)
    check_size((slot.max() + 1) * len(fleet))

    def table(values: np.ndarray, padding: float = 0.0) -> np.ndarray:
        cells = np.full((slot.max() + 1, len(fleet), 1), padding, values.dtype)
        cells[slot, fleet.owner, 0] = values
        return cells

    start, stop = table(fleet.start), table(fleet.stop)
    stopped = fleet.failure_truncated & (np.bincount(fleet.owner) == 1) & template.keep_truncation
    if not coding.terms and not stopped.any() and (np.ptp([start, stop], axis=2) == 0).all():
        start, stop = start[:, :1].copy(), stop[:, :1].copy()
    schedule = Schedule(
        start=start if start.any() else None,
        stop=stop,
        active=None if (stop > start).all() else stop > start,
        end=None,
        failures=(fleet.failures * stopped)[:, None].astype(float) if stopped.any() else None,
        # Padding with 0 would skew the centring.
        covariates=tuple(table(x, padding=x[0]) for x in matrix.numbers),
        codes=np.array([table(x, padding=x[0]) for x in matrix.codes]) if matrix.factors else None,
        actions=_action_table(fleet),
    )
    return Observation(
        len(fleet), schedule, fleet.times is not None, coding, matrix.dense, template
    )


def _action_table(fleet: Fleet) -> np.ndarray | None:
    system, time = fleet.actions
    if not len(time):
        return None
    rank = np.arange(len(system)) - np.searchsorted(system, system)
    table = np.full((rank.max() + 1, len(fleet), 1), np.inf)
    table[rank, system, 0] = time
    return table


def padded_size(systems: int, *, finely: bool = False) -> int:
    """The size that kernels are compiled for. A size that comes alone is padded more `finely`."""
    if systems <= _PADDED_SIZES[2 if finely else -1]:
        return next(size for size in _PADDED_SIZES if size >= systems)
    step = 1 << max(systems.bit_length() - 4, 2)
    return -(-systems // step) * step


def slot_of(fleet: Fleet) -> np.ndarray:
    """The place of each window among those of its system."""
    return np.arange(len(fleet.owner)) - np.searchsorted(fleet.owner, fleet.owner)


def check_size(windows: int) -> None:
    """Refuse a design that would not fit in memory."""
    if windows > MOST_WINDOWS:
        raise InputError(
            f"The design has {windows:,} windows (systems times inspections), and the limit is "
            f"{MOST_WINDOWS:,}."
        )
