"""Moments of a study's columns. They merge block by block, so memory does not grow with a study."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.status import Status
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array
from jaxpeb.studies.definition import FitDefinition
from jaxpeb.studies.estimating.block_fit import Estimates, pad_lanes
from jaxpeb.studies.summaries.pairs import Pair, differences, pairs_of

#: The numbers that are averaged of each estimated quantity: its estimate, se^2, and upper - lower.
NUMBERS = ("value", "variance", "width")
#: The events that are counted of its interval. The last is that it has one.
EVENTS = ("coverage", "too_low", "too_high", "rejection", "interval")

# Stored replicates are reduced so many at a time, so that few programs serve every piece. It is
# the widest block on a CPU, in which small fleets are also reduced when they are made.
_STORED_LANES = 10_240
_SHORT_LANES = 1280  # The same for short pieces, such as those of the default 1,000 replicates.
# A long sum runs as up to this many partial sums side by side. It is 5 x 64 because a block's
# width on a CPU is five times a power of two; the 64 is a round choice.
_PARTIAL_SUMS = 320


class ReplicateColumns(NamedTuple):
    """One estimator's results, with a replicate in each lane.

    Attributes:
        failures: (lanes,): the count of one system in each fleet.
        extras: (lanes,) each, in the order of `extra_names_of`.
    """

    estimates: Estimates
    failures: Array
    extras: tuple[Array, ...]

    def take(self, first: int, stop: int) -> "ReplicateColumns":
        """The lanes first <= i < stop, on the host."""
        return jax.tree.map(lambda x: np.asarray(x)[..., first:stop], self)


class Moments(NamedTuple):
    """Of each variable x that `variables` lists: its count, its mean, and mk = sum (x - mean)^k.

    A replicate in which x is NaN does not count. An event is an x of 0 or 1, whose m3 and m4 are
    not needed and mean nothing.
    """

    n: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    def about(self, centre: np.ndarray | float) -> np.ndarray:
        """sum (x - centre)^k for k = 2, 3 and 4, by expanding ((x - mean) + d)^k."""
        n = self.n
        d = self.mean - centre
        second = self.m2 + n * d**2
        third = self.m3 + d * (3 * self.m2 + n * d**2)
        fourth = self.m4 + d * (4 * self.m3 + d * (6 * self.m2 + n * d**2))
        return np.array([second, third, fourth])

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both samples together: their sums about the common mean add."""
        n = self.n + other.n
        with np.errstate(all="ignore"):
            mean = (self.n * self.mean + other.n * other.mean) / np.maximum(n, 1)
            m2, m3, m4 = self.about(mean) + other.about(mean)
        return Moments(n, mean, m2, m3, m4)


def variables(quantities: Sequence[str], extras: Sequence[str]) -> list[tuple[str, str]]:
    """What each entry of an estimator's `Moments` is about: (a quantity, what of it).

    This is the order of `block_moments`. The last two say how the fits ended.
    """
    listed = []
    for number in NUMBERS:
        listed += [(name, number) for name in quantities]
    listed += [(name, "value") for name in ("failures", *extras)]
    for event in EVENTS:
        listed += [(name, event) for name in quantities]
    return [*listed, ("", "boundary"), ("", "failed")]


def moments_of_block(
    fits: Sequence[FitDefinition], columns: Sequence[ReplicateColumns], used: int
) -> list[Moments]:
    """Each estimator's moments over the first `used` lanes of its columns.

    If any two share a quantity, one more entry follows, with those of their `differences`.
    """
    moments = []
    for fit, its_columns in zip(fits, columns, strict=True):
        truths = list(fit["truth"].values())
        nulls = [fit["nulls"].get(name) for name in fit["truth"]]
        known = np.array([*truths, *nulls, used], float)  # None becomes NaN.
        moments.append(Moments(*np.asarray(block_moments(None, its_columns, known))))
    if pairs := pairs_of(fits):
        estimates = [each.estimates for each in columns]
        true_values = [np.array([*fit["truth"].values()], float) for fit in fits]
        found = paired_moments(pairs, estimates, true_values, np.int32(used))
        moments.append(Moments(*np.asarray(found)))
    return moments


@engines.using("xla")
def moments_of_stored(
    fits: Sequence[FitDefinition], columns: Sequence[ReplicateColumns], count: int
) -> list[Moments]:
    """The same over the first `count` replicates of columns of any length."""
    lanes = _SHORT_LANES if count <= _SHORT_LANES else _STORED_LANES
    pad = functools.partial(pad_lanes, width=lanes)
    blocks = []
    for first in range(0, count, lanes):
        stop = min(first + lanes, count)
        block = jax.tree.map(pad, [each.take(first, stop) for each in columns])
        blocks.append(moments_of_block(fits, block, stop - first))
    return merge_blocks(blocks)


def merge_blocks(blocks: Sequence[Sequence[Moments]]) -> list[Moments]:
    """The moments over all blocks, or pieces, from those over each."""
    by_estimator = zip(*blocks, strict=True)
    return [functools.reduce(Moments.merged, parts) for parts in by_estimator]


@Kernel
def block_moments(_: None, columns: ReplicateColumns, known: Array) -> Array:
    """The five fields of `Moments`, as a (5, variables) array.

    Args:
        known: The true value of each quantity, then the null value of each, and last the number of
            lanes in use. They are one array, so that they go to the device in one transfer.
    """
    truth, null = known[:-1].reshape(2, -1, 1)
    used = known[-1]
    estimates = columns.estimates
    in_use = jnp.arange(len(estimates.status)) < used
    valid = in_use & estimates.valid
    numbers = _moments_of_numbers(columns, in_use, valid)
    events = _moments_of_events(estimates, truth, null, in_use, valid)
    return jnp.concatenate([numbers, events], axis=1)


@Kernel
def paired_moments(
    pairs: tuple[Pair, ...], estimates: list[Estimates], truths: list[Array], used: Array
) -> Array:
    """The same for the `differences` of these pairs."""
    values = differences(pairs, estimates, truths)
    in_use = jnp.arange(values.shape[1]) < used
    return _moments_of_rows(barrier(jnp.where(in_use, values, jnp.nan)))


def _moments_of_numbers(columns: ReplicateColumns, in_use: Array, valid: Array) -> Array:
    """Those of `NUMBERS`, the failures and the extras. Only the failures count in a failed fit."""
    estimate, se, lower, upper = columns.estimates.values
    width = jnp.where(lower <= upper, upper - lower, jnp.nan)
    of_quantities = [jnp.where(valid, x, jnp.nan) for x in (estimate, se * se, width)]
    failures = jnp.where(in_use, columns.failures, jnp.nan)[None]
    extras = [jnp.where(valid, extra[None], jnp.nan) for extra in columns.extras]
    return _moments_of_rows(barrier(jnp.concatenate([*of_quantities, failures, *extras])))


def _moments_of_rows(numbers: Array) -> Array:
    """The fields of `Moments` for each row of the (variables, lanes) `numbers`."""
    defined = ~jnp.isnan(numbers)
    n = _sum_lanes(defined)
    mean = _sum_lanes(jnp.where(defined, numbers, 0)) / jnp.maximum(n, 1)
    deviation = barrier(jnp.where(defined, numbers - mean[:, None], 0))
    sums_of_powers = [_sum_lanes(deviation**power) for power in (2, 3, 4)]
    return jnp.stack([n, mean, *sums_of_powers])


def _moments_of_events(
    estimates: Estimates, truth: Array, null: Array, in_use: Array, valid: Array
) -> Array:
    """Those of `EVENTS` and of how the fits ended. A share p of n has m2 = n p (1 - p)."""
    estimate, _, lower, upper = estimates.values
    has_interval = valid & (lower <= upper)  # It has none if a limit is NaN, or they cross.
    with_truth = has_interval & ~jnp.isnan(truth)
    with_null = has_interval & ~jnp.isnan(null)
    # For each event: the lanes in which it can happen, and those in which it does.
    events = [
        (with_truth, (lower <= truth) & (truth <= upper)),  # coverage
        (with_truth, upper < truth),  # too low
        (with_truth, truth < lower),  # too high
        (with_null, (null < lower) | (upper < null)),  # rejection
        (valid & ~jnp.isnan(estimate), has_interval),
        (in_use[None], (estimates.status == Status.BOUNDARY)[None]),
        (in_use[None], ~valid[None]),  # failed
    ]
    trials = barrier(jnp.concatenate([can_happen for can_happen, _ in events]))
    hits = barrier(trials & jnp.concatenate([happens for _, happens in events]))

    n = _sum_lanes(trials)
    share = _sum_lanes(hits) / jnp.maximum(n, 1)
    unused = jnp.zeros_like(n)
    return jnp.stack([n, share, n * share * (1 - share), unused, unused])


def _sum_lanes(values: Array) -> Array:
    """The sum of each row of (variables, lanes), in two steps, of which the first vectorises."""
    if values.dtype == bool:
        values = values.astype(jnp.int32)
    side_by_side = math.gcd(values.shape[-1], _PARTIAL_SUMS)
    partial_sums = values.reshape(len(values), -1, side_by_side).sum(axis=1, dtype=values.dtype)
    return barrier(partial_sums).sum(axis=1).astype(float)
