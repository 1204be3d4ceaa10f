"""Failure times reduced to what a likelihood reads of them, on the host or in a kernel.

The times t_i enter a likelihood through the sum of log w(t_i). Where log w is linear in t or in
log t, n failures at one mean time give the same sum, so the mean is a sufficient statistic.
"""

from typing import Literal, NamedTuple, Protocol

from jaxpeb.models.packed.host_or_kernel import log, total
from jaxpeb.numerics.types import Array, namespace

#: What stands for a fleet's failure times, with no loss to the model:
#:
#: - "any": any one time, since the rate is constant;
#: - "arithmetic": their mean, for a log-linear rate;
#: - "geometric": their geometric mean, for a power law;
#: - "system": a geometric mean for each system, where each has its own power law;
#: - "pieces": their number between each two knots, for a rate that is constant there;
#: - "none": all of them;
#: - "gaps": all of them, as the ends of windows, for imperfect repair. `pool` does not do this one.
Pooling = Literal["geometric", "arithmetic", "any", "system", "pieces", "none", "gaps"]

#: `FleetArrays.times` and `FleetArrays.weights`, both shaped (points, lanes).
Pooled = tuple[Array, Array]


class Mean(NamedTuple):
    """The mean f^-1(sum f(t_i) / n), over each system or over the whole fleet.

    f is the logarithm for a geometric mean, and else the identity.
    """

    geometric: bool
    by_system: bool

    @property
    def neutral(self) -> float:
        """The time at which f is 0, so that as padding it adds nothing to a sum."""
        return 1.0 if self.geometric else 0.0

    def terms(self, times: Array) -> Array:
        """f(t) for each time."""
        return log(times) if self.geometric else times

    def from_sums(self, sums: Array, failures: Array) -> Array:
        """The mean, given the sum of f(t) over so many `failures`. It is `neutral` without any."""
        xp = namespace(sums)
        average = sums / xp.maximum(failures, 1)
        return xp.exp(average) if self.geometric else average


MEANS: dict[Pooling, Mean] = {
    "arithmetic": Mean(geometric=False, by_system=False),
    "geometric": Mean(geometric=True, by_system=False),
    "system": Mean(geometric=True, by_system=True),
}


class TimeSource(Protocol):
    """The failure times of a block of fleets, however they are held."""

    def sums(self, mean: Mean) -> Array:
        """The sums of `mean.terms`: (systems, lanes) if it is by system, and else (1, lanes)."""

    def listed(self, points: int) -> Array:
        """(points, lanes): each fleet's times, followed by any padding."""


class CountingSource(Protocol):
    """Failure times that can be counted between knots."""

    def counts_up_to(self, knots: Array) -> Array:
        """(knots, lanes): each fleet's failures at or before each of the (knots, 1) times."""


def pool(pooling: Pooling, source: TimeSource, failures: Array, points: int) -> Pooled:
    """Times, and the number of failures that each stands for.

    Args:
        failures: (systems, lanes): how many times `source` has for each system.
        points: The padded number of times in a lane. Only "none" reads it.
    """
    if pooling == "any":
        return any_time(failures)
    if pooling == "none":
        return _every_time(source.listed(points), failures)
    mean = MEANS[pooling]
    weights = failures if mean.by_system else total(failures)[None]
    return mean.from_sums(source.sums(mean), weights), weights


def by_pieces(knots: Array, source: CountingSource, failures: Array) -> Pooled:
    """The pooling "pieces", for (knots, 1) ages in the unit of `source`.

    A piece's failures are put in its middle, or for the last piece at twice its knot.
    """
    xp = namespace(knots, failures)
    so_far = source.counts_up_to(knots)
    fleet_failures = total(failures)[None]
    weights = xp.diff(xp.concatenate([0 * fleet_failures, so_far, fleet_failures]), axis=0)
    edges = xp.concatenate([0 * knots[:1], knots, 3 * knots[-1:]])
    return (edges[:-1] + edges[1:]) / 2, weights


def any_time(failures: Array) -> Pooled:
    """The pooling "any", which needs no times: all of a fleet's failures are put at 1."""
    weights = failures.sum(axis=0, keepdims=True)
    return namespace(weights).ones_like(weights), weights


def _every_time(listed: Array, failures: Array) -> Pooled:
    xp = namespace(listed)
    real = xp.arange(len(listed))[:, None] < total(failures)
    # Padding has weight 0, but its log w must be finite too, so it repeats a time that occurs.
    latest = xp.where(real, listed, 0).max(axis=0)
    padding = xp.where(latest > 0, latest, 1)
    return xp.where(real, listed, padding), real.astype(listed.dtype)
