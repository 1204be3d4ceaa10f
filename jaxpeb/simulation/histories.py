"""Whole failure histories for simulated replicates, drawn only when something needs them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, join_windows
from jaxpeb.errors import InputError
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.sampling import sample_times
from jaxpeb.simulation.scenario import Draw, Scenario
from jaxpeb.simulation.schedule import slot_of

_FAILURES_AT_ONCE = 2**20  # about a hundred megabytes of working arrays
_MOST_FAILURES = 50_000_000


class Failures(NamedTuple):
    """Failures in scaled time, listed lane by lane."""

    lane: np.ndarray
    system: np.ndarray
    slot: np.ndarray
    time: np.ndarray


def lane_groups(block: Draw, lanes: int) -> Iterator[slice]:
    """Runs of the first `lanes` lanes whose failures fit in memory together."""
    largest = np.asarray(block.arrays.failures).sum(axis=0).max()
    size = max(int(_FAILURES_AT_ONCE // max(largest, 1)), 1)
    return (slice(first, min(first + size, lanes)) for first in range(0, lanes, size))


def draw_failures(scenario: Scenario, block: Draw, lanes: slice) -> Failures:
    """The failures of these lanes, numbered from 0. They agree with all that the block holds."""
    truth, windows = block.truth, block.arrays.windows
    assert truth is not None
    counts = _cells(truth.counts, truth.counts.shape, lanes).astype(np.int64)
    totals = counts.sum(axis=(1, 2))
    if totals.max() > _MOST_FAILURES:
        raise InputError(
            f"A fleet has {totals.max():,} failures, and the limit for exact times is "
            f"{_MOST_FAILURES:,}. Record counts instead, with `inspections`."
        )

    def each(values: Array | float) -> np.ndarray:
        if np.size(values) == 1:
            return np.ravel(values)
        return np.repeat(_cells(values, truth.counts.shape, lanes).ravel(), counts.ravel())

    lane, system, slot = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
    number = np.arange(len(lane)) - (np.cumsum(totals) - totals)[lane]
    start, stop = each(0.0 if windows.start is None else windows.start), each(windows.stop)
    replicate = block.first + lanes.start + lane
    time, wait = sample_times(
        scenario.model.process,
        *scenario.setting.key,
        replicate,
        number,
        start,
        stop,
        *map(each, truth.params),
    )
    if truth.depth is not None:
        # Exponentials divided by their sum share out the depth that was already drawn.
        share = wait / np.bincount(lane, wait, len(counts))[lane]
        time = stop * np.exp(-share * np.asarray(truth.depth)[lanes][lane])
    pinned = np.asarray(truth.pinned)[:, lanes].T
    drawn = Failures(lane, system, slot, time)
    if not pinned.any():
        return drawn
    lane, system = np.nonzero(pinned)
    last = Failures(lane, system, np.zeros_like(lane), pinned[lane, system])
    places = np.cumsum(totals)[lane]
    return Failures(*(np.insert(x, places, y) for x, y in zip(drawn, last, strict=True)))


def build_fleet(scenario: Scenario, block: Draw, lane: int) -> Fleet:
    """One replicate as a `Fleet`, in the user's units."""
    design, truth, lanes = scenario.design, block.truth, slice(lane, lane + 1)
    assert truth is not None
    windows, scaling = block.arrays.windows, block.arrays.scaling

    def table(values: Array | float) -> np.ndarray:
        return _cells(values, truth.counts.shape, lanes)[0, : design.systems]

    unit = np.exp(scaling.log_unit) * table(1 if windows.active is None else windows.active)
    start, stop = (
        table(x) * unit for x in (0.0 if windows.start is None else windows.start, windows.stop)
    )
    kept = stop > start
    kept[:, 0] |= ~kept.any(axis=1)
    counts = table(truth.counts).astype(np.int64)
    counts[:, 0] += truth.pinned[: design.systems, lane] > 0
    ends, times = _tidy(stop[kept]), None
    if design.exact:
        failures = draw_failures(scenario, block, lanes)
        times = failures.time[np.lexsort((failures.time, failures.slot, failures.system))]
        times = times * np.exp(scaling.log_unit)
        window = np.repeat(np.arange(kept.sum()), counts[kept])
        times = np.where(times == stop[kept][window], ends[window], times)
    if design.template:
        real = join_windows(design.template.fleet, design.coding.columns)
        copied = kept[real.owner, slot_of(real)]
        columns = {name: real.columns[name][copied] for name in design.coding.columns}
        names, layout = real.names, real.layout
    else:
        terms = zip(design.coding.terms, windows.covariates.numbers, *scaling[1:3], strict=True)
        columns = {k: _tidy(table(x)[kept] * spread + centre) for k, x, centre, spread in terms}
        names = np.array([str(j + 1) for j in range(design.systems)], object)
        grouped = "counts" if design.schedule.start is None else "intervals"
        layout = "events" if design.exact else grouped
    return Fleet(
        names=names,
        layout=layout,
        owner=np.nonzero(kept)[0],
        start=_tidy(start[kept]),
        stop=ends,
        counts=counts[kept],
        times=times,
        columns=columns,
        origin=f"simulated, replicate {block.first + lane}",
    )


def _tidy(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of scaling, so that a design's 10 stays 10."""
    distinct, back = np.unique(values, return_inverse=True)
    short = np.array([float(f"{x:.12g}") for x in distinct])
    return np.where(abs(short - distinct) <= 1e-14 * abs(distinct), short, distinct)[back]


def _cells(values: Array | float, shape: tuple[int, ...], lanes: slice) -> np.ndarray:
    """`values` for these lanes, as (lanes, systems, slots)."""
    return np.broadcast_to(np.asarray(values), shape)[..., lanes].T
