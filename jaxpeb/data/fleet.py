"""The failure records of a fleet, in the one form that every layout is read into."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.data.text import counted, frame_to_csv
from jaxpeb.errors import InputError, unknown
from jaxpeb.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

#: The ending of a header whose column is to play no role when its file is read back.
SPARE = " spare"


class Actions(NamedTuple):
    """Preventive actions, by system and then by age. `system` is a position in `Fleet.names`."""

    system: np.ndarray
    time: np.ndarray

    @classmethod
    def none(cls) -> Actions:
        """No action at all."""
        return cls(np.zeros(0, np.int64), np.zeros(0))


class Calendar(NamedTuple):
    """How ages map to dates, which are counted in days from 1 January 1970.

    Attributes:
        in_service: The day on which each system had the age 0.
        days_per_unit: The length of a unit of age.
    """

    in_service: np.ndarray
    days_per_unit: float

    def day(self, system: np.ndarray, age: np.ndarray) -> np.ndarray:
        """The day on which each of these systems has its `age`."""
        return self.in_service[system] + age * self.days_per_unit

    def age(self, system: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The inverse of `day`."""
        return (day - self.in_service[system]) / self.days_per_unit

    def take(self, systems: np.ndarray) -> Calendar:
        """That of these systems."""
        return self._replace(in_service=self.in_service[systems])


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """Systems, the windows in which they were observed, and the failures in each window.

    Make one with `read_fleet`, `datasets.load` or `simulate`. Windows are sorted by system and
    then by time; a row of the Counts layout is the window (0, exposure].

    Attributes:
        names: The systems' ids as text, in input order.
        layout: "events", "counts", "intervals" or "start-stop".
        owner: For each window, the position of its system in `names`.
        start, stop, counts: Each window's ends, and the failures in it.
        times: The exact failure times, window by window; None where only counts are known.
        columns: Other columns, one value per window. They are covariates only when named.
        faults: For each column that cannot serve as a covariate as it stands, the reason.
        origin: How the input was read, for `describe`.
        time_unit: Such as "hours", or "" where the records do not say.
        retired: Whether each system has left service.
        failure_columns: The log's other columns, such as mode and cost, with a value for each of
            `times`. A missing one is NaN or "".
        actions: The preventive actions.
        calendar: The date of each age; None where the records have no dates.
        resolution: The unit to which `times` were rounded, or 0 if they are exact.

    Example:
        >>> import jaxpeb as peb
        >>> fleet = peb.datasets.load("closing-valves")
        >>> len(fleet), int(fleet.failures.sum())
        (104, 37)
    """

    names: np.ndarray
    layout: str
    owner: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    times: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    origin: str = ""
    time_unit: str = ""
    retired: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    failure_columns: dict[str, np.ndarray] = field(default_factory=dict)
    actions: Actions = field(default_factory=Actions.none)
    calendar: Calendar | None = None
    resolution: float = 0.0

    def __post_init__(self) -> None:
        if not len(self.retired):
            object.__setattr__(self, "retired", np.zeros(len(self), bool))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Fleet: {self.describe()}>"

    @cached_property
    def failures(self) -> np.ndarray:
        """The number of failures of each system."""
        return np.bincount(self.owner, self.counts, len(self)).astype(np.int64)

    @cached_property
    def exposure(self) -> np.ndarray:
        """The time for which each system was observed."""
        return np.bincount(self.owner, self.stop - self.start, len(self))

    @cached_property
    def end(self) -> np.ndarray:
        """The age of each system at the end of its observation."""
        return self.exposure if self.layout == "counts" else self.stop[last_windows(self)]

    @cached_property
    def failure_truncated(self) -> np.ndarray:
        """Whether each system's observation ends at one of its failures."""
        truncated = np.zeros(len(self), bool)
        if self.times is not None:
            system = self.owner[failure_windows(self)]
            truncated[system[self.times == self.end[system]]] = True
        return truncated

    def describe(self) -> str:
        """One line that says what was read."""
        layout = f"{self.layout} layout"
        if self.origin:
            layout += f" ({self.origin})"
        exposure = f"{self.exposure.sum():,.8g} {self.time_unit}".rstrip()
        facts = [
            counted(len(self), "system"),
            counted(self.failures.sum(), "failure"),
            f"{counted((self.failures == 0).sum(), 'system')} without failures",
            f"exposure {exposure}",
            _truncation(self),
        ]
        if self.retired.any():
            facts.append(f"{self.retired.sum():,} retired")
        return f"{layout}: {', '.join(facts)}"

    def to_frame(self) -> pd.DataFrame:
        """The records as a table in the fleet's own layout, which `read_fleet` reads back."""
        import pandas as pd

        window = np.arange(len(self.owner))
        values: dict[str, np.ndarray]
        if self.layout == "counts":
            values = {"failures": self.counts, "exposure": self.stop}
        elif self.times is None:
            values = {"start": self.start, "stop": self.stop, "count": self.counts}
        else:
            window, start, stop, failed = spells(self)
            values = {"time": stop, "event": failed}
            if self.layout == "start-stop":
                values = {"start": start, "stop": stop, "status": failed}

        others = {}
        for name, column in self.columns.items():
            clashes = name.casefold() in ("system", *values)
            others[name + SPARE if clashes else name] = column[window]
        return pd.DataFrame({"system": self.names[self.owner[window]], **values, **others})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` to a file, atomically, with no cell that a spreadsheet would run."""
        write_atomically(path, frame_to_csv(self.to_frame()))


def _truncation(fleet: Fleet) -> str:
    by_failure = int(fleet.failure_truncated.sum())
    if by_failure == len(fleet):
        return "failure-truncated"
    if by_failure == 0:
        return "time-truncated"
    return f"{by_failure:,} failure-truncated and the rest time-truncated"


def last_windows(fleet: Fleet) -> np.ndarray:
    """The position of each system's last window."""
    return np.searchsorted(fleet.owner, np.arange(len(fleet)), side="right") - 1


def failure_windows(fleet: Fleet) -> np.ndarray:
    """The position of the window that holds each of `fleet.times`."""
    return np.repeat(np.arange(len(fleet.counts)), fleet.counts)


def windows_at(fleet: Fleet, system: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The position of each system's first window that lasts until this time."""
    # Complex numbers sort by their real part first: by system, and then by time.
    return np.searchsorted(fleet.owner + 1j * fleet.stop, system + 1j * time)


def failure_column(fleet: Fleet, name: str) -> np.ndarray:
    """A column's value at each failure, whatever the letter case of its `name`."""
    if fleet.times is None:
        raise InputError(
            f"These data are counts, so no failure has its own {name}. That needs one row per "
            "failure."
        )
    windows = failure_windows(fleet)
    columns = {header: column[windows] for header, column in fleet.columns.items()}
    columns |= fleet.failure_columns
    if name in columns:
        return columns[name]
    folded = {header.casefold(): column for header, column in columns.items()}
    if name.casefold() not in folded:
        raise unknown("column", name, columns)
    return folded[name.casefold()]


def select_failures(fleet: Fleet, kept: np.ndarray) -> Fleet:
    """The same systems and windows, with only these of `fleet.times`."""
    assert fleet.times is not None
    return replace(
        fleet,
        counts=np.bincount(failure_windows(fleet)[kept], minlength=len(fleet.counts)),
        times=fleet.times[kept],
        failure_columns={name: column[kept] for name, column in fleet.failure_columns.items()},
    )


def select_systems(fleet: Fleet, chosen: np.ndarray) -> Fleet:
    """The fleet of the systems at these positions, in this order.

    A position may occur twice. Each system brings its windows, failures and preventive actions.
    """

    def entries(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in a sorted `owner` that are of those systems, and their new owners."""
        first = np.searchsorted(owner, chosen, side="left")
        last = np.searchsorted(owner, chosen, side="right")
        new_owner = np.repeat(np.arange(len(chosen)), last - first)
        within_system = np.arange(len(new_owner)) - np.searchsorted(new_owner, new_owner)
        return first[new_owner] + within_system, new_owner

    windows, owner = entries(fleet.owner)
    acted, actor = entries(fleet.actions.system)
    failures = np.zeros(0, np.int64)
    if fleet.times is not None:
        failures, _ = entries(np.repeat(fleet.owner, fleet.counts))
    return replace(
        fleet,
        names=fleet.names[chosen],
        owner=owner,
        start=fleet.start[windows],
        stop=fleet.stop[windows],
        counts=fleet.counts[windows],
        times=None if fleet.times is None else fleet.times[failures],
        columns={name: column[windows] for name, column in fleet.columns.items()},
        retired=fleet.retired[chosen],
        failure_columns={name: column[failures] for name, column in fleet.failure_columns.items()},
        actions=Actions(actor, fleet.actions.time[acted]),
        calendar=fleet.calendar and fleet.calendar.take(chosen),
    )


def join_windows(fleet: Fleet, columns: Sequence[str] = ()) -> Fleet:
    """`fleet` with touching windows joined where `columns` agree, which exact times allow."""
    if fleet.times is None or len(fleet.owner) == len(fleet):
        return fleet
    first = np.ones(len(fleet.owner), bool)
    first[1:] = (np.diff(fleet.owner) != 0) | (fleet.start[1:] != fleet.stop[:-1])
    for name in columns:
        first[1:] |= fleet.columns[name][1:] != fleet.columns[name][:-1]
    return replace(
        fleet,
        owner=fleet.owner[first],
        start=fleet.start[first],
        stop=fleet.stop[np.roll(first, -1)],
        counts=np.add.reduceat(fleet.counts, np.flatnonzero(first)),
        columns={name: column[first] for name, column in fleet.columns.items()},
    )


def cut_windows(fleet: Fleet, window: np.ndarray, start: np.ndarray) -> Fleet:
    """A fleet of exact times in pieces, each in its `window` from its `start`. Both are in order.

    Every window's first piece starts where the window does.
    """
    assert fleet.times is not None
    stop = np.roll(start, -1)
    is_last = np.diff(window, append=-1) != 0
    stop[is_last] = fleet.stop
    # Complex numbers sort by their real part first: by window, and then by age.
    piece = np.searchsorted(window + 1j * stop, failure_windows(fleet) + 1j * fleet.times)
    return replace(
        fleet,
        layout="start-stop",
        owner=fleet.owner[window],
        start=start,
        stop=stop,
        counts=np.bincount(piece, minlength=len(window)),
        columns={name: column[window] for name, column in fleet.columns.items()},
    )


def spells(fleet: Fleet) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Windows cut at each failure: (window, start, stop, 1 where it ends in one)."""
    assert fleet.times is not None
    window = np.repeat(np.arange(len(fleet.counts)), fleet.counts + 1)
    last = np.cumsum(fleet.counts + 1) - 1
    failed = np.ones(len(window), np.int64)
    failed[last] = 0
    stop = fleet.stop[window]
    stop[failed == 1] = fleet.times
    start = np.roll(stop, 1)
    start[last - fleet.counts] = fleet.start
    empty_tail = (failed == 0) & (start == stop) & (fleet.counts[window] > 0)
    kept = ~empty_tail | (fleet.layout == "events")
    return window[kept], start[kept], stop[kept], failed[kept]


def actions_as_failures(fleet: Fleet) -> tuple[Fleet, np.ndarray]:
    """`fleet` with its preventive actions among its `times`, and which of those they are."""
    assert fleet.times is not None
    window = np.append(failure_windows(fleet), windows_at(fleet, *fleet.actions))
    times = np.append(fleet.times, fleet.actions.time)
    order = np.lexsort((times, window))
    counts = np.bincount(window, minlength=len(fleet.owner))
    return replace(fleet, times=times[order], counts=counts), order >= len(fleet.times)


def cut_at_events(fleet: Fleet) -> tuple[np.ndarray, ...]:
    """`spells`, cut at preventive actions too, and then which of them end in one.

    Each window keeps its last spell, even if that has no length.
    """
    merged, is_action = actions_as_failures(fleet)
    window, start, stop, ended = spells(replace(merged, layout="events"))
    acted = np.zeros(len(window), bool)
    acted[ended == 1] = is_action
    return window, start, stop, np.where(acted, 0, ended), acted


def check_fleet(fleet: object) -> Fleet:
    """`fleet`, if it is a `Fleet`."""
    if not isinstance(fleet, Fleet):
        raise InputError(
            f"This takes a Fleet, not a {type(fleet).__name__}. Make one with read_fleet or "
            "datasets.load, or take one replicate of a simulation with fleets[0]."
        )
    return fleet
