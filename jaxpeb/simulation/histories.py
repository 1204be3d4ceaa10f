"""One simulated replicate as a `Fleet`, with its failure times."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.data.fleet import Actions, Fleet, join_windows
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.packing import bucket
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.sampling import Truth, sample_times
from jaxpeb.simulation.scenario import Draw, Scenario
from jaxpeb.simulation.schedule import slot_of
from jaxpeb.simulation.times import FailureTimes

_MOST_FAILURES = 50_000_000


class Failures(NamedTuple):
    """One replicate's failures, in scaled time."""

    system: np.ndarray
    slot: np.ndarray
    time: np.ndarray


def check_listable(failures: float) -> None:
    """Refuse a fleet whose times would not fit in memory."""
    if failures > _MOST_FAILURES:
        raise InputError(
            f"A fleet has {failures:,.0f} failures, and the limit for exact times is "
            f"{_MOST_FAILURES:,}. Record counts instead, with `inspections`."
        )


def draw_failures(scenario: Scenario, block: Draw, lane: int) -> Failures:
    """The failures that `times.FailureTimes` draws for a whole block, for one lane of it."""
    truth, windows = block.truth, block.arrays.windows
    assert truth is not None
    counts = _cells(truth.counts, truth.counts.shape, lane).astype(np.int64)
    check_listable(counts.sum())
    if truth.repairs is not None:
        one = jax.tree.map(
            lambda x: x[..., [lane if x.shape[-1] > 1 else 0]], (block.arrays, truth)
        )
        static, replicate = (
            (scenario.model, bucket(counts.max() + 1)),
            np.array([block.first + lane], np.uint32),
        )
        times = np.asarray(_repaired_times(static, scenario.setting.key, replicate, *one))[..., 0]
        system = np.nonzero(~np.isnan(times))[0]
        stop = _cells(windows.stop, truth.counts.shape, lane)[system, 0]
        last = (truth.terminal_time[system, lane] > 0) & np.append(np.diff(system) > 0, True)[
            : len(system)
        ]
        scaled = times[~np.isnan(times)] * np.exp(-block.arrays.scaling.log_unit)
        return Failures(system, 0 * system, np.where(last, stop, np.minimum(scaled, stop)))
    system, slot = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
    given = (0.0 if windows.start is None else windows.start, windows.stop, *truth.params)
    start, stop, *params = (_cells(x, truth.counts.shape, lane)[system, slot] for x in given)
    place = *scenario.setting.key, block.first + lane, np.arange(len(system))
    time, wait = sample_times(simulator_of(scenario.model).process, *place, start, stop, *params)
    if truth.log_ratio_sum is not None:
        time = stop * np.exp(-wait / (wait.sum() or 1) * truth.log_ratio_sum[lane])
    last = np.flatnonzero(truth.terminal_time[:, lane])
    terminal_time = Failures(last, 0 * last, np.asarray(truth.terminal_time[last, lane]))
    return Failures(*map(np.append, (system, slot, time), terminal_time))


@Kernel
def _repaired_times(
    static: tuple[FleetModel, int], key: Array, replicate: Array, arrays: FleetArrays, truth: Truth
) -> Array:
    return FailureTimes(static[0], key, replicate, arrays, truth).by_system(static[1])


def build_fleet(scenario: Scenario, block: Draw, lane: int) -> Fleet:
    """One replicate as a `Fleet`, in the user's units."""
    design, truth = scenario.design, block.truth
    assert truth is not None
    windows, scaling = block.arrays.windows, block.arrays.scaling

    def table(values: Array | float) -> np.ndarray:
        return _cells(values, truth.counts.shape, lane)[: design.systems]

    unit = np.exp(scaling.log_unit) * table(1 if windows.active is None else windows.active)
    start, stop = (
        table(x) * unit for x in (0.0 if windows.start is None else windows.start, windows.stop)
    )
    kept = stop > start
    kept[:, 0] |= ~kept.any(axis=1)
    counts = table(truth.counts).astype(np.int64)
    counts[:, 0] += truth.terminal_time[: design.systems, lane] > 0
    ends, times = _tidy(stop[kept]), None
    if design.exact:
        failures = draw_failures(scenario, block, lane)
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
    actions = Actions.none()
    if design.schedule.actions is not None:
        planned = np.broadcast_to(
            design.schedule.actions[..., 0].T, (design.systems, len(design.schedule.actions))
        )
        done = planned <= stop.max(axis=1, keepdims=True) * (1 + 1e-14)
        actions = Actions(np.nonzero(done)[0], planned[done])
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
        actions=actions,
    )


def _tidy(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of scaling, so that a design's 10 stays 10."""
    distinct, back = np.unique(values, return_inverse=True)
    short = np.array([float(f"{x:.12g}") for x in distinct])
    return np.where(abs(short - distinct) <= 1e-14 * abs(distinct), short, distinct)[back]


def _cells(values: Array | float, shape: tuple[int, ...], lane: int) -> np.ndarray:
    """`values` in one lane, as (systems, slots)."""
    return np.broadcast_to(np.asarray(values), shape)[..., lane].T
