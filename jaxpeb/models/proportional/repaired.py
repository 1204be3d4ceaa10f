"""Forecasts under imperfect repair. Each failure changes the rate, so they are simulated."""

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxpeb.errors import InputError
from jaxpeb.models.interface.posterior import (
    Future,
    FutureCounts,
    LifeCycle,
    LifeCycleFailures,
    SystemTerms,
    WindowPath,
)
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.life_table import LifeTable
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.posterior import FactorPosteriors, Target, rate_ratios
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array

# Paths for each system: fewer in a large fleet, and in a study, where their errors average out.
_PATHS, _ALL_PATHS, _FEW_PATHS = (2**8, 2**13), 2**19, 2**9
_NEW_SYSTEMS = 2**17  # draws, over all nodes, for the mean life of a new system
_SYSTEMS_AT_ONCE = 256
_STEPS = 16  # of one turn, after which the paths that have ended make room
MOST_FUTURE_FAILURES = 20_000  # A path with more counts as infinite.


class RepairedPosteriors(FactorPosteriors):
    """The same draws serve every horizon, so a longer one never gives fewer failures."""

    def counts(self, future: Future) -> FutureCounts:
        terms, states = self._terms(future), self._by_system(_end_states, future)
        sizes = np.ones_like(self._sizes) if future.new else self._sizes
        each = []
        for i, (first, size) in enumerate(zip(np.cumsum(sizes) - sizes, sizes, strict=True)):
            paths = (
                int(np.clip(_ALL_PATHS // size, *_PATHS)) if future.seeds is None else _FEW_PATHS
            )
            seed = 0 if future.seeds is None else int(future.seeds[i])
            generator, u = np.random.default_rng(seed), lattice(paths, 2)
            nodes, runs = np.searchsorted(np.cumsum(self._nodes.weight[:, i]), u[0] - 1e-9), []
            for low in range(0, size, _SYSTEMS_AT_ONCE):
                own = np.arange(low, min(low + _SYSTEMS_AT_ONCE, size))
                run = SystemTerms(*(x[:, first + own] for x in terms))
                bare = run._replace(target=np.ones_like(run.n), added=np.zeros_like(run.n))
                factor = self._mixture(bare, 0 * own + i).sample(generator, nodes)
                factor *= np.exp(log_gamma_quantile(run.added[nodes], ndtri(u[1, :, None])))
                ratio, age, pace, *rest = states[..., first + own][:, nodes]
                start = (
                    self._likelihood,
                    seed,
                    own,
                    np.arange(paths)[:, None],
                    factor * ratio,
                    age,
                )
                count = _count(*start, pace * (future.delay + future.horizon), *rest)
                if future.delay:
                    count -= np.nan_to_num(_count(*start, pace * future.delay, *rest), posinf=0)
                runs.append(count)
            each.append(np.hstack(runs))
        totals = Draws.side_by_side([x.sum(axis=1) for x in each])
        return FutureCounts(map(Draws, each), iter(()), np.zeros((1, len(sizes))), totals)

    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        """Lives are simulated at a few speeds for each node, and interpolated between those."""
        ratio, _, pace, *setting = self._by_system(_end_states, Future(1.0, self._kept))
        generator, nodes = np.random.default_rng(0), np.arange(len(ratio))
        drawn = np.repeat(nodes, _NEW_SYSTEMS // len(nodes))
        new = ratio[drawn, np.resize(np.flatnonzero(life.in_service), len(drawn))]
        if (prior := self.factors(np.array([-1]))) is not None:
            new = new * prior.sample(generator, drawn)[:, 0]
        new, own = new.reshape(len(nodes), -1), ratio * self._factor_values(life.generator)
        table = LifeTable.simulate(
            self._likelihood,
            np.hstack([new, own]),
            [x[:, 0] for x in setting],
            life.ages * pace[0, 0],
            life.most,
        )
        return LifeCycleFailures(
            table.mean(new), (table.at(own[:, run]) for run in self._runs_of_lives(life))
        )

    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        raise InputError(
            "Under imperfect repair, the failures of a window depend on those before it. Give a "
            "horizon instead of a path, or use fit.check()."
        )


@Kernel
def _end_states(
    likelihood: Likelihood, arrays: FleetArrays, linked: Array, _: Array | None, target: Target
) -> Array:
    """By system and lane, in scaled time: exp(g . x), the age, the usage, q and the baseline."""
    theta = likelihood.to_working(arrays.vector(linked), arrays.scaling)
    process = likelihood.process
    age = jnp.where(target.new, 0, likelihood.aged(arrays, theta).ends.age)
    pace = target.usage * jnp.exp(-arrays.scaling.log_unit)
    q = (*likelihood.split(theta).repair, jnp.zeros(()))[0]
    rows = rate_ratios(likelihood, arrays, theta, target), age, pace, q, *process.natural(theta)
    return jnp.stack(jnp.broadcast_arrays(*rows, theta[0])[:-1])


def _count(likelihood: Likelihood, *columns: np.ndarray | int) -> np.ndarray:
    """The failures of each path, given its seed, system, number, speed, and `_end_states`."""
    table = np.array(np.broadcast_arrays(*columns), float)
    shape, table = table.shape[1:], table.reshape(len(table), -1)
    counts, live = np.zeros(table.shape[1]), np.arange(table.shape[1])
    for first in range(0, MOST_FUTURE_FAILURES, _STEPS):
        age, left, failures = _some_steps(likelihood, first, *table)
        counts[live] += failures
        table[4], table[5], going = age, left, failures == _STEPS
        table, live = table[:, going], live[going]
        if not len(live):
            break
    counts[live] = np.inf
    return counts.reshape(shape)


@Elementwise
def _some_steps(likelihood: Likelihood, *columns: Array) -> Array:
    first, seed, system, path, speed, age, left, q, *params = columns
    words = jnp.stack([seed, first]).astype(jnp.uint32)

    def wait(step: Array) -> Array:
        return RandomSource(words.at[1].add(step), system, path).exponential()

    assert likelihood.repair is not None
    conditions = Conditions(tuple(params), (q,), speed, until=left)
    start = SystemState.at_age(age)
    end = draw_events(likelihood.process, likelihood.repair, conditions, wait, _STEPS, start)
    return jnp.stack([end.age, left - end.time, end.failures])
