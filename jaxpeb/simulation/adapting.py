"""From arrays that were drawn under the true model to those that a fitted model needs."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.assembly import scaling_constant
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.pooling import Pooled, Pooling, any_time, by_pieces, pool
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.gaps import cut_into_gaps
from jaxpeb.simulation.records import Truth
from jaxpeb.simulation.times import FailureTimes


class Adaptation(NamedTuple):
    """How drawn arrays become those that a fitted model needs. It selects the program."""

    true_model: FleetModel
    width: int  # the lanes of the result
    lanes: int  # those whose times are drawn side by side
    pooling: Pooling | None  # None keeps the times as they are
    points: int  # the room for a fleet's unpooled times or gaps; else 0
    most: int = 0  # the room for one system's failures, for gaps; else 0
    terms: tuple[int, ...] | None = None  # the covariate terms to keep; None keeps them all
    unscaled: bool = False  # whether to go back to the user's units

    @property
    def changes_nothing(self) -> bool:
        """Whether the drawn arrays serve as they are."""
        return self.pooling is None and self.terms is None and not self.unscaled


def pooling_for(
    true_model: FleetModel, needs: Needs, *, exact: bool, plain: bool
) -> Pooling | None:
    """How times must be drawn and pooled for a model with these `needs`; None if the draws serve.

    `exact` and `plain` are those of the `Observation`.
    """
    if not exact:
        return None
    has_mean = plain and simulator_of(true_model).log_ratio_rate is not None
    if has_mean and needs.pooling in ("geometric", "any"):
        return None
    return needs.block_pooling


def draws_times(pooling: Pooling | None) -> bool:
    """Whether an `Adaptation` with this pooling draws failure times, and so needs the `Truth`."""
    return pooling not in (None, "any")


@Kernel
def adapt(
    how: Adaptation,
    key: Array,
    arrays: FleetArrays,
    truth: Truth | None,
    numbers: Array,
    span: Array,
    ages: Array | None,
) -> FleetArrays:
    """`how.width` lanes of a draw, for the fitted model.

    Args:
        numbers: (how.width,): those of the replicates that are taken.
        span: The first lane to take, and how many lanes are in use from that one on.
        ages: In the user's units: for gaps `Schedule.actions`, and for pieces their knots.
    """
    lane, used = span
    arrays, truth = cut((arrays, truth), lane, how.width)
    if how.pooling == "any":
        times, weights = any_time(arrays.failures)
        arrays = arrays._replace(times=times, weights=weights)
    elif how.pooling is not None:
        assert truth is not None
        used = jnp.minimum(used, how.width)
        arrays = _with_times(how, key, arrays, truth, numbers, used, ages)
    if how.terms is not None:
        arrays = _with_terms(arrays, how.terms)
    if how.unscaled:
        arrays = _unscaled(arrays)
    return arrays


def _with_times(
    how: Adaptation,
    key: Array,
    arrays: FleetArrays,
    truth: Truth,
    numbers: Array,
    used: Array,
    ages: Array | None,
) -> FleetArrays:
    """`arrays` of the replicates of these `numbers`, with their times pooled or cut into gaps."""
    pooling = how.pooling
    assert pooling is not None

    def times_from(lane: Array) -> FailureTimes:
        return FailureTimes(how.true_model, key, *cut((numbers, arrays, truth), lane, how.lanes))

    def as_gaps(lane: Array) -> FleetArrays:
        source = times_from(lane)
        return cut_into_gaps.function(how.points, source.arrays, source.by_system(how.most), ages)

    def pooled(lane: Array) -> Pooled:
        source = times_from(lane)
        if pooling == "pieces":
            assert ages is not None
            knots = ages[:, None] * jnp.exp(-source.arrays.scaling.log_unit)
            return by_pieces(knots, source, source.arrays.failures)
        return pool(pooling, source, source.arrays.failures, how.points)

    if pooling == "gaps":
        return by_slices(as_gaps, how.width, how.lanes, used)
    times, weights = by_slices(pooled, how.width, how.lanes, used)
    return arrays._replace(times=times, weights=weights)


def _with_terms(arrays: FleetArrays, kept: tuple[int, ...]) -> FleetArrays:
    """`arrays` with only these covariate terms, in this order."""
    covariates = arrays.windows.covariates
    terms = np.array(kept, int)
    # Each term's position among those kept. The others count as a reference level.
    position = np.full(covariates.size + 1, len(kept), np.int32)
    position[terms] = np.arange(len(kept))
    dense = [term for term in kept if term in covariates.dense]
    rows = np.array([covariates.dense.index(term) for term in dense], int)
    codes = None
    if len(dense) < len(kept):
        codes = jnp.asarray(position)[covariates.codes]
    covariates = replace(
        covariates,
        numbers=covariates.numbers[rows],
        codes=codes,
        dense=tuple(int(position[term]) for term in dense),
        size=len(kept),
    )
    scaling = arrays.scaling
    return arrays._replace(
        windows=arrays.windows._replace(covariates=covariates),
        covariate_sums=arrays.covariate_sums[terms],
        scaling=scaling._replace(centre=scaling.centre[terms], spread=scaling.spread[terms]),
    )


def _unscaled(arrays: FleetArrays) -> FleetArrays:
    """`arrays` in the user's time with uncentred covariates, for a baseline without `rescale`."""
    windows = arrays.windows
    scaling = arrays.scaling
    unit = jnp.exp(scaling.log_unit)
    offset = scaling.centre / scaling.spread
    fleet_failures = arrays.failures.sum(axis=0)

    covariates = windows.covariates
    numbers = covariates.numbers + offset[np.array(covariates.dense, int), None, None]
    windows = windows._replace(
        start=None if windows.start is None else windows.start * unit,
        stop=windows.stop * unit,
        covariates=replace(covariates, numbers=numbers),
    )
    if arrays.times is not None:
        constant = arrays.constant - scaling_constant(fleet_failures, scaling.log_unit)
        arrays = arrays._replace(times=arrays.times * unit, constant=constant)
    if arrays.given_ends is not None:
        ends = arrays.given_ends._replace(age=arrays.given_ends.age * unit)
        arrays = arrays._replace(given_ends=ends)
    return arrays._replace(
        windows=windows,
        covariate_sums=arrays.covariate_sums + offset * fleet_failures,
        scaling=scaling._replace(
            log_unit=jnp.zeros_like(scaling.log_unit), centre=jnp.zeros_like(scaling.centre)
        ),
    )
