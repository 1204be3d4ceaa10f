"""Failure times as the gaps that a model of imperfect repair reads."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from jaxpeb.models.packed.arrays import Ends, FleetArrays, Windows
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.times import cell_of


@Kernel
def cut_into_gaps(
    rows: int, arrays: FleetArrays, times: Array, actions: Array | None
) -> FleetArrays:
    """`arrays` of one window for each system, cut at each event into at most `rows` gaps.

    Args:
        times: (systems, most, lanes), in order and in the user's units, padded with NaN.
        actions: (most, systems or 1, 1), in the user's units, padded with infinity.
    """
    (systems, _, lanes), unit = times.shape, jnp.exp(arrays.scaling.log_unit)
    end = jnp.broadcast_to(jnp.where(arrays.real, arrays.ends.age, 0), (systems, lanes))
    events, count = jnp.where(jnp.isnan(times), jnp.inf, times / unit), arrays.failures
    is_action = None
    if actions is not None:
        planned = actions.swapaxes(0, 1) / unit
        planned = jnp.where(planned <= end[:, None], planned, jnp.inf)
        events, count = jnp.hstack([events, planned]), count + jnp.isfinite(planned).sum(axis=1)
        later = jnp.broadcast_to(
            (jnp.arange(events.shape[1]) >= times.shape[1])[:, None], events.shape
        )
        events, is_action = lax.sort((events, later), dimension=1, num_keys=2)
    own = ((count + 1) * arrays.real).astype(jnp.int32)
    ends, row = jnp.cumsum(own, axis=0), jnp.arange(rows, dtype=jnp.int32)[:, None]
    real, owner, lane = row < ends[-1], cell_of(ends, row), jnp.arange(lanes)
    k = row - (ends - own)[owner, lane]
    last = real & (k == own[owner, lane] - 1)

    def event(values: Array, place: Array) -> Array:
        return values[owner, jnp.clip(place, 0, values.shape[1] - 1), lane]

    def by_gap(x: Array) -> Array:
        return jnp.broadcast_to(x, (*x.shape[:-2], systems, lanes))[..., owner, lane]

    stop = jnp.where(real, jnp.where(last, by_gap(end), event(events, k)), 1)
    start = jnp.where(real & (k > 0), event(events, k - 1), 0)
    acted = None if is_action is None else real & ~last & event(is_action, k)
    failed = real & ~last & (True if acted is None else ~acted)
    covariates = arrays.windows.covariates
    if covariates.size:
        codes = None if covariates.codes is None else by_gap(covariates.codes)
        covariates = replace(covariates, numbers=by_gap(covariates.numbers), codes=codes)
    return arrays._replace(
        windows=Windows(start[None], stop[None], real[None], covariates, owner),
        times=stop,
        weights=failed * 1.0,
        given_ends=Ends(end, last[None] * 1.0),
        acted=acted,
    )
