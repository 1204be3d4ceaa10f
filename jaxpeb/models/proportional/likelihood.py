"""The marginal likelihood: the events' terms, plus log E[a^n exp(-a W)] for each system."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.arrays import FleetArrays, Scaling
from jaxpeb.models.effects import dot
from jaxpeb.models.mixing import Mixing
from jaxpeb.models.processes import Process
from jaxpeb.numerics.autodiff import (
    Expansion,
    Params,
    Surface,
    Vector,
    directional,
    join,
    rowwise,
    symmetric,
)
from jaxpeb.numerics.elementary import barrier, broadcast, log1p, total
from jaxpeb.numerics.types import Array


class Parts(NamedTuple):
    """Parameters by block, in any of their forms."""

    process: Params
    effects: Vector
    delta: Params  # empty without a frailty


@dataclass(frozen=True)
class Likelihood:
    """A process with a mixing distribution, or with none. It alone knows where parameters sit."""

    process: Process
    mixing: Mixing | None

    def split(self, values: Vector) -> Parts:
        """`values` by block; `join` undoes it."""
        first, last = self.process.size, len(values) - bool(self.mixing)
        return Parts(tuple(values[:first]), values[first:last], tuple(values[last:]))

    def delta(self, theta: Vector, scaling: Scaling) -> Array:
        """The variance of the systems' factors."""
        working = self.split(theta).delta
        return jnp.expm1(working[0]) / scaling.mean_count if working else jnp.zeros_like(theta[0])

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        """Working parameters as linked ones."""
        process, effects, delta = self.split(theta)
        shift = -dot(effects, scaling.centre / scaling.spread)
        return join(
            self.process.rescale(process, scaling.log_unit, shift),
            rowwise(jnp.divide, effects, scaling.spread),
            tuple(jnp.expm1(u) / scaling.mean_count for u in delta),
        )

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        """Linked parameters as working ones."""
        process, effects, delta = self.split(linked)
        return join(
            self.process.rescale(process, -scaling.log_unit, dot(effects, scaling.centre)),
            rowwise(jnp.multiply, effects, scaling.spread),
            tuple(log1p(x * scaling.mean_count) for x in delta),
        )

    def window_terms(
        self, arrays: FleetArrays, *, subtract: bool = False
    ) -> Callable[[Vector], tuple[Array, Array]]:
        """The function theta -> each window's expected failures, without and with its effects."""
        start, stop, _, covariates, _ = arrays.windows
        numbers = covariates.numbers
        if len(stop) == 1:  # XLA's loops vectorise poorly across a change of rank.
            start, stop, numbers = None if start is None else start[0], stop[0], numbers[:, 0]
        between = self.process.between(start, stop)
        if subtract:  # Only the plain W(stop) - W(start) has its slope in a start of nearly 0.
            between = Process.between(self.process, start, stop)
        shape = jnp.broadcast_shapes(stop.shape, numbers.shape[1:])

        def terms(theta: Vector) -> tuple[Array, Array]:
            params, effects = self.process.natural(theta), self.split(theta).effects
            if math.prod(shape[:-1]) > 1:
                full = jnp.broadcast_shapes(shape, theta[0].shape)
                params = tuple(broadcast(x, full) for x in params)
                if not covariates.many:
                    effects = tuple(broadcast(x, full) for x in effects)
            plain = expected = between(params)
            if len(effects):
                linear = covariates.linear(effects) if covariates.many else dot(effects, numbers)
                expected = plain * jnp.exp(linear)
            return jnp.array(plain, ndmin=3, copy=False), jnp.array(expected, ndmin=3, copy=False)

        return terms

    def expected(self, arrays: FleetArrays, theta: Vector) -> Array:
        """Each system's expected failures W_j, for a = 1."""
        seen = self.process.aged(arrays, theta)
        return seen.per_system(self.window_terms(seen)(theta)[1])

    def surface(self, arrays: FleetArrays, *, any_order: bool = False) -> Surface:
        """The log-likelihood of each lane."""
        unmoved, covariates = self.window_terms(arrays), arrays.windows.covariates
        mixture = self.mixing.fleet_term(arrays) if self.mixing else None
        effects_hessian = self._effects_hessian(arrays) if covariates.many else None

        def window_terms(theta: Vector) -> tuple[FleetArrays, Array, Array]:
            seen = self.process.aged(arrays, theta, any_order=any_order)
            terms = unmoved if seen is arrays else self.window_terms(seen, subtract=any_order)
            return seen, *terms(theta)

        def of_systems(theta: Vector, expected: Array) -> Array:
            if mixture is None:
                return -arrays.fleet_sum(expected)
            return mixture(expected, self.delta(theta, arrays.scaling))

        def of_events(seen: FleetArrays, theta: Vector, plain: Array) -> Array:
            return self.process.events(seen, self.process.natural(theta), plain) + arrays.constant

        def value(theta: Vector) -> Array:
            seen, plain, expected = window_terms(theta)
            events = of_events(seen, theta, plain) + dot(
                self.split(theta).effects, arrays.covariate_sums
            )
            if mixture is None and seen.windows.owner is not None:  # No need to sum by system.
                return events - total(total(seen.masked(expected)))
            return events + of_systems(theta, seen.per_system(expected))

        def expansion(theta: Array) -> Expansion:
            """Autodiff in the other parameters and each window's g . x; then matrix products."""
            assert effects_hessian is not None
            process, effects, delta = self.split(theta)
            ratio = barrier(jnp.exp(covariates.linear(effects)))

            def first_order(few: Params) -> tuple[Params, Array, Array, Array]:
                def height(few: Params, ratio: Array) -> tuple[Array, Array]:
                    seen, plain, _ = window_terms(few)
                    expected = seen.masked(plain * ratio)
                    by_system = arrays.add_windows(expected)
                    return of_events(seen, few, plain) + of_systems(few, by_system), expected

                top, pull_back, expected = jax.vjp(height, few, ratio, has_aux=True)
                gradient, by_ratio = pull_back(jnp.ones_like(top))
                return gradient, barrier(by_ratio * ratio), top, expected

            few = (*process, *delta)
            (gradient, residual, top, expected), columns = directional(first_order, few)
            inner = effects_hessian(residual, expected, lambda w: of_systems(few, w))
            cross = jnp.stack([covariates.weighted_sum(column[1]) for column in columns])
            outer = symmetric([column[0] for column in columns])
            at = self.process.size

            def interleaved(of_few: Array, of_effects: Array, axis: int) -> Array:
                before, after = jnp.split(of_few, [at], axis)
                return jnp.concatenate([before, of_effects, after], axis)

            score = covariates.weighted_sum(residual) + arrays.covariate_sums
            rows = interleaved(outer, cross, 1), interleaved(cross.swapaxes(0, 1), inner, 1)
            return Expansion(
                top + dot(effects, arrays.covariate_sums),
                interleaved(jnp.stack(gradient), score, 0),
                interleaved(*rows, 0),
            )

        return Surface(value, expansion if covariates.many else None)

    def _effects_hessian(self, arrays: FleetArrays) -> Callable[..., Array]:
        """The function (r, e, M) -> X' diag(r) X + sum_j M''(W_j) W_j^2 m_j m_j'.

        r and e are each window's residual and expected failures, and M is the systems' term. m_j is
        the mean of system j's covariates, weighted by e.
        """
        covariates = arrays.windows.covariates
        gram = covariates.gram()

        def hessian(residual: Array, expected: Array, term: Callable[[Array], Array]) -> Array:
            if self.mixing is None:
                return gram(residual)
            totals = arrays.add_windows(expected)
            slope = jax.grad(lambda w: term(w).sum())
            bend = jax.jvp(slope, (totals,), (jnp.ones_like(totals),))[1]
            weight = arrays.per_window(bend * totals) * expected
            if arrays.windows.owner is None and len(expected) == 1:
                return gram(barrier(residual + weight))
            share = expected / arrays.per_window(jnp.maximum(totals, np.finfo(totals.dtype).tiny))
            means = jax.vmap(lambda x: arrays.per_window(arrays.add_windows(share * x)))
            averaged = replace(covariates, numbers=means(covariates.numbers))
            return gram(residual) + averaged.gram()(weight)

        return hessian
