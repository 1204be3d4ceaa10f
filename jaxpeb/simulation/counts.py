"""How often each system fails, given its windows: the heart of the sampling kernel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.simulator import MarginalCounts, Simulator
from jaxpeb.models.packed.arrays import Windows
from jaxpeb.models.terms.events import Conditions, draw_events
from jaxpeb.numerics.calculus.autodiff import Params, Vector
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.inversion import time_after
from jaxpeb.simulation.records import Repairs, Setting, Truth
from jaxpeb.simulation.streams import (
    COUNTS_STREAM,
    LATE_STREAM,
    SITES_STREAM,
    STOPS_STREAM,
    SYSTEMS_STREAM,
    Streams,
    gap_waits,
)

# Under imperfect repair each event of a system is a step of a loop, and this ends a loop that runs
# away. It is a round 20 times the expected failures that `Scenario` allows.
MOST_EVENTS = 2**21


class Outcome(NamedTuple):
    """What came of observing the systems."""

    windows: Windows  # A system that is stopped at a failure has its window end there.
    counts: Array  # (slots, systems, lanes): all failures, the terminal ones too
    truth: Truth


class _Systems(NamedTuple):
    """The systems of some replicates, before any has failed."""

    simulator: Simulator
    theta: Vector  # the working parameters of the model
    factor: Array  # (systems, lanes): the frailty a, times any site's factor
    params: Params  # the natural parameters of each one's process
    speed: Array  # (slots, systems, lanes): a exp(g . x), which multiplies the baseline

    def truth(self, counts: Array, terminal_time: Array) -> Truth:
        params = tuple(jnp.atleast_2d(x) for x in self.params)
        return Truth(self.factor, params, counts, terminal_time)


def draw_counts(
    simulator: Simulator, theta: Vector, setting: Setting, streams: Streams, windows: Windows
) -> Outcome:
    """Draw the systems at the working parameters `theta`, and then their failures in `windows`."""
    source = streams.per_system(SYSTEMS_STREAM)
    factor, *params = simulator.draw_systems(theta, setting.scaling, source)
    if sites := setting.schedule.sites:
        of_sites = streams.per_site(SITES_STREAM, sites)
        factor = factor * simulator.draw_sites(theta, setting.scaling, of_sites)
    speed = factor * simulator.rate_ratio(theta, windows.covariates)
    speed = jnp.broadcast_to(speed, (len(windows.stop), *factor.shape))
    systems = _Systems(simulator, theta, factor, tuple(params), speed)
    if simulator.repair is None:
        return _under_minimal_repair(systems, setting, streams, windows)
    return _under_imperfect_repair(systems, setting, streams, windows)


def _under_minimal_repair(
    systems: _Systems, setting: Setting, streams: Streams, windows: Windows
) -> Outcome:
    """Each window's count is Poisson, with the mean a exp(g . x) (W(stop) - W(start)).

    Where all systems are alike, a model may offer the count's marginal distribution as a table. The
    count is then one look-up, and a is drawn given the count. The compiler drops the draws of a
    that nothing reads.
    """
    between = systems.simulator.process.between(windows.start, windows.stop)
    expected = windows.masked(between(systems.params))
    source = streams.per_window(COUNTS_STREAM, len(windows.stop))
    marginal = None
    if setting.table is None or systems.simulator.marginal_counts is None:
        counts = source.poisson(jnp.where(streams.real, systems.speed * expected, 0))
    else:
        marginal = systems.simulator.marginal_counts
        counts = jnp.where(streams.real, source.from_table(setting.table), 0)
        factors = streams.per_system(SYSTEMS_STREAM)
        factor = marginal.factor_given(
            systems.theta, setting.scaling, counts[0], expected[0], factors
        )
        systems = systems._replace(factor=factor)

    terminal_time: Array = jnp.zeros_like(systems.factor)
    if setting.schedule.failures is not None:
        windows, counts, terminal_time = _stop_at_failures(
            systems, setting.schedule.failures, streams, windows, counts
        )
    elif setting.schedule.most_failures is not None:
        windows, counts, terminal_time = _stop_at_failure_or_end(
            systems, setting.schedule.most_failures, streams, windows, counts
        )
    elif setting.first_failure is not None:
        terminal_time = _late_failures(systems, setting, streams, marginal, expected[0], counts[0])

    with_terminal = jnp.concatenate([counts[:1] + (terminal_time > 0), counts[1:]])
    return Outcome(windows, with_terminal, systems.truth(counts, terminal_time))


def _stop_at_failures(
    systems: _Systems, quota: Array, streams: Streams, windows: Windows, counts: Array
) -> tuple[Windows, Array, Array]:
    """The windows, counts and terminal times once each system with a `quota` k > 0 is stopped.

    Its k-th failure comes at the T for which speed (W(T) - W(start)) is gamma with the shape k. The
    other k - 1 lie in (start, T] as those of any window do.
    """
    process = systems.simulator.process
    stopped = (quota > 0) & streams.real
    log_gamma = streams.per_system(STOPS_STREAM).log_gamma_from_one(jnp.maximum(quota, 1))
    at_entry: Array | float = 0
    if windows.start is not None:
        at_entry = process.cumulative(systems.params, windows.start[0])
    time = time_after(process, systems.params, at_entry, jnp.exp(log_gamma) / systems.speed[0])
    terminal_time = jnp.where(stopped, time, 0)

    is_first_slot = jnp.arange(len(counts)) == 0
    cut_short = stopped & is_first_slot[:, None, None]
    stop = jnp.where(cut_short, terminal_time, windows.stop)
    return windows._replace(stop=stop), jnp.where(cut_short, quota - 1, counts), terminal_time


def _stop_at_failure_or_end(
    systems: _Systems, quota: Array, streams: Streams, windows: Windows, counts: Array
) -> tuple[Windows, Array, Array]:
    """The same where a system stops at its k-th failure only if that comes by its end.

    It does if the window holds n >= k failures. Their W(t) / W(end) are uniform, so that of the
    k-th is beta with the shapes k and n - k + 1: one gamma over the sum of it and another.
    """
    process = systems.simulator.process
    (n,) = counts
    stopped = n >= quota
    source = streams.per_system(STOPS_STREAM)
    log_before = source.log_gamma_from_one(quota + 0 * n)
    log_after = source.log_gamma_from_one(jnp.maximum(n - quota + 1, 1))
    share = 1 / (1 + jnp.exp(log_after - log_before))
    (end,) = windows.stop
    time = time_after(process, systems.params, 0, share * process.cumulative(systems.params, end))
    terminal_time = jnp.where(stopped, jnp.minimum(time, end), 0)
    stop = jnp.where(stopped, terminal_time, end)
    return windows._replace(stop=stop[None]), jnp.where(stopped, quota - 1, counts), terminal_time


def _late_failures(
    systems: _Systems,
    setting: Setting,
    streams: Streams,
    marginal: MarginalCounts | None,
    expected: Array,
    counts: Array,
) -> Array:
    """Under "first-failure" sampling, the first failure of each system that had none by its end.

    Args:
        marginal: What drew the counts, if they came from its table.
        expected: (systems or 1, lanes or 1): W at the end.
        counts: (systems, lanes).

    Returns:
        The (systems, lanes) times, with 0 for the other systems, and under exact sampling.
    """
    assert setting.first_failure is not None
    without_failure = (counts == 0) & streams.real

    def draw() -> Array:
        wait = streams.per_system(LATE_STREAM).exponential()
        if marginal is None:
            further = wait / systems.speed[0]
        else:
            further = marginal.wait_given_none(systems.theta, setting.scaling, expected, wait)
        time = time_after(systems.simulator.process, systems.params, expected, further)
        return jnp.where(without_failure, time, 0)

    none = jnp.zeros_like(systems.factor)
    # The kind of sampling is a value, so that both kinds share one program.
    return lax.cond(setting.first_failure & jnp.any(without_failure), draw, lambda: none)


def _under_imperfect_repair(
    systems: _Systems, setting: Setting, streams: Streams, windows: Windows
) -> Outcome:
    """Each system's events are drawn one after another, in its one window, and counted."""
    simulator = systems.simulator
    assert simulator.repair is not None
    schedule = setting.schedule
    actions = None
    if schedule.actions is not None:
        actions = schedule.actions / jnp.exp(setting.scaling.log_unit)
    quota = 0 if schedule.failures is None else schedule.failures
    stopped = (quota > 0) & streams.real
    observed = streams.real
    if windows.active is not None:
        observed = observed & windows.active[0]
    stop = windows.stop[0]
    most = np.inf if schedule.most_failures is None else schedule.most_failures
    conditions = Conditions(
        params=systems.params,
        q=simulator.repair_values(systems.theta),
        speed=systems.speed[0],
        until=jnp.where(stopped, np.inf, stop),
        quota=jnp.where(stopped, quota, jnp.where(observed, most, 0)),
        actions=actions,
    )
    waits = gap_waits(streams.key, streams.system, streams.replicates)
    end = draw_events(simulator.process, simulator.repair, conditions, waits, MOST_EVENTS)

    if schedule.most_failures is not None:
        stopped = end.failures >= most
    if schedule.stops_at_failures:
        windows = windows._replace(stop=jnp.where(stopped, end.time, stop)[None])
    without_terminal = end.failures - stopped
    truth = systems.truth(without_terminal[None], terminal_time=jnp.where(stopped, end.time, 0))
    repairs = Repairs(conditions.speed, conditions.q, actions, end.age)
    return Outcome(windows, end.failures[None], truth._replace(repairs=repairs))
