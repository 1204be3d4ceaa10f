"""The virtual age at the start of each gap between events, which follows from the gap before."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.models.parts.part import computed_attribute
from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal, Repair
from jaxpeb.numerics.calculus import taylor
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.types import Array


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
#: How many rows each x has gathered, the factor that links it to the rest, and x.
_Doubling = tuple[Array, Array, Array]


def age_after(rule: Repair, q: Params, age: Array, gap: Gaps) -> jax.Array:
    """The virtual age after one gap, and the repair that ends it. `q` is (), (q,) or (q, q_pm)."""
    own_q = jnp.where(gap.acted, q[-1], q[0]) if q else jnp.zeros_like(age)
    repaired = gap.failed | gap.acted
    return jnp.where(repaired, rule.after(own_q, age, gap.length), age + gap.length)


def exact_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The (gaps, lanes) virtual age at the start of each gap."""
    _, terms = one_by_one(exact_step(rule, q), _at_age_0(1, gaps, q), gaps)
    return terms[0]


def expanded_ages(rule: Repair, gaps: Gaps, q: Params) -> Array:
    """The same as a Taylor polynomial in q, whose derivatives are right to the second order.

    The polynomial is about q itself, with its gradient stopped, so the value is exact. One pass
    over the gaps carries all the coefficients. Differentiating the loop would take a pass for each.
    """
    centre, gaps = lax.stop_gradient((q, gaps))
    orders = taylor.orders(len(q))
    step = expanded_step(rule, centre)
    if for_numpy.value and isinstance(rule, Kijima | Renewal):
        # The slope of a linear rule in the age is what it leaves of the age 1 after no time.
        no_time = gaps._replace(length=jnp.zeros(()))
        slope = age_after(rule, centre, jnp.ones_like(gaps.length), no_time)
        terms = _all_at_once(step, slope, orders, gaps)
    else:
        _, terms = one_by_one(step, _at_age_0(len(orders), gaps, q), gaps)
    return taylor.value_of(terms, tuple(x - x0 for x, x0 in zip(q, centre, strict=True)))


def exact_step(rule: Repair, q: Params) -> Step:
    """The `Step` whose only term is the age."""
    return lambda terms, gap: age_after(rule, q, terms[0], gap)[None]


def expanded_step(rule: Repair, centre: Params) -> Step:
    """The `Step` for the terms of the age's Taylor polynomial in q, about this `centre`."""

    def step(terms: Array, gap: Gaps) -> Array:
        def after(change: Params) -> Array:
            moved = tuple(x + dx for x, dx in zip(centre, change, strict=True))
            return age_after(rule, moved, taylor.value_of(terms, change), gap)

        no_change = (jnp.zeros_like(terms[0]),) * len(centre)
        return jnp.stack(taylor.terms_of(after, no_change))

    return step


def one_by_one(step: Step, before: Array, gaps: Gaps) -> tuple[Array, Array]:
    """A loop over the gaps, from the (terms, lanes) that the gap `before` them left.

    Returns:
        What the last gap leaves, and the (terms, gaps, lanes) at the start of each.
    """

    def advance(left: Array, gap: Gaps) -> tuple[Array, Array]:
        terms = jnp.where(gap.first, 0, left)
        return step(terms, gap), terms

    after, by_gap = lax.scan(advance, before, gaps)
    return after, by_gap.swapaxes(0, 1)


def _at_age_0(terms: int, gaps: Gaps, q: Params) -> Array:
    lanes = jnp.broadcast_shapes(gaps.length.shape[1:], *(x.shape for x in q))
    return jnp.zeros((terms, *lanes), gaps.length.dtype)


def _all_at_once(step: Step, slope: Array, orders: list[int], gaps: Gaps) -> Array:
    """The same for a rule that is linear in the age, since NumPy is slow in a loop over gaps.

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
        solved.extend(_linear_recurrence(slope, constant))
        terms = jnp.stack([*solved, *terms[len(solved) :]])
    return terms


def _linear_recurrence(slope: Array, constant: Array) -> Array:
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
