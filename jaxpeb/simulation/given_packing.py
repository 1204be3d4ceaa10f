"""Turn a researcher's own arrays into blocks, many fleets at a time and with no `Fleet` between."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays, Scaling, Windows
from jaxpeb.models.packed.assembly import assemble, choose_scaling
from jaxpeb.models.packed.block_sizes import block_lanes, block_width, window_cells
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.packed.host_or_kernel import total
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.padding import bucket, fine_bucket
from jaxpeb.models.packed.pooling import Mean, by_pieces, pool
from jaxpeb.models.packed.sites import Sites
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.gaps import cut_into_gaps
from jaxpeb.simulation.schedule import padded_size

_TIMES_AT_ONCE = 2**16  # A round 512 KiB, so that several passes over them stay within the cache.


class GivenArrays(NamedTuple):
    """Checked arrays in the user's units. A system's windows follow one another without a gap.

    Attributes:
        counts: (fleets, systems, slots): the failures in each window.
        start, stop: The same shape, or 1 on an axis along which they do not vary. `start` is None
            where each system has one window, from age 0.
        times: (fleets, systems, most), in any order, and padded with NaN.
        columns: Each like `stop`.
        sites: (fleets or 1, systems, 1): each one's site, numbered from 0 without a gap.
    """

    counts: np.ndarray
    start: np.ndarray | None
    stop: np.ndarray
    times: np.ndarray | None
    columns: dict[str, np.ndarray]
    sites: np.ndarray | None = None

    @property
    def failures(self) -> np.ndarray:
        """(fleets, systems)."""
        return np.asarray(total(np.moveaxis(self.counts, 2, 0)))

    @property
    def end(self) -> np.ndarray:
        """(fleets or 1, systems or 1)."""
        return self.stop[..., -1]


class _Block(NamedTuple):
    """Which fleets a block holds, and its shape."""

    fleets: slice
    rows: int  # the systems, with their padding
    width: int
    points: int  # the room for a fleet's unpooled times or gaps; else 0

    def in_full(self, values: np.ndarray) -> np.ndarray:
        """Its part of (fleets, systems, slots) `values` as (slots, rows, width), padded with 0."""
        return padded(values[self.fleets].T, self.rows, self.width)

    def compactly(self, values: np.ndarray) -> np.ndarray:
        """The same for `values` that may have axes of length 1, which stay so."""
        fleets, systems, _ = values.shape
        rows = 1 if systems == 1 else self.rows
        if fleets == 1:
            return padded(values.T, rows, 1)
        return padded(values[self.fleets].T, rows, self.width)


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

    def counts_up_to(self, knots: Array) -> np.ndarray:
        counts = np.zeros((len(knots), self.failures.shape[1]))
        for fleets in runs_of_fleets(self.ages):
            for row, knot in zip(counts, knots, strict=True):
                row[fleets] = np.count_nonzero(self.ages[fleets] <= knot, axis=(1, 2))
        return counts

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


def pack_given(given: GivenArrays, spec: Specification, width: int | None) -> list[FleetArrays]:
    """All the fleets as blocks of one shape, for a fit of `spec`. None chooses their `width`."""
    count, systems, slots = given.counts.shape
    needs = spec.model.needs
    points = 0
    if needs.pooling == "gaps":
        points = fine_bucket(int(given.failures.sum(axis=1).max()) + systems)
    elif needs.block_pooling == "none" and given.times is not None:
        points = bucket(int(given.failures.sum(axis=1).max()))
    rows = padded_size(systems)
    if width is None:
        width = block_lanes(max(window_cells(rows * slots, len(spec.coding.terms)), points), count)
        if not points:
            width = block_width(width)

    def one_block(first: int) -> FleetArrays:
        block = _Block(slice(first, first + width), rows, width, points)
        values = _covariates(given, spec.coding.columns, block)
        scaling = _scaling(given, needs, block, values)
        arrays = _with_times(_without_times(given, block, values, scaling), given, needs, block)
        if given.sites is None or not spec.coding.sites:
            return arrays
        (site,) = block.compactly(given.sites)  # A system has one site for all its windows.
        return arrays._replace(sites=Sites.of(site))

    return list(in_parallel(one_block, range(0, count, width)))


def in_own_units(given: GivenArrays) -> FleetArrays:
    """All the fleets as one block, with every covariate, and with no scaling and no times."""
    count, systems, _ = given.counts.shape
    block = _Block(slice(None), padded_size(systems), count, points=0)
    values = _covariates(given, tuple(given.columns), block)
    return _without_times(given, block, values, no_scaling(len(values)))


def no_scaling(terms: int) -> Scaling:
    """The `Scaling` that leaves times and so many covariate terms as they are."""
    return Scaling(np.zeros(1), np.zeros((terms, 1)), np.ones((terms, 1)), np.ones(1))


def _covariates(given: GivenArrays, names: tuple[str, ...], block: _Block) -> np.ndarray:
    """These columns as (terms, slots, rows, width or 1)."""
    if not names:
        return np.zeros((0, 1, 1, 1))
    every_window = np.zeros((given.counts.shape[2], block.rows, 1))
    columns = [block.compactly(given.columns[name]) for name in names]
    _, *columns = np.broadcast_arrays(every_window, *columns)
    return np.array(columns)


def _scaling(given: GivenArrays, needs: Needs, block: _Block, values: np.ndarray) -> Scaling:
    """Each fleet's own, by its latest end and by the ranges of its covariates' `values`."""
    horizon = block.compactly(given.stop).max(axis=(0, 1))
    of_systems = values[:, :, : given.counts.shape[1]]
    ranges = np.stack([of_systems.min(axis=(1, 2)), of_systems.max(axis=(1, 2))], axis=1)
    return choose_scaling(needs, horizon, ranges, tuple(range(len(values))))


def _without_times(
    given: GivenArrays, block: _Block, values: np.ndarray, scaling: Scaling
) -> FleetArrays:
    """One block. Ends and covariates that all fleets share stay in one lane, to be read once."""
    _, systems, _ = given.counts.shape
    real = np.arange(block.rows)[:, None] < systems
    numbers = values
    covariate_sums = np.zeros((0, block.width))
    counts = block.in_full(given.counts)
    if len(values):
        centred = np.where(real, values - scaling.centre[:, None, None], 0)
        numbers = centred / scaling.spread[:, None, None]
        covariate_sums = (numbers * counts).sum(axis=(1, 2))
    return assemble(
        _windows(given, block, real, Regressors.of(numbers), np.exp(scaling.log_unit)),
        counts,
        failures=total(counts),
        systems=np.array([systems], float),
        covariate_sums=covariate_sums,
        scaling=scaling,
        exact=given.times is not None,
    )


def _windows(
    given: GivenArrays, block: _Block, real: np.ndarray, covariates: Regressors, unit: np.ndarray
) -> Windows:
    """The block's windows in this `unit` of time, for the systems that are `real`."""
    stop = block.compactly(given.stop)
    if given.start is not None:
        start = block.compactly(given.start)
        active = (stop > start) & real
        start = np.where(active, start / unit, 0)
        return Windows(start, np.where(active, stop / unit, 1), active, covariates, None)
    if stop.shape[1] == 1 and not covariates.size and given.stop.all():  # One row serves all.
        return Windows(None, np.where(stop > 0, stop / unit, 1), None, covariates, None)
    active = (stop > 0) & real
    return Windows(None, np.where(active, stop / unit, 1), active, covariates, None)


def _with_times(
    arrays: FleetArrays, given: GivenArrays, needs: Needs, block: _Block
) -> FleetArrays:
    """`arrays` with any failure times, pooled or cut into gaps as the model `needs` them."""
    if given.times is None:
        return arrays
    ages = given.times[block.fleets]
    if needs.pooling == "gaps":
        return _as_gaps(arrays, ages, block)
    failures = np.asarray(arrays.failures)
    source = _PaddedTimes(ages, failures)
    if needs.steps:
        times, weights = by_pieces(np.array(needs.steps)[:, None], source, failures)
    else:
        times, weights = pool(needs.pooling, source, failures, block.points)
    return arrays._replace(times=times / np.exp(arrays.scaling.log_unit), weights=weights)


def _as_gaps(arrays: FleetArrays, ages: np.ndarray, block: _Block) -> FleetArrays:
    """`arrays` cut at the (fleets, systems, most) `ages`."""
    fleets, systems, most = ages.shape
    ordered = np.full((block.rows, most, block.width), np.nan)
    ordered[:systems, :, :fleets] = np.sort(ages).transpose(1, 2, 0)
    return jax.tree.map(np.asarray, cut_into_gaps(block.points, arrays, ordered, None))


def padded(values: np.ndarray, rows: int, lanes: int) -> np.ndarray:
    """(slots, systems, fleets) `values` with zeros after them, up to (slots, rows, lanes)."""
    slots, systems, fleets = values.shape
    whole = np.zeros((slots, rows, lanes))
    whole[:, :systems, :fleets] = values
    return whole
