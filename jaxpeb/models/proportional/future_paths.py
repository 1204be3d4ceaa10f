"""Under imperfect repair, simulate each system's failures onwards from its virtual age."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.system_terms import Target, rate_ratios, start_ages
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array

# Both are round choices.
_STEPS = 16  # in one call. Fewer mean more calls, and more mean more work on paths that have ended.
_MOST_FAILURES = 20_000  # A path with more counts as infinite, which bounds the time of a forecast.


class EndStates(NamedTuple):
    """Where the systems stand at their ends, in scaled time. Each array is (nodes, systems).

    Attributes:
        ratio: exp(g . x).
        age: The virtual age.
        pace: The time that a unit of the horizon adds.
        parameters: q and then the baseline's natural parameters, stacked.
    """

    ratio: np.ndarray
    age: np.ndarray
    pace: np.ndarray
    parameters: np.ndarray

    @classmethod
    def unstack(cls, rows: np.ndarray) -> "EndStates":
        """From the rows of `end_states`."""
        ratio, age, pace = rows[:3]
        return cls(ratio, age, pace, rows[3:])


@Kernel
def end_states(
    likelihood: Likelihood,
    arrays: FleetArrays,
    linked: Array,
    covariance: Array | None,
    target: Target,
) -> Array:
    """The stacked `EndStates`, each shaped (systems, lanes). It is called as `system_terms` is."""
    theta = likelihood.to_working(arrays.vector(linked), arrays.scaling)
    age = start_ages(likelihood, arrays, theta, target)
    pace = target.usage * jnp.exp(-arrays.scaling.log_unit)
    repair = likelihood.split(theta).repair
    q = repair[0] if repair else jnp.zeros(())  # A renewal has none.
    ratio = rate_ratios(likelihood, arrays, theta, target)
    params = likelihood.process.natural(theta)
    *rows, _ = jnp.broadcast_arrays(ratio, age, pace, q, *params, theta[0])
    return jnp.stack(rows)


def count_failures(
    likelihood: Likelihood,
    seed: int,
    systems: np.ndarray,
    factor: np.ndarray,
    states: EndStates,
    horizon: float,
) -> np.ndarray:
    """The (paths, systems) failures within `horizon`.

    A path's waits depend only on the seed, its system and its number. So a longer horizon goes on
    along the same paths.

    Args:
        systems: Their indices in their fleet.
        factor, states: Each path's a and starting point, shaped (paths, systems).
    """
    paths = np.arange(len(factor))[:, None]
    speed = factor * states.ratio
    columns = (states.age, states.pace * horizon, seed, systems, paths, speed, *states.parameters)
    table = np.array(np.broadcast_arrays(*columns), float).reshape(len(columns), -1)

    counts = np.zeros(factor.size)
    live = np.arange(factor.size)
    for first_step in range(0, _MOST_FAILURES, _STEPS):
        reached = _some_steps(likelihood, first_step, *table)
        table[:2] = reached[:2]  # the age, and the time left
        failures = reached[2]
        counts[live] += failures
        goes_on = failures == _STEPS
        table = table[:, goes_on]
        live = live[goes_on]
        if not len(live):
            break
    counts[live] = np.inf
    return counts.reshape(factor.shape)


@Elementwise
def _some_steps(
    likelihood: Likelihood,
    first_step: Array,
    age: Array,
    time_left: Array,
    seed: Array,
    system: Array,
    path: Array,
    speed: Array,
    q: Array,
    *params: Array,
) -> Array:
    """After up to `_STEPS` more failures of each path: its age, its time left, and their number."""
    key = jnp.stack([seed, first_step]).astype(jnp.uint32)

    def wait(step: Array) -> Array:
        return RandomSource(key.at[1].add(step), system, path).exponential()

    assert likelihood.repair is not None
    conditions = Conditions(params, (q,), speed, until=time_left)
    start = SystemState.at_age(age)
    end = draw_events(likelihood.process, likelihood.repair, conditions, wait, _STEPS, start)
    return jnp.stack([end.age, time_left - end.time, end.failures])
