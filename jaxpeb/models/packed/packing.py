"""Turn one `Fleet` into the padded, scaled arrays that kernels take."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet, cut_at_events, failure_windows, join_windows, last_windows
from jaxpeb.data.rounding import untied
from jaxpeb.models.packed.arrays import Ends, FleetArrays, Scaling, Windows
from jaxpeb.models.packed.assembly import assemble, choose_scaling
from jaxpeb.models.packed.effects import MOST_DENSE_LEVELS, Regressors
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.padding import bucket, fine_bucket, pad
from jaxpeb.models.packed.pooling import Mean, pool
from jaxpeb.models.packed.sites import Sites

_TINY_EXPOSURE = 1e-300  # Added to each row, so that a system with no exposure divides by no zero.


def pack(fleet: Fleet, coding: Covariates, needs: Needs) -> FleetArrays:
    """`fleet` as a block of one lane, with a row for each window."""
    site = coding.site_of_each(fleet)
    fleet = join_windows(fleet, coding.columns)
    pack_rows = _pack_gaps if needs.pooling == "gaps" else _pack_with_times
    arrays = pack_rows(fleet, coding, needs)
    if site is None:
        return arrays
    return arrays._replace(sites=Sites.of(pad(site, len(arrays.failures))))


def _pack_with_times(fleet: Fleet, coding: Covariates, needs: Needs) -> FleetArrays:
    arrays = _pack_windows(fleet, coding, needs)
    if fleet.times is None:
        return arrays
    source = _ListedTimes(
        times=fleet.times / np.exp(arrays.scaling.log_unit[0]),
        system=fleet.owner[failure_windows(fleet)],
        padded_systems=len(arrays.failures),
    )
    times, weights = pool(needs.pooling, source, arrays.failures, bucket(len(fleet.times)))
    return arrays._replace(times=times, weights=weights)


def kernel_form(matrix: DesignMatrix, owner: np.ndarray) -> DesignMatrix:
    """`matrix` with indices only for the large factors that never change within a system."""
    changes = (np.diff(matrix.codes) != 0) & (np.diff(owner) == 0)
    small = np.array([len(terms) <= MOST_DENSE_LEVELS for terms in matrix.factors], bool)
    return matrix.expand(small | changes.any(axis=1))


class _ListedTimes(NamedTuple):
    """The `TimeSource` of one fleet: each failure's scaled time, and its system."""

    times: np.ndarray
    system: np.ndarray
    padded_systems: int

    def sums(self, mean: Mean) -> np.ndarray:
        terms = mean.terms(self.times)
        if mean.by_system:
            return np.bincount(self.system, terms, self.padded_systems)[:, None]
        return np.bincount(np.zeros_like(self.system), terms, 1)[:, None]

    def listed(self, points: int) -> np.ndarray:
        return pad(self.times, points)


def _pack_gaps(fleet: Fleet, coding: Covariates, needs: Needs) -> FleetArrays:
    """`fleet` with a window for each gap between events. Its weight is 1 if a failure ends it."""
    window, start, stop, failed, acted = cut_at_events(untied(fleet))
    columns = {name: fleet.columns[name][window] for name in coding.columns}
    gaps = replace(
        fleet, owner=fleet.owner[window], start=start, stop=stop, counts=failed, columns=columns
    )
    arrays = _pack_windows(gaps, coding, needs)
    times = arrays.windows.stop[0]
    return arrays._replace(
        times=times,
        weights=pad(failed.astype(float), len(times)),
        acted=pad(acted, len(times)) if acted.any() else None,
    )


def _pack_windows(fleet: Fleet, coding: Covariates, needs: Needs) -> FleetArrays:
    """All of `fleet` but its failure times: its scaled windows and terms, counts and ends."""
    matrix = kernel_form(coding.matrix(fleet), fleet.owner)
    scaling = _scaling(fleet, matrix, needs)
    dense = np.array(matrix.dense, int)
    scaled_numbers = (matrix.numbers - scaling.centre[dense]) / scaling.spread[dense]
    matrix = replace(matrix, numbers=scaled_numbers)
    unit = float(np.exp(scaling.log_unit[0]))
    windows = _windows(fleet, matrix, unit, _row_bucket(coding), gaps=needs.pooling == "gaps")

    rows = windows.stop.shape[1]
    padded_systems = _row_bucket(coding)(len(fleet))
    counts = fleet.counts.astype(float)
    arrays = assemble(
        windows,
        counts[None, :, None],  # Unpadded, as zeros would change how the constant's sum is rounded.
        failures=pad(fleet.failures.astype(float), padded_systems),
        systems=np.array([len(fleet)], float),
        covariate_sums=matrix.weighted_sum(counts)[:, None],
        scaling=scaling,
        exact=fleet.times is not None,
    )
    if fleet.times is None:
        arrays = arrays._replace(counts=pad(counts, rows)[None])
    if not counts.any():  # A single fleet without failures keeps the mean count of 1.
        arrays = arrays._replace(scaling=scaling)
    ends = Ends(pad(fleet.end / unit, padded_systems), pad(_final_weights(fleet), rows)[None])
    return arrays._replace(given_ends=ends)


def _scaling(fleet: Fleet, matrix: DesignMatrix, needs: Needs) -> Scaling:
    """The scaling by the windows that have any exposure."""
    exposed = fleet.stop > fleet.start
    if not exposed.all():
        matrix = matrix.take(exposed)
    horizon = np.array([fleet.stop.max()], float)
    return choose_scaling(needs, horizon, matrix.ranges()[..., None], matrix.dense)


def _row_bucket(coding: Covariates) -> Callable[[int], int]:
    """With sites, each system is computed at every node of its site, so padding costs more."""
    return fine_bucket if coding.sites else bucket


def _windows(
    fleet: Fleet, matrix: DesignMatrix, unit: float, padded: Callable[[int], int], *, gaps: bool
) -> Windows:
    """The windows of `fleet` in one slot, with the scaled terms of `matrix`."""
    if gaps:
        rows = fine_bucket(len(fleet.owner))
        active = np.ones(len(fleet.owner), bool)  # A gap of no length may still end in an event.
    else:
        rows = padded(len(fleet.owner))
        active = fleet.stop > fleet.start
    start = None
    if gaps or fleet.start.any():
        start = pad(np.where(active, fleet.start / unit, 0), rows)[None]
    stop = pad(np.where(active, fleet.stop / unit, 1), rows, fill=1)[None]
    owner = None
    if gaps or len(fleet.owner) != len(fleet):
        owner = pad(fleet.owner.astype(np.int32), rows)
    codes = None
    if matrix.factors:
        codes = pad(matrix.codes, rows, fill=matrix.size)[:, None]
    covariates = Regressors(pad(matrix.numbers, rows)[:, None], codes, matrix.dense, matrix.size)
    return Windows(start, stop, pad(active, rows)[None], covariates, owner)


def _final_weights(fleet: Fleet) -> np.ndarray:
    """`Ends.weight`. The last window has it all, but rows of totals share it by their exposure."""
    if fleet.layout == "counts":
        exposure = fleet.stop + _TINY_EXPOSURE
        return exposure / np.bincount(fleet.owner, exposure)[fleet.owner]
    return np.bincount(last_windows(fleet), minlength=len(fleet.owner)).astype(float)
