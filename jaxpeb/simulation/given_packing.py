"""Turn a researcher's own arrays into blocks, many fleets at a time and with no `Fleet` between."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, Scaling, Windows
from jaxpeb.models.packed.assembly import assemble, choose_scaling, unit_of_time
from jaxpeb.models.packed.block_sizes import block_lanes, block_width, window_cells
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.packed.padding import bucket, fine_bucket
from jaxpeb.models.packed.pooling import Mean, pool
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.gaps import cut_into_gaps
from jaxpeb.simulation.schedule import padded_size

_TIMES_AT_ONCE = 2**16  # A round 512 KiB, so that several passes over them stay within the cache.


class GivenArrays(NamedTuple):
    """Checked arrays in the user's units, with the fleets on the first axis."""

    failures: np.ndarray  # (fleets, systems)
    end: np.ndarray  # (fleets or 1, systems or 1)
    times: np.ndarray | None  # (fleets, systems, most), in any order, and padded with NaN
    columns: dict[str, np.ndarray]  # each like `end`


class _Block(NamedTuple):
    """Which fleets a block holds, and its shape."""

    fleets: slice
    rows: int  # the systems, with their padding
    width: int
    points: int  # the room for a fleet's unpooled times or gaps; else 0

    def in_full(self, values: np.ndarray) -> np.ndarray:
        """Its part of (fleets, systems) `values` as (rows, width), padded with zeros."""
        return _padded(values[self.fleets].T, self.rows, self.width)

    def compactly(self, values: np.ndarray) -> np.ndarray:
        """The same for (fleets or 1, systems or 1) `values`. An axis of length 1 stays so."""
        fleets, systems = values.shape
        rows = 1 if systems == 1 else self.rows
        if fleets == 1:
            return _padded(values.T, rows, 1)
        return _padded(values[self.fleets].T, rows, self.width)


class _PaddedTimes(NamedTuple):
    """The `TimeSource` of a block's (fleets, systems, most) `ages`, which are padded with NaN."""

    ages: np.ndarray
    failures: np.ndarray  # (rows, width)

    def sums(self, mean: Mean) -> np.ndarray:
        _, systems, _ = self.ages.shape
        sums = np.zeros(self.failures.shape)
        for fleets in runs_of_fleets(self.ages):
            ages = self.ages[fleets]
            terms = mean.terms(np.where(np.isnan(ages), mean.neutral, ages))
            sums[:systems, fleets] = np.einsum("fsm->sf", terms)
        return sums if mean.by_system else sums.sum(axis=0, keepdims=True)

    def listed(self, points: int) -> np.ndarray:
        real = np.arange(points)[:, None] < self.failures.sum(axis=0)
        times = np.zeros(real.shape)
        times.T[real.T] = self.ages[~np.isnan(self.ages)]
        return times


def runs_of_fleets(ages: np.ndarray) -> list[slice]:
    """Slices that cover the first axis of `ages`, each with few enough times for the cache."""
    times_per_fleet = max(ages[0].size, 1)
    size = max(_TIMES_AT_ONCE // times_per_fleet, 1)
    return [slice(first, min(first + size, len(ages))) for first in range(0, len(ages), size)]


def pack_given(given: GivenArrays, spec: Specification) -> list[FleetArrays]:
    """All the fleets as blocks of one shape, for a fit of `spec`."""
    count, systems = given.failures.shape
    pooling = spec.model.needs.pooling
    points = 0
    if pooling == "gaps":
        points = fine_bucket(int(given.failures.sum(axis=1).max()) + systems)
    elif pooling == "none" and given.times is not None:
        points = bucket(int(given.failures.sum(axis=1).max()))
    rows = padded_size(systems)
    width = block_lanes(max(window_cells(rows, len(spec.coding.terms)), points), count)
    if not points:
        width = block_width(width)

    def one_block(first: int) -> FleetArrays:
        return _pack(given, spec, _Block(slice(first, first + width), rows, width, points))

    return list(in_parallel(one_block, range(0, count, width)))


def _pack(given: GivenArrays, spec: Specification, block: _Block) -> FleetArrays:
    """One block, in which each fleet has its own scaling.

    Ends and covariates that all fleets share stay in one lane, so that kernels work on them once.
    """
    needs = spec.model.needs
    _, systems = given.failures.shape
    real = np.arange(block.rows)[:, None] < systems
    failures = block.in_full(given.failures)
    end = block.compactly(given.end)
    horizon = end.max(axis=0)
    unit = unit_of_time(needs, horizon)
    scaling, numbers = _scaled_covariates(given, spec, block, horizon)
    covariates = Regressors.of(numbers[:, None])

    if len(end) == 1 and not covariates.size and given.end.all():  # One row serves all systems.
        stop = np.where(end > 0, end / unit, 1)
        windows = Windows(None, stop[None], None, covariates, None)
    else:
        active = (end > 0) & real
        stop = np.where(active, end / unit, 1)
        windows = Windows(None, stop[None], active[None], covariates, None)

    arrays = assemble(
        windows,
        failures[None],
        failures=failures,
        systems=np.array([systems], float),
        covariate_sums=(numbers * failures).sum(axis=1),
        scaling=scaling,
        exact=given.times is not None,
    )
    if given.times is None:
        return arrays
    ages = given.times[block.fleets]
    if needs.pooling == "gaps":
        return _as_gaps(arrays, ages, block)
    times, weights = pool(needs.pooling, _PaddedTimes(ages, failures), failures, block.points)
    return arrays._replace(times=times / unit, weights=weights)


def _scaled_covariates(
    given: GivenArrays, spec: Specification, block: _Block, horizon: np.ndarray
) -> tuple[Scaling, np.ndarray]:
    """The block's scaling, and its (terms, rows, width or 1) scaled covariates, padded with 0."""
    needs = spec.model.needs
    if not spec.coding.columns:
        return choose_scaling(needs, horizon, np.zeros((0, 2, 1)), ()), np.zeros((0, 1, 1))
    _, systems = given.failures.shape
    real = np.arange(block.rows)[:, None] < systems
    columns = [block.compactly(given.columns[name]) for name in spec.coding.columns]
    _, *columns = np.broadcast_arrays(real, *columns)
    values = np.array(columns)
    ranges = np.stack([values[:, :systems].min(axis=1), values[:, :systems].max(axis=1)], axis=1)
    scaling = choose_scaling(needs, horizon, ranges, tuple(range(len(values))))
    centred = np.where(real, values - scaling.centre[:, None], 0)
    return scaling, centred / scaling.spread[:, None]


def _as_gaps(arrays: FleetArrays, ages: np.ndarray, block: _Block) -> FleetArrays:
    """`arrays` cut at the (fleets, systems, most) `ages`."""
    fleets, systems, most = ages.shape
    ordered = np.full((block.rows, most, block.width), np.nan)
    ordered[:systems, :, :fleets] = np.sort(ages).transpose(1, 2, 0)
    return jax.tree.map(np.asarray, cut_into_gaps(block.points, arrays, ordered, None))


def _padded(values: np.ndarray, rows: int, lanes: int) -> np.ndarray:
    padded = np.zeros((rows, lanes))
    padded[: values.shape[0], : values.shape[1]] = values
    return padded
