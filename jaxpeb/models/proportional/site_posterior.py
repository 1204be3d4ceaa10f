"""Rates and future counts where the systems of a site share a factor b.

At each node, the first three moments of a system's factor b a are exact, and so are those of a
site's b and of its sum over its systems. `skewed_mixture` makes distributions of them. Draws of
several systems take each site's b first, and then each a from its exact posterior given that.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxpeb.models.interface.posterior import (
    NEW_SYSTEM,
    Columns,
    Future,
    FutureCounts,
    SiteFactors,
    SystemPosteriors,
    SystemTerms,
)
from jaxpeb.models.proportional.evaluation import host_factor_moments
from jaxpeb.models.proportional.mixtures import FactorMixtures
from jaxpeb.models.proportional.posterior import FactorPosteriors, usable, usable_variance
from jaxpeb.models.proportional.repaired import RepairedPosteriors
from jaxpeb.models.proportional.site_terms import Moments, SiteTerms, site_terms
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.distributions.mixture import LARGEST_SHAPE, Mixture
from jaxpeb.numerics.distributions.skewed import skewed_mixture
from jaxpeb.numerics.groups import sum_by_any

_GAMMAS_IN_A_RUN = 2**16  # nodes times parts times systems, which take a few megabytes
_DRAWS_IN_A_RUN = 2**18  # draws times systems


class SitePosteriors(FactorPosteriors, SiteFactors):
    """The factor of `FactorPosteriors` is here b a, so a system borrows from its site."""

    def rates(self) -> Iterator[Mixture]:
        return self._each_system(self._now)

    def draw(
        self, future: Future | None, nodes: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        future = future or self._now
        factors = np.hstack(list(self._factor_draws(future, 0, nodes, generator)))
        return factors * self._terms(future).target[nodes]

    def details(self, at_estimate: SystemPosteriors, stopped: np.ndarray, tail: float) -> Columns:
        """The shrinkage is the weight of a system's site, 1 / (1 + delta b W)."""
        assert isinstance(at_estimate, SitePosteriors)
        columns = super().details(at_estimate, stopped, tail)
        odds = 1 / columns["shrinkage"] - 1
        return columns | {"shrinkage": 1 / (1 + odds * at_estimate.site_means[0])}

    @property
    def site_means(self) -> np.ndarray:
        """(nodes, systems): the posterior mean of each one's b."""
        return self._site_terms(self._now).site_factor.mean

    def factors(self, systems: np.ndarray) -> Mixture:
        known = _of_factor(self._site_terms(self._now))
        new = _of_factor(self._site_terms(self._now._replace(new=True)))
        # The new system comes last, at the index -1.
        chosen = Moments(*(np.hstack(pair)[:, systems] for pair in zip(known, new, strict=True)))
        return self._mixture(chosen, np.zeros_like(systems))

    def site_factors(self) -> Mixture:
        terms = self._site_terms(self._now)
        rows, fleet = self._one_of_each_site(terms, self._sizes)
        return self._mixture(_take(terms.site_factor, rows), fleet)

    def draw_sites(self, nodes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self.site_factors().sample(generator, nodes)

    def _site_terms(self, future: Future) -> SiteTerms:
        return SiteTerms.unstack(self._by_system(site_terms, future))

    def _terms(self, future: Future) -> SystemTerms:
        return usable(self._site_terms(future).system)

    def _factor_times_target(self, future: Future) -> FutureCounts:
        terms = self._site_terms(future)
        sizes = self._sizes_in(future)
        rows, fleet_of_site = self._one_of_each_site(terms, sizes)
        sums = _of_target(terms) if future.new else _take(terms.site_total, rows)
        return FutureCounts(
            mixtures=self._each_system(future),
            independent=self._in_runs(_given_node(sums), fleet_of_site),
            shared=usable(terms.system).fleet_variance[:, np.cumsum(sizes) - 1],
            sites=self._in_runs(sums, fleet_of_site),
            site_counts=np.bincount(fleet_of_site),
        )

    def _each_system(self, future: Future) -> Iterator[Mixture]:
        fleet = np.repeat(np.arange(len(self._sizes)), self._sizes_in(future))
        return self._in_runs(_of_target(self._site_terms(future)), fleet)

    @staticmethod
    def _one_of_each_site(terms: SiteTerms, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A system of each site of fleets of these `sizes`, and the fleet of each."""
        fleet = np.repeat(np.arange(len(sizes)), sizes)
        _, rows = np.unique([fleet, terms.site[0]], axis=1, return_index=True)
        return rows, fleet[rows]

    @property
    def _points(self) -> int:
        """Those of `skewed_mixture`."""
        assert self._likelihood.sites is not None
        return 3 if self._likelihood.sites.family.conjugate else 7

    def _in_runs(self, moments: Moments, fleet: np.ndarray) -> Iterator[Mixture]:
        size = max(_GAMMAS_IN_A_RUN // (len(moments.mean) * self._points), 1)
        for first in range(0, len(fleet), size):
            run = slice(first, first + size)
            yield self._mixture(_take(moments, run), fleet[run])

    def _mixture(self, moments: Moments, fleet: np.ndarray) -> Mixture:
        """Widened by the uncertainty left at each node, as without sites."""
        mean, variance, third, of_parameters = moments
        weight = self._nodes.weight[:, fleet]
        exact = skewed_mixture(weight, mean, variance, third, self._points)
        widened = exact.relative_variance + usable_variance(of_parameters)[:, None]
        return replace(exact, relative_variance=widened)

    def _draw_factors(self, systems: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        nodes = np.arange(len(self._nodes.weight))
        runs = list(self._factor_draws(self._now, 0, nodes, generator))
        if NEW_SYSTEM in systems:  # It comes last, at the index -1.
            runs += self._factor_draws(self._now._replace(new=True), 0, nodes, generator)
        return np.hstack(runs)[:, systems]

    def _factor_draws(
        self, future: Future, fleet: int, nodes: np.ndarray, generator: np.random.Generator
    ) -> Iterator[np.ndarray]:
        terms = self._site_terms(future)
        own = np.arange(terms.site.shape[1])[self._of(fleet, future)]
        _, rows, site = np.unique(terms.site[0, own], return_index=True, return_inverse=True)
        of_sites = _given_node(_take(terms.site_factor, own[rows]))
        drawn = self._mixture(of_sites, np.full_like(rows, fleet)).sample(generator, nodes)
        size = max(_DRAWS_IN_A_RUN // len(nodes), 1)
        for first in range(0, len(own), size):
            run = slice(first, first + size)
            b = drawn[:, site[run]]
            n, expected = (x[:, own[run]][nodes] for x in terms.system[:2])
            yield b * self._draw_given_sites(n, b * expected, self.delta[nodes, fleet], generator)

    def _draw_given_sites(
        self, n: np.ndarray, expected: np.ndarray, delta: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """One a for each of the (draws, systems) `n` and b W, under each draw's `delta`."""
        mixing = self._likelihood.mixing
        if mixing is None:
            return np.ones_like(n)
        delta = delta[:, None]
        if mixing.conjugate:  # Its shape and its rate are n + 1 / delta and b W + 1 / delta.
            shape = 1 / np.maximum(delta, 1 / LARGEST_SHAPE)
            return generator.gamma(n + shape) / (expected + shape)
        _, mean, variance, _ = host_factor_moments(mixing.frailty, n, expected, delta)
        zero = np.zeros_like(n)
        terms = SystemTerms(n, expected, zero + 1, mean, variance / mean**2, zero, zero)
        # Each draw stands as a node of its own.
        runs = FactorMixtures(mixing, np.ones_like(delta), delta).in_runs(
            terms, np.array([n.shape[1]])
        )
        return np.hstack([run.sample(generator, np.arange(len(n))) for run in runs])


class RepairedAtSites(RepairedPosteriors, SitePosteriors):
    """Under imperfect repair, a path draws its site's factor before its system's."""

    def counts(self, future: Future) -> FutureCounts:
        by_fleet = self._drawn_counts(future)
        site = self._site_terms(future).site[0]
        sums = []
        for fleet, counts in enumerate(by_fleet):
            _, own_site = np.unique(site[self._of(fleet, future)], return_inverse=True)
            sums.append(Draws(sum_by_any(own_site, counts)))
        site_counts = np.array([draws.systems for draws in sums])
        return self._counts_of(by_fleet)._replace(sites=iter(sums), site_counts=site_counts)


def _take(moments: Moments, systems: np.ndarray | slice) -> Moments:
    return Moments(*(x[:, systems] for x in moments))


def _given_node(moments: Moments) -> Moments:
    return moments._replace(parameter_variance=np.zeros_like(moments.mean))


def _of_target(terms: SiteTerms) -> Moments:
    """Those of each system's b a x target."""
    system = usable(terms.system)
    mean = system.factor * system.target
    return Moments(mean, system.factor_variance, terms.third, system.parameter_variance)


def _of_factor(terms: SiteTerms) -> Moments:
    """Those of b a itself."""
    system = terms.system
    return Moments(system.factor, system.factor_variance, terms.third, np.zeros_like(system.n))
