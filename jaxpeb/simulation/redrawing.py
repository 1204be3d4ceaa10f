"""Bootstrap fleets of many fleets at once. Each lane is drawn at its own parent's parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import slice_lanes
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.packed.padding import bucket
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut, pick
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.adapting import Adaptation, adapt, pooling_for
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.simulation.records import Setting, Truth
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.sampling import observe
from jaxpeb.simulation.schedule import Schedule
from jaxpeb.simulation.streams import REFITS_STREAM, Streams
from jaxpeb.simulation.times import FailureTimes

#: The most that one replicate may have. Refit b of replicate r draws as the number 256 r + b does.
#: Those numbers wrap after 16 million replicates, which is harmless, as the parents differ.
MOST_REFITS = 256


class Redrawn(NamedTuple):
    """A block of bootstrap fleets: as a fit takes them, and with what their times come from."""

    blocks: FleetBlocks
    times: FailureTimes


class Parents:
    """A block of fitted fleets under minimal repair, each of which is copied as `Design.of` would.

    Args:
        blocks: `fleets` as `model` reads them.
        linked: (p, fleets): the parameters at which each one's bootstrap fleets are drawn.
    """

    def __init__(
        self, fleets: DrawnFleets, model: FleetModel, blocks: FleetBlocks, linked: np.ndarray
    ) -> None:
        self._fleets = fleets
        self._model = model
        self._blocks = blocks
        self._linked = np.zeros((len(linked), blocks.width))
        self._linked[:, : fleets.count] = linked
        self._key = fleets.setting.key + np.array([REFITS_STREAM << 16, 0], np.uint32)
        self._quotas = self._stopping_failures() if fleets.may_stop_at_failures else None

    @property
    def width(self) -> int:
        """The most bootstrap fleets in one block."""
        return self._blocks.width

    def redraw(self, parent: np.ndarray, refit: np.ndarray) -> Redrawn:
        """For each entry, the bootstrap fleet number `refit` of the fleet in the lane `parent`."""
        used = len(parent)
        numbers = np.resize((self._fleets.first + parent) * MOST_REFITS + refit, self.width)
        numbers = numbers.astype(np.uint32)
        lanes = slice_lanes(self._blocks.lanes)
        (arrays,) = self._blocks.arrays
        parents = (arrays, self._linked, self._quotas)
        jobs = (np.resize(parent, self.width).astype(np.int32), numbers)
        drawn, truth = _redraw((self._model, lanes), self._key, parents, jobs, np.int32(used))

        fitted = drawn
        exact = arrays.times is not None
        pooling = pooling_for(self._model, self._model.needs, exact=exact, plain=self._fleets.plain)
        if pooling:
            points = bucket(Room.needed(drawn.failures).fleet) if pooling == "none" else 0
            how = Adaptation(self._model, self.width, lanes, pooling, points)
            span = np.array([0, used], np.uint32)
            fitted = adapt(
                how, self._key, drawn, truth, numbers, span, np.array(self._model.needs.steps)
            )
        blocks = FleetBlocks([fitted], used, self._blocks.lanes)
        return Redrawn(blocks, FailureTimes(self._model, self._key, numbers, drawn, truth))

    def _stopping_failures(self) -> np.ndarray:
        """`Schedule.failures` for each parent. A rate that dies away may never reach them again."""
        draw = self._fleets.block
        stopped = np.asarray(draw.known_truth.terminal_time) > 0
        simulator = simulator_of(self._model)
        for lane in np.flatnonzero(stopped[:, : draw.used].any(axis=0)):
            stopped[:, lane] &= not simulator.exhausts(self._linked[:, lane])
        return np.where(stopped, draw.arrays.failures, 0)


@Kernel
def _redraw(
    static: tuple[FleetModel, int],
    key: Array,
    parents: tuple[FleetArrays, Array, Array | None],
    jobs: tuple[Array, Array],
    used: Array,
) -> tuple[FleetArrays, Truth]:
    """One fleet for each job, in its parent's windows.

    Args:
        static: The model, and the lanes of a slice.
        parents: Their arrays, their linked parameters, and the failures at which systems stop.
        jobs: (lanes,) each: the parent's lane, and the number that fixes the draws.
    """
    model, lanes = static

    def one_slice(first: Array) -> tuple[FleetArrays, Truth]:
        parent, numbers = cut(jobs, first, lanes)
        arrays, linked, quotas = pick(parents, parent)
        schedule = Schedule.of_quotas(quotas, arrays.sites)
        setting = Setting(key, arrays.systems, linked, arrays.scaling, schedule, None, None)
        streams = Streams(key, numbers, len(arrays.failures), jnp.asarray(arrays.systems))
        return observe(model, setting, streams, arrays.windows, exact=arrays.times is not None)

    return by_slices(one_slice, len(jobs[0]), lanes, used)
