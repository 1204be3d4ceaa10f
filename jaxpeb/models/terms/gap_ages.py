"""The virtual age at the start of each gap between events, which follows from the gap before."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal, Repair
from jaxpeb.numerics.calculus.autodiff import Params, directional
from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.types import Array


@dataclass(frozen=True)
class Kijima(Repair):
    """Kijima's rule of this `kind`, 1 or 2. That is a value, so the two share their programs."""

    kind: int

    _kernel_values = ("kind",)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"kijima-{self.kind}"

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        first, second = KijimaI().after(q, age, gap), KijimaII().after(q, age, gap)
        return jnp.where(self.kind == 1, first, second)


class Gaps(NamedTuple):
    """Each system's gaps in order, and the systems one after another, shaped (gaps, lanes)."""

    length: Array
    first: Array  # whether it starts at age 0
    failed: Array  # whether it ends in a failure
    acted: Array  # or in a preventive action


def age_after(rule: Repair, q: Params, age: Array, gap: Gaps) -> jax.Array:
    """The virtual age after one gap, and the repair that ends it."""
    share = jnp.where(gap.acted, q[-1], q[0]) if q else jnp.zeros_like(age)
    return jnp.where(gap.failed | gap.acted, rule.after(share, age, gap.length), age + gap.length)


def exact_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The (gaps, lanes) virtual age at the start of each gap."""

    def step(ages: Array, gap: Gaps) -> Array:
        return age_after(rule, q, ages[0], gap)[None]

    return _one_by_one(step, 1, gaps, q)[0]


def expanded_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The same as a Taylor polynomial in q, which is right to the second order.

    One pass carries the coefficients. Differentiating the loop would take a pass for each.
    """
    at, gaps = lax.stop_gradient((q, gaps))
    pairs = list(itertools.combinations_with_replacement(range(len(q)), 2))
    orders = [0] + [1] * len(q) + [2] * len(pairs)

    def polynomial(terms: Array, moved: Params) -> Array:
        powers = [*moved, *(moved[i] * moved[j] / (1 + (i == j)) for i, j in pairs)]
        return sum((term * power for term, power in zip(terms[1:], powers, strict=True)), terms[0])

    def step(terms: Array, gap: Gaps) -> Array:
        def after(moved: Params) -> Array:
            there = tuple(x + change for x, change in zip(at, moved, strict=True))
            return age_after(rule, there, polynomial(terms, moved), gap)

        if not q:
            return after(())[None]
        still = (jnp.zeros_like(terms[0]),) * len(q)
        (age, slopes), bends = directional(lambda x: directional(after, x), still)
        return jnp.stack([age, *slopes, *(bends[i][1][j] for i, j in pairs)])

    if for_numpy.value and isinstance(rule, Kijima | Renewal):
        slope = age_after(rule, at, jnp.ones_like(gaps.length), gaps._replace(length=jnp.zeros(())))
        terms = _all_at_once(step, slope, orders, gaps)
    else:
        terms = _one_by_one(step, len(orders), gaps, at)
    return polynomial(terms, tuple(x - y for x, y in zip(q, at, strict=True)))


#: The (terms, ...) coefficients of the age after a gap, from those at its start.
Step = Callable[[Array, Gaps], Array]


def _one_by_one(step: Step, count: int, gaps: Gaps, q: Params) -> Array:
    """The (count, gaps, lanes) terms, by a loop over the gaps."""

    def advance(before: Array, gap: Gaps) -> tuple[Array, Array]:
        terms = jnp.where(gap.first, 0, before)
        return step(terms, gap), terms

    lanes = jnp.broadcast_shapes(gaps.length.shape[1:], *(x.shape for x in q))
    first: Array = jnp.zeros((count, *lanes), gaps.length.dtype)
    return lax.scan(advance, first, gaps)[1].swapaxes(0, 1)


def _all_at_once(step: Step, slope: Array, orders: list[int], gaps: Gaps) -> Array:
    """The same for a rule that is linear in the age, since NumPy is slow in a loop over gaps.

    Each term then obeys x[i] = slope[i - 1] x[i - 1] + b[i], where b holds only lower orders. So
    one order is solved after another, each with b from `step`.
    """

    def from_the_gap_before(values: Array) -> Array:
        return jnp.where(gaps.first, 0, jnp.roll(values, 1, axis=-2))

    slope = from_the_gap_before(slope)
    terms = jnp.zeros((len(orders), *slope.shape), slope.dtype)
    solved: list[Array] = []
    for order in sorted(set(orders)):
        first, stop = len(solved), len(solved) + orders.count(order)
        solved.extend(_linear_recurrence(slope, from_the_gap_before(step(terms, gaps)[first:stop])))
        terms = jnp.stack([*solved, *terms[stop:]])
    return terms


def _linear_recurrence(slope: Array, constant: Array) -> Array:
    """x[i] = slope[i] x[i - 1] + constant[i] along axis -2, where slope[0] is 0.

    Each turn doubles the rows that every x[i] has gathered (Kogge and Stone 1973), so the turns
    are log2 of the most gaps of one system.
    """

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reach, factor, x = state
        earlier = jnp.arange(len(slope)) - reach
        x = x + factor * jnp.take(x, earlier, axis=-2, mode="clip")
        factor = factor * jnp.take(factor, earlier, axis=-2, mode="clip")
        return 2 * reach, factor, x

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < len(slope)) & jnp.any(state[1] != 0)

    start: tuple[Array, Array, Array] = jnp.int32(1), slope, constant
    return lax.while_loop(unfinished, double, start)[2]
