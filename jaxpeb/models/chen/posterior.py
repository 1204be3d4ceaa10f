"""Each system's posterior under Chen's priors: a grid over its beta, with a gamma eta at each."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.chen.likelihood import ConjugatePrior, ThreeParameters
from jaxpeb.models.chen.shape_integral import NODE_STEPS
from jaxpeb.models.interface.posterior import (
    Columns,
    Future,
    FutureCounts,
    LifeCycle,
    LifeCycleFailures,
    Nodes,
    SystemPosteriors,
    WindowPath,
)
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.numerics.distributions.mixture import Mixture, choose_parts
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

# One node needs a fine, long grid; many nodes smooth one another out.
_STEPS = {"fine": np.arange(-4.75, 24, 1 / 48), "coarse": NODE_STEPS}
_RUN_CELLS = 2**19  # the nodes times points times systems of one run, for a few megabytes


class Pasts(NamedTuple):
    """Each system's failures, end, and sum of log(end / t)."""

    n: np.ndarray
    end: np.ndarray
    depth: np.ndarray


class BetaGrid(NamedTuple):
    """Arrays are (nodes, points of beta, systems)."""

    weight: np.ndarray
    beta: np.ndarray
    shape: np.ndarray
    log_eta: np.ndarray  # log E[eta | beta]

    def mixture(self, log_factor: np.ndarray | float = 0.0) -> Mixture:
        """The posterior of eta exp(log_factor)."""
        mean = np.exp(np.clip(self.log_eta + log_factor, -700, 700))
        return Mixture(self.weight, mean, 1 / self.shape + np.zeros_like(mean))

    def rate(self, age: np.ndarray) -> Mixture:
        """The posterior of the failure rate at this age."""
        return self.mixture(np.log(self.beta) + (self.beta - 1) * np.log(np.maximum(age, 1e-300)))

    def expected(self, start: np.ndarray, stop: np.ndarray) -> Mixture:
        """The posterior of the expected failures between two ages."""
        with np.errstate(divide="ignore"):
            share = np.log(-np.expm1(self.beta * np.log(start / stop)))
        return self.mixture(self.beta * np.log(stop) + share)

    def sample(self, generator: np.random.Generator) -> np.ndarray:
        """One draw of (log eta, beta) for each node and system."""
        point = choose_parts(generator, self.weight, np.arange(len(self.weight)))[:, None]
        log_eta, beta = (np.take_along_axis(x, point, 1)[:, 0] for x in (self.log_eta, self.beta))
        shape = self.shape[:, 0]
        factor = np.maximum(generator.gamma(shape) / shape, 1e-300)
        return np.array([log_eta + np.log(factor), beta])

    def life_cycles(self, ages: np.ndarray, generator: np.random.Generator | None) -> np.ndarray:
        """The (nodes, systems, ages) eta t^beta: a draw of it, or else its mean."""
        weight, log_eta, beta = self.weight, self.log_eta, self.beta
        if generator:
            log_eta, beta = self.sample(generator)[:, :, None]
            weight = np.ones_like(beta)
        weight = weight / weight.sum(axis=1, keepdims=True)
        at = (weight * np.exp(np.minimum(log_eta + beta * np.log(t), 600)) for t in ages)
        return np.stack([x.sum(axis=1) for x in at], axis=-1)

    def beta_quantiles(self, probabilities: list[float]) -> np.ndarray:
        """The (probabilities, systems) quantiles of beta."""
        below = (
            np.cumsum(self.weight, axis=1) - self.weight / 2 - np.gradient(self.weight, axis=1) / 12
        )
        quantiles = []
        for beta, cdf, weight in zip(self.beta.T, below.T, self.weight.T, strict=True):
            points = np.unique(beta[weight > 1e-9])
            mixed = sum(np.interp(points, b, c) for b, c in zip(beta.T, cdf.T, strict=True))
            quantiles.append(np.interp(probabilities, mixed, points))
        return np.array(quantiles).T


class ConjugatePosteriors(SystemPosteriors):
    """The uncertainty left at a node is spread over Gauss-Hermite points."""

    def __init__(
        self, prior: ConjugatePrior, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes
    ) -> None:
        self._prior, self._nodes = prior, nodes
        self.has_new_system = isinstance(prior, ThreeParameters)
        n, times, log_unit, sizes = (
            blocks.collect(part)[..., fleets]
            for part in (
                lambda x: x.failures,
                lambda x: x.times,
                lambda x: x.scaling.log_unit,
                lambda x: x.systems,
            )
        )
        end = (
            blocks.collect(
                lambda x: (
                    np.asarray(x.windows.stop)
                    * (1 if x.windows.active is None else x.windows.active)
                )
            )[0][:, fleets]
            + 0 * n
        )
        depth = np.maximum(n * np.log(np.where(n > 0, end / times, 1)), 0)
        columns = n, end * np.exp(log_unit), depth
        self._pasts = [Pasts(*(x[: int(size), i] for x in columns)) for i, size in enumerate(sizes)]

    def rates(self) -> Iterator[Mixture]:
        return (grid.rate(past.end) for past, grid in self.grids())

    def counts(self, future: Future) -> FutureCounts:
        pasts = [Pasts(*np.zeros((3, 1)))] * len(self._pasts) if future.new else None

        def mixtures() -> Iterator[Mixture]:
            for past, grid, usage in self._with_usage(future.usage, pasts):
                first = past.end + future.delay * usage
                yield grid.expected(first, first + future.horizon * usage)

        return FutureCounts(mixtures(), mixtures(), np.zeros((1, len(self._pasts))))

    def current(self, usage: np.ndarray) -> FutureCounts:
        def mixtures() -> Iterator[Mixture]:
            for past, grid, used in self._with_usage(usage):
                rate = grid.rate(past.end)
                yield replace(rate, mean=rate.mean * used)

        return FutureCounts(mixtures(), mixtures(), np.zeros((1, len(self._pasts))))

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        new = self.grids([Pasts(*np.zeros((3, 1)))])
        fleet = next(new)[1].life_cycles(life.ages, None)[:, 0] if self.has_new_system else None
        return LifeCycleFailures(
            fleet, (grid.life_cycles(life.ages, life.generator) for _, grid in self.grids())
        )

    def details(self, at_estimate: SystemPosteriors, stopped: np.ndarray, tail: float) -> Columns:
        assert isinstance(at_estimate, ConjugatePosteriors)
        means = [
            [(grid.weight * grid.beta).sum(axis=(0, 1)), grid.mixture().moments()[0]]
            for _, grid in at_estimate.grids()
        ]
        tails = [tail, 1 - tail]
        limits = [
            [*grid.beta_quantiles(tails), *map(grid.mixture().quantile, tails)]
            for _, grid in self.grids()
        ]
        (beta, eta), ends = np.hstack(means), np.hstack(limits)
        return {
            "beta": beta,
            "beta_lower": ends[0],
            "beta_upper": ends[1],
            "eta": np.where(at_estimate.eta_has_mean(), eta, np.inf),
            "eta_lower": ends[2],
            "eta_upper": ends[3],
        }

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        with_new = Pasts(*(np.append(x, 0) for x in self._pasts[0]))
        parts = [grid.sample(generator) for _, grid in self.grids([with_new])]
        log_eta, beta = np.concatenate(parts, axis=-1)[..., path.system]
        with np.errstate(divide="ignore", invalid="ignore"):
            whole = np.exp(log_eta + beta * np.log(path.stop))
            return whole * (1 - (path.start / path.stop) ** beta)

    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        pairs = list(itertools.pairwise(edges))
        steps = np.hstack([[g.expected(*x).moments()[0] for x in pairs] for _, g in self.grids()])
        watched = path.stop > edges[:-1, None]
        return (steps * watched).sum(axis=1) / watched.sum(axis=1)

    def grids(self, pasts: list[Pasts] | None = None) -> Iterator[tuple[Pasts, BetaGrid]]:
        """Runs of systems with their grids."""
        for fleet, past in enumerate(pasts or self._pasts):
            weight, linked = _spread_out(self._nodes, fleet)
            steps = "fine" if len(weight) == 1 else "coarse"
            size = max(_RUN_CELLS // (len(weight) * len(_STEPS[steps])), 1)
            for first in range(0, len(past.n), size):
                run = Pasts(*(x[first : first + size] for x in past))
                rows = _grid((self._prior, steps), *run, *linked[..., None])
                beta, log_weight, log_eta = rows.transpose(0, 2, 1, 3)
                part = np.nan_to_num(np.exp(log_weight - np.nanmax(log_weight, 1, keepdims=True)))
                part *= weight[:, None, None] / part.sum(axis=1, keepdims=True)
                yield run, BetaGrid(part, beta, run.n + np.exp(linked[0])[:, None, None], log_eta)

    def _with_usage(
        self, usage: np.ndarray | None, pasts: list[Pasts] | None = None
    ) -> Iterator[tuple[Pasts, BetaGrid, np.ndarray]]:
        sizes = np.array([len(past.n) for past in pasts or self._pasts])
        real = np.arange(sizes.max()) < sizes[:, None]
        left = np.ones(sizes.sum()) if usage is None else usage[:, : sizes.max()][real]
        for past, grid in self.grids(pasts):
            yield past, grid, left[: len(past.n)]
            left = left[len(past.n) :]

    def eta_has_mean(self) -> np.ndarray:
        """Whether E[eta] is finite at one node: with times below 1, it can outgrow beta's tail."""
        finite = []
        for linked, (n, end, depth) in zip(self._nodes.linked[:, 0].T, self._pasts, strict=True):
            log_end = np.log(np.maximum(end, 1e-300))
            log_y = self._prior.linked_log_y(linked, log_end)
            (m, a), gap = np.exp(linked[:2]), log_end - log_y
            decay = a + depth + m * np.maximum(gap, 0) + n * np.maximum(-gap, 0)
            finite.append(decay + np.maximum(log_end, log_y) > 0)
        return np.concatenate(finite)


def _spread_out(nodes: Nodes, fleet: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights and (p, points) linked values: three points along each axis of each node's normal."""
    if nodes.covariance is None:
        return nodes.weight[:, fleet], nodes.linked[..., fleet]
    weights, points = [], []
    parts = nodes.weight, nodes.linked, nodes.covariance
    for weight, centre, cov in zip(*(x[..., fleet].T for x in parts), strict=True):
        variances, axes = np.linalg.eigh(cov)
        roots = (axes * np.sqrt(np.maximum(variances, 0)))[:, variances > 1e-14 * variances.max()]
        rank = roots.shape[1]
        scores = np.array(list(np.ndindex(*[3] * rank))).reshape(3**rank, -1) - 1
        weights.append(weight * np.where(scores == 0, 2 / 3, 1 / 6).prod(axis=1))
        points.append(centre[:, None] + roots @ scores.T * np.sqrt(3))
    every = np.concatenate(weights)
    kept = every > 1e-5
    return every[kept] / every[kept].sum(), np.concatenate(points, axis=1)[:, kept]


@functools.partial(Elementwise, chunk=64)
def _grid(
    static: tuple[ConjugatePrior, str], n: Array, end: Array, depth: Array, *linked: Array
) -> Array:
    prior, steps = static
    histories, theta, log_unit = prior.own_scale(n, end, depth, linked)
    beta, log_weight, log_rate = prior.posterior(histories, theta, _STEPS[steps])
    log_eta = jnp.log(n + jnp.exp(linked[0])) - log_rate - beta * log_unit
    return jnp.stack([beta, log_weight, log_eta])
