"""Fleets as the kernels take them: padded arrays in scaled time, one fleet in each lane.

The last axis of every array runs over lanes, or has length 1 where all lanes share the value.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.effects import Regressors
from jaxpeb.numerics.calculus.autodiff import Vector
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array


class Scaling(NamedTuple):
    """What maps a fleet's working parameters back to the user's units."""

    log_unit: Array  # (lanes,): the time that became 1
    centre: Array  # (terms, lanes): the covariate value that became 0
    spread: Array  # (terms, lanes): the covariate distance that became 1
    mean_count: Array  # (lanes,): mean failures per system, the natural scale of 1 / delta


class Windows(NamedTuple):
    """Observation windows, shaped (slots, rows, lanes). None stands for the plain case.

    A row is a system, or one window where `owner` is given. A single row serves every system.
    """

    start: Array | None  # None: from age 0
    stop: Array
    active: Array | None  # False for padding and for no exposure, which are stored as (0, 1]
    covariates: Regressors
    owner: Array | None  # (rows, lanes)


class Ends(NamedTuple):
    """Where each system stands when its observation ends."""

    age: Array  # (systems, lanes)
    weight: Array  # like the windows: how much each one's covariates count from then on


class FollowUp(NamedTuple):
    """For each fleet, what the priors of the outer parameters may know of it."""

    first: np.ndarray  # the least scaled age at which a system was watched
    last: np.ndarray
    stopped: np.ndarray  # the share of systems that were watched until a failure
    mean_count: np.ndarray  # `Scaling.mean_count`


class FleetArrays(NamedTuple):
    """All that a likelihood needs of a block of fleets."""

    failures: Array  # (systems, lanes), padded with zeros
    systems: Array  # (lanes,): how many of them are real
    windows: Windows
    counts: Array | None  # like the windows; None where times are exact
    times: Array | None  # (points, lanes): failure times, pooled as far as the model allows
    weights: Array | None  # (points, lanes): the failures that each point stands for
    covariate_sums: Array  # (terms, lanes): summed over failures
    constant: Array  # (lanes,): the part of the log-likelihood without parameters
    scaling: Scaling
    given_ends: Ends | None = None  # None where the last active window says it all
    acted: Array | None = None  # (rows, lanes): which gaps end in a preventive action

    @property
    def real(self) -> Array:
        """False for the systems that are padding, shaped (systems, lanes)."""
        return jnp.arange(len(self.failures), dtype=self.systems.dtype)[:, None] < self.systems

    @property
    def ends(self) -> Ends:
        """Each system's end, which is 0 for one that was never watched."""
        if self.given_ends is not None:
            return self.given_ends
        windows = self.windows
        stop = (
            windows.stop if windows.active is None else jnp.where(windows.active, windows.stop, 0)
        )
        last = jnp.arange(len(stop))[:, None, None] == jnp.argmax(stop, axis=0)
        return Ends(jnp.max(stop, axis=0), last.astype(stop.dtype))

    def vector(self, rows: Array) -> Vector:
        """(p, lanes) parameters in the form that suits this number of effects."""
        return rows if self.windows.covariates.many else tuple(rows)

    def masked(self, per_window: Array) -> Array:
        """`per_window`, with 0 in the windows that are not active."""
        active = self.windows.active
        return per_window if active is None else jnp.where(active, per_window, 0)

    def per_system(self, per_window: Array) -> Array:
        """Sums over each system's active windows, shaped (systems or 1, lanes)."""
        return self.add_windows(self.masked(per_window))

    def add_windows(self, per_window: Array) -> Array:
        """Sums over all of each system's windows, active or not."""
        rows, owner = total(per_window), self.windows.owner
        if owner is None:
            return rows
        sums = jnp.zeros((len(self.failures), rows.shape[-1]), rows.dtype)
        if owner.shape[-1] == 1:
            return sums.at[owner[:, 0]].add(rows)
        return sums.at[owner, jnp.arange(rows.shape[-1])].add(rows)

    def per_window(self, per_system: Array) -> Array:
        """Each system's value in all of its windows."""
        owner = self.windows.owner
        return (per_system if owner is None else jnp.take_along_axis(per_system, owner, 0))[None]

    def fleet_sum(self, per_system: Array) -> Array:
        """The sum over systems, where a single row stands for all of them."""
        return per_system[0] * self.systems if len(per_system) == 1 else total(per_system)
