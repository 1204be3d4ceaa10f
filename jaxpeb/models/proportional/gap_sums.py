"""The sums over gaps that imperfect repair needs, by a loop over a few gaps at a time.

This is a fast form of what `surface.py` computes from whole arrays. It stays in a CPU's cache, and
it skips the padding, which is most of a simulated block. Autodiff runs inside the loop, and gives
each sum as a Taylor polynomial in the shape, q and the effects. The level only multiplies the rate,
and delta does not enter.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.gap_ages import exact_step, expanded_step, one_by_one
from jaxpeb.models.terms.processes import LogLinearProcess, PowerLawProcess
from jaxpeb.models.terms.virtual_age import at_ages, gaps_of
from jaxpeb.numerics.calculus import taylor
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.types import Array

# The gaps times the lanes of one turn. Half as many took 1.4 times as long, for XLA's calls.
_CELLS = 2048
# The terms, and so the program, grow with the square of the polynomial's variables. A round limit.
_MOST_VARIABLES = 4

#: Some parameters, by their positions in theta.
_Positions = tuple[int, ...]


class GapSums(NamedTuple):
    """The (lanes,) sum of log w at the failures, and the (systems, lanes) W_j."""

    events: Array
    expected: Array


class _Polynomials(NamedTuple):
    """The terms of each of the `GapSums`."""

    events: list[Array]
    expected: list[Array]


def applies(likelihood: Likelihood, arrays: FleetArrays) -> bool:
    """Whether the loop can serve, and is the faster."""
    if likelihood.repair is None or for_numpy.value or not on_cpu():
        return False
    covariates = arrays.windows.covariates
    variables = len(likelihood.own_parameters) - 1 + covariates.size
    level_is_a_factor = isinstance(likelihood.process, PowerLawProcess | LogLinearProcess)
    return level_is_a_factor and not covariates.many and variables <= _MOST_VARIABLES


def expected(likelihood: Likelihood, arrays: FleetArrays, theta: Params) -> Array:
    """`Likelihood.expected`, without derivatives."""
    arrays, theta = lax.stop_gradient((arrays, theta))
    return _summed(likelihood, arrays, theta, variables=()).expected[0]


def near(
    likelihood: Likelihood, arrays: FleetArrays, at: Params, held: Array | None
) -> Callable[[Params], GapSums]:
    """The sums as a function of theta, right to the second order `at` this point.

    Where the (p, 1) `held` has every q, the derivatives in those are 0, which halves the work.
    """
    arrays, centre = lax.stop_gradient((arrays, at))
    variables = tuple(range(1, len(at) - len(likelihood.split(at).variances)))
    of_repairs = _repair_positions(likelihood)

    def in_all() -> _Polynomials:
        return _summed(likelihood, arrays, centre, variables)

    def with_q_held() -> _Polynomials:
        others = tuple(i for i in variables if i not in of_repairs)
        found = _summed(likelihood, arrays, centre, others)
        return _Polynomials(*(taylor.widened(terms, others, variables) for terms in found))

    if held is None or not of_repairs:
        polynomials = in_all()
    else:
        holds_q = held[of_repairs[0] : of_repairs[-1] + 1].all()
        polynomials = lax.cond(holds_q, with_q_held, in_all)

    def sums(theta: Params) -> GapSums:
        log_factor = theta[0] - centre[0]
        change = tuple(theta[i] - centre[i] for i in variables)
        events = taylor.value_of(polynomials.events, change)
        return GapSums(
            events=events + log_factor * total(arrays.failures),
            expected=taylor.value_of(polynomials.expected, change) * jnp.exp(log_factor),
        )

    return sums


def _repair_positions(likelihood: Likelihood) -> _Positions:
    parameters = likelihood.own_parameters
    return tuple(parameters.position[name] for name in parameters.named("repair"))


def _summed(
    likelihood: Likelihood, arrays: FleetArrays, theta: Params, variables: _Positions
) -> _Polynomials:
    """The polynomials about `theta` in these `variables`, which hold every q or none."""
    assert likelihood.repair is not None and arrays.windows.active is not None
    moving_q = tuple(i for i in _repair_positions(likelihood) if i in variables)
    make_step = expanded_step if moving_q else exact_step
    step = make_step(likelihood.repair.rule, likelihood.split(theta).repair)
    (lanes,) = jnp.broadcast_shapes(arrays.failures.shape[1:], *(x.shape for x in theta))
    (active,) = arrays.windows.active
    size = math.gcd(len(active), max(_CELLS // lanes, 1))

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((*shape, lanes), arrays.failures.dtype)

    def add_gaps(turn: Array, state: tuple[Array, _Polynomials]) -> tuple[Array, _Polynomials]:
        """One turn: the virtual ages of its gaps, then each gap's terms, added to the sums."""
        last_age, so_far = state
        some = _rows(arrays, turn * size, size)
        gaps = gaps_of(some)
        last_age, ages = one_by_one(step, last_age, gaps)
        age_terms = [barrier(term) for term in ages]

        def of_each_gap(changes: Params) -> tuple[Array, Array]:
            change = dict(zip(variables, changes, strict=True))
            moved = tuple(x + change.get(i, 0) for i, x in enumerate(theta))
            start = taylor.value_of(age_terms, tuple(change[i] for i in moving_q))
            aged = at_ages(some, gaps, start)
            assert aged.times is not None and aged.weights is not None
            process = likelihood.process
            log_rate = process.baseline.log_rate(process.natural(moved), aged.times)
            means = likelihood.window_means(aged, subtract=True)(moved)
            return aged.weights * log_rate, aged.masked(means.with_effects)[0]

        events = []
        expected = []
        for k, (of_failure, mean) in enumerate(
            taylor.terms_of(of_each_gap, (zeros(),) * len(variables))
        ):
            events.append(so_far.events[k] + of_failure)
            expected.append(some.add_rows(so_far.expected[k], barrier(mean)))
        return last_age, _Polynomials(events, expected)

    # Each row of a turn has its own sum of the events until the end, which spares a sum each turn.
    terms = len(taylor.orders(len(variables)))
    nothing = _Polynomials([zeros(size)] * terms, [zeros(len(arrays.failures))] * terms)
    first: tuple[Array, _Polynomials] = (zeros(len(taylor.orders(len(moving_q)))), nothing)
    # The padding follows the gaps, so the loop ends at the first turn that has only padding.
    turns = jnp.sum(jnp.any(active[::size], axis=1), dtype=jnp.int32)
    _, found = lax.fori_loop(jnp.int32(0), turns, add_gaps, first)
    return found._replace(events=[total(by_row) for by_row in found.events])


def _rows(arrays: FleetArrays, first: Array, count: int) -> FleetArrays:
    """`arrays` with only `count` of their gaps."""

    def cut(by_gap: Array) -> Array:
        return barrier(lax.dynamic_slice_in_dim(by_gap, first, count, axis=-2))

    windows = arrays.windows
    if not windows.covariates.size:  # The empty array may have any number of rows.
        numbers = jnp.zeros((0, *windows.stop.shape), windows.stop.dtype)
        windows = windows._replace(covariates=replace(windows.covariates, numbers=numbers))
    windows, weights, acted = jax.tree.map(cut, (windows, arrays.weights, arrays.acted))
    return arrays._replace(windows=windows, weights=weights, acted=acted)
