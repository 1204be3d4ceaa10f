"""Fleets from a researcher's own arrays, which are checked here."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.packed.block_sizes import lanes_for
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.given_packing import GivenArrays, pack_given, runs_of_fleets
from jaxpeb.simulation.source import FleetSource, numbered_names

_EXACT_WHOLE_NUMBERS = 2.0**53  # Beyond this, float64 cannot tell one count from the next.


class _Times(NamedTuple):
    """Failure times, with each system's first and last, which are NaN without any."""

    ages: np.ndarray  # (fleets, systems, most), padded with NaN
    earliest: np.ndarray  # (fleets, systems)
    latest: np.ndarray


class GivenFleets(FleetSource):
    """Each system has one window from age 0, with its count or its failure times."""

    origin = "your own arrays"

    def __init__(
        self,
        failures: np.ndarray,
        end: ArrayLike,
        times: _Times | None,
        covariates: Mapping[str, ArrayLike] | None,
    ) -> None:
        ends = _checked_ends("exposure" if times is None else "end", end, failures)
        columns = _checked_columns(covariates, failures)
        if times is not None:
            _refuse(times.earliest < 0, times.earliest, "a failure time is negative")
            _refuse(times.latest > ends, times.latest, "a failure comes after the end")
        self._times = times
        self._given = GivenArrays(failures, ends, None if times is None else times.ages, columns)
        self.count = len(failures)
        self.coding = Covariates(tuple(columns))
        self.plain = times is not None

    @classmethod
    def of_counts(
        cls, failures: ArrayLike, exposure: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """See `Fleets.from_counts`."""
        n = _with_axes("failures", failures, ("replicates", "systems"))
        is_count = (n >= 0) & (n == np.floor(n)) & (n < _EXACT_WHOLE_NUMBERS)
        _refuse(~is_count, n, "a count must be a whole number of 0 or more")
        return cls(n, exposure, None, covariates)

    @classmethod
    def of_times(
        cls, times: ArrayLike, end: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """See `Fleets.from_times`."""
        ages = _with_axes("times", times, ("replicates", "systems", "most"))

        def summarise(fleets: slice) -> np.ndarray:
            part = ages[fleets]
            n = np.count_nonzero(~np.isnan(part), axis=2)
            earliest = np.fmin.reduce(part, axis=2, initial=np.nan)
            latest = np.fmax.reduce(part, axis=2, initial=np.nan)
            return np.array([n, earliest, latest])

        summaries = list(in_parallel(summarise, runs_of_fleets(ages)))
        n, earliest, latest = np.concatenate(summaries, axis=1)
        return cls(n, end, _Times(ages, earliest, latest), covariates)

    def fleet(self, index: int) -> Fleet:
        _, systems = self.failures.shape
        times = None
        if self._times is not None:
            ordered = np.sort(self._times.ages[index], axis=1)
            times = ordered[~np.isnan(ordered)]
        columns = {
            name: np.broadcast_to(values, self.failures.shape)[index].copy()
            for name, values in self._given.columns.items()
        }
        return Fleet(
            names=numbered_names(systems),
            layout="counts" if times is None else "events",
            owner=np.arange(systems),
            start=np.zeros(systems),
            stop=self.exposure[index].copy(),
            counts=self.failures[index].astype(np.int64),
            times=times,
            columns=columns,
            origin=f"{self.origin}, replicate {index}",
        )

    @property
    def failures(self) -> np.ndarray:
        return self._given.failures

    @property
    def exposure(self) -> np.ndarray:
        return np.broadcast_to(self._given.end, self.failures.shape)

    @property
    def stopped(self) -> np.ndarray:
        if self._times is None:
            return np.zeros(self.failures.shape, bool)
        return self._times.latest == self.exposure

    @property
    def frailties(self) -> np.ndarray:
        raise InputError("Only simulated fleets know their true frailties.")

    def blocks(self, spec: Specification) -> FleetBlocks:
        self._check_for(spec)
        arrays = pack_given(self._given, spec)
        stopped = self.stopped.mean(axis=1) if self.plain else 0.0
        return FleetBlocks(arrays, self.count, lanes_for(arrays[0], spec.model.memory), stopped)

    def _check_for(self, spec: Specification) -> None:
        """Let the model check a few fleets, which stand for all.

        It can object only to the layout, to a failure at age 0, or to a system that does not end at
        a failure. So the first fleet with each of those is enough.
        """
        suspects = {0}
        if self._times is not None:
            suspects.add(_first_fleet_with(self._times.earliest == 0))
            suspects.add(_first_fleet_with(~self.stopped))
        for index in suspects:
            try:
                spec.model.check(self.fleet(index), spec.coding.terms)
            except InputError as error:
                raise InputError(f"In replicate {index}: {error}") from error


def _first_fleet_with(flags: np.ndarray) -> int:
    """The first with any of its (fleets, systems) `flags` set, or else 0."""
    return int(flags.any(axis=1).argmax())


def _checked_ends(name: str, end: ArrayLike, failures: np.ndarray) -> np.ndarray:
    ends = _by_system(name, end, failures.shape)
    _refuse(ends < 0, ends, f"the {name} is negative")
    _refuse((ends == 0) & (failures > 0), failures, f"it has failures, but its {name} is 0")
    return ends


def _checked_columns(
    covariates: Mapping[str, ArrayLike] | None, failures: np.ndarray
) -> dict[str, np.ndarray]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise InputError('Give the covariates as a dict of arrays, such as {"load": x}.')
    return {name: _by_system(name, x, failures.shape) for name, x in covariates.items()}


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    """A copy of `values` as floats, with NaN for any that are masked."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error


def _with_axes(name: str, values: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
    """`values` as numbers with these `axes`, and at least one fleet and one system."""
    array = _numbers(name, values)
    if array.ndim != len(axes) or 0 in array.shape[:2]:
        raise InputError(
            f"{name} must be shaped ({', '.join(axes)}), and its shape is {array.shape}."
        )
    return array


def _by_system(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """As (fleets or 1, systems or 1), with length 1 along any axis on which it does not vary."""
    array = np.atleast_2d(_numbers(name, values))
    fleets, systems = shape
    if array.ndim > 2 or array.shape[0] not in (1, fleets) or array.shape[1] not in (1, systems):
        raise InputError(
            f"{name} must be one number, one for each system, or shaped {shape}; its "
            f"shape is {np.shape(values)}."
        )
    _refuse(~np.isfinite(array), array, f"{name} must be a finite number")
    if (array == array[:1]).all():
        array = array[:1]
    if (array == array[:, :1]).all():
        array = array[:, :1]
    return array


def _refuse(bad: np.ndarray, values: np.ndarray, problem: str) -> None:
    """Raise for the first system that is `bad`, with its value."""
    if not bad.any():
        return
    fleet, system = np.unravel_index(bad.argmax(), bad.shape)
    value = np.broadcast_to(values, bad.shape)[fleet, system]
    raise InputError(f"At replicate {fleet}, system {system} (from 0): {problem} ({value:g}).")
