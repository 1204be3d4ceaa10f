"""Failure times as the gaps that a model of imperfect repair reads, for a block on the device."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpeb.models.packed.arrays import Ends, FleetArrays, Windows
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.bisection import group_of


class _Events(NamedTuple):
    """Each system's failures and preventive actions, in order."""

    time: Array  # (systems, most, lanes): scaled, and padded with infinity
    number: Array  # (systems, lanes): how many each has
    is_action: Array | None  # like `time`; None without actions


@Kernel
def cut_into_gaps(
    rows: int, arrays: FleetArrays, times: Array, actions: Array | None
) -> FleetArrays:
    """`arrays` of one window for each system, cut at each event into at most `rows` gaps.

    A system with k events gets k + 1 consecutive rows, of which the last runs to its end. A gap's
    time is its stop, and its weight is 1 if that is a failure.

    Args:
        times: (systems, most, lanes), in order and in the user's units, padded with NaN.
        actions: (most, systems or 1, 1), in the user's units, padded with infinity.
    """
    systems, _, lanes = times.shape
    end = jnp.broadcast_to(jnp.where(arrays.real, arrays.ends.age, 0), (systems, lanes))
    events = _events(arrays, times, actions, end)

    # Each row's system, and its rank among the gaps of that system: all are (rows, lanes).
    gaps = jnp.where(arrays.real, events.number + 1, 0).astype(jnp.int32)
    cumulative = jnp.cumsum(gaps, axis=0)
    row = jnp.arange(rows, dtype=jnp.int32)[:, None]
    lane = jnp.arange(lanes)
    real = row < cumulative[-1]
    owner = group_of(cumulative, row)
    rank = row - (cumulative - gaps)[owner, lane]
    is_last = real & (rank == gaps[owner, lane] - 1)

    def of_event(values: Array, place: Array) -> Array:
        return values[owner, jnp.clip(place, 0, values.shape[1] - 1), lane]

    def of_owner(values: Array) -> Array:
        return jnp.broadcast_to(values, (*values.shape[:-2], systems, lanes))[..., owner, lane]

    start = jnp.where(real & (rank > 0), of_event(events.time, rank - 1), 0)
    stop = jnp.where(is_last, of_owner(end), of_event(events.time, rank))
    stop = jnp.where(real, stop, 1)

    ends_in_event = real & ~is_last
    failed = ends_in_event
    acted = None
    if events.is_action is not None:
        acted = ends_in_event & of_event(events.is_action, rank)
        failed = ends_in_event & ~acted

    covariates = arrays.windows.covariates
    if covariates.size:
        codes = None if covariates.codes is None else of_owner(covariates.codes)
        covariates = replace(covariates, numbers=of_owner(covariates.numbers), codes=codes)
    return arrays._replace(
        windows=Windows(start[None], stop[None], real[None], covariates, owner),
        times=stop,
        weights=failed * 1.0,
        given_ends=Ends(end, is_last[None] * 1.0),
        acted=acted,
    )


def _events(arrays: FleetArrays, times: Array, actions: Array | None, end: Array) -> _Events:
    """The failure `times`, merged with the `actions` that come by each system's scaled `end`."""
    unit = jnp.exp(arrays.scaling.log_unit)
    failure_times = jnp.where(jnp.isnan(times), jnp.inf, times / unit)
    if actions is None:
        return _Events(failure_times, arrays.failures, None)
    planned = actions.swapaxes(0, 1) / unit
    action_times = jnp.where(planned <= end[:, None], planned, jnp.inf)
    number = arrays.failures + jnp.isfinite(action_times).sum(axis=1)
    merged = jnp.hstack([failure_times, action_times])
    from_actions = jnp.arange(merged.shape[1]) >= times.shape[1]
    flags = jnp.broadcast_to(from_actions[:, None], merged.shape)
    # With both as keys, a failure comes before an action of the same time.
    time, is_action = lax.sort((merged, flags), dimension=1, num_keys=2)
    return _Events(time, number, is_action)
