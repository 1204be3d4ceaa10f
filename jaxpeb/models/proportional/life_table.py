"""Under imperfect repair, the simulated mean failures by each age, for a few speeds of system."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

_FAILURES = 2**24  # in all, which takes a second or two
_FEWEST_PATHS = 8
_SPEEDS = {"one node": 24, "many": 10}
_SLOWEST = 0.01  # of the mean speed. Below this, failures are taken as proportional to the speed.


class LifeTable(NamedTuple):
    """`failures` is (nodes, speeds, ages), at (nodes, speeds) `speeds` that rise from 0."""

    speeds: np.ndarray
    failures: np.ndarray

    @classmethod
    def simulate(
        cls,
        likelihood: Likelihood,
        wanted: np.ndarray,
        setting: Sequence[np.ndarray],
        ages: np.ndarray,
        most: int,
    ) -> "LifeTable":
        """A table that spans each node's `wanted` speeds, from its q and baseline in `setting`."""
        low, high = np.maximum(wanted.min(1), _SLOWEST * wanted.mean(1)), wanted.max(1)
        points = _SPEEDS["many" if len(wanted) > 1 else "one node"]
        speeds = np.geomspace(low, high, 1 if np.allclose(low, high) else points).T
        paths = max(_FAILURES // (speeds.size * most), _FEWEST_PATHS)
        shape, generator = (*speeds.shape, paths), np.random.default_rng(0)
        cell = np.arange(speeds.size).reshape(*speeds.shape, 1) * (len(ages) + 1)
        time, age, counts = (
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(speeds.size * (len(ages) + 1)),
        )
        for _ in range(most):
            # At each step the paths share out the quantiles of the wait, which calms their mean.
            rank = generator.permutation(paths) + generator.random(shape)
            gap, age = _next_failure(
                likelihood,
                -np.log1p(-rank / paths),
                speeds[..., None],
                age,
                *(x[:, None, None] for x in setting),
            )
            time += np.nan_to_num(gap, nan=np.inf, posinf=np.inf)
            counts += np.bincount(
                (cell + np.searchsorted(ages, time)).ravel(), minlength=len(counts)
            )
        failures = counts.reshape(*speeds.shape, -1).cumsum(axis=-1)[..., :-1] / paths
        failures[ages > time.min(axis=-1, keepdims=True)] = np.inf
        return cls(np.pad(speeds, [(0, 0), (1, 0)]), np.pad(failures, [(0, 0), (1, 0), (0, 0)]))

    def at(self, speeds: np.ndarray) -> np.ndarray:
        """The (nodes, systems, ages) failures at the (nodes, systems) `speeds`."""
        return self._blend(self._weights(speeds))

    def mean(self, speeds: np.ndarray) -> np.ndarray:
        """Their mean over the systems."""
        return self._blend(self._weights(speeds).mean(axis=1, keepdims=True))[:, 0]

    def _weights(self, speeds: np.ndarray) -> np.ndarray:
        points = np.arange(self.speeds.shape[1])
        place = np.array(
            [np.interp(x, grid, points) for x, grid in zip(speeds, self.speeds, strict=True)]
        )
        return np.maximum(1 - abs(place[..., None] - points), 0)

    def _blend(self, weights: np.ndarray) -> np.ndarray:
        ended = weights @ np.isinf(self.failures) > 0
        return np.where(ended, np.inf, weights @ np.nan_to_num(self.failures, posinf=0))


@Elementwise
def _next_failure(
    likelihood: Likelihood, wait: Array, speed: Array, age: Array, q: Array, *params: Array
) -> Array:
    """The gap, and the virtual age after the repair that ends it."""
    assert likelihood.repair is not None
    conditions = Conditions(params, (q,), speed, until=np.inf)
    start = SystemState.at_age(age)
    end = draw_events(likelihood.process, likelihood.repair, conditions, lambda _: wait, 1, start)
    return jnp.stack([end.time, end.age])
