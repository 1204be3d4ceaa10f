"""The marginal log-likelihood of a proportional model, as a function for Newton's method.

For exact times t_i it is

    sum_i log w(t_i) + g . sum_i x(t_i) + sum_j log E[a^n_j exp(-a W_j)],

where W_j adds up exp(g . x) (W(stop) - W(start)) over the windows of system j. Here the first sum
is the *events' term*, and the last the *systems' term*. For counts, only the first differs.
With sites, the systems' term is a sum over those instead; `terms/site_integral.py` has it.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.effects import dot
from jaxpeb.models.proportional import gap_sums
from jaxpeb.models.proportional.likelihood import Likelihood, WindowMeans
from jaxpeb.models.terms.mixing import FleetTerm, GammaMixing
from jaxpeb.models.terms.site_integral import site_term
from jaxpeb.numerics.calculus.autodiff import (
    Expansion,
    Objective,
    Params,
    Surface,
    Vector,
    directional,
    second_order,
    symmetric,
)
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.types import Array


def surface_of(
    likelihood: Likelihood,
    arrays: FleetArrays,
    held: Array | None = None,
    *,
    any_order: bool = False,
) -> Surface:
    """`FleetModel.likelihood`: the function from theta to each lane's log-likelihood."""
    terms = _Terms(likelihood, arrays, any_order)
    if gap_sums.applies(likelihood, arrays) and not any_order:
        return Surface(terms.value, near=functools.partial(terms.near, held))
    if not arrays.windows.covariates.many:
        return Surface(terms.value)
    if likelihood.sites:  # A site ties its systems together, so X' diag(h) X does not serve.
        return Surface(terms.value, functools.partial(second_order, terms.value))
    return Surface(terms.value, _ManyEffects(terms).expansion)


def surface_at_dispersion(likelihood: Likelihood, arrays: FleetArrays, theta: Vector) -> Surface:
    """`Capabilities.at_dispersion`, for a few effects."""
    assert likelihood.mixing is not None
    marginal = likelihood.mixing.fleet_term_at(arrays, likelihood.delta(theta, arrays.scaling))
    return Surface(_Terms(likelihood, arrays, False, marginal).value)


def surface_by_table(
    likelihood: Likelihood, arrays: FleetArrays, theta: Vector, table: Array
) -> Surface:
    """`Capabilities.by_table`."""
    assert isinstance(likelihood.mixing, GammaMixing)
    guess = likelihood.delta(theta, arrays.scaling)
    marginal = likelihood.mixing.fleet_term_near(arrays, guess, table)
    return Surface(_Terms(likelihood, arrays, False, marginal).value)


class _Terms:
    """The terms of the log-likelihood. What needs only the data is computed once, beforehand."""

    def __init__(
        self,
        likelihood: Likelihood,
        arrays: FleetArrays,
        any_order: bool,
        marginal: FleetTerm | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.arrays = arrays
        self._any_order = any_order
        self._at_true_ages = likelihood.window_means(arrays)
        if marginal is None and likelihood.mixing and not likelihood.sites:
            marginal = likelihood.mixing.fleet_term(arrays)
        self._marginal = marginal

    def value(self, theta: Vector) -> Array:
        """The (lanes,) log-likelihood."""
        aged, means = self.windows(theta)
        effects = self.likelihood.split(theta).effects
        events = self.of_events(aged, theta, means) + dot(effects, self.arrays.covariate_sums)
        if not self.likelihood.dispersions and aged.windows.owner is not None:
            # There is no need to sum by system.
            return events - total(total(aged.masked(means.with_effects)))
        return events + self.of_systems(theta, aged.per_system(means.with_effects))

    def near(self, held: Array | None, at: Params) -> Objective:
        """`Surface.near`, under imperfect repair."""
        sums = gap_sums.near(self.likelihood, self.arrays, at, held)

        def value(theta: Vector) -> Array:
            events, expected = sums(tuple(theta))
            of_effects = dot(self.likelihood.split(theta).effects, self.arrays.covariate_sums)
            return events + self.arrays.constant + of_effects + self.of_systems(theta, expected)

        return value

    def windows(self, theta: Vector) -> tuple[FleetArrays, WindowMeans]:
        """The arrays at the ages to which the baseline applies, and what each window expects."""
        if self.likelihood.repair is None:
            return self.arrays, self._at_true_ages(theta)
        aged = self.likelihood.aged(self.arrays, theta, any_order=self._any_order)
        at_virtual_ages = self.likelihood.window_means(aged, subtract=self._any_order)
        return aged, at_virtual_ages(theta)

    def of_events(self, aged: FleetArrays, theta: Vector, means: WindowMeans) -> Array:
        """The events' term, with the constant of the log-likelihood."""
        process = self.likelihood.process
        return process.events(aged, process.natural(theta), means.baseline) + self.arrays.constant

    def of_systems(self, theta: Vector, expected: Array) -> Array:
        """The systems' term, from their (systems, lanes) W_j."""
        likelihood = self.likelihood
        delta = likelihood.delta(theta, self.arrays.scaling)
        if likelihood.sites:
            site_delta = likelihood.site_delta(theta, self.arrays.scaling)
            term = site_term(likelihood.mixing, likelihood.sites, self.arrays)
            return term(expected, delta, site_delta)
        if self._marginal is None:
            return -self.arrays.fleet_sum(expected)
        return self._marginal(expected, delta)


class _FirstOrder(NamedTuple):
    """The log-likelihood without its part g . sum x, and its first derivatives.

    Attributes:
        gradient: In the parameters other than the effects.
        residual: The derivative in each window's g . x.
        expected: Each window's expected failures, for a = 1.
    """

    gradient: Params
    residual: Array
    value: Array
    expected: Array


class _ManyEffects:
    """Derivatives whose program does not grow with the number of effects.

    Autodiff differentiates in the other parameters, and in each window's g . x. Products with the
    design matrix X then give the derivatives in g, as in a generalised linear model.
    """

    def __init__(self, terms: _Terms) -> None:
        self._terms = terms
        self._arrays = terms.arrays
        self._covariates = terms.arrays.windows.covariates
        self._gram = self._covariates.gram()

    def expansion(self, theta: Array) -> Expansion:
        """The value, gradient and Hessian at the (p, lanes) `theta`."""
        process, repair, effects, delta = self._terms.likelihood.split(theta)
        others = (*process, *repair, *delta)
        covariates = self._covariates
        ratio = barrier(jnp.exp(covariates.linear(effects)))
        first, slopes = directional(lambda at: self._first_order(at, ratio), others)

        among_effects = self._effects_hessian(others, first.residual, first.expected)
        cross = jnp.stack([covariates.weighted_sum(slope.residual) for slope in slopes])
        among_others = symmetric([slope.gradient for slope in slopes])
        score = covariates.weighted_sum(first.residual) + self._arrays.covariate_sums

        def in_order(of_others: Array, of_effects: Array, axis: int) -> Array:
            before, after = jnp.split(of_others, [len(process) + len(repair)], axis)
            parts = [barrier(x) for x in (before, of_effects, after)]
            return barrier(jnp.concatenate(parts, axis))

        rows_of_others = in_order(among_others, cross, axis=1)
        rows_of_effects = in_order(cross.swapaxes(0, 1), among_effects, axis=1)
        return Expansion(
            value=first.value + dot(effects, self._arrays.covariate_sums),
            gradient=in_order(jnp.stack(first.gradient), score, axis=0),
            hessian=in_order(rows_of_others, rows_of_effects, axis=0),
        )

    def _first_order(self, others: Params, ratio: Array) -> _FirstOrder:
        """At a theta without its effects, where `ratio` is each window's exp(g . x)."""
        terms = self._terms

        def loglik(others: Params, ratio: Array) -> tuple[Array, Array]:
            aged, means = terms.windows(others)
            expected = aged.masked(means.baseline * ratio)
            by_system = self._arrays.add_windows(expected)
            value = terms.of_events(aged, others, means) + terms.of_systems(others, by_system)
            return value, expected

        value, pull_back, expected = jax.vjp(loglik, others, ratio, has_aux=True)
        gradient, by_ratio = pull_back(jnp.ones_like(value))
        return _FirstOrder(gradient, barrier(by_ratio * ratio), value, expected)

    def _effects_hessian(self, others: Params, residual: Array, expected: Array) -> Array:
        """X' diag(residual) X + sum_j M''(W_j) W_j^2 m_j m_j', shaped (effects, effects, lanes).

        M is the systems' term, and m_j the mean of system j's covariates, weighted by `expected`.
        """
        if self._terms.likelihood.mixing is None:  # M is linear.
            return self._gram(residual)
        arrays = self._arrays
        by_system = arrays.add_windows(expected)
        slope = jax.grad(lambda w: self._terms.of_systems(others, w).sum())
        _, curvature = jax.jvp(slope, (by_system,), (jnp.ones_like(by_system),))
        # Over the windows of system j, these weights add up to M''(W_j) W_j^2.
        weight = arrays.per_window(curvature * by_system) * expected
        if arrays.windows.owner is None and len(expected) == 1:  # With one window, m_j is its x.
            return self._gram(barrier(residual + weight))

        share = expected / arrays.per_window(jnp.maximum(by_system, np.finfo(by_system.dtype).tiny))
        system_mean = jax.vmap(lambda x: arrays.per_window(arrays.add_windows(share * x)))
        averaged = replace(self._covariates, numbers=system_mean(self._covariates.numbers))
        return self._gram(residual) + averaged.gram()(weight)
