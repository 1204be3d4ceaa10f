"""Draw histories under imperfect repair, where each failure depends on those before it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.terms.gap_ages import Gaps, age_after
from jaxpeb.models.terms.processes import Process
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array

Gathered = TypeVar("Gathered")


class SystemState(NamedTuple):
    """Where simulated systems stand. The arrays have one shape, with an entry for each system.

    Attributes:
        time: Since the simulation began.
        age: The virtual age.
        failures, actions: How many of each have come.
        live: Whether the system has yet to reach its end.
    """

    time: Array
    age: Array
    failures: Array
    actions: Array
    live: Array

    @classmethod
    def at_age(cls, age: Array, live: Array | bool = True) -> "SystemState":
        """Systems that begin at this virtual `age`."""
        zero = jnp.zeros_like(age)
        return cls(zero, age, zero, zero.astype(jnp.int32), jnp.broadcast_to(live, zero.shape))


class Conditions(NamedTuple):
    """What decides those systems' histories, in scaled time.

    Attributes:
        params: The natural parameters of the process.
        q: q and q_pm, as far as the rule has them.
        speed: What multiplies the baseline: the factor a, times exp(g . x).
        until, quota: Each system stops at this time, or at this number of failures.
        actions: (most, ...): the times of preventive actions, padded with infinity; or None.
    """

    params: Params
    q: Params
    speed: Array
    until: Array | float
    quota: Array | float = np.inf
    actions: Array | None = None


#: The number of a step -> the standard exponential draw behind that gap of each system.
Waits = Callable[[Array], Array]
#: The number of a step, the state before it, and what has been gathered.
_Loop = tuple[Array, SystemState, Gathered]


def draw_events(
    process: Process,
    repair: VirtualAge,
    conditions: Conditions,
    waits: Waits,
    steps: int,
    start: SystemState | None = None,
) -> SystemState:
    """Where the systems stand after their last event, or after `steps` events at the most.

    A system at the virtual age v fails next after the gap x that solves
    speed (W(v + x) - W(v)) = E, with E a standard exponential. It starts new, or from `start`.
    """
    end, _ = gather_events(process, repair, conditions, waits, steps, lambda *_: None, None, start)
    return end


def gather_events(
    process: Process,
    repair: VirtualAge,
    conditions: Conditions,
    waits: Waits,
    steps: int,
    add: Callable[[Gathered, SystemState, Array], Gathered],
    first: Gathered,
    start: SystemState | None = None,
) -> tuple[SystemState, Gathered]:
    """`draw_events`, and what `add` gathers on the way.

    It is called after every step as `add(so far, the state, which systems have just failed)`, and
    begins from `first`.
    """
    if start is None:
        new = jnp.zeros_like(conditions.speed)
        start = SystemState.at_age(new, live=new < conditions.quota)

    def unfinished(loop: _Loop[Gathered]) -> Array:
        step, state, _ = loop
        return (step < steps) & jnp.any(state.live)

    def advance(loop: _Loop[Gathered]) -> _Loop[Gathered]:
        step, state, so_far = loop
        state, failed = _next_event(process, repair, conditions, state, waits(step))
        return step + 1, state, add(so_far, state, failed)

    loop: _Loop[Gathered] = (jnp.uint32(0), start, first)
    _, end, gathered = lax.while_loop(unfinished, advance, loop)
    return end, gathered


def _next_event(
    process: Process, repair: VirtualAge, conditions: Conditions, state: SystemState, wait: Array
) -> tuple[SystemState, Array]:
    """The state after each system's next failure, action or end; and which of them failed."""
    target = process.cumulative(conditions.params, state.age) + wait / conditions.speed
    due = jnp.maximum(process.baseline.inverse(conditions.params, target) - state.age, 0)
    planned = _next_action(conditions, state)
    limit = jnp.minimum(conditions.until, planned)

    failed = state.live & (state.time + due <= limit) & jnp.isfinite(due)
    acted = state.live & ~failed & (planned <= conditions.until) & jnp.isfinite(planned)
    length = jnp.where(state.live, jnp.where(failed, due, limit - state.time), 0)
    gap = Gaps(length, state.live, failed, acted)
    following = SystemState(
        time=state.time + length,
        age=age_after(repair.rule, conditions.q, state.age, gap),
        failures=state.failures + failed,
        actions=state.actions + acted,
        live=acted | (failed & (state.failures + 1 < conditions.quota)),
    )
    return following, failed


def _next_action(conditions: Conditions, state: SystemState) -> Array | float:
    """The time of each system's next preventive action, or infinity."""
    if conditions.actions is None:
        return np.inf
    every = jnp.broadcast_to(conditions.actions, (len(conditions.actions), *state.time.shape))
    return jnp.take_along_axis(every, state.actions[None], 0, mode="fill", fill_value=np.inf)[0]
