"""Under imperfect repair, the simulated mean failures by each age, for a few speeds of system.

A system's speed is what multiplies its baseline: a exp(g . x). Its mean failures are not
proportional to that, so they are tabulated over it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

# Round choices, which trade time for accuracy.
_FAILURES = 2**24  # in all, which takes a second or two
_FEWEST_PATHS = 8
_SPEEDS_OF_ONE_NODE = 24
_SPEEDS_OF_MANY_NODES = 10  # They share the same failures, so fewer speeds leave each more paths.
_SLOWEST = 0.01  # of the mean speed. Below this, failures are taken as proportional to the speed.


class LifeTable(NamedTuple):
    """Mean failures from age 0.

    Attributes:
        speeds: (nodes, speeds), rising from 0.
        failures: (nodes, speeds, ages); infinite at an age that some path did not reach.
    """

    speeds: np.ndarray
    failures: np.ndarray

    @classmethod
    def simulate(
        cls,
        likelihood: Likelihood,
        wanted: np.ndarray,
        parameters: np.ndarray,
        ages: np.ndarray,
        most: int,
    ) -> "LifeTable":
        """A table that spans the (nodes, any) `wanted` speeds.

        Args:
            parameters: (1 + baseline's parameters, nodes): q, and then the baseline's.
            ages: Rising, in scaled time.
            most: The failures after which a path ends.
        """
        speeds = _speeds_that_span(wanted)
        failures = _mean_failures(likelihood, speeds, parameters, ages, most)
        # At the speed 0 there are no failures.
        return cls(np.pad(speeds, [(0, 0), (1, 0)]), np.pad(failures, [(0, 0), (1, 0), (0, 0)]))

    def at(self, speeds: np.ndarray) -> np.ndarray:
        """The (nodes, systems, ages) failures at the (nodes, systems) `speeds`."""
        return self._blend(self._weights(speeds))

    def mean(self, speeds: np.ndarray) -> np.ndarray:
        """Their (nodes, ages) mean over the systems."""
        return self._blend(self._weights(speeds).mean(axis=1, keepdims=True))[:, 0]

    def _weights(self, speeds: np.ndarray) -> np.ndarray:
        """The (nodes, systems, tabulated speeds) weights of linear interpolation."""
        points = np.arange(self.speeds.shape[1])
        by_node = zip(speeds, self.speeds, strict=True)
        place = np.array([np.interp(x, grid, points) for x, grid in by_node])
        return np.maximum(1 - abs(place[..., None] - points), 0)

    def _blend(self, weights: np.ndarray) -> np.ndarray:
        ended = weights @ np.isinf(self.failures) > 0
        return np.where(ended, np.inf, weights @ np.nan_to_num(self.failures, posinf=0))


def _speeds_that_span(wanted: np.ndarray) -> np.ndarray:
    """(nodes, speeds) in equal ratios."""
    low = np.maximum(wanted.min(axis=1), _SLOWEST * wanted.mean(axis=1))
    high = wanted.max(axis=1)
    if np.allclose(low, high):
        count = 1
    elif len(wanted) == 1:
        count = _SPEEDS_OF_ONE_NODE
    else:
        count = _SPEEDS_OF_MANY_NODES
    return np.geomspace(low, high, count).T


def _mean_failures(
    likelihood: Likelihood, speeds: np.ndarray, parameters: np.ndarray, ages: np.ndarray, most: int
) -> np.ndarray:
    """The (nodes, speeds, ages) failures, averaged over paths that each draw `most` of them."""
    paths = max(_FAILURES // (speeds.size * most), _FEWEST_PATHS)
    shape = (*speeds.shape, paths)
    generator = np.random.default_rng(0)

    # Each node and speed has a histogram of its failure times, whose last bin is beyond all ages.
    bins = len(ages) + 1
    first_bin = np.arange(speeds.size).reshape(*speeds.shape, 1) * bins
    histogram = np.zeros(speeds.size * bins)

    time = np.zeros(shape)
    age = np.zeros(shape)
    for _ in range(most):
        # The waits are stratified: each path takes another of their quantiles' strata.
        rank = generator.permutation(paths) + generator.random(shape)
        wait = -np.log1p(-rank / paths)
        gap, age = _next_failure(
            likelihood, wait, speeds[..., None], age, *parameters[..., None, None]
        )
        time += np.nan_to_num(gap, nan=np.inf, posinf=np.inf)
        own_bin = first_bin + np.searchsorted(ages, time)
        histogram += np.bincount(own_bin.ravel(), minlength=len(histogram))

    failures = histogram.reshape(*speeds.shape, bins).cumsum(axis=-1)[..., :-1] / paths
    failures[ages > time.min(axis=-1, keepdims=True)] = np.inf
    return failures


@Elementwise
def _next_failure(
    likelihood: Likelihood, wait: Array, speed: Array, age: Array, q: Array, *params: Array
) -> Array:
    """The gap that the exponential `wait` gives, and the virtual age after the next repair."""
    assert likelihood.repair is not None
    conditions = Conditions(params, (q,), speed, until=np.inf)
    start = SystemState.at_age(age)
    end = draw_events(likelihood.process, likelihood.repair, conditions, lambda _: wait, 1, start)
    return jnp.stack([end.time, end.age])
