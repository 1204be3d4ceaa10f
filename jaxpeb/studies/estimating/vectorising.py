"""Apply a function of one `Replicate` to a whole block.

It runs on the device if JAX can trace it faithfully, and else in a loop on the host.
"""

import abc
import functools
import time
from collections.abc import Callable
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.block_sizes import TIMES_PER_WINDOW, block_lanes, slice_lanes
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.execution.threads import Once
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.histories import check_listable
from jaxpeb.simulation.records import Truth
from jaxpeb.simulation.times import FailureTimes
from jaxpeb.studies.estimating.block_fit import BlockFit
from jaxpeb.studies.estimating.estimators import Block
from jaxpeb.studies.estimating.replicate import Replicate, ReplicateArrays, ReplicateLabels
from jaxpeb.studies.own_code.trust import CHECKED_REPLICATES, agree, clean_trace

# Every system is padded beyond the most failures of any, so a table of times has several entries
# for each failure. This round factor turns its size into failures, which have a limit.
_ENTRIES_PER_FAILURE = 8
_LEAST_SECONDS = 1e-6  # A clock may be too coarse to see a call.


class _Program(NamedTuple):
    """A traced function, and how to run it.

    Attributes:
        most_times: The room for each system's failure times; 0 if it does not read them.
        lanes: Those of one slice.
    """

    traced: Traced
    true_model: FleetModel
    most_times: int
    lanes: int


class ReplicateFunction(abc.ABC):
    """A user's function of one replicate.

    Attributes:
        host_seconds: The least that it took on the host, or 0 once a trace has taken its place.
    """

    kind: ClassVar[str]  # for messages

    def __init__(self, name: str) -> None:
        self.name = name
        self.host_seconds = 0.0
        self._reads_times = False
        self._first_answers: Once[np.ndarray] = Once()
        self._programs: Once[_Program | None] = Once()

    @abc.abstractmethod
    def evaluate(self, replicate: Replicate) -> Array:
        """The function's checked answer, as an array that has one shape for all replicates."""

    def of(self, fit: BlockFit, block: Block) -> Array:
        """`evaluate` for each replicate of the block, along a last axis of lanes."""
        arrays, labels = _inputs(fit, block)
        # Only a call tells whether it reads the times, and a trace must know.
        self._first_answers.get(lambda: self._one_by_one(fit, arrays, labels, count=1))
        program = self._program(fit, arrays, labels)
        draw = fit.fleets.block
        if program:
            return _on_device(program, arrays, draw.truth, np.int32(draw.used))
        return fit.padded(self._one_by_one(fit, arrays, labels, draw.used))

    def _program(
        self, fit: BlockFit, arrays: ReplicateArrays, labels: ReplicateLabels
    ) -> _Program | None:
        """The function for blocks like this one, if it can be trusted. A shape is traced once."""
        rows = len(arrays.factor)
        most_times = 0
        if self._reads_times:
            most_times = fit.fleets.room.padded_system
            check_listable(most_times * rows / _ENTRIES_PER_FAILURE)
        windows = rows * max(most_times // TIMES_PER_WINDOW, 1)
        lanes = min(slice_lanes(block_lanes(windows)), fit.problem.plan.lanes)
        true_model = fit.fleets.true_model

        def checked() -> _Program | None:
            count = min(CHECKED_REPLICATES, fit.fleets.count)
            plain = self._one_by_one(fit, arrays, labels, count)
            traced = self._trace(arrays, labels, most_times)
            if traced is None:
                return None
            program = _Program(traced, true_model, most_times, lanes)
            found = _on_device(program, arrays, fit.fleets.block.truth, np.int32(count))
            if not agree(np.asarray(found)[..., :count], plain):
                return None
            self.host_seconds = 0.0
            return program

        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(leaf.shape for leaf in leaves)
        names = (labels.systems, labels.terms, labels.truth, labels.estimators)
        models = (true_model, labels.spec.model, labels.spec.coding.terms)
        key = (most_times, lanes, names, models, labels.knows_frailties, structure, shapes)
        return self._programs.get(checked, key)

    def _trace(
        self, arrays: ReplicateArrays, labels: ReplicateLabels, most_times: int
    ) -> Traced | None:
        """`evaluate` as a program of one lane's arrays and its (rows, most_times, 1) times."""

        def function(lane: ReplicateArrays, times: Array) -> Array:
            def own_times() -> Array:
                return times[: labels.systems, :, 0] if most_times else _only_on_host()

            return self.evaluate(Replicate(lane, labels, own_times, _only_on_host))

        def one_lane(x: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype)

        times = jax.ShapeDtypeStruct((len(arrays.factor), most_times, 1), float)
        return clean_trace(function, jax.tree.map(one_lane, arrays), times)

    def _one_by_one(
        self, fit: BlockFit, arrays: ReplicateArrays, labels: ReplicateLabels, count: int
    ) -> np.ndarray:
        """The values of the first `count` replicates, from NumPy arrays."""
        on_host = jax.tree.map(np.asarray, arrays)
        values = []
        seconds = []
        for index in range(count):
            lane = _take_lane(on_host, index)
            fleet = functools.partial(fit.fleets.fleet, index)
            times = functools.partial(self._times_on_host, fleet)
            start = time.thread_time()
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    values.append(self.evaluate(Replicate(lane, labels, times, fleet)))
            except Exception as error:
                raise InputError(
                    f"The {self.kind} {self.name!r} failed on replicate {lane.number[0]}: "
                    f"{type(error).__name__}: {error}. Where it has no value, it should return NaN."
                ) from error
            seconds.append(time.thread_time() - start)
        self.host_seconds = max(min(seconds), _LEAST_SECONDS)
        return np.stack(values, axis=-1)

    def _times_on_host(self, build_fleet: Callable[[], Fleet]) -> np.ndarray:
        """`Replicate.times`. Asking for them here tells that a traced program needs them too."""
        fleet = build_fleet()
        if fleet.times is None:
            raise InputError("This design records counts, so it has no failure times")
        self._reads_times = True
        most = max(fleet.failures.max(), 1)
        is_failure = np.arange(most) < fleet.failures[:, None]
        times = np.full(is_failure.shape, np.nan)
        times[is_failure] = fleet.times
        return times


def _only_on_host() -> NoReturn:
    raise InputError("A traced function cannot read this")


def _inputs(fit: BlockFit, block: Block) -> tuple[ReplicateArrays, ReplicateLabels]:
    """What the `Replicate`s of a block are made of, with `fit` as their fitted model."""
    fleets = fit.fleets
    draw = fleets.block
    arrays = ReplicateArrays(
        drawn=draw.arrays,
        factor=draw.known_truth.factor,
        fitted=fit.arrays,
        estimates=fit.estimates.values,
        loglik=fit.estimates.loglik,
        by_estimator=tuple(estimates.values for _, estimates in block.results),
        truth=np.array([*block.truth.values()], float)[:, None],
        key=fleets.setting.key[:, None],
        number=np.arange(draw.first, draw.first + fleets.width, dtype=np.uint32),
    )
    labels = ReplicateLabels(
        systems=fleets.systems,
        terms=fleets.coding.terms,
        truth=tuple(block.truth),
        spec=fit.spec,
        estimators=tuple((each.label, tuple(each.truth)) for each, _ in block.results),
        knows_frailties=fleets.knows_frailties,
    )
    return arrays, labels


def _take_lane(arrays: ReplicateArrays, index: int) -> ReplicateArrays:
    def take(x: Array) -> Array:
        if x.shape[-1] > 1:
            return x[..., index : index + 1]
        return x  # All lanes share it.

    return jax.tree.map(take, arrays)


@Kernel
def _on_device(program: _Program, arrays: ReplicateArrays, truth: Truth, used: Array) -> Array:
    """The traced function's (..., lanes) values, in slices up to the `used` lanes."""

    # The function expects a last axis of one lane. So an array with lanes gets such an axis, and is
    # mapped over the one before it. An array that all lanes share has it already.
    def with_single_lane(x: Array) -> Array:
        return x[..., None] if x.shape[-1] == program.lanes else x

    def mapped_axis(x: Array) -> int | None:
        return -2 if x.shape[-1] == program.lanes else None

    def one_slice(first: Array) -> Array:
        part, hidden = cut((arrays, truth), first, program.lanes)
        times: Array = jnp.zeros((len(part.factor), 0, 1))
        if program.most_times:
            key = part.key[:, 0]
            drawn = FailureTimes(program.true_model, key, part.number, part.drawn, hidden)
            times = drawn.by_system(program.most_times)
        axes = jax.tree.map(mapped_axis, (part, times))
        arguments = jax.tree.map(with_single_lane, (part, times))
        return jax.vmap(program.traced, in_axes=axes, out_axes=-1)(*arguments)

    return by_slices(one_slice, len(arrays.number), program.lanes, used)
