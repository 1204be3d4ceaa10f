"""One block for short runs of several scenarios, so that a grid of small cells fills a device."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.simulation.records import Draw, OwnSettings, Slices
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.sampling import sample_shared_block
from jaxpeb.simulation.scenario import Scenario


class Run(NamedTuple):
    """`size` replicates of a scenario, from number `first`."""

    scenario: Scenario
    first: int
    size: int


def sharing_key(scenario: Scenario) -> Hashable:
    """Scenarios can share a block if they agree in this: all of `Setting` but `OwnSettings`."""
    setting = scenario.setting
    scaling = b"".join(np.asarray(x).tobytes() for x in setting.scaling)
    design = scenario.design
    return scenario.model, design.digest, design.padded_systems, scaling, setting.table is None


class SharedReplicates(Replicates):
    """Each run begins a slice, and later replicates of its scenario fill up its last.

    It serves fits that need neither a `Truth` nor a `Fleet`, which would be the first scenario's.

    Args:
        lanes: Those of the block, as in `Replicates`.
        slice_lanes: Those of each of its slices.

    Attributes:
        offsets: The first lane of each run.
    """

    def __init__(self, runs: Sequence[Run], lanes: int, slice_lanes: int) -> None:
        self._runs = runs
        self._slice_lanes = slice_lanes
        filled = (math.ceil(run.size / slice_lanes) * slice_lanes for run in runs)
        *self.offsets, count = itertools.accumulate(filled, initial=0)
        super().__init__(runs[0].scenario, 0, count, lanes=lanes)

    def _draw(self, *, whole: bool) -> list[Draw]:
        assert not whole
        size = self._slice_lanes
        most = self.width // size  # Both the slices and the scenarios are padded to so many.
        listed = []
        for position, run in enumerate(self._runs):
            listed += [(position, first) for first in range(run.first, run.first + run.size, size)]
        slices = Slices(*np.resize(np.array(listed, np.uint32), (most, 2)).T)

        def stacked(*parts: np.ndarray) -> np.ndarray:
            whole = np.zeros((most, *parts[0].shape), parts[0].dtype)
            whole[: len(parts)] = parts
            return whole

        settings = [run.scenario.setting for run in self._runs]
        own = [OwnSettings(x.key, x.linked, x.first_failure, x.table) for x in settings]
        recipe = self.scenario.recipe(self.width, size, whole=False)
        arguments = (self.setting, jax.tree.map(stacked, *own), slices, np.int32(self.count))
        return [Draw(0, self.count, *sample_shared_block(recipe, *arguments))]
