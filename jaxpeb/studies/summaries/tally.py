"""Moments of a study's columns. They merge block by block, so memory does not grow with a study."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.status import Status
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array
from jaxpeb.studies.estimating.estimators import Estimates

#: What is averaged of each estimated quantity: numbers, and then events.
NUMBERS, EVENTS = ("value", "variance", "width"), ("coverage", "too_low", "too_high", "rejection")


class Rows(NamedTuple):
    """One estimator's columns. `extras` are in the order of `run.extras_of`."""

    estimates: Estimates
    failures: Array
    extras: tuple[Array, ...]


class Moments(NamedTuple):
    """Counts, means, and the sums of the second to fourth powers about those means."""

    n: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    def about(self, centre: np.ndarray | float) -> np.ndarray:
        """The sums of the second to fourth powers about `centre`."""
        n, d = self.n, self.mean - centre
        return np.array(
            [
                self.m2 + n * d**2,
                self.m3 + d * (3 * self.m2 + n * d**2),
                self.m4 + d * (4 * self.m3 + d * (6 * self.m2 + n * d**2)),
            ]
        )

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both samples together."""
        n = self.n + other.n
        with np.errstate(all="ignore"):
            mean = (self.n * self.mean + other.n * other.mean) / np.maximum(n, 1)
            return Moments(n, mean, *(self.about(mean) + other.about(mean)))


def keys(quantities: Sequence[str], extras: Sequence[str]) -> list[tuple[str, str]]:
    """What each row of a `tally` is: (quantity, what of it is averaged)."""
    numbers, events = (
        [(name, what) for what in kinds for name in quantities] for kinds in (NUMBERS, EVENTS)
    )
    return [
        *numbers,
        *((name, "value") for name in ("failures", *extras)),
        *events,
        ("", "boundary"),
        ("", "failed"),
    ]


def tally(fit: Mapping, rows: Rows, used: int) -> Moments:
    """The moments of the first `used` lanes, for a `fit` of the study's definition."""
    known = np.array(
        [[value, fit["nulls"].get(name)] for name, value in fit["truth"].items()], float
    )
    return Moments(*np.asarray(block_moments(None, rows, np.append(known.T, used))))


@Kernel
def block_moments(_: None, rows: Rows, numbers: Array) -> Array:
    """`numbers` has the true values, the null values, and the lanes in use."""
    ((status, _loglik, values), failures, extras), used = rows, numbers[-1]
    known = numbers[:-1].reshape(2, -1, 1)
    (estimate, se, lower, upper), (truth, null) = values, known
    real = jnp.arange(len(status)) < used
    valid = real & (status <= Status.BOUNDARY)
    own = [
        jnp.where(valid, x, jnp.nan)
        for x in (estimate, se * se, upper - lower, *(x[None] for x in extras))
    ]
    numbers = barrier(
        jnp.concatenate([*own[:3], jnp.where(real, failures, jnp.nan)[None], *own[3:]])
    )
    defined = ~jnp.isnan(numbers)
    n = _sum(defined)
    mean = _sum(jnp.where(defined, numbers, 0)) / jnp.maximum(n, 1)
    gap = barrier(jnp.where(defined, numbers - mean[:, None], 0))
    moments = jnp.stack([n, mean, _sum(gap**2), _sum(gap**3), _sum(gap**4)])

    judged = valid & ~(jnp.isnan(lower) & jnp.isnan(upper))
    events = (
        (lower <= truth) & (truth <= upper),
        upper < truth,
        truth < lower,
        (null < lower) | (upper < null),
    )
    asked = [judged & ~jnp.isnan(x) for x in (truth, truth, truth, null)]
    cases = barrier(jnp.concatenate([*asked, real[None], real[None]]))
    hits = barrier(
        cases & jnp.concatenate([*events, (status == Status.BOUNDARY)[None], ~valid[None]])
    )
    count, share = _sum(cases), _sum(hits) / jnp.maximum(_sum(cases), 1)
    shares = jnp.stack([count, share, count * share * (1 - share), 0 * count, 0 * count])
    return jnp.concatenate([moments, shares], axis=1)


def _sum(rows: Array) -> Array:
    """Along the last axis, in two steps, of which the first vectorises."""
    whole = rows.astype(jnp.int32) if rows.dtype == bool else rows
    parts = whole.reshape(len(rows), -1, math.gcd(rows.shape[-1], 320))
    return barrier(parts.sum(axis=1, dtype=whole.dtype)).sum(axis=1).astype(float)
