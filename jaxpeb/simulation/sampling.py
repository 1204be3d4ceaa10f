"""The kernel that draws a block of fleets, as the arrays that a fit takes, in scaled time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays, Windows
from jaxpeb.models.packed.assembly import assemble
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.packed.pooling import MEANS
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.execution.slicing import by_slices
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.counts import draw_counts
from jaxpeb.simulation.distributions import Distribution
from jaxpeb.simulation.records import OwnSettings, Recipe, Setting, Slices, Truth
from jaxpeb.simulation.streams import (
    COVARIATES_STREAM,
    ENDS_STREAM,
    LOG_RATIOS_STREAM,
    Streams,
)

#: The `arrays`, `one_count` and `truth` of a `Draw`.
Sampled = tuple[FleetArrays, Array, Truth | None]


@Kernel
def sample_block(recipe: Recipe, setting: Setting, span: Array) -> Sampled:
    """Consecutive replicates, one in each lane.

    Args:
        span: The number of the first, and how many are wanted.
    """
    first = span[0]
    used = span[1]

    def one_slice(lane: Array) -> Sampled:
        first_of_slice = first + lane.astype(jnp.uint32)
        return _sample(recipe, setting, first_of_slice + jnp.arange(recipe.lanes, dtype=jnp.uint32))

    return by_slices(one_slice, recipe.width, recipe.lanes, used)


@Kernel
def sample_shared_block(
    recipe: Recipe, common: Setting, own: OwnSettings, slices: Slices, used: Array
) -> Sampled:
    """A block whose slices come from several scenarios of one design.

    Args:
        common: That of any of them.
        own: What differs between them, with the scenarios on a first axis.
        used: How many lanes the slices in use cover.
    """

    def sample(scenario: Array, first: Array) -> Sampled:
        key, linked, first_failure, table = jax.tree.map(lambda x: barrier(x[scenario]), own)
        setting = common._replace(key=key, linked=linked, first_failure=first_failure, table=table)
        return _sample(recipe, setting, first + jnp.arange(recipe.lanes, dtype=jnp.uint32))

    def one_slice(lane: Array) -> Sampled:
        return sample(*(x[lane // recipe.lanes] for x in slices))

    def joined(by_slice: Array) -> Array:
        if by_slice.shape[-1] == 1:  # All lanes share it.
            return by_slice[0]
        return jnp.moveaxis(by_slice, 0, -2).reshape(*by_slice.shape[1:-1], recipe.width)

    if on_cpu():
        return by_slices(one_slice, recipe.width, recipe.lanes, used)
    return jax.tree.map(joined, jax.vmap(sample)(*slices))


def _sample(recipe: Recipe, setting: Setting, replicates: Array) -> Sampled:
    """These replicates: their windows, and then their failures."""
    streams = Streams(setting.key, replicates, recipe.rows, setting.systems)
    planned = _draw_windows(recipe, setting, streams)
    arrays, truth = observe(recipe.model, setting, streams, planned, exact=recipe.exact)
    reported_system = replicates % streams.systems
    one_count = arrays.failures[reported_system, jnp.arange(recipe.lanes)]
    return arrays, one_count, truth if recipe.whole else None


def observe(
    model: FleetModel, setting: Setting, streams: Streams, planned: Windows, *, exact: bool
) -> tuple[FleetArrays, Truth]:
    """Fleets in the `planned` windows: their counts, then a mean time if that is one draw."""
    simulator = simulator_of(model)
    theta = model.to_working(planned.covariates.vector(setting.linked), setting.scaling)
    windows, counts, truth = draw_counts(simulator, theta, setting, streams, planned)
    arrays = assemble(
        windows,
        counts,
        failures=total(counts),
        systems=setting.systems,
        covariate_sums=windows.covariates.weighted_sum(counts),
        scaling=setting.scaling,
        exact=exact,
    )._replace(sites=setting.schedule.sites)

    one_window_from_zero = windows.start is None and len(windows.stop) == 1
    if exact and one_window_from_zero and simulator.log_ratio_rate is not None:
        arrays, truth = _with_geometric_mean(arrays, truth, simulator.log_ratio_rate, streams)
    return arrays, truth


def _draw_windows(recipe: Recipe, setting: Setting, streams: Streams) -> Windows:
    """The schedule's windows in scaled time, with any random ends and covariates drawn."""
    schedule = setting.schedule
    start = schedule.start
    stop = schedule.stop
    active = schedule.active
    if schedule.end is not None:
        stop = jnp.minimum(stop, schedule.end.draw(streams.per_system(ENDS_STREAM)))
        active = None if start is None else stop > start

    unit = jnp.exp(setting.scaling.log_unit)
    stop = stop / unit
    if start is not None:
        start = start / unit
    if active is not None:
        stop = jnp.where(active, stop, 1)
        if start is not None:
            start = jnp.where(active, start, 0)

    covariates = _draw_covariates(recipe, setting, streams, stop)
    row_for_each_system = stop.shape[1] > 1 or covariates.size or schedule.stops_at_failures
    if row_for_each_system:  # Then some rows are padding.
        active = streams.real[None] if active is None else active & streams.real
    return Windows(start, stop, active, covariates, owner=None)


def _draw_covariates(recipe: Recipe, setting: Setting, streams: Streams, stop: Array) -> Regressors:
    """The scaled terms in each of the windows that end at `stop`, for every system."""
    scaling = setting.scaling
    numbers: Array = jnp.zeros((0, 1, 1, 1))
    if recipe.dense:
        source = streams.per_system(COVARIATES_STREAM)
        columns = [
            x.draw(source) if isinstance(x, Distribution) else x
            for x in setting.schedule.covariates
        ]
        _, _, *in_each_window = jnp.broadcast_arrays(stop, streams.real, *columns)
        dense = jnp.array(recipe.dense)
        centre = scaling.centre[dense, None, None]
        spread = scaling.spread[dense, None, None]
        numbers = (jnp.stack(in_each_window) - centre) / spread
    return Regressors(numbers, setting.schedule.codes, recipe.dense, len(scaling.centre))


def _with_geometric_mean(
    arrays: FleetArrays, truth: Truth, rate: Callable[[Params], Array], streams: Streams
) -> tuple[FleetArrays, Truth]:
    """Add each fleet's geometric mean failure time, without drawing any of the times.

    Under a power law from age 0, each log(end / t) is exponential with the `rate` beta. Their sum S
    over N failures is thus gamma with the shape N, and sum log t = sum log end - S. Terminal
    failures are not among the N, and add their own log t.
    """
    counts = truth.counts[0]
    n = total(counts)
    log_gamma = streams.per_fleet(LOG_RATIOS_STREAM).log_gamma_from_one(jnp.maximum(n, 1))
    (beta,) = rate(truth.params)  # All systems share it, so it has one row.
    log_ratio_sum = jnp.where(n > 0, jnp.exp(log_gamma) / beta, 0)

    log_ends = counts * log(arrays.windows.stop[0])
    log_terminal = log(jnp.where(truth.terminal_time > 0, truth.terminal_time, 1))
    log_time_sum = total(log_ends + log_terminal) - log_ratio_sum
    failures = total(arrays.failures)
    mean = MEANS["geometric"].from_sums(log_time_sum, failures)
    arrays = arrays._replace(times=mean[None], weights=failures[None])
    return arrays, truth._replace(log_ratio_sum=log_ratio_sum)
