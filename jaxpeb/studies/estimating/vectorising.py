"""Apply a function of one `Replicate` to a whole block.

It runs on the device if JAX can trace it, and else in a loop on the host.
"""

import abc
import functools
import threading
from collections.abc import Hashable, Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.block_sizes import block_lanes, slice_lanes
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.histories import check_listable
from jaxpeb.simulation.records import Truth
from jaxpeb.simulation.times import FailureTimes
from jaxpeb.studies.estimating.block_fit import BlockFit
from jaxpeb.studies.estimating.replicate import Replicate, ReplicateArrays, ReplicateLabels

# The traced function must agree with the plain one this closely. Round choices: far above the
# rounding of float64, and far below what another branch or another random number would change.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-12
# Every system is padded beyond the most failures of any, so a table of times has several entries
# for each failure. This round factor turns its size into failures, which have a limit.
_ENTRIES_PER_FAILURE = 8
# When the lanes of a slice are chosen, so many times count as one window. It is a round choice:
# a larger one gives wider slices, which take more memory.
_TIMES_PER_WINDOW = 16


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
    """A user's function of one replicate. Its first replicate decides how it runs from then on."""

    kind: ClassVar[str]  # for messages

    def __init__(self, name: str) -> None:
        self.name = name
        self._traceable: bool | None = None
        self._reads_times = False
        self._traces: dict[Hashable, Traced] = {}
        self._lock = threading.Lock()

    # A cluster's workers get a pickled copy, which can hold neither traces nor a lock.
    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_traces": {}, "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @abc.abstractmethod
    def evaluate(self, replicate: Replicate) -> Array:
        """The function's checked answer, as an array that has one shape for all replicates."""

    def of(self, fit: BlockFit, truth: Mapping[str, float]) -> Array:
        """`evaluate` for each replicate of the block, along a last axis of lanes."""
        fleets = fit.fleets
        arrays = _arrays_of(fit, truth)
        systems = fleets.scenario.design.systems
        labels = ReplicateLabels(systems, fleets.coding.terms, tuple(truth), fit.spec)
        with self._lock:
            if self._traceable is None:
                self._traceable = self._agrees_when_traced(fit, arrays, labels)
        draw = fleets.whole[0]
        if self._traceable:
            program = self._program(fit, arrays, labels)
            return _on_device(program, arrays, draw.truth, np.int32(draw.used))
        return fit.padded(self._one_by_one(fit, arrays, labels, draw.used))

    def _agrees_when_traced(
        self, fit: BlockFit, arrays: ReplicateArrays, labels: ReplicateLabels
    ) -> bool:
        """Tracing can succeed and be wrong: a function may catch its errors, or draw from NumPy."""
        plain = self._one_by_one(fit, arrays, labels, count=1)
        try:
            program = self._program(fit, arrays, labels)
        except Exception:  # The user's code may raise anything when it meets a tracer.
            return False
        traced = _on_device(program, arrays, fit.fleets.whole[0].truth, np.int32(1))
        first = np.asarray(traced)[..., :1]
        return np.allclose(first, plain, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True)

    def _program(self, fit: BlockFit, arrays: ReplicateArrays, labels: ReplicateLabels) -> _Program:
        """The function for blocks like this one. It is traced once for each shape and model."""
        rows = len(arrays.factor)
        most_times = 0
        if self._reads_times:
            most_times = 2 ** fit.fleets.room.system.bit_length()  # the next power of two
            check_listable(most_times * rows / _ENTRIES_PER_FAILURE)

        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(leaf.shape for leaf in leaves)
        simulated = (labels.systems, labels.terms, labels.truth)
        fitted = (labels.spec.model, labels.spec.coding.terms)
        key = (most_times, simulated, fitted, structure, shapes)
        if key not in self._traces:
            self._traces[key] = self._trace(arrays, labels, most_times)

        windows = rows * max(most_times // _TIMES_PER_WINDOW, 1)
        lanes = min(slice_lanes(block_lanes(windows)), fit.problem.plan.lanes)
        return _Program(self._traces[key], fit.fleets.scenario.model, most_times, lanes)

    def _trace(self, arrays: ReplicateArrays, labels: ReplicateLabels, most_times: int) -> Traced:
        """`evaluate` as a program of one lane's arrays and its (rows, most_times, 1) times."""

        def function(lane: ReplicateArrays, times: Array) -> Array:
            replicate = Replicate(lane, labels, lambda: times[: labels.systems, :, 0])
            return self.evaluate(replicate)

        def one_lane(x: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype)

        times = jax.ShapeDtypeStruct((len(arrays.factor), most_times, 1), float)
        return Traced(function, jax.tree.map(one_lane, arrays), times)

    def _one_by_one(
        self, fit: BlockFit, arrays: ReplicateArrays, labels: ReplicateLabels, count: int
    ) -> np.ndarray:
        """The values of the first `count` replicates, from NumPy arrays."""
        on_host = jax.tree.map(np.asarray, arrays)
        values = []
        for index in range(count):
            lane = _take_lane(on_host, index)
            times = functools.partial(self._times_on_host, fit, index)
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    values.append(self.evaluate(Replicate(lane, labels, times)))
            except Exception as error:
                raise InputError(
                    f"The {self.kind} {self.name!r} failed on replicate {lane.number[0]}: "
                    f"{type(error).__name__}: {error}. Where it has no value, it should return NaN."
                ) from error
        return np.stack(values, axis=-1)

    def _times_on_host(self, fit: BlockFit, index: int) -> np.ndarray:
        """`Replicate.times`. Asking for them here tells that a traced program needs them too."""
        fleet = fit.fleets.fleet(index)
        self._reads_times = True
        if fleet.times is None:
            raise InputError("This design records counts, so it has no failure times")
        most = max(fleet.failures.max(), 1)
        is_failure = np.arange(most) < fleet.failures[:, None]
        times = np.full(is_failure.shape, np.nan)
        times[is_failure] = fleet.times
        return times


def _arrays_of(fit: BlockFit, truth: Mapping[str, float]) -> ReplicateArrays:
    fleets = fit.fleets
    draw = fleets.whole[0]
    assert draw.truth is not None
    return ReplicateArrays(
        drawn=draw.arrays,
        factor=draw.truth.factor,
        fitted=fit.arrays,
        estimates=fit.estimates.values,
        loglik=fit.estimates.loglik,
        truth=np.array([[value] for value in truth.values()]),
        key=fleets.scenario.setting.key[:, None],
        number=np.arange(draw.first, draw.first + fleets.width, dtype=np.uint32),
    )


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
