"""What a study judges rates and forecasts against: the true rates, and failures after the end."""

import jax.numpy as jnp

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.terms.events import Conditions, SystemState, draw_events
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.counts import MOST_EVENTS
from jaxpeb.simulation.records import Setting, Truth
from jaxpeb.simulation.streams import FUTURE_STREAM, NEW_SITE_STREAM, NEW_SYSTEM_STREAM, gap_waits


def true_rates(model: FleetModel, setting: Setting, arrays: FleetArrays, truth: Truth) -> Array:
    """a exp(g . x) w(t) at each system's end, or its virtual age then, in the user's units."""
    age = arrays.ends.age if truth.repairs is None else truth.repairs.age
    log_rate = simulator_of(model).process.baseline.log_rate(truth.params, age)
    speed = _true_speeds(model, setting, arrays, truth)
    return speed * jnp.exp(log_rate - setting.scaling.log_unit)


@Kernel
def sample_future(
    static: tuple[FleetModel, int],
    setting: Setting,
    arrays: FleetArrays,
    truth: Truth,
    span: Array,
    horizon: Array,
) -> Array:
    """What happens to a block's replicates in the `horizon` after their ends.

    Args:
        static: The true model, and the lanes of a slice.
        span: The number of the first replicate, and how many are in use.

    Returns:
        (3, systems, lanes): the `true_rates`; each system's failures; and those of as many new
        systems, which start at age 0 with factors of their own, each at a new site.
    """
    model, lanes = static

    def one_slice(lane: Array) -> Array:
        first = span[0] + lane.astype(jnp.uint32)
        return _future(model, setting, *cut((arrays, truth), lane, lanes), first, horizon)

    return by_slices(one_slice, arrays.failures.shape[-1], lanes, span[1])


def _future(
    model: FleetModel,
    setting: Setting,
    arrays: FleetArrays,
    truth: Truth,
    first: Array,
    horizon: Array,
) -> Array:
    """`sample_future` for one slice, whose replicates are numbered from `first`.

    The result is (3, systems, lanes): each system's true rate, its failures over the `horizon`, and
    those of a new system. They are Poisson under minimal repair, and else drawn one by one.
    """
    simulator = simulator_of(model)
    process = simulator.process
    rows, lanes = arrays.failures.shape
    system = jnp.arange(rows)[:, None]
    replicates = first + jnp.arange(lanes, dtype=jnp.uint32)
    ahead = horizon * jnp.exp(-setting.scaling.log_unit)

    theta = model.to_working(arrays.vector(setting.linked), setting.scaling)
    new_systems = RandomSource(setting.key, system, replicates, NEW_SYSTEM_STREAM)
    new_factor, *new_params = simulator.draw_systems(theta, setting.scaling, new_systems)
    new_sites = RandomSource(setting.key, system, replicates, NEW_SITE_STREAM)
    new_factor = new_factor * simulator.draw_sites(theta, setting.scaling, new_sites)

    age = arrays.ends.age
    expected = process.between(age, age + ahead)(truth.params)
    mean = _true_speeds(model, setting, arrays, truth) * expected
    zero = 0 * mean  # Adding it gives an array the shape (systems, lanes).

    # Old and new systems are drawn together, as (2, systems, lanes).
    row = 2 * system + jnp.arange(2)[:, None, None]
    if simulator.repair is None or truth.repairs is None:
        new_mean = new_factor * process.cumulative(tuple(new_params), ahead)
        means = jnp.stack([mean, new_mean + zero])
        counts = RandomSource(setting.key, row, replicates, FUTURE_STREAM).poisson(means)
    else:
        speed = jnp.stack([truth.repairs.speed, new_factor + zero])
        virtual_age = jnp.zeros(speed.shape).at[0].set(truth.repairs.age)
        start = SystemState.at_age(virtual_age, live=arrays.real)
        conditions = Conditions(truth.params, truth.repairs.q, speed, until=ahead)
        waits = gap_waits(setting.key, row, replicates, FUTURE_STREAM)
        end = draw_events(process, simulator.repair, conditions, waits, MOST_EVENTS, start)
        counts = end.failures
    rates = true_rates(model, setting, arrays, truth) + zero
    return jnp.concatenate([rates[None], counts])


def _true_speeds(model: FleetModel, setting: Setting, arrays: FleetArrays, truth: Truth) -> Array:
    """a exp(g . x), which multiplies each system's baseline from its end on."""
    theta = model.to_working(arrays.vector(setting.linked), setting.scaling)
    ratio = simulator_of(model).rate_ratio(theta, arrays.windows.covariates)
    return truth.factor * arrays.add_windows(arrays.ends.weight * ratio)
