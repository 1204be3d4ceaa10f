"""Each system's rate and future counts under Chen's priors, from its `BetaGrid`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxpeb.models.chen.beta_grid import TINY, BetaGrid, Pasts, beta_grids
from jaxpeb.models.chen.likelihood import ConjugatePrior, ThreeParameters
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
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.numerics.distributions.mixture import Mixture

_NO_PAST = Pasts(*np.zeros((3, 1)))
_NO_VARIANCE = 1e-14  # As a share of the largest eigenvalue, this much is rounding.
_NO_WEIGHT = 1e-5  # A round choice: points with less are dropped, since each costs a whole grid.


class ConjugatePosteriors(SystemPosteriors):
    """The uncertainty left at a node is spread over Gauss-Hermite points."""

    def __init__(
        self, prior: ConjugatePrior, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes
    ) -> None:
        self._prior = prior
        self._nodes = nodes
        self._pasts = _pasts_of(blocks, fleets)
        # With two parameters, the prior needs the system's own last failure.
        self.has_new_system = isinstance(prior, ThreeParameters)

    def rates(self) -> Iterator[Mixture]:
        return (grid.rate(past.end) for past, grid in self.grids())

    def counts(self, future: Future) -> FutureCounts:
        pasts = [_NO_PAST] * len(self._pasts) if future.new else self._pasts

        def mixtures() -> Iterator[Mixture]:
            for past, grid, usage in self._with_usage(pasts, future.usage):
                start = past.end + future.delay * usage
                yield grid.expected(start, start + future.horizon * usage)

        return self._independent(mixtures)

    def current(self, usage: np.ndarray) -> FutureCounts:
        def mixtures() -> Iterator[Mixture]:
            for past, grid, own_usage in self._with_usage(self._pasts, usage):
                rate = grid.rate(past.end)
                yield replace(rate, mean=rate.mean * own_usage)

        return self._independent(mixtures)

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        fleet = None
        if self.has_new_system:
            _, prior = next(self.grids([_NO_PAST]))
            fleet = prior.life_cycles(life.ages, None)[:, 0]
        systems = (grid.life_cycles(life.ages, life.generator) for _, grid in self.grids())
        return LifeCycleFailures(fleet, systems)

    def details(self, at_estimate: SystemPosteriors, stopped: np.ndarray, tail: float) -> Columns:
        """Each system's beta and eta: their posterior means at the estimates, and their limits."""
        assert isinstance(at_estimate, ConjugatePosteriors)
        beta, eta = np.hstack([_means(grid) for _, grid in at_estimate.grids()])
        limits = np.hstack([_limits(grid, tail) for _, grid in self.grids()])
        beta_lower, beta_upper, eta_lower, eta_upper = limits
        return {
            "beta": beta,
            "beta_lower": beta_lower,
            "beta_upper": beta_upper,
            "eta": np.where(at_estimate.eta_has_mean(), eta, np.inf),
            "eta_lower": eta_lower,
            "eta_upper": eta_upper,
        }

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        with_new = Pasts(*(np.append(x, 0) for x in self._pasts[0]))  # `NEW_SYSTEM` is the last.
        runs = [grid.sample(generator) for _, grid in self.grids([with_new])]
        log_eta, beta = np.concatenate(runs, axis=-1)[..., path.system]
        with np.errstate(divide="ignore", invalid="ignore"):
            from_zero = np.exp(log_eta + beta * np.log(path.stop))
            return from_zero * (1 - (path.start / path.stop) ** beta)

    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        def by_interval(grid: BetaGrid) -> list[np.ndarray]:
            return [_mean(grid.expected(low, high)) for low, high in itertools.pairwise(edges)]

        expected = np.hstack([by_interval(grid) for _, grid in self.grids()])
        observed = path.stop > edges[:-1, None]
        return (expected * observed).sum(axis=1) / observed.sum(axis=1)

    def grids(self, pasts: list[Pasts] | None = None) -> Iterator[tuple[Pasts, BetaGrid]]:
        """Runs of systems with their grids: for each fleet its own systems, or these `pasts`."""
        for fleet, past in enumerate(pasts or self._pasts):
            yield from beta_grids(self._prior, past, *_spread_out(self._nodes, fleet))

    def eta_has_mean(self) -> np.ndarray:
        """For each system, whether E[eta] is finite at the first node.

        Far out, beta's posterior falls as exp(-beta x decay). E[eta | beta] goes as
        max(T, y)^-beta, which can outgrow that where both times are below 1.
        """
        finite = []
        for linked, past in zip(self._nodes.linked[:, 0].T, self._pasts, strict=True):
            m, a = np.exp(linked[:2])
            log_end = np.log(np.maximum(past.end, TINY))
            log_y = self._prior.linked_log_y(linked, log_end)
            gap = log_end - log_y
            decay = a + past.log_ratio_sum + m * np.maximum(gap, 0) + past.n * np.maximum(-gap, 0)
            finite.append(decay + np.maximum(log_end, log_y) > 0)
        return np.concatenate(finite)

    def _independent(self, mixtures: Callable[[], Iterator[Mixture]]) -> FutureCounts:
        """Once the nodes are spread out, the systems share no uncertainty at any of them."""
        return FutureCounts(mixtures(), mixtures(), shared=np.zeros((1, len(self._pasts))))

    def _with_usage(
        self, pasts: list[Pasts], usage: np.ndarray | None
    ) -> Iterator[tuple[Pasts, BetaGrid, np.ndarray]]:
        """`grids`, each with its own systems' part of a `Future.usage`."""
        sizes = np.array([len(past.n) for past in pasts])
        if usage is None:
            remaining = np.ones(sizes.sum())
        else:
            real = np.arange(sizes.max()) < sizes[:, None]
            remaining = usage[:, : sizes.max()][real]
        for past, grid in self.grids(pasts):
            own, remaining = np.split(remaining, [len(past.n)])
            yield past, grid, own


def _pasts_of(blocks: FleetBlocks, fleets: np.ndarray) -> list[Pasts]:
    """The systems of each of these `fleets`, without their padding."""

    def scaled_ends(arrays: FleetArrays) -> np.ndarray:
        stop = np.asarray(arrays.windows.stop)
        active = arrays.windows.active
        return stop if active is None else np.where(active, stop, 0)

    n = blocks.collect(lambda arrays: arrays.failures)[:, fleets]
    mean_time = blocks.collect(lambda arrays: arrays.times)[:, fleets]  # geometric
    end = np.broadcast_to(blocks.collect(scaled_ends)[0][:, fleets], n.shape)
    log_ratio_sum = np.maximum(n * np.log(np.where(n > 0, end / mean_time, 1)), 0)
    padded = Pasts(n, end * np.exp(blocks.log_unit[fleets]), log_ratio_sum)
    return [Pasts(*(x[:size, i] for x in padded)) for i, size in enumerate(blocks.sizes[fleets])]


def _spread_out(nodes: Nodes, fleet: int) -> tuple[np.ndarray, np.ndarray]:
    """One fleet's nodes as weights and (p, points) linked values that have no uncertainty left."""
    if nodes.covariance is None:
        return nodes.weight[:, fleet], nodes.linked[..., fleet]
    weights = []
    points = []
    for node, weight in enumerate(nodes.weight[:, fleet]):
        shares, offsets = _gauss_hermite(nodes.covariance[:, :, node, fleet].T)
        weights.append(weight * shares)
        points.append(nodes.linked[:, node, fleet, None] + offsets)
    every = np.concatenate(weights)
    kept = every > _NO_WEIGHT
    return every[kept] / every[kept].sum(), np.concatenate(points, axis=1)[:, kept]


def _gauss_hermite(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and (p, points) offsets that stand for a normal of this covariance.

    Along each principal axis they are 0 and +-sqrt(3) standard deviations, weighing 2/3 and 1/6.
    """
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > _NO_VARIANCE * variances.max()
    roots = (axes * np.sqrt(np.maximum(variances, 0)))[:, varies]
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=roots.shape[1])))
    weights = np.where(signs == 0, 2 / 3, 1 / 6).prod(axis=1)
    return weights, roots @ signs.T * np.sqrt(3)


def _mean(mixture: Mixture) -> np.ndarray:
    mean, _ = mixture.moments()
    return mean


def _means(grid: BetaGrid) -> list[np.ndarray]:
    """Each system's posterior means of beta and eta."""
    return [(grid.weight * grid.beta).sum(axis=(0, 1)), _mean(grid.mixture())]


def _limits(grid: BetaGrid, tail: float) -> list[np.ndarray]:
    """Each system's lower and upper limits of beta, and then of eta."""
    eta = grid.mixture()
    return [*grid.beta_quantiles([tail, 1 - tail]), eta.quantile(tail), eta.quantile(1 - tail)]
