"""Imperfect repair. Given the virtual ages, each gap is a window of the baseline's own process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.data.fleet import Fleet, cut_at_events, failure_windows, join_windows
from jaxpeb.errors import InputError
from jaxpeb.models.arrays import Ends, FleetArrays, Watch
from jaxpeb.models.frozen import FrozenRepair
from jaxpeb.models.gap_ages import Gaps, Kijima, age_after, exact_ages, expanded_ages
from jaxpeb.models.packing import fine_bucket, pad
from jaxpeb.models.parameters import ParameterBlock
from jaxpeb.models.processes import AtRisk, Process
from jaxpeb.models.repairs import KijimaI, KijimaII, Renewal, Repair
from jaxpeb.numerics.autodiff import Params, Vector
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.elementary import barrier
from jaxpeb.numerics.types import Array

Sum = TypeVar("Sum")

_YOUNGEST = 1e-12  # The scaled age at which the rate just after a perfect repair is taken.
# A window from age 0 has no W(start), whose slope in q is the rate at 0. This much keeps the term:
# it changes no value, and the fourth power of its inverse is still finite.
_OFF_THE_ORIGIN = 1e-70

_ages_kernel = Kernel(exact_ages)


@dataclass(frozen=True)
class RepairedProcess(Process):
    """The process `inner`, restarted at a virtual age after each repair.

    Attributes:
        maintained: Whether there are preventive actions, which have their own q_pm.
    """

    inner: Process
    rule: Repair
    maintained: bool = False

    pooling = "gaps"
    minimal = False

    @classmethod
    def of(cls, inner: Process, repair: Repair) -> "RepairedProcess":
        """With any code of the user's frozen as it is now."""
        if inner.steady or inner.additive:
            why = (
                "is the same at every age"
                if inner.steady
                else "jumps as q moves an age past a knot"
            )
            raise InputError(
                f"The {inner.baseline.name} rate {why}, so it cannot identify {repair.name}. Use "
                "power-law or log-linear."
            )
        if type(repair) in (KijimaI, KijimaII):
            return cls(inner.baseline, inner, Kijima(1 if type(repair) is KijimaI else 2))
        known = type(repair) is Renewal
        return cls(inner.baseline, inner, repair if known else FrozenRepair(repair))

    def __post_init__(self) -> None:
        vars(self).update(derived_names=self.inner.derived_names, no_trend=self.inner.no_trend)

    @property
    def built_in(self) -> bool:
        return self.inner.built_in and not isinstance(self.rule, FrozenRepair)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters of the repairs."""
        return ("q", "q_pm")[: self.rule.has_q * (1 + self.maintained)]

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (*self.inner.blocks, ParameterBlock(self.names, "repair", bounds=(0, 1), null=1.0))

    @property
    def size(self) -> int:
        return self.inner.size + len(self.names)

    def repair_values(self, theta: Vector) -> Params:
        """q, and q_pm if there is one."""
        return tuple(theta[self.inner.size : self.size])

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        own = self.inner.rescale(linked[: self.inner.size], log_unit, log_factor)
        return (*own, *linked[self.inner.size :])

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        return self.inner.between(start, stop)

    def start(self, arrays: FleetArrays) -> Params:
        return (*self.inner.start(arrays), *[jnp.ones((), arrays.failures.dtype)] * len(self.names))

    def derived(self, linked: Vector) -> Params:
        return self.inner.derived(linked)

    def log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        return self.inner.log_prior(theta, watch._replace(stopped=0 * watch.stopped))

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return self.inner.flat_values(log_rate)

    def exhausts(self, linked: np.ndarray) -> bool | None:
        return self.inner.exhausts(linked)

    def with_actions(self, maintained: bool) -> Process:
        return replace(self, maintained=maintained)

    def aged(self, arrays: FleetArrays, theta: Vector, *, any_order: bool = False) -> FleetArrays:
        windows, ends = arrays.windows, arrays.ends
        assert windows.start is not None and arrays.weights is not None
        gap, failed = jnp.maximum(windows.stop - windows.start, 0)[0], arrays.weights > 0
        acted = jnp.zeros((), bool) if arrays.acted is None else arrays.acted
        gaps = Gaps(*jnp.broadcast_arrays(gap, windows.start[0] == 0, failed, acted))
        ages = exact_ages if any_order else expanded_ages
        start = barrier(ages(self.rule, gaps, self.repair_values(theta)))
        if any_order:
            start = jnp.where(gaps.first, 0, start + _OFF_THE_ORIGIN)
        stop, active = start + gap, arrays.masked(gap[None]) > 0
        virtual = windows._replace(
            start=jnp.where(active, start, 0), stop=jnp.where(active, stop, 1), active=active
        )
        age = jnp.maximum(arrays.add_windows(ends.weight * stop), _YOUNGEST)
        return arrays._replace(
            windows=virtual, times=jnp.where(failed, stop, 1), given_ends=Ends(age, ends.weight)
        )

    def at_risk(self, fleet: Fleet, linked: np.ndarray) -> AtRisk:
        window, start, stop, failed, acted = cut_at_events(fleet)
        q, rows = np.array(self.repair_values(linked)), fine_bucket(len(window))
        draws = int(np.prod(linked.shape[1:]))
        values = np.zeros((len(q), 1 << (draws - 1).bit_length()))
        values[:, :draws] = q.reshape(len(q), draws)
        gaps = Gaps(*(pad(x, rows) for x in (stop - start, start == 0, failed > 0, acted)))
        ages = np.broadcast_to(
            _ages_kernel(self.rule, gaps, tuple(values)), (rows, values.shape[1])
        )
        virtual = ages[: len(window), :draws].T.reshape(*linked.shape[1:], len(window))
        return AtRisk(window, start, virtual, virtual + (stop - start), failed)

    def check(self, fleet: Fleet) -> None:
        name, joined = self.rule.name, join_windows(fleet)
        if fleet.times is None:
            raise InputError(f"{name} needs exact failure times, and these data are counts.")
        for window in np.flatnonzero(joined.start > 0)[:1]:
            raise InputError(
                f"System {fleet.names[joined.owner[window]]} was not watched just before "
                f"{joined.start[window]:g}. It may have been repaired then, so its virtual age is "
                f"unknown, and {name} cannot be fitted. Fit the model without a repair rule."
            )
        self.inner.check(fleet)
        system = fleet.owner[failure_windows(fleet)]
        tied = (np.diff(system) == 0) & (np.diff(fleet.times) == 0)
        for i in np.flatnonzero(tied & self.inner.power_law & (not self.rule.has_q))[:1]:
            raise InputError(
                f"System {fleet.names[system[i]]} has two failures at {fleet.times[i]:g}, and a "
                f"gap of 0 has a rate of 0 or infinity under {name}. Count them as one, or fit "
                "kijima-1."
            )


class Walk(NamedTuple):
    """Where simulated systems stand. `live` ones have not reached their end."""

    time: Array
    age: Array  # virtual
    failures: Array
    actions: Array
    live: Array


class Course(NamedTuple):
    """What decides those systems' histories, in scaled time.

    Attributes:
        speed: What multiplies the baseline: the factor a, and the covariates.
        until, quota: Each stops at this time, or at this number of failures.
        actions: (most, ...): the times of preventive actions, padded with infinity; or None.
    """

    params: Params
    q: Params
    speed: Array
    until: Array | float
    quota: Array | float = np.inf
    actions: Array | None = None


def walk(
    process: RepairedProcess,
    course: Course,
    wait: Callable[[Array], Array],
    steps: int,
    start: Walk | None = None,
    add: Callable[[Sum, Walk, Array], Sum] = lambda so_far, *_: so_far,
    first: Sum = None,  # type: ignore[assignment]
) -> tuple[Walk, Sum]:
    """Draw event after event, for at most `steps` steps, from the exponentials `wait(step)`.

    `add(so_far, where they stand, which have just failed)` gathers what the caller needs.
    """
    zero = jnp.zeros_like(course.speed)
    start = start or Walk(zero, zero, zero, zero.astype(jnp.int32), zero < course.quota)

    def step(state: tuple[Array, Walk, Sum]) -> tuple[Array, Walk, Sum]:
        k, (time, age, failures, actions, live), so_far = state
        worn = process.cumulative(course.params, age) + wait(k) / course.speed
        due = jnp.maximum(process.baseline.inverse(course.params, worn) - age, 0)
        planned: Array | float = np.inf
        if course.actions is not None:
            every = jnp.broadcast_to(course.actions, (len(course.actions), *zero.shape))
            planned = jnp.take_along_axis(every, actions[None], 0, mode="fill", fill_value=np.inf)[
                0
            ]
        limit = jnp.minimum(course.until, planned)
        failed = live & (time + due <= limit) & jnp.isfinite(due)
        acted = live & ~failed & (planned <= course.until) & jnp.isfinite(planned)
        gap = jnp.where(live, jnp.where(failed, due, limit - time), 0)
        now = Walk(
            time=time + gap,
            age=age_after(process.rule, course.q, age, Gaps(gap, live, failed, acted)),
            failures=failures + failed,
            actions=actions + acted,
            live=acted | (failed & (failures + 1 < course.quota)),
        )
        return k + 1, now, add(so_far, now, failed)

    state: tuple[Array, Walk, Sum] = jnp.uint32(0), start, first
    return lax.while_loop(lambda s: (s[0] < steps) & jnp.any(s[1].live), step, state)[1:]
