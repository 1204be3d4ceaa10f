"""The posterior of each system's factor a, and so of its rate and its future counts."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import gammaincinv, polygamma

from jaxpeb.models.interface.posterior import (
    Columns,
    Future,
    FutureCounts,
    LifeCycle,
    LifeCycleFailures,
    Nodes,
    SystemPosteriors,
    SystemTerms,
    WindowPath,
)
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.packed.effects import dot
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.proportional.evaluation import factor_moments, window_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.calculus.autodiff import Vector, rowwise, variances
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.distributions.tabulation import DensityGrid, tabulate
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

# The nodes times systems of one run: a few megabytes of gammas, or of tabulated densities.
_RUN_CELLS = {True: 2**16, False: 2**13}
_LIFE_CELLS = 2**20  # nodes times systems times ages
_LARGEST = 1e80  # Its cube is finite.


class Target(NamedTuple):
    """What a system's factor multiplies: a `Future` of arrays, or with a horizon of 0 the rate."""

    horizon: Array
    terms: Array
    new: Array
    delay: Array
    usage: Array


def targets(likelihood: Likelihood, arrays: FleetArrays, theta: Vector, target: Target) -> Array:
    """Each system's rate or expected failures for a = 1, in the user's units."""
    process, unit = likelihood.process, jnp.exp(arrays.scaling.log_unit)
    params, age = (
        process.natural(theta),
        jnp.where(target.new, 0, likelihood.aged(arrays, theta).ends.age),
    )
    used = target.usage > 0
    pace = jnp.where(used, target.usage, 1) / unit
    first, ahead = (
        age + target.delay * pace,
        jnp.where(target.horizon > 0, target.horizon * pace, 1),
    )
    plain = jnp.where(
        target.horizon > 0,
        process.between(first, first + ahead)(params),
        jnp.exp(process.baseline.log_rate(params, age)) / unit,
    )
    return jnp.where(used, plain, 0) * rate_ratios(likelihood, arrays, theta, target)


def rate_ratios(
    likelihood: Likelihood, arrays: FleetArrays, theta: Vector, target: Target
) -> Array:
    """Each system's exp(g . x) from its end on."""
    effects, scaling = likelihood.split(theta).effects, arrays.scaling
    if not len(effects):
        return jnp.ones(())
    kept = jnp.isnan(target.terms)
    given = dot(effects, jnp.where(kept, 0, (target.terms - scaling.centre) / scaling.spread))
    own = arrays.windows.covariates.linear(rowwise(jnp.multiply, effects, kept * 1.0))
    return arrays.add_windows(arrays.ends.weight * jnp.exp(own + given))


@Kernel
def system_terms(
    likelihood: Likelihood,
    arrays: FleetArrays,
    linked: Array,
    covariance: Array | None,
    target: Target,
) -> Array:
    """The stacked `SystemTerms`, each shaped (systems, lanes)."""
    zero = jnp.zeros((len(arrays.failures), linked.shape[-1]))
    n = jnp.where(target.new, 0, arrays.failures) + zero
    if Parameters("", likelihood.own_blocks).additive_rates and covariance is not None:
        linked, covariance = _off_zero(likelihood, arrays, linked, covariance)

    def past_and_future(at: Vector) -> tuple[Array, Array, Array]:
        theta = likelihood.to_working(at, arrays.scaling)
        expected = jnp.where(target.new, 0, likelihood.expected(arrays, theta)) + zero
        aim = jnp.where(arrays.real, targets(likelihood, arrays, theta, target), 0)
        return expected, aim + zero, likelihood.delta(theta, arrays.scaling)

    expected, aim, delta = past_and_future(arrays.vector(linked))
    factor, variance, by_delta = zero + 1, zero, zero
    if likelihood.mixing:
        _, factor, variance, by_delta = factor_moments(
            likelihood.mixing.frailty, n, expected, delta
        )

    def means(at: Vector) -> Array:
        """Right to the first order, which spares the frailty's third derivatives."""
        moved, aim, other = past_and_future(at)
        change = by_delta * (other - lax.stop_gradient(other))
        each = (factor + change - variance * (moved - lax.stop_gradient(moved))) * aim
        return jnp.concatenate([each, each.sum(axis=0, keepdims=True)])

    relative = jnp.zeros((len(zero) + 1, zero.shape[1]))
    if covariance is not None:
        mean, spread = variances(means, arrays.vector(linked), covariance)
        relative = jnp.where(mean > 0, spread / mean / mean, 0)
    own = variance / factor**2
    return jnp.stack([n, expected, aim, factor, own, relative[:-1], relative[-1] + zero])


def _off_zero(
    likelihood: Likelihood, arrays: FleetArrays, linked: Array, covariance: Array
) -> tuple[Array, Array]:
    """A rate that is estimated as 0 is not known to be 0. Give it Jeffreys's half a failure."""

    def expected(at: Array) -> Array:
        theta = likelihood.to_working(arrays.vector(at), arrays.scaling)
        return arrays.fleet_sum(likelihood.expected(arrays, theta)).sum()

    own = jnp.arange(len(linked))[:, None] < len(likelihood.process.baseline.parameters)
    empty, exposure = (
        own & (linked == 0) & (covariance != 0).any(axis=(0, 1)),
        jax.grad(expected)(linked),
    )
    half = jnp.where(empty & (exposure > 0), 0.5 / exposure, 0)
    return linked + half, covariance + jnp.eye(len(linked))[..., None] * 2 * half**2


class FactorPosteriors(SystemPosteriors):
    """At each node, a's posterior widened as Kass and Steffey (1989) do."""

    def __init__(
        self, likelihood: Likelihood, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes
    ) -> None:
        self._likelihood, self._blocks, self._fleets, self._nodes = (
            likelihood,
            blocks,
            fleets,
            nodes,
        )
        self._sizes = blocks.sizes[fleets]
        self._kept = np.full(len(blocks.arrays[0].covariate_sums), np.nan)

    @functools.cached_property
    def factor_terms(self) -> SystemTerms:
        """The terms of the rate at each system's end."""
        return self._terms(Future(0.0, self._kept))

    def rates(self) -> Iterator[Mixture]:
        return self._mixtures(self.factor_terms, self._sizes)

    def counts(self, future: Future) -> FutureCounts:
        terms, sizes = self._terms(future), np.ones_like(self._sizes) if future.new else self._sizes
        independent = self._mixtures(terms._replace(added=np.zeros_like(terms.own)), sizes)
        shared = terms.shared[:, np.cumsum(sizes) - 1]
        return FutureCounts(self._mixtures(terms, sizes), independent, shared)

    def current(self, usage: np.ndarray) -> FutureCounts:
        return FactorPosteriors.counts(self, Future(0.0, self._kept, usage=usage))

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        linked = self._nodes.linked[..., 0]
        log_ratio = life.covariates.linear(np.asarray(self._likelihood.split(linked).effects))
        ratio, first = np.exp(log_ratio - log_ratio[:, :1]), life.covariates.take(np.array([0]))
        curve = window_values(self._likelihood, linked, 0 * life.ages, life.ages, first)[0]

        def systems() -> Iterator[np.ndarray]:
            speeds = ratio * self._factor_values(life.generator)
            for run in self._runs_of_lives(life):
                yield speeds[:, run, None] * curve[:, None]

        return LifeCycleFailures(
            ratio[:, life.in_service].mean(axis=1, keepdims=True) * curve, systems()
        )

    def details(self, at_estimate: SystemPosteriors, stopped: np.ndarray, tail: float) -> Columns:
        """Each system alone, whose upper limit has 2n + 2 degrees of freedom, or 2n if stopped."""
        assert isinstance(at_estimate, FactorPosteriors)
        n, expected, target = (x[0] for x in at_estimate.factor_terms[:3])
        with np.errstate(divide="ignore", invalid="ignore"):
            per_failure = np.where(expected > 0, target / expected, np.nan)
        lower = np.where(n > 0, gammaincinv(np.maximum(n, 1), tail), 0)
        return {
            "classical": n * per_failure,
            "classical_lower": lower * per_failure,
            "classical_upper": gammaincinv(n + ~stopped, 1 - tail) * per_failure,
            "shrinkage": 1 / (1 + np.repeat(at_estimate.delta[0], self._sizes) * expected),
        }

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        linked = self._nodes.linked[..., 0]
        expected = window_values(self._likelihood, linked, *path[1:])[0]
        if not self._likelihood.mixing:
            return expected
        factors = self._of_factor(np.append(np.arange(self._sizes[0]), -1))
        draws = np.arange(linked.shape[1])
        runs = self._mixtures(factors, self._sizes + 1)
        return expected * np.hstack([run.sample(generator, draws) for run in runs])[:, path.system]

    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        linked, (low, high) = self._nodes.linked[:, 0, 0], (edges[:-1], edges[1:])
        log_ratio = path.covariates.linear(np.asarray(self._likelihood.split(linked).effects))
        top = np.argmax(log_ratio)
        ratio, matrix = np.exp(log_ratio - log_ratio[top]), path.covariates.take(np.array([top]))
        met = [ratio[(path.start < b) & (path.stop > a)] for a, b in zip(low, high, strict=True)]
        means = [x.mean() if len(x) else 0 for x in met]
        return window_values(self._likelihood, linked, low, high, matrix)[0] * means

    def usual_covariance(self, observed: np.ndarray) -> np.ndarray:
        """For constant+gamma, that which gives Table 8.3 of NUREG/CR-6823.

        Its information has the counts at their expectations, but for the trigamma term, and so is
        diagonal. Where it is not positive, the `observed` covariance stands in.
        """
        process, mixing = self._likelihood.process, self._likelihood.mixing
        if process.trend or not (mixing and mixing.conjugate) or len(self._kept):
            return observed
        fleet, delta = np.repeat(np.arange(len(self._sizes)), self._sizes), self.delta[0]
        n, expected = (x[0] for x in self.factor_terms[:2])
        weight = np.bincount(fleet, expected / (1 + delta[fleet] * expected))
        alpha = 1 / np.maximum(delta[fleet], 1e-8)
        by_alpha = (
            np.bincount(fleet, polygamma(1, alpha) - polygamma(1, alpha + n)) - delta**2 * weight
        )
        usable = (delta >= 1e-8) & (by_alpha > 0)
        variances = np.array([1 / weight, delta**4 / np.where(usable, by_alpha, 1)])
        return np.where(usable, np.eye(2)[..., None] * variances, observed)

    def factors(self, systems: np.ndarray) -> Mixture | None:
        if not self._likelihood.mixing:
            return None
        return self._mixture(self._of_factor(systems), np.zeros_like(systems))

    @property
    def delta(self) -> np.ndarray:
        """The (nodes, fleets) variance of a."""
        delta = self._likelihood.split(self._nodes.linked).delta
        return np.asarray(delta[0]) if delta else 0 * self._nodes.weight

    def _factor_values(self, generator: np.random.Generator | None) -> np.ndarray:
        """The (nodes, systems) factors of one fleet: a draw of each, or else its mean."""
        if generator is None or not self._likelihood.mixing:
            return self.factor_terms.factor
        runs = self._mixtures(self._of_factor(np.arange(self._sizes[0])), self._sizes)
        return np.hstack([run.sample(generator, np.arange(len(run.mean))) for run in runs])

    def _runs_of_lives(self, life: LifeCycle) -> Iterator[slice]:
        size = max(_LIFE_CELLS // (len(self._nodes.weight) * len(life.ages)), 1)
        return (slice(first, first + size) for first in range(0, self._sizes[0], size))

    def _of_factor(self, systems: np.ndarray) -> SystemTerms:
        """The terms of a itself, for these systems of one fleet; -1 is a new one."""
        zero = np.zeros_like(self.delta)
        new = SystemTerms(zero, zero, zero, zero + 1, self.delta, zero, zero)
        pairs = zip(self.factor_terms, new, strict=True)
        terms = SystemTerms(*(np.hstack(pair)[:, systems] for pair in pairs))
        return terms._replace(target=np.ones_like(terms.n), added=np.zeros_like(terms.n))

    def _terms(self, future: Future) -> SystemTerms:
        terms = SystemTerms(*self._by_system(system_terms, future))
        # At a node far out in the tail, the future may overflow.
        added, shared = (np.where(np.isfinite(x), np.maximum(x, 0), 0) for x in terms[-2:])
        return terms._replace(target=np.fmin(terms.target, _LARGEST), added=added, shared=shared)

    def _by_system(self, kernel: Kernel, future: Future) -> np.ndarray:
        """The (rows, nodes, systems) results of a kernel with the arguments of `system_terms`."""
        count, (weight, linked, covariance) = len(self._fleets), self._nodes
        inputs = [x if x is None else x.reshape(*x.shape[:-2], -1) for x in (linked, covariance)]
        inputs.append(None if future.usage is None else np.tile(future.usage.T, len(weight)))

        def call(arrays: FleetArrays, at: list, _: int) -> Array:
            usage = np.ones((len(arrays.failures), at[0].shape[-1]))
            if at[2] is not None:
                usage[: len(at[2])] = at[2][: len(usage)]
            times = np.array(future.horizon, float), np.array(future.delay, float)
            target = Target(times[0], future.terms[:, None], np.array(future.new), times[1], usage)
            return kernel(self._likelihood, arrays, *at[:2], target)

        rows = self._blocks.map(call, np.tile(self._fleets, len(weight)), inputs)
        rows = rows.reshape(*rows.shape[:2], len(weight), count).transpose(0, 2, 3, 1)
        real = np.arange(rows.shape[-1]) < (1 if future.new else self._sizes[:, None])
        return rows[..., np.broadcast_to(real, rows.shape[2:])]

    def _mixtures(self, terms: SystemTerms, sizes: np.ndarray) -> Iterator[Mixture]:
        mixing, fleet = self._likelihood.mixing, np.repeat(np.arange(len(sizes)), sizes)
        size = max(_RUN_CELLS[mixing is None or mixing.conjugate] // len(terms.n), 1)
        for first in range(0, len(fleet), size):
            run = slice(first, first + size)
            yield self._mixture(SystemTerms(*(x[:, run] for x in terms)), fleet[run])

    def _mixture(self, terms: SystemTerms, fleet: np.ndarray) -> Mixture:
        n, expected, target, factor, own, added, _ = (x[:, None] for x in terms)
        mixing, delta, table = self._likelihood.mixing, self.delta[:, None, fleet], None
        if mixing and not mixing.conjugate and (delta > 0).any():
            # A power of the density widens it about its mode. At delta = 0 any density will do.
            spread, delta = np.log1p(np.where(delta > 0, own, 1e-14) + 1e-24), np.fmax(delta, 1e-14)
            centre, width, power = (
                np.log(factor),
                np.sqrt(spread + added),
                spread / (spread + added),
            )
            rows = _tabulate(mixing.frailty, n, expected, delta, centre, width, power)
            centre = centre + np.log(np.maximum(target, 1e-300))
            table = DensityGrid(centre, width, rows[0], rows[1], *np.split(rows[2:], 2))
        return Mixture(self._nodes.weight[:, None, fleet], factor * target, own + added, table)


@functools.partial(Elementwise, chunk=512)
def _tabulate(frailty: Frailty, *columns: Array) -> Array:
    n, expected, delta, centre, width, power = columns

    def log_density(offset: Array) -> Array:
        worn = expected * jnp.exp(centre) * jnp.expm1(jnp.minimum(offset, 700))
        return power * (n * offset - worn + frailty.log_density(centre + offset, delta))

    return tabulate(log_density, width)
