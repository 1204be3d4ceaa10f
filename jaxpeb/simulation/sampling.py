"""The kernels that draw counts and failure times. They work in scaled time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays, Scaling, Windows
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.models.terms.processes import Process
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.execution.slicing import by_slices
from jaxpeb.numerics.functions.elementary import log, total
from jaxpeb.numerics.functions.special import log_factorial
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.distributions import Distribution
from jaxpeb.simulation.schedule import Schedule

# Each kind of draw has its own stream, so that using one never shifts another.
_ENDS, _COVARIATES, _SYSTEMS, _COUNTS, _STOPS, _LATE, _LOG_RATIOS, _TIMES = range(8)
_FUTURE, _NEW_SYSTEM, OWN_STREAM = range(8, 11)
MOST_EVENTS = 2**21  # of one system under imperfect repair, each of which is a turn of a loop


class Recipe(NamedTuple):
    """What selects the sampling program."""

    model: FleetModel
    rows: int  # the systems, with their padding
    width: int
    lanes: int  # that are drawn side by side
    exact: bool
    dense: tuple[int, ...]  # `Observation.dense`
    whole: bool  # whether to return a `Truth` as well


class Setting(NamedTuple):
    """The values that the program takes as arguments, so that a whole grid compiles once."""

    key: Array
    systems: Array  # (1,)
    linked: Array  # (p, 1)
    scaling: Scaling
    schedule: Schedule
    first_failure: Array | None
    table: Array | None  # the alias table of a system's count, where all share one


class Repairs(NamedTuple):
    """Under imperfect repair: what draws the same histories again, and where they end."""

    speed: Array  # (systems, lanes)
    q: Params
    actions: Array | None
    age: Array  # (systems, lanes): the virtual age at the end


class Truth(NamedTuple):
    """What a fit does not see, and what failure times are later drawn from."""

    factor: Array  # (systems, lanes)
    params: Params  # the process's, shaped (systems or 1, lanes or 1)
    counts: Array  # (slots, systems, lanes): failures at random times
    terminal_time: Array  # (systems, lanes): the time of a failure at or after the end, or 0
    log_ratio_sum: Array | None  # (lanes,): the sum of log(end / t) over the random failures
    repairs: Repairs | None = None


#: The arrays; the count of one system, as papers report it, for which they take turns; the truth.
Sampled = tuple[FleetArrays, Array, Truth | None]


@Kernel
def sample_block(recipe: Recipe, setting: Setting, span: Array) -> Sampled:
    """`span[1]` replicates from number `span[0]` onwards, one in each lane."""
    return by_slices(
        lambda lane: _sample(recipe, setting, span[0] + lane.astype(jnp.uint32)),
        recipe.width,
        recipe.lanes,
        span[1],
    )


def _sample(recipe: Recipe, setting: Setting, first: Array) -> Sampled:
    model, scaling, schedule = recipe.model, setting.scaling, setting.schedule
    simulator = simulator_of(model)
    process, marginal, slots = simulator.process, simulator.marginal_counts, len(schedule.stop)
    replicates = first + jnp.arange(recipe.lanes, dtype=jnp.uint32)
    system = jnp.arange(recipe.rows, dtype=jnp.uint32)[:, None]
    systems = setting.systems.astype(jnp.uint32)
    real = system < systems

    def source(topic: int, rows: Array | int = system) -> RandomSource:
        return RandomSource(setting.key, rows, replicates, topic)

    windows = _windows(recipe, setting, real, source(_ENDS), source(_COVARIATES))
    linked = setting.linked if windows.covariates.many else tuple(setting.linked)
    theta = model.to_working(linked, scaling)
    factor, *rest = simulator.draw_systems(theta, scaling, source(_SYSTEMS))
    params = tuple(rest)
    speed = jnp.broadcast_to(
        factor * simulator.rate_ratio(theta, windows.covariates), (slots, *factor.shape)
    )
    if simulator.repair:
        conditions = Conditions(params, simulator.repair_values(theta), speed[0], 0.0)
        return _repaired(
            recipe, setting, process, simulator.repair, windows, conditions, factor, replicates
        )
    span = process.between(windows.start, windows.stop)(params)
    span = span if windows.active is None else jnp.where(windows.active, span, 0)

    # Cells are numbered without the padding, so that it changes no draw.
    by_cell = source(_COUNTS, jnp.arange(slots, dtype=jnp.uint32)[:, None, None] * systems + system)
    if setting.table is None or marginal is None:
        counts = by_cell.poisson(jnp.where(real, speed * span, 0))
    else:
        counts = jnp.where(real, by_cell.from_table(setting.table), 0)
        factor = marginal.factor_given(theta, scaling, counts[0], span[0], source(_SYSTEMS))
    terminal_time = jnp.zeros_like(factor)
    if schedule.failures is not None:
        stopped = (schedule.failures > 0) & real
        due = jnp.exp(source(_STOPS).log_gamma_from_one(jnp.maximum(schedule.failures, 1)))
        entry = 0 if windows.start is None else process.cumulative(params, windows.start[0])
        terminal_time = jnp.where(
            stopped, process.baseline.inverse(params, entry + due / speed[0]), 0
        )
        first_slot = stopped & (jnp.arange(slots) == 0)[:, None, None]
        windows = windows._replace(stop=jnp.where(first_slot, terminal_time, windows.stop))
        counts = jnp.where(first_slot, schedule.failures - 1, counts)
    if setting.first_failure is not None:
        spared = (counts[0] == 0) & real

        def late_failures() -> Array:
            wait = source(_LATE).exponential()
            if setting.table is None or marginal is None:
                wait = wait / speed[0]
            else:
                wait = marginal.wait_given_none(theta, scaling, span[0], wait)
            return jnp.where(spared, process.baseline.inverse(params, span[0] + wait), 0)

        terminal_time = lax.cond(
            setting.first_failure & jnp.any(spared), late_failures, lambda: terminal_time
        )

    every = jnp.concatenate([counts[:1] + (terminal_time > 0), counts[1:]])
    arrays, log_ratio_sum = _arrays(recipe, setting, windows, every), None
    if recipe.exact and simulator.log_ratio_rate and schedule.start is None and slots == 1:
        random = total(counts[0])
        log_ratio_sum = jnp.exp(source(_LOG_RATIOS, 0).log_gamma_from_one(jnp.maximum(random, 1)))
        log_ratio_sum = jnp.where(random > 0, log_ratio_sum / simulator.log_ratio_rate(params), 0)
        logs = total(
            counts[0] * log(windows.stop[0]) + log(jnp.where(terminal_time > 0, terminal_time, 1))
        )
        failures = total(arrays.failures)
        times = jnp.exp((logs - log_ratio_sum) / jnp.maximum(failures, 1))
        arrays = arrays._replace(times=times[None], weights=failures[None])
    truth = Truth(factor, _wide(params), counts, terminal_time, log_ratio_sum)
    return arrays, _one_count(arrays, replicates, systems), truth if recipe.whole else None


def _repaired(
    recipe: Recipe,
    setting: Setting,
    process: Process,
    repair: VirtualAge,
    windows: Windows,
    conditions: Conditions,
    factor: Array,
    replicates: Array,
) -> Sampled:
    """Under imperfect repair, each system's events are drawn one after another."""
    scaling, schedule, systems = (
        setting.scaling,
        setting.schedule,
        setting.systems.astype(jnp.uint32),
    )
    system = jnp.arange(recipe.rows, dtype=jnp.uint32)[:, None]
    real = system < systems
    actions = None if schedule.actions is None else schedule.actions / jnp.exp(scaling.log_unit)
    quota = 0 if schedule.failures is None else schedule.failures
    stopped, stop = (quota > 0) & real, windows.stop[0]
    watched = real if windows.active is None else real & windows.active[0]
    limits = (
        jnp.where(stopped, np.inf, stop),
        jnp.where(stopped, quota, jnp.where(watched, np.inf, 0)),
    )
    conditions = conditions._replace(until=limits[0], quota=limits[1], actions=actions)
    end = draw_events(
        process, repair, conditions, gap_waits(setting.key, system, replicates), MOST_EVENTS
    )
    if schedule.failures is not None:
        windows = windows._replace(stop=jnp.where(stopped, end.time, stop)[None])
    arrays, terminal_time = (
        _arrays(recipe, setting, windows, end.failures[None]),
        jnp.where(stopped, end.time, 0),
    )
    repairs = Repairs(conditions.speed, conditions.q, actions, end.age)
    truth = Truth(
        factor,
        _wide(conditions.params),
        (end.failures - stopped)[None],
        terminal_time,
        None,
        repairs,
    )
    return arrays, _one_count(arrays, replicates, systems), truth if recipe.whole else None


def _wide(params: Params) -> Params:
    return tuple(jnp.atleast_2d(x) for x in params)


def _one_count(arrays: FleetArrays, replicates: Array, systems: Array) -> Array:
    return arrays.failures[replicates % systems, jnp.arange(len(replicates))]


def gap_waits(
    key: Array, rows: Array, replicates: Array, topic: int = _TIMES
) -> Callable[[Array], Array]:
    """The function step -> the exponential draw behind that gap of each system."""
    return lambda step: RandomSource(
        jnp.asarray(key).at[1].add(step), rows, replicates, topic
    ).exponential()


def _windows(
    recipe: Recipe, setting: Setting, real: Array, ends: RandomSource, covariates: RandomSource
) -> Windows:
    schedule, scaling = setting.schedule, setting.scaling
    start, stop, active = schedule.start, schedule.stop, schedule.active
    if schedule.end is not None:
        stop = jnp.minimum(stop, schedule.end.draw(ends))
        active = None if start is None else stop > start
    unit, size = jnp.exp(scaling.log_unit), len(scaling.centre)
    start, stop = None if start is None else start / unit, stop / unit
    if active is not None:
        start = None if start is None else jnp.where(active, start, 0)
        stop = jnp.where(active, stop, 1)
    if stop.shape[1] > 1 or size or schedule.failures is not None:  # Each system has its own row.
        active = real[None] if active is None else active & real
    numbers = jnp.zeros((0, 1, 1, 1))
    if recipe.dense:
        columns = [
            x.draw(covariates) if isinstance(x, Distribution) else x for x in schedule.covariates
        ]
        centre, spread = (x[jnp.array(recipe.dense), None, None] for x in scaling[1:3])
        numbers = (jnp.stack(jnp.broadcast_arrays(stop, real, *columns)[2:]) - centre) / spread
    return Windows(
        start, stop, active, Regressors(numbers, schedule.codes, recipe.dense, size), None
    )


def _arrays(recipe: Recipe, setting: Setting, windows: Windows, counts: Array) -> FleetArrays:
    failures = total(counts)
    fleet_total = total(failures)
    grouped = None
    if recipe.exact:
        constant = -fleet_total * setting.scaling.log_unit
    else:
        constant = -total(total(log_factorial(counts)))
        alike = windows.stop.shape[1] == 1 and not windows.covariates.size
        grouped = jnp.sum(counts, axis=1, keepdims=True) if alike else counts
    return FleetArrays(
        failures=failures,
        systems=setting.systems,
        windows=windows,
        counts=grouped,
        times=None,
        weights=None,
        covariate_sums=windows.covariates.weighted_sum(counts),
        constant=constant,
        scaling=setting.scaling._replace(mean_count=jnp.maximum(fleet_total, 1) / setting.systems),
    )


@Elementwise
def sample_times(process: Process, *columns: Array) -> Array:
    """For each failure, a time in its window, and the exponential draw behind that time."""
    key0, key1, replicate, number, start, stop, *rest = columns
    wait = failure_wait(jnp.stack([key0, key1]), replicate, number)
    return jnp.stack([failure_time(process, tuple(rest), start, stop, wait), wait])


def failure_wait(key: Array, replicate: Array, number: Array) -> Array:
    """The exponential draw behind the time of each numbered failure."""
    return RandomSource(key, number, replicate, _TIMES).exponential()


def failure_time(process: Process, params: Params, start: Array, stop: Array, wait: Array) -> Array:
    """The time in a window by which the share exp(-wait) of its failures is expected."""
    low, high = process.cumulative(params, start), process.cumulative(params, stop)
    time = process.baseline.inverse(params, low + (high - low) * jnp.exp(-wait))
    return jnp.clip(time, start, stop)


def true_speeds(model: FleetModel, setting: Setting, arrays: FleetArrays, truth: Truth) -> Array:
    """What multiplies each system's baseline from its end on: its factor and its covariates."""
    theta = model.to_working(arrays.vector(setting.linked), setting.scaling)
    ratio = simulator_of(model).rate_ratio(theta, arrays.windows.covariates)
    return truth.factor * arrays.add_windows(arrays.ends.weight * ratio)


def true_rates(model: FleetModel, setting: Setting, arrays: FleetArrays, truth: Truth) -> Array:
    """Each system's rate at its end, in the user's units."""
    age = arrays.ends.age if truth.repairs is None else truth.repairs.age
    log_rate = simulator_of(model).process.baseline.log_rate(truth.params, age)
    return true_speeds(model, setting, arrays, truth) * jnp.exp(log_rate - setting.scaling.log_unit)


@Kernel
def sample_future(
    model: FleetModel,
    setting: Setting,
    arrays: FleetArrays,
    truth: Truth,
    first: Array,
    horizon: Array,
) -> Array:
    """The `true_rates`; each system's failures over `horizon`; and those of as many new systems."""
    simulator = simulator_of(model)
    rows, lanes = arrays.failures.shape
    cells = jnp.arange(rows)[:, None], first + jnp.arange(lanes, dtype=jnp.uint32)
    newcomers = RandomSource(setting.key, *cells, _NEW_SYSTEM)
    age, ahead = arrays.ends.age, horizon * jnp.exp(-setting.scaling.log_unit)
    means = true_speeds(model, setting, arrays, truth) * simulator.process.between(
        age, age + ahead
    )(truth.params)
    theta = model.to_working(arrays.vector(setting.linked), setting.scaling)
    factor, *params = simulator.draw_systems(theta, setting.scaling, newcomers)
    both = jnp.stack(
        [means, factor * simulator.process.cumulative(tuple(params), ahead) + 0 * means]
    )
    counts = RandomSource(
        setting.key, 2 * cells[0] + jnp.arange(2)[:, None, None], cells[1], _FUTURE
    ).poisson(both)
    if simulator.repair and truth.repairs is not None:
        speed, zero = jnp.stack([truth.repairs.speed, factor + 0 * means]), jnp.zeros(both.shape)
        start = SystemState(
            zero,
            zero.at[0].set(truth.repairs.age),
            zero,
            zero.astype(jnp.int32),
            arrays.real & (zero == 0),
        )
        waits = gap_waits(
            setting.key, 2 * cells[0] + jnp.arange(2)[:, None, None], cells[1], _FUTURE
        )
        conditions = Conditions(truth.params, truth.repairs.q, speed, ahead)
        counts = draw_events(
            simulator.process, simulator.repair, conditions, waits, MOST_EVENTS, start
        ).failures
    return jnp.concatenate([(true_rates(model, setting, arrays, truth) + 0 * means)[None], counts])
