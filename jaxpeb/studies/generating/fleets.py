"""A block of generated fleets, in the forms that a study reads."""

from typing import NamedTuple

import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.numerics.execution.threads import unshared_cache
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.simulation.given import GivenFleets, TimeRanges
from jaxpeb.simulation.given_packing import GivenArrays, in_own_units, padded
from jaxpeb.simulation.records import Draw, Setting, Truth
from jaxpeb.simulation.room import Room


class StatedTruth(NamedTuple):
    """What a study says of the process behind its generator.

    Attributes:
        params: `Truth.params`, in the user's units.
    """

    model: FleetModel
    setting: Setting
    params: tuple[np.ndarray, ...]


class GeneratedFleets(GivenFleets, DrawnFleets):
    """`count` replicates from number `first`. The arrays hold a whole block, with spare fleets.

    Args:
        frailties: (fleets, systems or 1), if they are known.
    """

    origin = "your generator"

    def __init__(
        self,
        truth: StatedTruth,
        given: GivenArrays,
        ranges: TimeRanges | None,
        frailties: np.ndarray | None,
        replicates: range,
    ) -> None:
        super().__init__(given, ranges, len(replicates))
        self.true_model = truth.model
        self.setting = truth.setting
        self.first = replicates.start
        self.width, self.systems, _ = given.counts.shape
        self.knows_frailties = frailties is not None
        self._params = truth.params
        self._frailties = np.full((self.width, 1), np.nan) if frailties is None else frailties

    @property
    def frailties(self) -> np.ndarray:
        return self._in_use(self._frailties)

    @property
    def one_count(self) -> Array:
        lane = np.arange(self.width)
        return self._given.failures[lane, (self.first + lane) % self.systems]

    @property
    def room(self) -> Room:
        return Room.needed(self._given.failures.T)

    @property
    def may_stop_at_failures(self) -> bool:
        _, ends, slots = self._given.stop.shape
        return self._ranges is not None and ends == self.systems and slots == 1

    @unshared_cache
    def block(self) -> Draw:
        given = self._given
        arrays = in_own_units(given)
        rows = len(arrays.failures)

        def by_row(values: np.ndarray) -> np.ndarray:
            every_system = np.broadcast_to(values, given.failures.shape)
            return padded(every_system.T[None], rows, self.width)[0]

        terminal_time = np.zeros((rows, self.width))
        if self._ranges is not None and self.may_stop_at_failures:
            terminal_time = by_row(np.where(self._ranges.latest == given.end, given.end, 0))
        counts = padded(given.counts.T, rows, self.width)
        counts[0] -= terminal_time > 0
        times = self._ordered_times(rows)
        truth = Truth(by_row(self._frailties), self._params, counts, terminal_time, times=times)
        return Draw(self.first, self.count, arrays, self.one_count, truth)

    @property
    def _block_width(self) -> int:
        return self.width

    def _ordered_times(self, rows: int) -> np.ndarray | None:
        """`Truth.times`."""
        if self._given.times is None:
            return None
        room = self.room
        ordered = np.sort(self._given.times)[..., : room.system]
        times = np.full((rows, room.padded_system, self.width), np.nan)
        times[: self.systems, : room.system] = ordered.transpose(1, 2, 0)
        return times
