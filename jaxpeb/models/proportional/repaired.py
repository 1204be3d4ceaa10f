"""Forecasts under imperfect repair. Each failure changes the rate, so they are simulated."""

import numpy as np
from scipy.special import ndtri

from jaxpeb.errors import InputError
from jaxpeb.models.interface.posterior import (
    NEW_SYSTEM,
    Future,
    FutureCounts,
    LifeCycle,
    LifeCycleFailures,
    WindowPath,
)
from jaxpeb.models.proportional.future_paths import EndStates, count_failures, end_states
from jaxpeb.models.proportional.life_table import LifeTable
from jaxpeb.models.proportional.posterior import FactorPosteriors
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile

# Round choices, which trade time for Monte Carlo error. With N paths, a tail probability of 2.5%
# has a standard error of 0.156 / sqrt(N): 1 point at the fewest, and 0.2 at the most.
_FEWEST_PATHS = 2**8
_MOST_PATHS = 2**13
_PATHS_OF_A_FLEET = 2**19  # Its systems share these, within those limits.
_PATHS_IN_A_STUDY = 2**9  # There the errors average out over the fleets.
_NEW_SYSTEMS = 2**17  # draws, over all nodes, for the mean life of a new system

_ROUNDING = 1e-9  # The nodes' weights may add up to a little less than 1.


class RepairedPosteriors(FactorPosteriors):
    """A path draws a node, then its system's factor, and then one failure after another.

    The same draws serve every horizon.
    """

    def counts(self, future: Future) -> FutureCounts:
        return self._counts_of(self._drawn_counts(future))

    def _drawn_counts(self, future: Future) -> list[np.ndarray]:
        """Each fleet's (paths, systems) failures."""
        states = self._by_system(end_states, future)
        fleets = range(len(self._sizes))
        return [self._draw_counts(future, i, states[..., self._of(i, future)]) for i in fleets]

    @staticmethod
    def _counts_of(by_fleet: list[np.ndarray]) -> FutureCounts:
        return FutureCounts(
            mixtures=map(Draws, by_fleet),
            independent=iter(()),
            shared=np.zeros((1, len(by_fleet))),
            totals=Draws.side_by_side([counts.sum(axis=1) for counts in by_fleet]),
        )

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        """Lives are simulated at a few speeds for each node, and interpolated between those."""
        states = EndStates.unstack(self._by_system(end_states, Future(1.0, self._own_terms)))
        new_speeds = self._speeds_of_new_systems(states.ratio, life.in_service)
        own_speeds = states.ratio * self._factor_values(life.generator)
        table = LifeTable.simulate(
            self._likelihood,
            wanted=np.hstack([new_speeds, own_speeds]),
            parameters=states.parameters[..., 0],  # All systems share these, and the pace.
            ages=life.ages * states.pace[0, 0],
            most=life.most,
        )
        systems = (table.at(own_speeds[:, run]) for run in self._runs_of_lives(life))
        return LifeCycleFailures(table.mean(new_speeds), systems)

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        raise InputError(
            "Under imperfect repair, the failures of a window depend on those before it. Give a "
            "horizon instead of a path, or use fit.check()."
        )

    def _draw_counts(self, future: Future, fleet: int, states: np.ndarray) -> np.ndarray:
        """The (paths, systems) failures of one fleet, from its stacked `states`.

        A path draws the parameters and each system's factor, and simulates on from the system's
        virtual age. The failures of a later period are the difference of two runs on one path.
        """
        uncertainty = self._terms(future).parameter_variance[:, self._of(fleet, future)]
        size = states.shape[-1]
        if future.seeds is None:
            paths = int(np.clip(_PATHS_OF_A_FLEET // size, _FEWEST_PATHS, _MOST_PATHS))
            seed = 0
        else:
            paths = _PATHS_IN_A_STUDY
            seed = int(future.seeds[fleet])
        generator = np.random.default_rng(seed)

        # On one path, all the systems share a node, and a quantile of the uncertainty left there.
        for_node, for_error = lattice(paths, 2)
        nodes = np.searchsorted(np.cumsum(self._nodes.weight[:, fleet]), for_node - _ROUNDING)
        scores = ndtri(for_error[:, None])

        runs = []
        first = 0
        for factor in self._factor_draws(future, fleet, nodes, generator):
            systems = first + np.arange(factor.shape[1])
            first += len(systems)
            factor *= np.exp(log_gamma_quantile(uncertainty[:, systems][nodes], scores))

            start = EndStates.unstack(states[..., systems][:, nodes])
            same_paths = (self._likelihood, seed, systems, factor, start)
            counts = count_failures(*same_paths, future.delay + future.horizon)
            if future.delay:
                counts -= np.nan_to_num(count_failures(*same_paths, future.delay), posinf=0)
            runs.append(counts)
        return np.hstack(runs)

    def _speeds_of_new_systems(self, ratio: np.ndarray, in_service: np.ndarray) -> np.ndarray:
        """(nodes, draws) values of a exp(g . x), with the x of each system in service in turn."""
        count = len(ratio)
        nodes = np.repeat(np.arange(count), _NEW_SYSTEMS // count)
        speeds = ratio[nodes, np.resize(np.flatnonzero(in_service), len(nodes))]
        if self._likelihood.dispersions:
            prior = self.factors(np.array([NEW_SYSTEM]))
            speeds = speeds * prior.sample(np.random.default_rng(0), nodes)[:, 0]
        return speeds.reshape(count, -1)
