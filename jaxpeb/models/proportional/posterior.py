"""Each system's rate and future counts under minimal repair: its factor a, times the baseline's.

`system_terms.py` computes what decides each posterior, and `mixtures.py` makes distributions of it.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.models.interface.posterior import (
    NEW_SYSTEM,
    Columns,
    Factors,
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
from jaxpeb.models.proportional import classical
from jaxpeb.models.proportional.evaluation import window_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.mixtures import FactorMixtures, of_factor_alone, take_systems
from jaxpeb.models.proportional.system_terms import Target, system_terms
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array

_LIFE_CELLS = 2**20  # the nodes times systems times ages of one run, which take 8 MiB
_LARGEST_TARGET = 1e80  # Its cube is finite.
_SYSTEMS_IN_A_DRAW = 256  # It bounds the memory of a large fleet's tabulated densities.

#: For each job, which is one node of one fleet: the linked values, their covariance, the usage.
_Jobs = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


class FactorPosteriors(SystemPosteriors, Factors):
    """At each node, a's posterior widened as Kass and Steffey (1989) do."""

    def __init__(
        self, likelihood: Likelihood, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes
    ) -> None:
        self._likelihood = likelihood
        self._blocks = blocks
        self._fleets = fleets
        self._nodes = nodes
        self._sizes = blocks.sizes[fleets]
        #: The `Future.terms` under which each system keeps its own covariates.
        self._own_terms = np.full(len(blocks.arrays[0].covariate_sums), np.nan)
        self._now = Future(0.0, self._own_terms)
        self._mixtures = FactorMixtures(likelihood.mixing, nodes.weight, self.delta)
        self._last: tuple[Kernel[Array], Future, np.ndarray] | None = None

    @property
    def delta(self) -> np.ndarray:
        """The (nodes, fleets) variance of a."""
        delta, _ = self._likelihood.natural_variances(self._nodes.linked)
        return delta

    @functools.cached_property
    def rate_terms(self) -> SystemTerms:
        """The terms of the rate at each system's end."""
        return self._terms(self._now)

    def rates(self) -> Iterator[Mixture]:
        return self._mixtures.in_runs(self.rate_terms, self._sizes)

    def counts(self, future: Future) -> FutureCounts:
        return self._factor_times_target(future)

    def current(self, usage: np.ndarray) -> FutureCounts:
        return self._factor_times_target(
            self._now if usage.all() else self._now._replace(usage=usage)
        )

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        """Every system has the first one's curve, times its factor and its ratio to the first."""
        linked = self._nodes.linked[..., 0]
        log_ratio = self._log_rate_ratios(linked, life.covariates)
        ratio = np.exp(log_ratio - log_ratio[:, :1])
        first_system = life.covariates.take(np.array([0]))
        curve, _ = window_values(self._likelihood, linked, 0 * life.ages, life.ages, first_system)

        def systems() -> Iterator[np.ndarray]:
            speeds = ratio * self._factor_values(life.generator)
            for run in self._runs_of_lives(life):
                yield speeds[:, run, None] * curve[:, None]

        mean_ratio = ratio[:, life.in_service].mean(axis=1, keepdims=True)
        return LifeCycleFailures(mean_ratio * curve, systems())

    def details(self, at_estimate: SystemPosteriors, stopped: np.ndarray, tail: float) -> Columns:
        """Each system's rate from its own failures, and its shrinkage 1 / (1 + delta W)."""
        assert isinstance(at_estimate, FactorPosteriors)
        terms = _at_first_node(at_estimate.rate_terms)
        columns = classical.own_rates(terms.n, terms.expected, terms.target, stopped, tail)
        delta = np.repeat(at_estimate.delta[0], self._sizes)
        return columns | {"shrinkage": 1 / (1 + delta * terms.expected)}

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        linked = self._nodes.linked[..., 0]
        expected, _ = window_values(
            self._likelihood, linked, path.start, path.stop, path.covariates
        )
        if not self._likelihood.dispersions:
            return expected
        systems = np.append(np.arange(self._sizes[0]), NEW_SYSTEM)
        return expected * self._draw_factors(systems, generator)[:, path.system]

    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        linked = self._nodes.linked[:, 0, 0]
        log_ratio = self._log_rate_ratios(linked, path.covariates)
        highest = np.argmax(log_ratio)  # Ratios to that window cannot overflow.
        ratio = np.exp(log_ratio - log_ratio[highest])
        mean_ratios = []
        for low, high in itertools.pairwise(edges):
            overlapping = ratio[(path.start < high) & (path.stop > low)]
            mean_ratios.append(overlapping.mean() if len(overlapping) else 0)
        covariates = path.covariates.take(np.array([highest]))
        expected, _ = window_values(self._likelihood, linked, edges[:-1], edges[1:], covariates)
        return expected * mean_ratios

    def usual_covariance(self, observed: np.ndarray) -> np.ndarray:
        mixing = self._likelihood.mixing
        constant_rate = self._likelihood.process.trend is None and not len(self._own_terms)
        if not (constant_rate and mixing and mixing.conjugate) or self._likelihood.sites:
            return observed
        terms = _at_first_node(self.rate_terms)
        return classical.gamma_poisson_covariance(
            terms.n, terms.expected, self._sizes, self.delta[0], observed
        )

    def factors(self, systems: np.ndarray) -> Mixture:
        return self._mixtures.of(self._factor_terms(systems), np.zeros_like(systems))

    def _factor_times_target(self, future: Future) -> FutureCounts:
        terms = self._terms(future)
        sizes = self._sizes_in(future)
        given_node = terms._replace(parameter_variance=np.zeros_like(terms.n))
        last_of_each_fleet = np.cumsum(sizes) - 1
        return FutureCounts(
            mixtures=self._mixtures.in_runs(terms, sizes),
            independent=self._mixtures.in_runs(given_node, sizes),
            shared=terms.fleet_variance[:, last_of_each_fleet],
        )

    def _sizes_in(self, future: Future) -> np.ndarray:
        """How many systems of each fleet the `future` is about."""
        return np.ones_like(self._sizes) if future.new else self._sizes

    def _log_rate_ratios(self, linked: np.ndarray, covariates: DesignMatrix) -> np.ndarray:
        """The (..., rows) g . x at the (p, ...) `linked`."""
        return covariates.linear(np.asarray(self._likelihood.split(linked).effects))

    def _runs_of_lives(self, life: LifeCycle) -> Iterator[slice]:
        size = max(_LIFE_CELLS // (len(self._nodes.weight) * len(life.ages)), 1)
        return (slice(first, first + size) for first in range(0, self._sizes[0], size))

    def _factor_values(self, generator: np.random.Generator | None) -> np.ndarray:
        """The (nodes, systems) factors of one fleet: a draw of each, or else its mean."""
        if generator is None or not self._likelihood.dispersions:
            return self.rate_terms.factor
        return self._draw_factors(np.arange(self._sizes[0]), generator)

    def _draw_factors(self, systems: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """One draw of a at each node for these systems of one fleet, shaped (nodes, systems)."""
        runs = self._mixtures.in_runs(self._factor_terms(systems), np.array([len(systems)]))
        nodes = np.arange(len(self._nodes.weight))
        return np.hstack([run.sample(generator, nodes) for run in runs])

    def _factor_terms(self, systems: np.ndarray) -> SystemTerms:
        """The terms of a itself, for these systems of one fleet, which may include `NEW_SYSTEM`."""
        zero = np.zeros_like(self.delta)
        prior = SystemTerms._make([zero] * len(SystemTerms._fields))
        prior = prior._replace(factor=zero + 1, factor_variance=self.delta)
        pairs = zip(self.rate_terms, prior, strict=True)  # The prior is last, at the index -1.
        return of_factor_alone(SystemTerms(*(np.hstack(pair)[:, systems] for pair in pairs)))

    def _terms(self, future: Future) -> SystemTerms:
        return usable(SystemTerms(*self._by_system(system_terms, future)))

    def _factor_draws(
        self, future: Future, fleet: int, nodes: np.ndarray, generator: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """(draws, systems) factors of one fleet in the `future`, in runs, at the sorted `nodes`."""
        terms = of_factor_alone(take_systems(self._terms(future), self._of(fleet, future)))
        size = terms.n.shape[1]
        for first in range(0, size, _SYSTEMS_IN_A_DRAW):
            systems = np.arange(first, min(first + _SYSTEMS_IN_A_DRAW, size))
            run = self._mixtures.of(take_systems(terms, systems), np.full_like(systems, fleet))
            yield run.sample(generator, nodes)

    def _of(self, fleet: int, future: Future) -> slice:
        """Where the systems of one fleet stand among all that the `future` is about."""
        sizes = self._sizes_in(future)
        stop = sizes[: fleet + 1].sum()
        return slice(stop - sizes[fleet], stop)

    def _by_system(self, kernel: Kernel[Array], future: Future) -> np.ndarray:
        """The (rows, nodes, systems) results of a kernel with the arguments of `system_terms`.

        Those of the last call are kept, as a forecast reads them for each of its fleets.
        """
        last = self._last  # Another thread may replace it.
        if last is None or last[0] is not kernel or last[1] is not future:
            last = self._last = kernel, future, self._computed(kernel, future)
        return last[2]

    def _computed(self, kernel: Kernel[Array], future: Future) -> np.ndarray:
        nodes, fleets = self._nodes.weight.shape
        covariance = self._nodes.covariance
        jobs: _Jobs = (
            _as_jobs(self._nodes.linked),
            None if covariance is None else _as_jobs(covariance),
            None if future.usage is None else np.tile(future.usage.T, nodes),
        )

        def call(arrays: FleetArrays, chosen: _Jobs, _: int) -> Array:
            linked, covariance, usage = chosen
            target = _as_target(future, usage, (len(arrays.failures), linked.shape[-1]))
            return kernel(self._likelihood, arrays, linked, covariance, target)

        by_job = self._blocks.map(call, np.tile(self._fleets, nodes), jobs)
        rows, padded_size, _ = by_job.shape
        by_fleet = by_job.reshape(rows, padded_size, nodes, fleets).transpose(0, 2, 3, 1)
        # A new system has the row of the one that it stands beside.
        place = np.arange(padded_size) - (future.beside or 0)
        real = (place >= 0) & (place < self._sizes_in(future)[:, None])
        return by_fleet[..., real]


def _as_jobs(values: np.ndarray) -> np.ndarray:
    """(..., nodes, fleets) as (..., jobs)."""
    return values.reshape(*values.shape[:-2], -1)


def _as_target(future: Future, usage: np.ndarray | None, shape: tuple[int, int]) -> Target:
    """`future` for a block of this (systems, lanes) shape, given those lanes' `usage`."""
    padded_usage = np.ones(shape)
    if usage is not None:
        padded_usage[: None if future.new else len(usage)] = usage[: len(padded_usage)]
    return Target(
        horizon=np.array(future.horizon, float),
        terms=future.terms[:, None],
        new=np.array(future.new),
        delay=np.array(future.delay, float),
        usage=padded_usage,
        at_known_site=np.array(future.beside is not None),
        seasons=future.seasons,
    )


def _at_first_node(terms: SystemTerms) -> SystemTerms:
    return SystemTerms(*(x[0] for x in terms))


def usable(terms: SystemTerms) -> SystemTerms:
    """`terms`, made finite: at a node far out in the tail, the future may overflow."""
    return terms._replace(
        target=np.fmin(terms.target, _LARGEST_TARGET),
        parameter_variance=usable_variance(terms.parameter_variance),
        fleet_variance=usable_variance(terms.fleet_variance),
    )


def usable_variance(variance: np.ndarray) -> np.ndarray:
    """The same for a variance."""
    return np.where(np.isfinite(variance), np.maximum(variance, 0), 0)
