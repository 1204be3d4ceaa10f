"""A run of one scenario's replicates, held as the arrays that kernels take."""

from collections.abc import Callable

import jax
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import block_width, lanes_for, slice_lanes
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.packed.padding import bucket, fine_bucket
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.threads import in_parallel, unshared_cache
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.adapting import Adaptation, adapt, draws_times
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.simulation.histories import build_fleet, check_listable
from jaxpeb.simulation.records import Draw
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.scenario import Scenario

# The room for one system's failures is a power of two. This round least one lets all fleets with
# few failures share a program.
_LEAST_SYSTEM_ROOM = 16


class Replicates(DrawnFleets):
    """`count` replicates from number `first`.

    Args:
        whole: Draw each `Truth` at once. Otherwise the blocks are drawn again if it is needed.
        lanes: Those of one block, which then stays on the device.
        room: Gives the room for their failure times, if that is set in advance.

    Attributes:
        draws: The blocks, each `width` lanes wide.
    """

    def __init__(
        self,
        scenario: Scenario,
        first: int,
        count: int,
        *,
        whole: bool = False,
        lanes: int | None = None,
        room: Callable[[], Room] | None = None,
    ) -> None:
        self.scenario = scenario
        self.true_model = scenario.model
        self.setting = scenario.setting
        self.systems = scenario.systems
        self.late_failures = scenario.sampling == "first-failure"
        self.first = first
        self.count = count
        self.coding = scenario.design.coding
        self.origin = scenario.model.name
        self.plain = scenario.design.plain
        self.maintained = scenario.design.maintained
        self._on_device = lanes is not None
        self._lanes = lanes or scenario.lanes(count)
        self._foreseen_room = room
        self._adapted: dict[tuple[Adaptation, tuple[float, ...]], list[FleetArrays]] = {}
        self.width = block_width(self._lanes)
        self.draws = self._draw(whole=whole)

    def fleet(self, index: int) -> Fleet:
        block, lane = divmod(index, self.width)
        with engines.using(self.scenario.engine):
            return build_fleet(self.scenario, self._fetched[block], lane)

    @property
    def one_count(self) -> Array:
        return self.draws[0].one_count

    @property
    def block(self) -> Draw:
        return self.whole[0]

    @property
    def may_stop_at_failures(self) -> bool:
        return self.scenario.design.schedule.stops_at_failures

    @unshared_cache
    def whole(self) -> list[Draw]:
        """The draws, each with its `Truth`."""
        if self.draws[0].truth is None:
            return self._draw(whole=True)
        return self.draws

    @property
    def room(self) -> Room:
        if self._foreseen_room is None:
            return self._needed_room
        return Room.largest([self._foreseen_room(), self._needed_room])

    def by_system(self, part: Callable[[Draw], Array]) -> np.ndarray:
        """A (systems or 1, lanes or 1) `part` of each draw, as one (replicates, systems) array."""
        systems = self.scenario.design.systems
        parts = []
        for draw in self._fetched:
            values = np.broadcast_to(part(draw)[:systems], (systems, self.width))
            parts.append(values[:, : draw.used])
        return np.concatenate(parts, axis=-1).T

    @property
    def failures(self) -> np.ndarray:
        return self.by_system(lambda draw: draw.arrays.failures)

    @property
    def frailties(self) -> np.ndarray:
        return self.by_system(lambda draw: draw.known_truth.factor)

    @property
    def exposure(self) -> np.ndarray:
        return self.by_system(_exposure)

    @property
    def stopped(self) -> np.ndarray:
        return self.by_system(_ends_at_failure)

    def blocks(self, spec: Specification) -> FleetBlocks:
        design = self.scenario.design
        spec.model.check(design.outline(), spec.coding.terms)
        how = self._adaptation(spec)
        steps = spec.model.needs.steps
        if (how, steps) not in self._adapted:
            with engines.using(self.scenario.engine):
                self._adapted[how, steps] = self._adapt(how, steps)
        arrays = self._adapted[how, steps]
        lanes = lanes_for(arrays[0], spec.model.memory)
        return FleetBlocks(arrays, self.count, lanes, self._stopped_share())

    def _stopped_share(self) -> np.ndarray | float:
        """`FleetBlocks.stopped`. Only where an end may come first does it depend on the draws."""
        design = self.scenario.design
        if design.schedule.most_failures is None:
            return design.stopped_share
        counts = np.hstack([np.asarray(x.arrays.failures)[:, : x.used] for x in self.draws])
        return np.mean(counts[: self.systems] >= design.schedule.most_failures, axis=0)

    @unshared_cache
    def _needed_room(self) -> Room:
        return Room.largest(Room.needed(draw.arrays.failures) for draw in self.draws)

    @unshared_cache
    def _fetched(self) -> list[Draw]:
        """`whole`, on the host."""
        return [_on_host(draw) for draw in self.whole]

    def _draw(self, *, whole: bool) -> list[Draw]:
        stop = self.first + self.count

        def one_block(first: int) -> Draw:
            used = min(stop - first, self.width)
            draw = self.scenario.draw(first, used, self._lanes, whole=whole)
            return draw if self._on_device else _on_host(draw)

        return list(in_parallel(one_block, range(self.first, stop, self.width)))

    def _adaptation(self, spec: Specification) -> Adaptation:
        """What a fit of `spec` needs done to the draws, and the shapes of the result."""
        scenario = self.scenario
        needs = spec.model.needs
        pooling = scenario.pooling_for(needs)
        if draws_times(pooling):
            check_listable(self._needed_room.fleet)
        points = 0
        most = 0
        if pooling == "none":
            points = bucket(self.room.fleet)
        elif pooling == "gaps":
            points = fine_bucket(self.room.fleet + self._gaps_without_failure())
            most = max(self.room.padded_system, _LEAST_SYSTEM_ROOM)
        width = self.width
        if points and not self._on_device:  # Listed times take more room, so fewer fleets fit.
            width = scenario.lanes(self.count, points)
        terms = None
        if spec.coding.terms != self.coding.terms:
            terms = tuple(self.coding.terms.index(term) for term in spec.coding.terms)
        return Adaptation(
            true_model=scenario.model,
            width=width,
            lanes=min(slice_lanes(self._lanes), width),
            pooling=pooling,
            points=points,
            most=most,
            terms=terms,
            unscaled=not needs.takes_scaling_of(scenario.model.needs),
        )

    def _gaps_without_failure(self) -> int:
        """Each system's last gap, and those that end in a preventive action."""
        design = self.scenario.design
        if not design.plain:
            raise InputError(
                "Imperfect repair cannot be fitted to simulated fleets whose covariates change."
            )
        actions = design.schedule.actions
        if actions is None:
            return design.systems
        planned = np.broadcast_to(actions, (len(actions), design.systems, 1))
        return design.systems + int(np.isfinite(planned).sum())

    def _adapt(self, how: Adaptation, steps: tuple[float, ...]) -> list[FleetArrays]:
        """The draws as blocks of `how.width` lanes, of which one draw may give several."""
        if how.changes_nothing:
            return [draw.arrays for draw in self.draws]
        setting = self.scenario.setting
        ages = np.array(steps) if steps else setting.schedule.actions

        def one_block(place: tuple[Draw, int]) -> FleetArrays:
            draw, lane = place
            numbers = np.arange(draw.first + lane, draw.first + lane + how.width, dtype=np.uint32)
            span = np.array([lane, draw.used - lane], np.uint32)
            arrays = adapt(how, setting.key, draw.arrays, draw.truth, numbers, span, ages)
            return arrays if self._on_device else jax.tree.map(np.asarray, arrays)

        draws = self.whole if draws_times(how.pooling) else self.draws
        places = []
        for draw in draws:
            places += [(draw, lane) for lane in range(0, draw.used, how.width)]
        return list(in_parallel(one_block, places))


def _on_host(draw: Draw) -> Draw:
    on_device = (draw.arrays, draw.one_count, draw.truth)
    return Draw(draw.first, draw.used, *jax.tree.map(np.asarray, on_device))


def _exposure(draw: Draw) -> Array:
    windows = draw.arrays.windows
    lengths = windows.stop - windows.start_or_zero
    if windows.active is not None:
        lengths = np.where(windows.active, lengths, 0)
    return lengths.sum(axis=0) * np.exp(draw.arrays.scaling.log_unit)


def _ends_at_failure(draw: Draw) -> Array:
    return draw.known_truth.terminal_time == draw.arrays.windows.stop[0]
