"""Run a researcher's own functions: on the device where JAX can trace them, and else one by one."""

import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpeb.errors import InputError
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.blocks import block_lanes, slice_lanes
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.numerics.types import Array, namespace
from jaxpeb.simulation.histories import check_listable
from jaxpeb.simulation.sampling import Truth
from jaxpeb.simulation.times import FailureTimes
from jaxpeb.studies.estimating.estimators import BlockFit, Estimates, Estimator, Work
from jaxpeb.studies.estimating.replicate import Labels, Lane, Replicate

Statistic = Callable[[Replicate], ArrayLike]
#: By parameter: an estimate, or (estimate, se), or (estimate, lower, upper).
OwnEstimates = Callable[[Replicate], Mapping[str, ArrayLike | tuple[ArrayLike, ...]]]


class _Program(NamedTuple):
    """A traced function, with room for `most` times for each system if it reads them."""

    traced: Traced
    true_model: FleetModel
    most: int
    lanes: int


class OwnFunction:
    """A statistic, or with `z` an estimator whose standard errors give intervals of z of them."""

    def __init__(
        self, name: str, function: Callable[[Replicate], object], z: float | None = None
    ) -> None:
        self.name, self.function, self._z = name, function, z
        self.quantities: tuple[str, ...] | None = None
        self._traceable: bool | None = None
        self._reads_times = False
        self._traces: dict[object, Traced] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_traces": {}, "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def of(self, fit: BlockFit, truth: Mapping[str, float]) -> Array:
        """Its (..., lanes) values for the block: one row, or the `values` of `Estimates`."""
        fleets, draw = fit.fleets, fit.fleets.whole[0]
        assert draw.truth is not None
        labels = Labels(fleets.scenario.design.systems, fleets.coding.terms, tuple(truth), fit.spec)
        block = Lane(
            drawn=draw.arrays,
            factor=draw.truth.factor,
            fitted=fit.arrays,
            estimates=fit.estimates.values,
            loglik=fit.estimates.loglik,
            truth=np.array([[value] for value in truth.values()]),
            key=fleets.scenario.setting.key[:, None],
            number=np.arange(draw.first, draw.first + fleets.width, dtype=np.uint32),
        )
        with self._lock:
            if self._traceable is None:
                self._traceable = self._agrees_when_traced(fit, block, labels)
        if self._traceable:
            return _on_device(
                self._program(fit, block, labels), block, draw.truth, np.int32(draw.used)
            )
        return fit.padded(self._one_by_one(fit, block, labels, draw.used))

    def _agrees_when_traced(self, fit: BlockFit, block: Lane, labels: Labels) -> bool:
        """Tracing can succeed and be wrong: a function may catch its errors, or draw from NumPy."""
        plain = self._one_by_one(fit, block, labels, 1)
        try:
            program = self._program(fit, block, labels)
        except Exception:
            return False
        traced = _on_device(program, block, fit.fleets.whole[0].truth, np.int32(1))
        return np.allclose(
            np.asarray(traced)[..., :1], plain, rtol=1e-6, atol=1e-12, equal_nan=True
        )

    def _program(self, fit: BlockFit, block: Lane, labels: Labels) -> _Program:
        def trace(most: int) -> Traced:
            def function(lane: Lane, times: Array) -> Array:
                return self._call(Replicate(lane, labels, lambda: times[: labels.systems, :, 0]))

            example = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype), block
            )
            return Traced(
                function, example, jax.ShapeDtypeStruct((len(block.factor), most, 1), float)
            )

        most, rows = 0, len(block.factor)
        if self._reads_times:
            most = 1 << fit.fleets.room.system.bit_length()
            check_listable(most * rows / 8)
        leaves, structure = jax.tree.flatten(block)
        key = (
            most,
            *labels[:3],
            labels.spec.model,
            labels.spec.coding.terms,
            structure,
            *(x.shape for x in leaves),
        )
        if key not in self._traces:
            self._traces[key] = trace(most)
        lanes = min(slice_lanes(block_lanes(rows * max(most // 16, 1))), fit.problem.plan.lanes)
        return _Program(self._traces[key], fit.fleets.scenario.model, most, lanes)

    def _one_by_one(self, fit: BlockFit, block: Lane, labels: Labels, count: int) -> np.ndarray:
        arrays, found = jax.tree.map(np.asarray, block), []
        for i in range(count):
            lane = jax.tree.map(lambda x, i=i: x[..., i : i + 1] if x.shape[-1] > 1 else x, arrays)
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    found.append(
                        self._call(Replicate(lane, labels, functools.partial(self._times, fit, i)))
                    )
            except Exception as error:
                kind = "statistic" if self._z is None else "estimator"
                raise InputError(
                    f"The {kind} {self.name!r} failed on replicate {lane.number[0]}: "
                    f"{type(error).__name__}: {error}. Where it has no value, it should return NaN."
                ) from error
        return np.stack(found, axis=-1)

    def _times(self, fit: BlockFit, index: int) -> np.ndarray:
        fleet, self._reads_times = fit.fleets.fleet(index), True
        if fleet.times is None:
            raise InputError("This design records counts, so it has no failure times")
        real = np.arange(max(fleet.failures.max(), 1)) < fleet.failures[:, None]
        times = np.full(real.shape, np.nan)
        times[real] = fleet.times
        return times

    def _call(self, replicate: Replicate) -> Array:
        answer = self.function(replicate)
        xp = namespace(*jax.tree.leaves(answer))
        if self._z is None:
            if np.size(answer) != 1 or answer is None:  # type: ignore[arg-type]
                raise InputError("A statistic must return one number")
            return xp.asarray(answer, float).reshape(())
        if not isinstance(answer, Mapping) or not answer:
            raise InputError('An estimator must return a dict, such as {"delta": estimate}')
        self.quantities = self.quantities or tuple(answer)
        if set(answer) != set(self.quantities):
            raise InputError(
                f"It must always return the same parameters: {', '.join(self.quantities)}"
            )
        return xp.stack([self._completed(name, answer[name]) for name in self.quantities], axis=1)

    def _completed(self, name: str, given: object) -> Array:
        """The estimate, standard error, lower and upper limit."""
        xp = namespace(*jax.tree.leaves(given))
        values = xp.atleast_1d(xp.asarray(given, float))
        if values.ndim > 1 or not 1 <= len(values) <= 3:
            raise InputError(
                f"{name} must be an estimate, (estimate, se) or (estimate, lower, upper)"
            )
        estimate, missing = values[0], values[0] * np.nan
        if len(values) == 2:
            return xp.stack(
                [*values, estimate - self._z * values[1], estimate + self._z * values[1]]
            )
        return xp.stack([estimate, missing, *(values[1:] if len(values) == 3 else [missing] * 2)])


@dataclass(frozen=True)
class OwnEstimator(Estimator):
    """An `OwnFunction` in one scenario. A replicate fails where any estimate is not finite."""

    label: str
    function: OwnFunction
    truth: dict[str, float | None]
    nulls: dict[str, float]

    def estimate(self, work: Work) -> Estimates:
        return _judged(None, self.function.of(work.fits[0], work.truth))


@Kernel
def _on_device(program: _Program, block: Lane, truth: Truth, used: Array) -> Array:
    def one_slice(first: Array) -> Array:
        part, hidden = cut((block, truth), first, program.lanes)
        times: Array = jnp.zeros((len(part.factor), 0, 1))
        if program.most:
            drawn = FailureTimes(
                program.true_model, part.key[:, 0], part.number, part.drawn, hidden
            )
            times = drawn.by_system(program.most)
        axes = jax.tree.map(lambda x: -2 if x.shape[-1] == program.lanes else None, (part, times))
        each = jax.tree.map(
            lambda x: x[..., None] if x.shape[-1] == program.lanes else x, (part, times)
        )
        return jax.vmap(program.traced, axes, -1)(*each)

    return by_slices(one_slice, len(block.number), program.lanes, used)


@Kernel
def _judged(_: None, values: Array) -> Estimates:
    finite = jnp.isfinite(values[0]).all(axis=0)
    status = jnp.where(finite, Status.CONVERGED, Status.NO_MAXIMUM).astype(jnp.int8)
    return Estimates(status, jnp.full(finite.shape, jnp.nan), jnp.where(finite, values, jnp.nan))
