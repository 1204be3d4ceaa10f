"""Fleets as the kernels take them: padded arrays in scaled time, one fleet in each lane.

The last axis of every array runs over lanes, or has length 1 where all lanes share the value.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.packed.sites import Sites
from jaxpeb.numerics.calculus.autodiff import Vector
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.types import Array


class Scaling(NamedTuple):
    """What maps a fleet's working parameters back to the user's units.

    Kernels see a time t as t / unit, and a covariate x as (x - centre) / spread.
    """

    log_unit: Array  # (lanes,): the logarithm of the time that became 1
    centre: Array  # (terms, lanes): the covariate value that became 0
    spread: Array  # (terms, lanes): the covariate distance that became 1
    mean_count: Array  # (lanes,): mean failures per system, the natural scale of 1 / delta


class Windows(NamedTuple):
    """The spans (start, stop] of observation, shaped (slots, rows, lanes).

    They come in one of two layouts:

    - Without `owner`, a row is a system, and its slots are its windows in order of age. Where all
      systems are observed alike, a single row serves them all.
    - With `owner`, there is one slot, and a row is a window. That suits systems whose numbers of
      windows differ widely.

    Attributes:
        start: None where every window begins at age 0.
        active: False for padding and for no exposure, which are stored as (0, 1]. None where all
            are active.
        owner: (rows, lanes): the system of each row.
    """

    start: Array | None
    stop: Array
    active: Array | None
    covariates: Regressors
    owner: Array | None

    @property
    def start_or_zero(self) -> Array | float:
        """`start`, with None written out."""
        return 0.0 if self.start is None else self.start

    def masked(self, per_window: Array) -> Array:
        """`per_window`, with 0 in the windows that are not active."""
        if self.active is None:
            return per_window
        return jnp.where(self.active, per_window, 0)


class Ends(NamedTuple):
    """Where each system stands when its observation ends."""

    age: Array  # (systems, lanes)
    weight: Array  # like the windows: how much each one's covariates count from then on


class FollowUp(NamedTuple):
    """What the priors of the outer parameters may know of each fleet, shaped (fleets,)."""

    first: np.ndarray  # the least scaled age at which a system was observed
    last: np.ndarray  # the greatest
    stopped: np.ndarray  # the share of systems that were observed until a failure
    mean_count: np.ndarray  # `Scaling.mean_count`
    site_size: np.ndarray  # the mean number of systems at a site; 1 without sites


class FleetArrays(NamedTuple):
    """All that a likelihood needs of a block of fleets. `assembly.assemble` makes them."""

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
    sites: Sites | None = None

    @property
    def real(self) -> Array:
        """False for the systems that are padding, shaped (systems, lanes)."""
        return jnp.arange(len(self.failures), dtype=self.systems.dtype)[:, None] < self.systems

    @property
    def ends(self) -> Ends:
        """Each system's end, which is 0 for one that was never observed."""
        if self.given_ends is not None:
            return self.given_ends
        stop = self.masked(self.windows.stop)
        slot = jnp.arange(len(stop))[:, None, None]
        is_last = slot == jnp.argmax(stop, axis=0)
        return Ends(jnp.max(stop, axis=0), is_last.astype(stop.dtype))

    def vector(self, rows: Array) -> Vector:
        """(p, lanes) parameters in the form that suits this number of effects."""
        return self.windows.covariates.vector(rows)

    def masked(self, per_window: Array) -> Array:
        """`per_window`, with 0 in the windows that are not active."""
        return self.windows.masked(per_window)

    def per_system(self, per_window: Array) -> Array:
        """Sums over each system's active windows, shaped (systems or 1, lanes)."""
        return self.add_windows(self.masked(per_window))

    def add_windows(self, per_window: Array) -> Array:
        """Sums over all of each system's windows, active or not."""
        per_row = total(per_window)
        if self.windows.owner is None:
            return per_row
        zeros = jnp.zeros((len(self.failures), per_row.shape[-1]), per_row.dtype)
        return self.add_rows(zeros, per_row)

    def add_rows(self, sums: Array, per_row: Array) -> Array:
        """The (systems, lanes) `sums`, with each of the (rows, lanes) added to its `owner`'s."""
        owner = self.windows.owner
        assert owner is not None
        if owner.shape[-1] == 1:
            return jnp.asarray(sums).at[owner[:, 0]].add(per_row)
        lanes = per_row.shape[-1]
        place = owner * lanes + jnp.arange(lanes, dtype=owner.dtype)  # One index is the faster.
        cells = jnp.ravel(sums).at[place.ravel()]
        added = cells.add(per_row.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
        return added.reshape(sums.shape)

    def per_window(self, per_system: Array) -> Array:
        """Each system's value in all of its windows, shaped (1, rows, lanes)."""
        owner = self.windows.owner
        if owner is None:
            return per_system[None]
        return jnp.take_along_axis(per_system, owner, 0)[None]

    def fleet_sum(self, per_system: Array) -> Array:
        """The (lanes,) sum over systems, where a single row stands for all of them."""
        if len(per_system) == 1:
            return per_system[0] * self.systems
        return total(per_system)
