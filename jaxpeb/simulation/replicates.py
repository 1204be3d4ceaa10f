"""A run of one scenario's replicates, held as the arrays that kernels take."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks, block_width, lanes_for, slice_lanes
from jaxpeb.models.packed.packing import Pooling, bucket, fine_bucket
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.gaps import cut_into_gaps
from jaxpeb.simulation.histories import build_fleet, check_listable
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.sampling import Truth
from jaxpeb.simulation.scenario import Draw, Scenario
from jaxpeb.simulation.source import FleetSource
from jaxpeb.simulation.times import FailureTimes


class Adaptation(NamedTuple):
    """How drawn arrays become those that a fitted model needs."""

    true_model: FleetModel
    width: int
    lanes: int  # whose times are drawn side by side
    pooling: Pooling | None  # None keeps the times as they are
    points: int
    most: int  # the failures of one system, for gaps
    terms: tuple[int, ...] | None  # None keeps them all
    unscaled: bool


class Replicates(FleetSource):
    """`count` replicates from number `first`.

    Args:
        whole: Draw at once what failure times need.
        lanes: Those of one block, which then stays on the device.
        room: Gives the room for their failure times, if that is set in advance.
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
        self.scenario, self.first, self.count = scenario, first, count
        self.coding, self.origin, self.plain = (
            scenario.design.coding,
            scenario.model.name,
            scenario.design.plain,
        )
        self.maintained = scenario.design.maintained
        self._on_device, self._lanes = lanes is not None, lanes or scenario.lanes(count)
        self.width = block_width(self._lanes)
        self.draws, self._foreseen = self._draw(whole), room
        self._adapted: dict[Adaptation, list[FleetArrays]] = {}

    def fleet(self, index: int) -> Fleet:
        block, lane = divmod(index, self.width)
        with engines.using(self.scenario.engine):
            return build_fleet(self.scenario, self._fetched[block], lane)

    @cached_property
    def whole(self) -> list[Draw]:
        """The draws, each with its `Truth`."""
        return self.draws if self.draws[0].truth else self._draw(True)

    @cached_property
    def room(self) -> Room:
        """How many failures their arrays must hold."""
        if self._foreseen is None:
            return self._needed
        return Room.largest([self._foreseen(), self._needed])

    @cached_property
    def _needed(self) -> Room:
        return Room.largest(Room.needed(draw.arrays.failures) for draw in self.draws)

    def by_system(self, part: Callable[[Draw], Array]) -> np.ndarray:
        """A (systems or 1, lanes or 1) array of each draw, as one (replicates, systems) array."""
        shape = self.scenario.design.systems, self.width
        wide = [np.broadcast_to(part(x)[: shape[0]], shape)[:, : x.used] for x in self._fetched]
        return np.concatenate(wide, axis=-1).T

    @property
    def failures(self) -> np.ndarray:
        return self.by_system(lambda draw: draw.arrays.failures)

    @property
    def frailties(self) -> np.ndarray:
        return self.by_system(lambda draw: _truth(draw).factor)

    @property
    def exposure(self) -> np.ndarray:
        def of(draw: Draw) -> Array:
            start, stop, active, _, _ = draw.arrays.windows
            lengths = (stop - (0 if start is None else start)) * (1 if active is None else active)
            return lengths.sum(axis=0) * np.exp(draw.arrays.scaling.log_unit)

        return self.by_system(of)

    @property
    def stopped(self) -> np.ndarray:
        return self.by_system(
            lambda draw: _truth(draw).terminal_time == draw.arrays.windows.stop[0]
        )

    def blocks(self, spec: Specification) -> FleetBlocks:
        spec.model.check(self.scenario.design.outline(), spec.coding.terms)
        how = self._adaptation(spec)
        if how not in self._adapted:
            with engines.using(self.scenario.engine):
                self._adapted[how] = self._adapt(how)
        arrays = self._adapted[how]
        stops = self.scenario.design.schedule.failures
        stopped = (
            0.0 if stops is None else float(np.mean(stops[: self.scenario.design.systems] > 0))
        )
        return FleetBlocks(arrays, self.count, lanes_for(arrays[0], spec.model.memory), stopped)

    @cached_property
    def _fetched(self) -> list[Draw]:
        return [_on_host(draw) for draw in self.whole]

    def _draw(self, whole: bool) -> list[Draw]:
        def one(first: int) -> Draw:
            used = min(self.first + self.count - first, self.width)
            draw = self.scenario.draw(first, used, self._lanes, whole=whole)
            return draw if self._on_device else _on_host(draw)

        return list(in_parallel(one, range(self.first, self.first + self.count, self.width)))

    def _adaptation(self, spec: Specification) -> Adaptation:
        scenario, needs, every = self.scenario, spec.model.needs, self.coding.terms
        pooling, points, longest, width = scenario.pooling_for(needs), 0, 0, self.width
        if pooling not in (None, "any"):
            check_listable(self._needed.fleet)
        if pooling == "none":
            points = bucket(self.room.fleet)
        if pooling == "gaps":
            points = fine_bucket(self.room.fleet + self._gaps_without_failure())
            longest = 1 << max(self.room.system, 15).bit_length()
        if points and not self._on_device:
            width = scenario.lanes(self.count, points)
        terms = None if spec.coding.terms == every else tuple(map(every.index, spec.coding.terms))
        unscaled, lanes = (
            scenario.model.needs.scaled and not needs.scaled,
            min(slice_lanes(self._lanes), width),
        )
        return Adaptation(scenario.model, width, lanes, pooling, points, longest, terms, unscaled)

    def _gaps_without_failure(self) -> int:
        """Each system's last gap, and those that end in a preventive action."""
        design, actions = self.scenario.design, self.scenario.design.schedule.actions
        if not design.plain:
            raise InputError(
                "Imperfect repair cannot be fitted to simulated fleets whose covariates change."
            )
        if actions is None:
            return design.systems
        planned = np.broadcast_to(actions, (len(actions), design.systems, 1))
        return design.systems + int(np.isfinite(planned).sum())

    def _adapt(self, how: Adaptation) -> list[FleetArrays]:
        if how.pooling is None and how.terms is None and not how.unscaled:
            return [draw.arrays for draw in self.draws]

        def one(place: tuple[Draw, int]) -> FleetArrays:
            draw, lane = place
            span = np.array([draw.first, lane, draw.used - lane], np.uint32)
            setting = self.scenario.setting
            arrays = adapt(
                how, setting.key, draw.arrays, draw.truth, span, setting.schedule.actions
            )
            return arrays if self._on_device else jax.tree.map(np.asarray, arrays)

        draws = self.draws if how.pooling in (None, "any") else self.whole
        return list(in_parallel(one, [(x, i) for x in draws for i in range(0, x.used, how.width)]))


@Kernel
def adapt(
    how: Adaptation,
    key: Array,
    arrays: FleetArrays,
    truth: Truth | None,
    span: Array,
    actions: Array | None,
) -> FleetArrays:
    """`how.width` lanes of a draw. `span` is its first replicate, a lane, and those in use."""
    first, lane, used = span
    arrays, truth = cut((arrays, truth), lane, how.width)
    if how.pooling == "any":
        weights = arrays.failures.sum(axis=0, keepdims=True)
        arrays = arrays._replace(times=jnp.ones_like(weights), weights=weights)
    elif how.pooling is not None:

        def pooled(start: Array) -> tuple[Array, ...]:
            assert truth is not None and how.pooling is not None
            replicates = first + lane + (start + jnp.arange(how.lanes)).astype(jnp.uint32)
            times = FailureTimes(
                how.true_model, key, replicates, *cut((arrays, truth), start, how.lanes)
            )
            return (
                (times.by_system(how.most),) if how.most else times.pooled(how.pooling, how.points)
            )

        found = by_slices(pooled, how.width, how.lanes, jnp.minimum(used, how.width))
        if how.most:
            arrays = cut_into_gaps.function(how.points, arrays, found[0], actions)
        else:
            arrays = arrays._replace(times=found[0], weights=found[1])
    arrays = arrays if how.terms is None else _with_terms(arrays, how.terms)
    return _unscaled(arrays) if how.unscaled else arrays


def _on_host(draw: Draw) -> Draw:
    return Draw(draw.first, draw.used, *jax.tree.map(np.asarray, draw[2:]))


def _truth(draw: Draw) -> Truth:
    assert draw.truth is not None
    return draw.truth


def _with_terms(arrays: FleetArrays, kept: tuple[int, ...]) -> FleetArrays:
    """`arrays` with only these covariate terms, in this order."""
    windows, scaling, terms = arrays.windows, arrays.scaling, np.array(kept, int)
    covariates = windows.covariates
    place = np.full(covariates.size + 1, len(kept), np.int32)
    place[terms] = np.arange(len(kept))
    rows = [covariates.dense.index(term) for term in kept if term in covariates.dense]
    covariates = replace(
        covariates,
        numbers=covariates.numbers[np.array(rows, int)],
        codes=None if len(rows) == len(kept) else jnp.asarray(place)[covariates.codes],
        dense=tuple(int(place[covariates.dense[row]]) for row in rows),
        size=len(kept),
    )
    return arrays._replace(
        windows=windows._replace(covariates=covariates),
        covariate_sums=arrays.covariate_sums[terms],
        scaling=scaling._replace(centre=scaling.centre[terms], spread=scaling.spread[terms]),
    )


def _unscaled(arrays: FleetArrays) -> FleetArrays:
    """`arrays` in the user's time with uncentred covariates, for a baseline without `rescale`."""
    windows, scaling = arrays.windows, arrays.scaling
    unit, offset = jnp.exp(scaling.log_unit), scaling.centre / scaling.spread
    failures, exact = arrays.failures.sum(axis=0), arrays.times is not None
    numbers = (
        windows.covariates.numbers + offset[np.array(windows.covariates.dense, int), None, None]
    )
    return arrays._replace(
        windows=windows._replace(
            start=None if windows.start is None else windows.start * unit,
            stop=windows.stop * unit,
            covariates=replace(windows.covariates, numbers=numbers),
        ),
        times=arrays.times * unit if arrays.times is not None else None,
        given_ends=arrays.given_ends
        and arrays.given_ends._replace(age=arrays.given_ends.age * unit),
        covariate_sums=arrays.covariate_sums + offset * failures,
        constant=arrays.constant + exact * failures * scaling.log_unit,
        scaling=scaling._replace(log_unit=scaling.log_unit * 0, centre=scaling.centre * 0),
    )
