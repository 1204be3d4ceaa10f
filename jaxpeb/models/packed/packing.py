"""Turn fleets into the padded, scaled arrays that kernels take."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet, cut_at_events, failure_windows, join_windows, last_windows
from jaxpeb.models.packed.arrays import Ends, FleetArrays, Scaling, Windows
from jaxpeb.models.packed.effects import MOST_DENSE_LEVELS, Regressors

#: How failure times pool with no loss: into their geometric or arithmetic mean, into any value at
#: all, into one geometric mean for each system, or not at all. With "gaps", they also cut the
#: windows, and `times` and `weights` say which rows end in a failure.
Pooling = Literal["geometric", "arithmetic", "any", "system", "none", "gaps"]


class Needs(NamedTuple):
    """What a model needs of the data.

    Attributes:
        pooling: What of the failure times its likelihood reads.
        scaled: Whether it can work in scaled time, with centred covariates.
        stopped: Whether every system must end at a failure.
    """

    pooling: Pooling
    scaled: bool
    stopped: bool = False

    def served_by(self, arrays: FleetArrays, packed_for: "Needs") -> bool:
        """Whether `arrays`, which were packed and checked for another model, serve this one."""
        if packed_for.scaled and not self.scaled:
            return False
        if self.stopped and not packed_for.stopped:
            return False
        if self.pooling in ("gaps", "system") or packed_for.pooling == "gaps":
            return packed_for.pooling == self.pooling
        if self.pooling == "any":
            return True
        # Several windows from age 0 may be rows of totals, which only a constant rate can take.
        windows = arrays.windows
        if packed_for.pooling == "any" and windows.owner is not None and windows.start is None:
            return False
        if arrays.times is None or packed_for.pooling in (self.pooling, "none"):
            return True
        return packed_for.pooling == "system" and self.pooling == "geometric"


def bucket(size: int) -> int:
    """A padded size: few distinct ones, since each costs a compilation."""
    padded = 32
    while padded < size:
        padded *= 4 if padded < 2048 else 2
    # A large fleet runs for longer than it compiles, so it wastes an eighth at most.
    return padded if padded <= 4096 else -(-size // (padded // 8)) * (padded // 8)


def fine_bucket(size: int) -> int:
    """The same for gaps, which are costly enough that padding should waste a third at most."""
    padded = 1 << max(size - 1, 31).bit_length()
    return (
        bucket(size) if size > 4096 else padded * 3 // 4 if 48 < size <= padded * 3 // 4 else padded
    )


def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """`values` with the last axis padded to `size`, and a single lane after it."""
    padded = np.full((*values.shape[:-1], size, 1), fill, values.dtype)
    padded[..., : values.shape[-1], 0] = values
    return padded


def pack(fleet: Fleet, coding: Covariates, needs: Needs) -> FleetArrays:
    """`fleet` as a block of one lane."""
    fleet, gaps, acted = join_windows(fleet, coding.columns), needs.pooling == "gaps", None
    if gaps:
        fleet, acted = _as_gaps(fleet, coding)
    owner, start, stop, counts = fleet.owner, fleet.start, fleet.stop, fleet.counts.astype(float)
    active, matrix = stop > start, kernel_form(coding.matrix(fleet), owner)
    ranges = (matrix if active.all() else matrix.take(active)).ranges()
    scaling = choose_scaling(needs, stop.max(), ranges, matrix.dense, counts.sum() / len(fleet))
    unit, dense = np.exp(scaling.log_unit[0]), np.array(matrix.dense, int)
    matrix = replace(
        matrix, numbers=(matrix.numbers - scaling.centre[dense]) / scaling.spread[dense]
    )
    systems, rows = bucket(len(fleet)), (fine_bucket if gaps else bucket)(len(owner))
    plain, active = len(owner) == len(fleet) and not gaps, active | gaps
    codes = pad(matrix.codes, rows, matrix.size)[:, None] if matrix.factors else None
    windows = Windows(
        start=pad(np.where(active, start / unit, 0), rows)[None] if start.any() or gaps else None,
        stop=pad(np.where(active, stop / unit, 1), rows, 1)[None],
        active=pad(active, rows)[None],
        covariates=Regressors(pad(matrix.numbers, rows)[:, None], codes, matrix.dense, matrix.size),
        owner=None if plain else pad(owner.astype(np.int32), rows),
    )
    if fleet.times is None:
        from scipy.special import gammaln

        constant, times, weights = -gammaln(counts + 1).sum(), None, None
    else:
        constant = -counts.sum() * scaling.log_unit[0]
        system = fleet.owner[failure_windows(fleet)]
        times, weights = (
            (windows.stop[0], pad(counts, rows))
            if gaps
            else _pool(needs.pooling, fleet.times / unit, system, systems)
        )
    return FleetArrays(
        failures=pad(fleet.failures.astype(float), systems),
        systems=np.array([len(fleet)], float),
        windows=windows,
        counts=pad(counts, rows)[None] if fleet.times is None else None,
        times=times,
        weights=weights,
        covariate_sums=matrix.weighted_sum(counts)[:, None],
        constant=np.array([constant]),
        scaling=scaling,
        given_ends=Ends(pad(fleet.end / unit, systems), pad(_final_weights(fleet), rows)[None]),
        acted=None if acted is None or not acted.any() else pad(acted, rows),
    )


def _as_gaps(fleet: Fleet, coding: Covariates) -> tuple[Fleet, np.ndarray]:
    """`fleet` with a window for each gap, and which of those end in a preventive action."""
    window, start, stop, counts, acted = cut_at_events(fleet)
    columns, owner = {k: fleet.columns[k][window] for k in coding.columns}, fleet.owner[window]
    return replace(
        fleet, owner=owner, start=start, stop=stop, counts=counts, columns=columns
    ), acted


def kernel_form(matrix: DesignMatrix, owner: np.ndarray) -> DesignMatrix:
    """`matrix` with indices only for the large factors that never change within a system."""
    changes = (np.diff(matrix.codes) != 0) & (np.diff(owner) == 0)
    small = np.array([len(terms) <= MOST_DENSE_LEVELS for terms in matrix.factors], bool)
    return matrix.expand(small | changes.any(axis=1))


def choose_scaling(
    needs: Needs, horizon: float, ranges: np.ndarray, dense: tuple[int, ...], mean_count: float
) -> Scaling:
    """The one-lane `Scaling` that puts `horizon` at 1, and the `dense` terms within [-1, 1]."""
    centre, spread, rows = np.zeros((len(ranges), 1)), np.ones((len(ranges), 1)), list(dense)
    if needs.scaled:
        centre[rows] = ranges[rows].mean(axis=1, keepdims=True)
    width = np.abs(ranges[rows] - centre[rows]).max(axis=1, keepdims=True)
    spread[rows] = np.where(width > 0, width, 1)
    log_unit = np.log([horizon if needs.scaled and horizon > 0 else 1.0])
    return Scaling(log_unit, centre, spread, np.array([mean_count or 1.0]))


def _pool(
    pooling: Pooling, times: np.ndarray, system: np.ndarray, systems: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (points, 1) times and weights of one fleet's failures."""
    if pooling == "none":
        size = bucket(len(times))
        return pad(times, size, times.max(initial=0) or 1.0), pad(np.ones(len(times)), size)
    cell, size = (system, systems) if pooling == "system" else (0 * system, 1)
    weights = np.bincount(cell, minlength=size).astype(float)
    points = np.ones(size)
    if pooling == "arithmetic":
        points = np.bincount(cell, times, size) / np.maximum(weights, 1)
    elif pooling != "any":
        with np.errstate(divide="ignore"):
            points = np.exp(np.bincount(cell, np.log(times), size) / np.maximum(weights, 1))
    return points[:, None], weights[:, None]


def _final_weights(fleet: Fleet) -> np.ndarray:
    """Rows of totals have no order, so they count by their exposure; otherwise the last does."""
    if fleet.layout == "counts":
        exposure = fleet.stop + 1e-300
        return exposure / np.bincount(fleet.owner, exposure)[fleet.owner]
    return np.bincount(last_windows(fleet), minlength=len(fleet.owner)).astype(float)
