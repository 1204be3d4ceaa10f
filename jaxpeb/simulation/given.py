"""Fleets from a researcher's own arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.sites import SITE
from jaxpeb.errors import InputError
from jaxpeb.models.packed.block_sizes import lanes_for
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.given_checks import Checks, numbers
from jaxpeb.simulation.given_packing import GivenArrays, pack_given, runs_of_fleets
from jaxpeb.simulation.source import FleetSource, numbered_names


class TimeRanges(NamedTuple):
    """The (fleets, systems) number of failure times, and the first and last, or NaN without any."""

    failures: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray

    @classmethod
    def of(cls, ages: np.ndarray) -> "TimeRanges":
        """From (fleets, systems, most) times that are padded with NaN."""

        def summarise(fleets: slice) -> np.ndarray:
            part = ages[fleets]
            n = np.count_nonzero(~np.isnan(part), axis=2)
            earliest = np.fmin.reduce(part, axis=2, initial=np.nan)
            latest = np.fmax.reduce(part, axis=2, initial=np.nan)
            return np.array([n, earliest, latest])

        summaries = list(in_parallel(summarise, runs_of_fleets(ages)))
        return cls(*np.concatenate(summaries, axis=1))

    def check(self, checks: Checks, ends: np.ndarray) -> None:
        """They must lie between 0 and the (fleets or 1, systems or 1) `ends`."""
        checks.refuse(self.earliest < 0, self.earliest, "a failure time is negative")
        checks.refuse(self.latest > ends, self.latest, "a failure comes after the end")


class GivenFleets(FleetSource):
    """The fleets of checked arrays, which may have spare ones after the first `count`.

    Attributes:
        first: The number of the first, for messages.
    """

    origin = "your own arrays"
    first = 0

    def __init__(self, given: GivenArrays, ranges: TimeRanges | None, count: int) -> None:
        self._given = given
        self._ranges = ranges
        self.count = count
        self.coding = Covariates(tuple(given.columns))
        self.coding = self.coding.with_sites(None if given.sites is None else SITE)
        self.plain = ranges is not None and given.start is None

    @classmethod
    def of_counts(
        cls, failures: ArrayLike, exposure: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """See `Fleets.from_counts`."""
        n = _with_axes("failures", failures, ("replicates", "systems"))
        Checks().counts(n)
        return cls(_one_window_each(n, "exposure", exposure, covariates), None, len(n))

    @classmethod
    def of_times(
        cls, times: ArrayLike, end: ArrayLike, covariates: Mapping[str, ArrayLike] | None
    ) -> "GivenFleets":
        """See `Fleets.from_times`."""
        ages = _with_axes("times", times, ("replicates", "systems", "most"))
        ranges = TimeRanges.of(ages)
        given = _one_window_each(ranges.failures, "end", end, covariates)
        ranges.check(Checks(), given.end)
        Checks().padding(ages, given.end, full=ranges.failures == ages.shape[2])
        return cls(given._replace(times=ages), ranges, len(ages))

    def fleet(self, index: int) -> Fleet:
        """One replicate without its padding, in the layout that its starts and times imply."""
        given = self._given

        def table(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, given.counts.shape)[index]

        stop = table(given.stop)
        start = 0 * stop if given.start is None else table(given.start)
        kept = stop > start
        kept[:, 0] |= ~kept.any(axis=1)  # A system without exposure keeps one empty window.
        owner, _ = np.nonzero(kept)
        times = None
        layout = "counts" if given.start is None else "intervals"
        if given.times is not None:
            ordered = np.sort(given.times[index], axis=1)
            times = ordered[~np.isnan(ordered)]
            layout = "events" if given.start is None else "start-stop"
        columns = {name: table(values)[kept] for name, values in given.columns.items()}
        if given.sites is not None:
            columns[SITE] = table(given.sites)[kept] + 1.0
        return Fleet(
            names=numbered_names(len(stop)),
            layout=layout,
            owner=owner,
            start=start[kept],
            stop=stop[kept],
            counts=table(given.counts)[kept].astype(np.int64),
            times=times,
            columns=columns,
            origin=f"{self.origin}, replicate {self.first + index}",
        )

    @property
    def failures(self) -> np.ndarray:
        return self._in_use(self._given.failures)

    @property
    def exposure(self) -> np.ndarray:
        given = self._given
        return self._in_use(given.end if given.start is None else given.end - given.start[..., 0])

    @property
    def stopped(self) -> np.ndarray:
        if self._ranges is None:
            return self._in_use(np.array(False))
        return self._in_use(self._ranges.latest == self._given.end)

    @property
    def frailties(self) -> np.ndarray:
        raise InputError("Only simulated fleets know their true frailties.")

    def blocks(self, spec: Specification) -> FleetBlocks:
        self._check_for(spec)
        arrays = pack_given(self._given, spec, self._block_width)
        stopped = 0.0 if self._ranges is None else self.stopped.mean(axis=1)
        return FleetBlocks(arrays, self.count, lanes_for(arrays[0], spec.model.memory), stopped)

    @property
    def _block_width(self) -> int | None:
        """None leaves it to the size of the fleets."""
        return None

    def _in_use(self, values: np.ndarray) -> np.ndarray:
        """(fleets or 1, systems or 1) `values` in full, without the spare fleets."""
        return np.broadcast_to(values, self._given.counts.shape[:2])[: self.count]

    def _check_for(self, spec: Specification) -> None:
        """Let the model check a few fleets, which stand for all.

        It can object only to the layout, to a failure at age 0, or to a system that does not end at
        a failure. So the first fleet with each of those is enough.
        """
        if spec.model.offers.repair and self._given.start is not None:
            raise InputError(
                f"{spec.model.name} needs one window for each system, from age 0. Give no `start`, "
                "and one `end` for each system."
            )
        suspects = {0}
        if self._ranges is not None:
            suspects.add(_first_fleet_with(self._in_use(self._ranges.earliest == 0)))
            suspects.add(_first_fleet_with(~self.stopped))
        for index in suspects:
            try:
                spec.model.check(self.fleet(index), spec.coding.terms)
            except InputError as error:
                raise InputError(f"In replicate {self.first + index}: {error}") from error


def _first_fleet_with(flags: np.ndarray) -> int:
    """The first with any of its (fleets, systems) `flags` set, or else 0."""
    return int(flags.any(axis=1).argmax())


def _one_window_each(
    failures: np.ndarray, name: str, end: ArrayLike, covariates: Mapping[str, ArrayLike] | None
) -> GivenArrays:
    """The checked arrays of systems that are observed from age 0 until `end`, called `name`."""
    ends = _by_system(name, end, failures.shape)
    Checks().lengths(name, ends, failures)
    if not isinstance(covariates, Mapping | None):
        raise InputError('Give the covariates as a dict of arrays, such as {"load": x}.')
    columns = {}
    for column, values in (covariates or {}).items():
        columns[column] = _by_system(column, values, failures.shape)[..., None]
    return GivenArrays(failures[..., None], None, ends[..., None], None, columns)


def _with_axes(name: str, values: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
    """`values` as numbers with these `axes`, and at least one fleet and one system."""
    array = numbers(name, values)
    if array.ndim != len(axes) or 0 in array.shape[:2]:
        raise InputError(
            f"{name} must be shaped ({', '.join(axes)}), and its shape is {array.shape}."
        )
    return array


def _by_system(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """As (fleets or 1, systems or 1), with length 1 along any axis on which it does not vary."""
    array = np.atleast_2d(numbers(name, values))
    fleets, systems = shape
    if array.ndim > 2 or array.shape[0] not in (1, fleets) or array.shape[1] not in (1, systems):
        raise InputError(
            f"{name} must be one number, one for each system, or shaped {shape}; its "
            f"shape is {np.shape(values)}."
        )
    Checks().finite(name, array)
    if (array == array[:1]).all():
        array = array[:1]
    if (array == array[:, :1]).all():
        array = array[:, :1]
    return array
