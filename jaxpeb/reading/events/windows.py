"""What every layout is read into, and the limits of observation that apply to them all."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxpeb.data.fleet import Actions
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import listed
from jaxpeb.reading.events.clock import Clock
from jaxpeb.reading.events.records import Records

SAME_TIME = 1e-12  # Sums of times in a spreadsheet differ by this much, relatively.


@dataclass(frozen=True)
class Windows:
    """The fields of a `Fleet`, and where each came from.

    Attributes:
        row: For each window its row, or -1; None where a system's rows all describe its windows.
        failure_row: For each of `times`, its row.
        retired: Which systems the codes or dates call retired.
        copies: How many systems each one stands for.
        first_record: For each system, the age of its first row that is no start or end.
        row_time, row_kinds: The age and the kind of each row, where each is one event.
        opening_rows: The failures that only mark a start. A later row may still continue one.
        first_row: For each row, the one that begins its failure, if any were merged.
        renewals: Where a system was replaced by a new one.
    """

    layout: str
    owner: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    clock: Clock
    row: np.ndarray | None = None
    times: np.ndarray | None = None
    failure_row: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    actions: Actions = field(default_factory=Actions.none)
    retired: np.ndarray | bool = False
    copies: np.ndarray | None = None
    first_record: np.ndarray | None = None
    row_time: np.ndarray | None = None
    row_kinds: np.ndarray | None = None
    opening_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    first_row: np.ndarray | None = None
    renewals: Actions = field(default_factory=Actions.none)

    @property
    def failure_system(self) -> np.ndarray:
        """The system of each failure."""
        return np.repeat(self.owner, self.counts)

    @property
    def ends(self) -> np.ndarray:
        """Each system's last stop."""
        ends = np.zeros(self.owner.max() + 1)
        np.maximum.at(ends, self.owner, self.stop)
        return ends


def with_every_system(records: Records, windows: Windows) -> Windows:
    """`windows` with one of no length for each system of the register that has none."""
    absent = np.setdiff1d(np.arange(len(records.names)), windows.owner)
    if not len(absent):
        return windows
    assert windows.row is not None
    records.account.doubts.append(
        f"The log has no window for {listed(list(records.names[absent]), 6)} of the register, so "
        "they get no exposure. Give each a row without failures for the time that it was watched."
    )
    place = np.searchsorted(windows.owner, absent)
    return replace(
        windows,
        owner=np.insert(windows.owner, place, absent),
        start=np.insert(windows.start, place, 0),
        stop=np.insert(windows.stop, place, 0),
        counts=np.insert(windows.counts, place, 0),
        row=np.insert(windows.row, place, -1),
    )


def within_dates(records: Records, windows: Windows) -> Windows:
    """`windows` cut to the span from --records-from to the date of --end."""
    clock = windows.clock
    owner = windows.owner
    size = len(records.names)
    since = clock.at("--records-from")
    until = clock.at("--end")
    if until is None and np.isinf(windows.stop).any():
        raise InputError(
            f"The end {clock.open_end} stands for a system that is still in service. Give the date "
            "up to which the records are complete, as --end DATE."
        )
    if since is None and until is None:
        return windows
    if since is None:
        since = np.zeros(size)
    if until is None:
        until = np.full(size, np.inf)
    if windows.times is not None:
        until = clock.through_the_day(until, windows.failure_system, windows.times)
    stop = np.minimum(windows.stop, until[owner])
    start = np.minimum(np.maximum(windows.start, since[owner]), stop)
    unobserved = np.bincount(owner, stop - start, size) == 0
    if unobserved.any():
        records.account.notes.append(
            f"{counted(unobserved.sum(), 'system')} not in service between the dates"
        )
    late = {"counts": "intervals", "events": "start-stop"}.get(windows.layout, windows.layout)
    cut = replace(windows, start=start, stop=stop, layout=late if start.any() else windows.layout)
    if windows.times is None:
        split = (windows.counts > 0) & (
            (stop == start) | (np.isfinite(windows.stop) & (stop < windows.stop))
        )
        problem = "its failures may lie outside the dates of --records-from and --end"
        records.complain_of_systems(np.bincount(owner, split, size) > 0, problem)
        records.finish()
        return cut
    system = windows.failure_system
    actions = windows.actions
    kept = (windows.times >= since[system]) & (windows.times <= until[system]) & ~unobserved[system]
    if not kept.all():
        rows = [str(row) for row in np.unique(records.table.rows[windows.failure_row[~kept]])]
        left_out = f"{counted((~kept).sum(), 'failure')} outside the dates left out"
        records.account.notes.append(left_out)
        records.account.doubts.append(
            f"{left_out.capitalize()} (row {listed(rows, 6)}). Check --records-from and --end."
        )
    window = np.repeat(np.arange(len(owner)), windows.counts)[kept]
    observed = (actions.time >= since[actions.system]) & (actions.time <= until[actions.system])
    return replace(
        cut,
        counts=np.bincount(window, minlength=len(owner)),
        times=windows.times[kept],
        failure_row=windows.failure_row[kept],
        actions=Actions(actions.system[observed], actions.time[observed]),
    )
