"""The virtual age at the start of each gap between events, which follows from the gap before."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.models.parts.part import computed_attribute
from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal, Repair
from jaxpeb.numerics.calculus.autodiff import Params, directional
from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.types import Array

# Each turn of XLA's loops costs half a microsecond. From so many gaps on, that outweighs the three
# passes of `_by_chunks`.
_LONG_LOOP = 1024
_CHUNK = 32  # gaps, of which every padded size is a multiple


@dataclass(frozen=True)
class Kijima(Repair):
    """Kijima's rule of this `kind`, 1 or 2. That is a value, so the two share their programs."""

    kind: int

    _kernel_values = ("kind",)

    @computed_attribute
    def name(self) -> str:
        return f"kijima-{self.kind}"

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        first = KijimaI().after(q, age, gap)
        second = KijimaII().after(q, age, gap)
        return jnp.where(self.kind == 1, first, second)


class Gaps(NamedTuple):
    """Each system's gaps in order, and the systems one after another, shaped (gaps, lanes).

    Attributes:
        first: Whether the gap starts at age 0.
        failed, acted: Whether it ends in a failure, or in a preventive action.
    """

    length: Array
    first: Array
    failed: Array
    acted: Array


#: (the (terms, ...) coefficients of the age at the start of a gap, that gap) -> those after it.
Step = Callable[[Array, Gaps], Array]
#: The a and b of a map x -> a x + b.
_Affine = tuple[jax.Array, jax.Array]
#: How many rows each x has gathered, the factor that links it to the rest, and x.
_Doubling = tuple[Array, Array, Array]


def age_after(rule: Repair, q: Params, age: Array, gap: Gaps) -> jax.Array:
    """The virtual age after one gap, and the repair that ends it. `q` is (), (q,) or (q, q_pm)."""
    own_q = jnp.where(gap.acted, q[-1], q[0]) if q else jnp.zeros_like(age)
    repaired = gap.failed | gap.acted
    return jnp.where(repaired, rule.after(own_q, age, gap.length), age + gap.length)


def exact_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The (gaps, lanes) virtual age at the start of each gap."""

    def step(terms: Array, gap: Gaps) -> Array:  # The age is the only term.
        return age_after(rule, q, terms[0], gap)[None]

    return _one_by_one(step, 1, gaps, q)[0]


def expanded_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The same as a Taylor polynomial in q, whose derivatives are right to the second order.

    The polynomial is about q itself, with its gradient stopped, so the value is exact. One pass
    over the gaps carries all the coefficients. Differentiating the loop would take a pass for each.
    """
    centre, gaps = lax.stop_gradient((q, gaps))
    pairs = _pairs(len(q))
    orders = [0] + [1] * len(q) + [2] * len(pairs)

    def step(terms: Array, gap: Gaps) -> Array:
        def after(change: Params) -> Array:
            moved = tuple(x + dx for x, dx in zip(centre, change, strict=True))
            return age_after(rule, moved, _taylor(terms, change), gap)

        if not q:
            return after(())[None]
        no_change = (jnp.zeros_like(terms[0]),) * len(q)
        (age, slopes), columns = directional(functools.partial(directional, after), no_change)
        hessian = [row for _, row in columns]
        return jnp.stack([age, *slopes, *(hessian[i][j] for i, j in pairs)])

    if isinstance(rule, Kijima | Renewal) and (for_numpy.value or len(gaps.length) >= _LONG_LOOP):
        # The slope of a linear rule in the age is what it leaves of the age 1 after no time.
        no_time = gaps._replace(length=jnp.zeros(()))
        slope = age_after(rule, centre, jnp.ones_like(gaps.length), no_time)
        terms = _all_at_once(step, slope, orders, gaps)
    else:
        terms = _one_by_one(step, len(orders), gaps, centre)
    return _taylor(terms, tuple(x - x0 for x, x0 in zip(q, centre, strict=True)))


def _pairs(size: int) -> list[tuple[int, ...]]:
    """The indices (i, j) of a Hessian's upper triangle."""
    return list(itertools.combinations_with_replacement(range(size), 2))


def _taylor(terms: Array, change: Params) -> Array:
    """The polynomial whose `terms` are a value, its gradient, and its Hessian's upper triangle."""
    powers = list(change)
    for i, j in _pairs(len(change)):
        divisor = 2 if i == j else 1
        powers.append(change[i] * change[j] / divisor)
    return sum((term * power for term, power in zip(terms[1:], powers, strict=True)), terms[0])


def _one_by_one(step: Step, count: int, gaps: Gaps, q: Params) -> Array:
    """The (count, gaps, lanes) terms, by a loop over the gaps."""

    def advance(before: Array, gap: Gaps) -> tuple[Array, Array]:
        terms = jnp.where(gap.first, 0, before)
        return step(terms, gap), terms

    lanes = jnp.broadcast_shapes(gaps.length.shape[1:], *(x.shape for x in q))
    first: Array = jnp.zeros((count, *lanes), gaps.length.dtype)
    _, by_gap = lax.scan(advance, first, gaps)
    return by_gap.swapaxes(0, 1)


def _all_at_once(step: Step, slope: Array, orders: list[int], gaps: Gaps) -> Array:
    """The same for a rule that is linear in the age, without a long loop over the gaps.

    Each term then obeys x[i] = slope[i - 1] x[i - 1] + b[i], where b holds only lower orders. So
    one order is solved after another, and `step` gives its b while its own terms are still 0.
    """

    def from_the_gap_before(values: Array) -> Array:
        return jnp.where(gaps.first, 0, jnp.roll(values, 1, axis=-2))

    slope = from_the_gap_before(slope)
    terms = jnp.zeros((len(orders), *slope.shape), slope.dtype)
    solved: list[Array] = []
    for order in sorted(set(orders)):
        of_order = slice(len(solved), len(solved) + orders.count(order))
        constant = from_the_gap_before(step(terms, gaps)[of_order])
        solve = _by_doubling if for_numpy.value else _by_chunks
        solved.extend(solve(slope, constant))
        terms = jnp.stack([*solved, *terms[len(solved) :]])
    return terms


def _by_doubling(slope: Array, constant: Array) -> Array:
    """x[i] = slope[i] x[i - 1] + constant[i] along axis -2, where slope[0] is 0.

    Each turn doubles the rows that every x[i] has gathered (Kogge and Stone 1973), so the turns
    are log2 of the most gaps of one system.
    """

    def double(state: _Doubling) -> _Doubling:
        gathered, factor, x = state
        earlier = jnp.arange(len(slope)) - gathered
        x = x + factor * jnp.take(x, earlier, axis=-2, mode="clip")
        factor = factor * jnp.take(factor, earlier, axis=-2, mode="clip")
        return 2 * gathered, factor, x

    def unfinished(state: _Doubling) -> Array:
        gathered, factor, _ = state
        return (gathered < len(slope)) & jnp.any(factor != 0)

    start: _Doubling = (jnp.int32(1), slope, constant)
    _, _, x = lax.while_loop(unfinished, double, start)
    return x


def _by_chunks(slope: Array, constant: Array) -> Array:
    """The same in two short loops: within all chunks at once, and then from chunk to chunk."""

    def by_position(values: Array) -> jax.Array:
        """From (..., gaps, lanes) to (position in the chunk, ..., chunks, lanes)."""
        chunked = values.reshape(*values.shape[:-2], -1, _CHUNK, values.shape[-1])
        return jnp.moveaxis(chunked, -2, 0)

    def within(before: _Affine, gap: _Affine) -> tuple[_Affine, _Affine]:
        after = (gap[0] * before[0], gap[0] * before[1] + gap[1])
        return after, after

    def between(x: jax.Array, chunk: _Affine) -> tuple[jax.Array, jax.Array]:
        return chunk[0] * x + chunk[1], x

    steps = (by_position(slope), by_position(constant))
    identity = (jnp.ones_like(steps[0][0]), jnp.zeros_like(steps[1][0]))
    (factor, total), (factors, sums) = lax.scan(within, identity, steps)
    _, carried = lax.scan(between, identity[1][..., 0, :], (factor, jnp.moveaxis(total, -2, 0)))
    x = sums + factors[:, None] * jnp.moveaxis(carried, 0, -2)
    return jnp.moveaxis(x, 0, -2).reshape(constant.shape)
