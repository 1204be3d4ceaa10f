"""One simulated replicate as a `Fleet`, with its failure times.

The times are those that `FailureTimes` draws for a whole block. Under minimal repair they are
listed on the host, so that one program serves fleets with any number of failures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Actions, Fleet, join_windows
from jaxpeb.data.sites import SITE
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.padding import bucket
from jaxpeb.models.terms.processes import Process
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.inversion import time_by_log_ratio, time_within
from jaxpeb.simulation.records import Draw, Truth
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.simulation.schedule import Observation, slot_of
from jaxpeb.simulation.source import numbered_names
from jaxpeb.simulation.streams import failure_wait
from jaxpeb.simulation.times import FailureTimes

_MOST_FAILURES = 50_000_000  # A round limit, at which each array of times takes 400 MB.
# How far, relatively, scaling a number and scaling it back may move it: a round 45 times float64's
# epsilon.
_ROUNDING = 1e-14


class _Failures(NamedTuple):
    """One replicate's failures, in no particular order, and in scaled time."""

    system: np.ndarray
    slot: np.ndarray
    time: np.ndarray


class _Replicate(NamedTuple):
    """One lane of a block that is on the host, with its truth."""

    scenario: Scenario
    block: Draw
    lane: int

    @property
    def number(self) -> int:
        return self.block.first + self.lane

    @property
    def unit(self) -> np.ndarray:
        return np.exp(self.block.arrays.scaling.log_unit)

    @property
    def terminal_time(self) -> np.ndarray:
        """Each system's, or 0."""
        every_lane = np.asarray(self.block.known_truth.terminal_time)
        return every_lane[: self.scenario.design.systems, self.lane]

    def table(self, values: Array | float) -> np.ndarray:
        """The block's `values` for each window, as this replicate's (systems, slots)."""
        every_lane = np.broadcast_to(np.asarray(values), self.block.known_truth.counts.shape)
        return every_lane[:, : self.scenario.design.systems, self.lane].T


def check_listable(failures: float) -> None:
    """Refuse a fleet whose times would not fit in memory."""
    if failures > _MOST_FAILURES:
        raise InputError(
            f"A fleet has {failures:,.0f} failures, and the limit for exact times is "
            f"{_MOST_FAILURES:,}. Record counts instead, with `inspections`."
        )


def build_fleet(scenario: Scenario, block: Draw, lane: int) -> Fleet:
    """The replicate in this `lane` as a `Fleet`, in the user's units.

    `block` must be on the host, with its truth. Padding and windows without exposure are left out.
    """
    design = scenario.design
    replicate = _Replicate(scenario, block, lane)
    start, stop = _window_ends(replicate)
    kept = stop > start
    kept[:, 0] |= ~kept.any(axis=1)  # A system without exposure keeps one empty window.
    owner, _ = np.nonzero(kept)
    counts = replicate.table(block.known_truth.counts).astype(np.int64)
    counts[:, 0] += replicate.terminal_time > 0
    tidy_stop = _tidy(stop[kept])

    times = None
    if design.exact:
        times = _ordered_times(replicate)
        # A failure that ends its window must still do so once the end is tidied.
        window = np.repeat(np.arange(len(owner)), counts[kept])
        times = np.where(times == stop[kept][window], tidy_stop[window], times)

    names, layout, columns = _names_layout_and_columns(replicate, kept)
    return Fleet(
        names=names,
        layout=layout,
        owner=owner,
        start=_tidy(start[kept]),
        stop=tidy_stop,
        counts=counts[kept],
        times=times,
        columns=columns,
        origin=f"simulated, replicate {replicate.number}",
        actions=_actions_done(design, stop),
    )


def _window_ends(replicate: _Replicate) -> tuple[np.ndarray, np.ndarray]:
    """The (systems, slots) starts and stops in the user's units. Both are 0 where not active."""
    windows = replicate.block.arrays.windows
    start = replicate.table(windows.start_or_zero) * replicate.unit
    stop = replicate.table(windows.stop) * replicate.unit
    if windows.active is None:
        return start, stop
    active = replicate.table(windows.active)
    return np.where(active, start, 0), np.where(active, stop, 0)


def _names_layout_and_columns(
    replicate: _Replicate, kept: np.ndarray
) -> tuple[np.ndarray, str, dict[str, np.ndarray]]:
    """Those of a `Fleet` with the (systems, slots) windows that are `kept`."""
    design = replicate.scenario.design
    if design.template is not None:
        real = join_windows(design.template.fleet, design.coding.columns)
        copied = kept[real.owner, slot_of(real)]
        columns = {name: real.columns[name][copied] for name in design.coding.used_columns}
        return real.names, real.layout, columns

    arrays = replicate.block.arrays
    columns = {}
    for term, name in enumerate(design.coding.terms):
        scaled = replicate.table(arrays.windows.covariates.numbers[term])[kept]
        columns[name] = _tidy(scaled * arrays.scaling.spread[term] + arrays.scaling.centre[term])
    if sites := design.schedule.sites:
        system, _ = np.nonzero(kept)
        columns[SITE] = np.asarray(sites.of_system)[system, 0] + 1.0
    if design.exact:
        layout = "events"
    elif design.schedule.start is None:
        layout = "counts"
    else:
        layout = "intervals"
    return numbered_names(design.systems), layout, columns


def _actions_done(design: Observation, stop: np.ndarray) -> Actions:
    """The planned actions that come by each system's end, given the (systems, slots) stops."""
    actions = design.schedule.actions
    if actions is None:
        return Actions.none()
    planned = np.broadcast_to(actions[..., 0].T, (design.systems, len(actions)))
    done = planned <= stop.max(axis=1, keepdims=True) * (1 + _ROUNDING)
    system, _ = np.nonzero(done)
    return Actions(system, planned[done])


def _ordered_times(replicate: _Replicate) -> np.ndarray:
    """All failure times in the user's units, by system, then by window, then by age."""
    truth = replicate.block.known_truth
    counts = replicate.table(truth.counts).astype(np.int64)
    check_listable(counts.sum())
    if truth.repairs is None:
        failures = _under_minimal_repair(replicate, counts)
    else:
        failures = _under_imperfect_repair(replicate, counts)
    order = np.lexsort((failures.time, failures.slot, failures.system))
    return failures.time[order] * replicate.unit


def _under_minimal_repair(replicate: _Replicate, counts: np.ndarray) -> _Failures:
    """A time in its window for each of the (systems, slots) `counts`, and the terminal failures."""
    scenario = replicate.scenario
    truth = replicate.block.known_truth
    windows = replicate.block.arrays.windows
    system, slot = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
    start, stop, *params = (
        replicate.table(x)[system, slot]
        for x in (windows.start_or_zero, windows.stop, *truth.params)
    )
    process = simulator_of(scenario.model).process
    number = np.arange(len(system))
    time, wait = _independent_times(
        process, *scenario.setting.key, replicate.number, number, start, stop, *params
    )
    if truth.log_ratio_sum is not None:
        share = wait / (wait.sum() or 1)
        time = time_by_log_ratio(stop, share, truth.log_ratio_sum[replicate.lane])

    with_terminal = np.flatnonzero(replicate.terminal_time)
    return _Failures(
        system=np.append(system, with_terminal),
        slot=np.append(slot, np.zeros_like(with_terminal)),
        time=np.append(time, replicate.terminal_time[with_terminal]),
    )


@Elementwise
def _independent_times(process: Process, *columns: Array) -> Array:
    """For each failure, a time in its window, and the exponential draw behind that time."""
    key0, key1, replicate, number, start, stop, *params = columns
    wait = failure_wait(jnp.stack([key0, key1]), replicate, number)
    return jnp.stack([time_within(process, tuple(params), start, stop, wait), wait])


def _under_imperfect_repair(replicate: _Replicate, counts: np.ndarray) -> _Failures:
    """The failures that `FailureTimes` draws for a block of this one lane."""
    scenario = replicate.scenario
    block = replicate.block

    def own_lane(x: np.ndarray) -> np.ndarray:
        lane = replicate.lane if x.shape[-1] > 1 else 0
        return x[..., [lane]]

    arrays, truth = jax.tree.map(own_lane, (block.arrays, block.truth))
    most = bucket(counts.max() + 1)  # with room for a terminal failure
    numbers = np.array([replicate.number], np.uint32)
    found = _sequential_times((scenario.model, most), scenario.setting.key, numbers, arrays, truth)
    times = np.asarray(found)[..., 0]
    is_failure = ~np.isnan(times)
    system, rank = np.nonzero(is_failure)

    # They come in the user's units. Rounding must carry none past its end, or off a terminal one.
    scaled = times[is_failure] * np.exp(-block.arrays.scaling.log_unit)
    stop = replicate.table(block.arrays.windows.stop)[system, 0]
    is_last = rank == is_failure.sum(axis=1)[system] - 1
    is_terminal = is_last & (replicate.terminal_time[system] > 0)
    time = np.where(is_terminal, stop, np.minimum(scaled, stop))
    return _Failures(system, np.zeros_like(system), time)


@Kernel
def _sequential_times(
    static: tuple[FleetModel, int], key: Array, replicates: Array, arrays: FleetArrays, truth: Truth
) -> Array:
    model, most = static
    return FailureTimes(model, key, replicates, arrays, truth).by_system(most)


def _tidy(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of scaling, so that a design's 10 stays 10."""
    distinct, inverse = np.unique(values, return_inverse=True)
    short = np.array([float(f"{x:.12g}") for x in distinct])
    is_rounding = abs(short - distinct) <= _ROUNDING * abs(distinct)
    return np.where(is_rounding, short, distinct)[inverse]
