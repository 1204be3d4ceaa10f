"""The marginal likelihood: the events' terms, plus log E[a^n exp(-a W)] for each system."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, FollowUp, Scaling
from jaxpeb.models.packed.effects import dot
from jaxpeb.models.packed.packing import Needs, Pooling
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.parts.baselines import PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty
from jaxpeb.models.parts.frozen import FrozenBaseline, FrozenRepair
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.models.terms.processes import Process, Trend, by_subtraction
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import (
    Expansion,
    Params,
    Surface,
    Vector,
    directional,
    join,
    rowwise,
    symmetric,
)
from jaxpeb.numerics.functions.elementary import barrier, broadcast, log1p, total
from jaxpeb.numerics.types import Array


class Parts(NamedTuple):
    """Parameters by block, in any of their forms."""

    process: Params
    repair: Params  # empty under minimal repair
    effects: Vector
    delta: Params  # empty without a frailty


@dataclass(frozen=True)
class Likelihood:
    """A process, with imperfect repair and a frailty or without.

    It alone knows where the parameters sit, which is in the order of `Parts`.
    """

    process: Process
    repair: VirtualAge | None
    mixing: Mixing | None

    @property
    def built_in(self) -> bool:
        """Whether it runs none of a user's code."""
        own_baseline = isinstance(self.process.baseline, FrozenBaseline)
        own_rule = self.repair is not None and isinstance(self.repair.rule, FrozenRepair)
        own_frailty = self.mixing is not None and not self.mixing.built_in
        return not (own_baseline or own_rule or own_frailty)

    @property
    def has_built_in_gamma(self) -> bool:
        """Whether its frailty is the gamma itself, and no user's subclass of it."""
        return self.mixing is not None and type(self.mixing.frailty) is GammaFrailty

    @property
    def has_built_in_power_law(self) -> bool:
        """The same for the power law, under minimal repair."""
        return self.repair is None and type(self.process.baseline) is PowerLaw

    @property
    def needs(self) -> Needs:
        """How a fleet must be packed for it."""
        pooling: Pooling = "gaps" if self.repair else self.process.pooling
        return Needs(pooling, scaled=self.process.scalable)

    @property
    def trend(self) -> Trend | None:
        """The process's own, less what holds only in true age."""
        trend = self.process.trend
        if trend is None or self.repair is None:
            return trend

        def log_prior(theta: np.ndarray, follow_up: FollowUp) -> np.ndarray:
            # The allowance for a system that stops at a failure is exact only under minimal repair.
            return trend.log_prior(theta, follow_up._replace(stopped=0 * follow_up.stopped))

        return Trend(log_prior, trend.flat_at, exponent=None)

    @property
    def own_blocks(self) -> tuple[ParameterBlock, ...]:
        """The parameters before the effects: those of the process, and then of the repairs."""
        if self.repair is None:
            return self.process.blocks
        return (*self.process.blocks, self.repair.block)

    def split(self, values: Vector) -> Parts:
        """The (p, ...) `values` by block; `join` undoes it."""
        first_repair = len(self.process.baseline.parameters)
        first_effect = first_repair
        if self.repair:
            first_effect += len(self.repair.block.names)
        first_delta = len(values) - 1 if self.mixing else len(values)
        return Parts(
            process=tuple(values[:first_repair]),
            repair=tuple(values[first_repair:first_effect]),
            effects=values[first_effect:first_delta],
            delta=tuple(values[first_delta:]),
        )

    def delta(self, theta: Vector, scaling: Scaling) -> Array:
        """The (lanes,) variance of the systems' factors."""
        if self.mixing is None:
            return jnp.zeros_like(theta[0])
        (working,) = self.split(theta).delta
        return jnp.expm1(working) / scaling.mean_count

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        """Working parameters as linked ones. The level takes up the centring of the covariates."""
        process, repair, effects, delta = self.split(theta)
        log_factor = -dot(effects, scaling.centre / scaling.spread)
        return join(
            self.process.baseline.rescale(process, scaling.log_unit, log_factor),
            repair,
            rowwise(jnp.divide, effects, scaling.spread),
            tuple(jnp.expm1(working) / scaling.mean_count for working in delta),
        )

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        """The inverse of `to_linked`."""
        process, repair, effects, delta = self.split(linked)
        log_factor = dot(effects, scaling.centre)
        return join(
            self.process.baseline.rescale(process, -scaling.log_unit, log_factor),
            repair,
            rowwise(jnp.multiply, effects, scaling.spread),
            tuple(log1p(variance * scaling.mean_count) for variance in delta),
        )

    def aged(self, arrays: FleetArrays, theta: Vector, *, any_order: bool = False) -> FleetArrays:
        """`arrays` at the ages to which the baseline applies: virtual ones, under a repair rule."""
        if self.repair is None:
            return arrays
        return self.repair.aged(arrays, self.split(theta).repair, any_order=any_order)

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
            between = by_subtraction(self.process.baseline, start, stop)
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
        seen = self.aged(arrays, theta)
        return seen.per_system(self.window_terms(seen)(theta)[1])

    def surface(self, arrays: FleetArrays, *, any_order: bool = False) -> Surface:
        """The log-likelihood of each lane."""
        unmoved, covariates = self.window_terms(arrays), arrays.windows.covariates
        mixture = self.mixing.fleet_term(arrays) if self.mixing else None
        effects_hessian = self._effects_hessian(arrays) if covariates.many else None

        def window_terms(theta: Vector) -> tuple[FleetArrays, Array, Array]:
            seen = self.aged(arrays, theta, any_order=any_order)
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
            process, repair, effects, delta = self.split(theta)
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

            few = (*process, *repair, *delta)
            (gradient, residual, top, expected), columns = directional(first_order, few)
            inner = effects_hessian(residual, expected, lambda w: of_systems(few, w))
            cross = jnp.stack([covariates.weighted_sum(column[1]) for column in columns])
            outer = symmetric([column[0] for column in columns])
            at = len(process) + len(repair)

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
