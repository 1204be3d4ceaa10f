"""How many failures the arrays of simulated fleets must have room for.

The room selects a program. A study sets it in advance, so that its programs do not follow the
failures that one seed or one block happens to draw.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpeb.models.packed.block_sizes import block_width
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.scenario import Scenario

_PILOT_FLEETS = 128  # enough to know a standard deviation to 1 / sqrt(2 x 128) = 6%
# The cube root of a gamma variable is nearly normal (Wilson and Hilferty 1931), and a count is
# near to one. So about one fleet in 30,000 lies beyond this many standard deviations.
_DEVIATIONS = 4.0


class Room(NamedTuple):
    """The most failures of a whole fleet, and of one system."""

    fleet: int
    system: int

    @property
    def padded_system(self) -> int:
        """The length of a table of one system's times: the next power of two."""
        return 1 << self.system.bit_length()

    @classmethod
    def needed(cls, failures: Array) -> "Room":
        """Just enough for these (systems, fleets) counts."""
        counts = np.asarray(failures)
        return cls(fleet=int(counts.sum(axis=0).max()), system=int(counts.max()))

    @classmethod
    def foreseen(cls, scenario: Scenario, lanes: int) -> "Room":
        """Enough for nearly any fleet of `scenario`, judged by pilot fleets that no seed moves."""
        pilot = replace(scenario, seed=0, purpose="pilot")
        width = block_width(lanes)
        parts = []
        for first in range(0, _PILOT_FLEETS, width):
            used = min(_PILOT_FLEETS - first, width)
            with engines.using("xla"):  # the program that draws the study's own fleets
                draw = pilot.draw(first, used, lanes, whole=True)
            parts.append(np.asarray(draw.arrays.failures)[:, :used])
        counts = np.hstack(parts)
        return cls(fleet=_upper_limit(counts.sum(axis=0)), system=_upper_limit(counts.max(axis=0)))

    @classmethod
    def largest(cls, rooms: Iterable["Room"]) -> "Room":
        """Enough for all of `rooms`."""
        fleet, system = np.max(list(rooms), axis=0).tolist()
        return cls(fleet, system)


def _upper_limit(counts: np.ndarray) -> int:
    """A count that few exceed among those distributed like `counts`."""
    roots = np.cbrt(counts)
    return int((roots.mean() + _DEVIATIONS * roots.std()) ** 3) + 1
