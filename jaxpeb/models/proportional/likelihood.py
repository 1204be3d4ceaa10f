"""What a proportional model computes with: its parts, its parameters and its expected failures.

`surface.py` adds them up to the log-likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, FollowUp, Scaling
from jaxpeb.models.packed.effects import dot
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.parameters.named import ParameterBlock, Parameters
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.parts.baselines import PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty
from jaxpeb.models.parts.frozen import FrozenBaseline, FrozenRepair
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.models.terms.processes import Process, Trend, by_subtraction
from jaxpeb.models.terms.site_mixing import SiteMixing
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import (
    Params,
    Vector,
    join,
    rowwise,
)
from jaxpeb.numerics.execution.hints import broadcast
from jaxpeb.numerics.functions.elementary import log1p
from jaxpeb.numerics.types import Array


class Parts(NamedTuple):
    """Parameters by block, in any of their forms."""

    process: Params
    repair: Params  # empty under minimal repair
    effects: Vector
    variances: Params  # delta if there is a frailty, and then site_delta if there are sites


class WindowMeans(NamedTuple):
    """Each window's expected failures for a = 1, shaped (slots, rows, lanes).

    Attributes:
        baseline: W(stop) - W(start).
        with_effects: That, times exp(g . x).
    """

    baseline: Array
    with_effects: Array


@dataclass(frozen=True)
class Likelihood:
    """A process, with or without imperfect repair, a frailty and sites.

    It alone knows where the parameters sit, which is in the order of `Parts`.
    """

    process: Process
    repair: VirtualAge | None
    mixing: Mixing | None
    sites: SiteMixing | None = None

    @property
    def built_in(self) -> bool:
        """Whether it runs none of a user's code."""
        own_baseline = isinstance(self.process.baseline, FrozenBaseline)
        own_rule = self.repair is not None and isinstance(self.repair.rule, FrozenRepair)
        own_frailty = self.mixing is not None and not self.mixing.built_in
        return not (own_baseline or own_rule or own_frailty)

    @property
    def dispersions(self) -> tuple[Dispersion, ...]:
        """The variances of its random factors, in the order of the parameters."""
        return tuple(x for x in (self.mixing, self.sites) if x)

    @property
    def has_built_in_gamma(self) -> bool:
        """Whether its counts are negative binomial: no sites, and no subclass of the gamma."""
        if self.sites:
            return False
        return self.mixing is not None and type(self.mixing.frailty) is GammaFrailty

    @property
    def has_built_in_power_law(self) -> bool:
        """The same for the power law, under minimal repair."""
        return self.repair is None and type(self.process.baseline) is PowerLaw

    @property
    def needs(self) -> Needs:
        """How a fleet must be packed for it."""
        needs = self.process.needs
        return needs._replace(pooling="gaps") if self.repair else needs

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

    @property
    def own_parameters(self) -> Parameters:
        """The same by name."""
        return Parameters("", self.own_blocks)

    def split(self, values: Vector) -> Parts:
        """The (p, ...) `values` by block; `join` undoes it."""
        first_repair = len(self.process.baseline.parameters)
        first_effect = first_repair
        if self.repair:
            first_effect += len(self.repair.block.names)
        first_delta = len(values) - len(self.dispersions)
        return Parts(
            process=tuple(values[:first_repair]),
            repair=tuple(values[first_repair:first_effect]),
            effects=values[first_effect:first_delta],
            variances=tuple(values[first_delta:]),
        )

    def delta(self, theta: Vector, scaling: Scaling) -> Array:
        """The (lanes,) variance of the systems' factors."""
        if self.mixing is None:
            return jnp.zeros_like(theta[0])
        return jnp.expm1(self.split(theta).variances[0]) / scaling.mean_count

    def site_delta(self, theta: Vector, scaling: Scaling) -> Array:
        """The same for the sites' factors, in a model that has them."""
        assert self.sites is not None
        return jnp.expm1(self.split(theta).variances[-1]) / scaling.mean_count

    def natural_variances(self, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """delta and site_delta from the (p, ...) `linked`, with 0 for one that it lacks."""
        variances = self.split(linked).variances
        zero = np.zeros_like(linked[0])
        delta = variances[0] if self.mixing else zero
        site_delta = variances[-1] if self.sites else zero
        return np.asarray(delta), np.asarray(site_delta)

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        """Working parameters as linked ones. The level takes up the centring of the covariates."""
        process, repair, effects, variances = self.split(theta)
        log_factor = -dot(effects, scaling.centre / scaling.spread)
        return join(
            self.process.baseline.rescale(process, scaling.log_unit, log_factor),
            repair,
            rowwise(jnp.divide, effects, scaling.spread),
            tuple(jnp.expm1(working) / scaling.mean_count for working in variances),
        )

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        """The inverse of `to_linked`."""
        process, repair, effects, variances = self.split(linked)
        log_factor = dot(effects, scaling.centre)
        return join(
            self.process.baseline.rescale(process, -scaling.log_unit, log_factor),
            repair,
            rowwise(jnp.multiply, effects, scaling.spread),
            tuple(log1p(variance * scaling.mean_count) for variance in variances),
        )

    def aged(self, arrays: FleetArrays, theta: Vector, *, any_order: bool = False) -> FleetArrays:
        """`arrays` at the ages to which the baseline applies: virtual ones, under a repair rule."""
        if self.repair is None:
            return arrays
        return self.repair.aged(arrays, self.split(theta).repair, any_order=any_order)

    def window_means(
        self, arrays: FleetArrays, *, subtract: bool = False
    ) -> Callable[[Vector], WindowMeans]:
        """The function theta -> what each window expects, with the work on the times done once.

        Args:
            subtract: Whether to compute W(stop) - W(start) just so. No other form keeps its slope
                in a start of nearly 0.
        """
        start = arrays.windows.start
        stop = arrays.windows.stop
        covariates = arrays.windows.covariates
        numbers = covariates.numbers
        if len(stop) == 1:  # Drop the axis of slots: XLA vectorises poorly across a change of rank.
            start = None if start is None else start[0]
            stop = stop[0]
            numbers = numbers[:, 0]
        if subtract:
            between = by_subtraction(self.process.baseline, start, stop)
        else:
            between = self.process.between(start, stop)
        shape = jnp.broadcast_shapes(stop.shape, numbers.shape[1:])

        def means(theta: Vector) -> WindowMeans:
            params = self.process.natural(theta)
            effects = self.split(theta).effects
            if math.prod(shape[:-1]) > 1:
                full = jnp.broadcast_shapes(shape, theta[0].shape)
                if not self.process.shares_work:
                    params = tuple(broadcast(x, full) for x in params)
                if not covariates.many:
                    effects = tuple(broadcast(x, full) for x in effects)
            baseline = with_effects = between(params)
            if len(effects):
                linear = covariates.linear(effects) if covariates.many else dot(effects, numbers)
                with_effects = baseline * jnp.exp(linear)
            return WindowMeans(_with_slots(baseline), _with_slots(with_effects))

        return means

    def expected(self, arrays: FleetArrays, theta: Vector) -> Array:
        """Each system's expected failures W_j for a = 1, shaped (systems or 1, lanes)."""
        aged = self.aged(arrays, theta)
        return aged.per_system(self.window_means(aged)(theta).with_effects)


def _with_slots(per_window: Array) -> Array:
    return jnp.array(per_window, ndmin=3, copy=False)
