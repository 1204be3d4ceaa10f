"""Fleets from a researcher's own arrays."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.packed.arrays import FleetArrays, Scaling, Windows
from jaxpeb.models.packed.blocks import FleetBlocks, block_lanes, block_width, lanes_for
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.packed.packing import Pooling, bucket, fine_bucket
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.gaps import cut_into_gaps
from jaxpeb.simulation.schedule import padded_size
from jaxpeb.simulation.source import FleetSource

_TABULATED_COUNTS = 4096  # Below this, log n! is looked up rather than computed.
_TIMES_AT_ONCE = 2**16  # so that the passes over them stay within the cache


class GivenFleets(FleetSource):
    """Each system has one window from age 0, with its count or its failure times."""

    origin = "your own arrays"

    def __init__(
        self,
        failures: np.ndarray,
        end: ArrayLike,
        times: np.ndarray | None,
        covariates: Mapping[str, ArrayLike] | None,
    ) -> None:
        what = "exposure" if times is None else "end"
        self._failures, self._times, self._end = failures, times, _by_system(what, end, failures)
        _refuse(self._end < 0, self._end, f"the {what} is negative")
        _refuse(
            (self._end == 0) & (failures > 0), failures, f"it has failures, but its {what} is 0"
        )
        if not isinstance(covariates, Mapping | None):
            raise InputError('Give the covariates as a dict of arrays, such as {"load": x}.')
        self._columns = {k: _by_system(k, x, failures) for k, x in (covariates or {}).items()}
        self.count, self.coding, self.plain = (
            len(failures),
            Covariates(tuple(self._columns)),
            times is not None,
        )
        self._latest = self._earliest = self._end

    @classmethod
    def of_counts(
        cls, failures: ArrayLike, exposure: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """From checked totals."""
        n = _numbers("failures", failures, "(replicates, systems)")
        _refuse(
            ~((n >= 0) & (n == np.floor(n)) & (n < 2.0**53)),
            n,
            "a count must be a whole number of 0 or more",
        )
        return cls(n, exposure, None, covariates)

    @classmethod
    def of_times(
        cls, times: ArrayLike, end: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """From checked failure times."""
        ages = _numbers("times", times, "(replicates, systems, most)")
        size = max(_TIMES_AT_ONCE // max(ages[0].size, 1), 1)

        def scan(first: int) -> np.ndarray:
            part = ages[first : first + size]
            ends = (f.reduce(part, axis=2, initial=np.nan) for f in (np.fmin, np.fmax))
            return np.array([np.count_nonzero(part == part, axis=2), *ends])

        n, earliest, latest = np.concatenate(list(in_parallel(scan, range(0, len(ages), size))), 1)
        fleets = cls(n, end, ages, covariates)
        _refuse(earliest < 0, earliest, "a failure time is negative")
        _refuse(latest > fleets.exposure, latest, "a failure comes after the end")
        vars(fleets).update(_earliest=earliest, _latest=latest)
        return fleets

    def fleet(self, index: int) -> Fleet:
        n, times = self._failures[index].astype(np.int64), None
        if self._times is not None:
            ordered = np.sort(self._times[index], axis=1)
            times = ordered[~np.isnan(ordered)]
        return Fleet(
            names=np.array([str(j + 1) for j in range(len(n))], object),
            layout="counts" if times is None else "events",
            owner=np.arange(len(n)),
            start=np.zeros(len(n)),
            stop=self.exposure[index].copy(),
            counts=n,
            times=times,
            columns={
                k: np.broadcast_to(x, self._failures.shape)[index].copy()
                for k, x in self._columns.items()
            },
            origin=f"{self.origin}, replicate {index}",
        )

    @property
    def failures(self) -> np.ndarray:
        return self._failures

    @property
    def exposure(self) -> np.ndarray:
        return np.broadcast_to(self._end, self._failures.shape)

    @property
    def stopped(self) -> np.ndarray:
        return (self._latest == self.exposure) & self.plain

    @property
    def frailties(self) -> np.ndarray:
        raise InputError("Only simulated fleets know their true frailties.")

    def blocks(self, spec: Specification) -> FleetBlocks:
        # A model can object only to the layout, to a failure at age 0, or to how a system ends.
        suspects = [np.ones((1, 1), bool)]
        suspects += [self._earliest == 0, ~self.stopped] if self.plain else []
        for index in {int(flags.any(axis=1).argmax()) for flags in suspects}:
            try:
                spec.model.check(self.fleet(index), spec.coding.terms)
            except InputError as error:
                raise InputError(f"In replicate {index}: {error}") from error
        rows, points = padded_size(self._failures.shape[1]), 0
        if self.plain and spec.model.needs.pooling == "none":
            points = bucket(int(self._failures.sum(axis=1).max()))
        if spec.model.needs.pooling == "gaps":
            points = fine_bucket(int((self._failures + 1).sum(axis=1).max()))
        width = block_lanes(max(rows * (1 + len(spec.coding.terms) // 8), points), self.count)
        width = width if points else block_width(width)
        firsts = range(0, self.count, width)
        arrays = list(
            in_parallel(lambda first: self._pack(spec, first, width, rows, points), firsts)
        )
        stopped = self.stopped.mean(axis=1) if self.plain else 0.0
        return FleetBlocks(arrays, self.count, lanes_for(arrays[0], spec.model.memory), stopped)

    def _pack(
        self, spec: Specification, first: int, width: int, rows: int, points: int
    ) -> FleetArrays:
        systems, part = self._failures.shape[1], slice(first, first + width)

        def laid(x: np.ndarray, fill: float) -> np.ndarray:
            """(fleets or 1, systems or 1) as (rows or 1, lanes or 1), with `fill` as padding."""
            values = (x if len(x) == 1 and x is not self._failures else x[part]).T
            single = len(values) == 1 and x is not self._failures
            lanes = 1 if len(x) == 1 and x is not self._failures else width
            whole = np.full((1 if single else rows, lanes), fill)
            whole[: len(values), : values.shape[1]] = values
            return whole

        n, end, real = (
            laid(self._failures, 0.0),
            laid(self._end, 0.0),
            np.arange(rows)[:, None] < systems,
        )
        scaled = spec.model.needs.scaled
        unit = np.where(scaled & (end.max(axis=0) > 0), end.max(axis=0), 1)
        shared = len(end) == 1 and not spec.coding.terms and self._end.all()
        watched = (end > 0) & real
        columns = [np.where(real, laid(self._columns[k], 0.0), np.nan) for k in spec.coding.columns]
        x = np.array(np.broadcast_arrays(*columns)) if columns else np.zeros((0, 1, 1))
        centre = (np.nanmax(x, axis=1) + np.nanmin(x, axis=1)) / 2 * scaled
        x = np.nan_to_num(x - centre[:, None])
        spread = np.where(x.any(axis=1), abs(x).max(axis=1), 1)
        x, total = x / spread[:, None], n.sum(axis=0)
        stop = np.where(end > 0 if shared else watched, end / unit, 1)[None]
        times = weights = counts = None
        gaps = spec.model.needs.pooling == "gaps"
        if self._times is None:
            constant, counts = -_log_factorials(n).sum(axis=0), (total[None] if shared else n)[None]
        else:
            constant = -total * np.log(unit)
            pooling = "any" if gaps else spec.model.needs.pooling
            times, weights = _pool(pooling, self._times[part], n, points)
            times = times / unit
        arrays = FleetArrays(
            failures=n,
            systems=np.array([systems], float),
            windows=Windows(
                None, stop, None if shared else watched[None], Regressors.of(x[:, None]), None
            ),
            counts=counts,
            times=times,
            weights=weights,
            covariate_sums=(x * n).sum(axis=1),
            constant=constant,
            scaling=Scaling(np.log(unit), centre, spread, np.maximum(total, 1) / systems),
        )
        if not gaps or self._times is None:
            return arrays
        ordered, ages = (
            np.sort(self._times[part]).transpose(1, 2, 0),
            np.full((rows, self._times.shape[2], width), np.nan),
        )
        ages[:systems, :, : ordered.shape[-1]] = ordered
        return jax.tree.map(np.asarray, cut_into_gaps(points, arrays, ages, None))


def _pool(
    pooling: Pooling, ages: np.ndarray, n: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (points, lanes) times and weights of the (fleets, systems, most) `ages`."""
    total = n.sum(axis=0, keepdims=True)
    if pooling == "any":
        return np.ones_like(total), total
    if pooling == "none":
        weights = np.arange(points)[:, None] < total
        times = np.full(weights.shape, np.fmax.reduce(ages, axis=None, initial=1e-300))
        times.T[weights.T] = ages[ages == ages]
        return times, weights * 1.0
    transform: Callable[[np.ndarray], np.ndarray] = (
        np.positive if pooling == "arithmetic" else np.log
    )
    sums, size = np.zeros(n.shape), max(_TIMES_AT_ONCE // max(ages[0].size, 1), 1)
    for first in range(0, len(ages), size):
        part = ages[first : first + size]
        part = transform(np.where(part == part, part, float(pooling != "arithmetic")))
        sums[: ages.shape[1], first : first + len(part)] = np.einsum("fsm->sf", part)
    sums, weights = (sums, n) if pooling == "system" else (sums.sum(axis=0, keepdims=True), total)
    means = sums / np.maximum(weights, 1)
    return means if pooling == "arithmetic" else np.exp(means), weights


def _log_factorials(n: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln

    if n.max() >= _TABULATED_COUNTS:
        return gammaln(n + 1)
    return gammaln(np.arange(n.max() + 1) + 1)[n.astype(np.intp)]


def _numbers(name: str, values: ArrayLike, shape: str = "") -> np.ndarray:
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan)
            if np.ma.isMaskedArray(values)
            else np.array(values, float)
        )  # type: ignore[union-attr]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if shape and (array.ndim != shape.count(",") + 1 or 0 in array.shape[:2]):
        raise InputError(f"{name} must be shaped {shape}, and its shape is {array.shape}.")
    return array


def _by_system(name: str, values: ArrayLike, failures: np.ndarray) -> np.ndarray:
    """As (fleets or 1, systems or 1), without any axis along which it does not vary."""
    array = np.atleast_2d(_numbers(name, values))
    if array.ndim > 2 or any(
        a not in (1, b) for a, b in zip(array.shape, failures.shape, strict=False)
    ):
        raise InputError(
            f"{name} must be one number, one for each system, or shaped {failures.shape}; its "
            f"shape is {np.shape(values)}."
        )
    _refuse(~np.isfinite(array), array, f"{name} must be a finite number")
    array = array[:1] if (array == array[:1]).all() else array
    return array[:, :1] if (array == array[:, :1]).all() else array


def _refuse(bad: np.ndarray, values: np.ndarray, problem: str) -> None:
    if bad.any():
        place = np.unravel_index(bad.argmax(), bad.shape)
        value = np.broadcast_to(values, bad.shape)[place]
        raise InputError(
            f"At replicate {place[0]}, system {place[1]} (from 0): {problem} ({value:g})."
        )
