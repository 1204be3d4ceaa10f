"""The shapes of a study's blocks. Each shape costs a compilation, so small scenarios share one."""

import collections
import threading
from collections.abc import Sequence
from dataclasses import replace

from jaxpeb.models.packed.packing import fine_bucket
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.studies.grid import Cell

# Scenarios take a larger shape if that pads all their replicates by fewer failures than this.
# Fitting so many by imperfect repair takes about half as long as compiling that model.
_CHEAP_PADDING = 1_000_000


class Shape:
    """Scenarios whose blocks are padded alike.

    Attributes:
        scenarios: Each cell's, by its key, with rows for the systems of the largest.
        lanes: How many fleets make a block.
    """

    def __init__(self, cells: Sequence[Cell], replicates: int) -> None:
        rows = max(cell.scenario.design.padded_systems for cell in cells)
        self.scenarios = {cell.key: _with_rows(cell.scenario, rows) for cell in cells}
        times = max(map(_listed_times, cells))
        self.lanes = min(x.lanes(replicates, times) for x in self.scenarios.values())
        self._room: Room | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def room(self) -> Room:
        """The room for their failure times."""
        with self._lock:
            if self._room is None:
                rooms = [Room.foreseen(x, self.lanes) for x in self.scenarios.values()]
                self._room = Room.largest(rooms)
            return self._room


def shapes_of(cells: Sequence[Cell], replicates: int) -> dict[str, Shape]:
    """The shape of each cell, by its key. Only those that list failure times share one."""
    pooled = [[cell] for cell in cells if not _listed_times(cell)]
    alike = collections.defaultdict(list)
    for cell in sorted(filter(_listed_times, cells), key=_listed_times, reverse=True):
        rows, times = cell.scenario.design.padded_systems, fine_bucket(int(_listed_times(cell)))
        alike[cell.scenario.model, rows, times].append(cell)
    groups: list[list[Cell]] = []
    for smaller in alike.values():
        cheap = [group for group in groups if _pads_cheaply(smaller, group[0], replicates)]
        if cheap:
            cheap[-1].extend(smaller)
        else:
            groups.append(smaller)
    shapes = [Shape(group, replicates) for group in pooled + groups]
    return {key: shape for shape in shapes for key in shape.scenarios}


def _pads_cheaply(cells: Sequence[Cell], largest: Cell, replicates: int) -> bool:
    padding = sum(_listed_times(largest) - _listed_times(cell) for cell in cells)
    same_model = cells[0].scenario.model == largest.scenario.model
    return same_model and replicates * padding < _CHEAP_PADDING


def _listed_times(cell: Cell) -> float:
    """Roughly the most failure times in a fleet; 0 if every fitted model pools them."""
    scenario = cell.scenario
    poolings = {scenario.pooling_for(x.spec.model.needs) for x in cell.candidates}
    return 2 * scenario.expected * cell.design.systems if poolings & {"none", "gaps"} else 0


def _with_rows(scenario: Scenario, rows: int) -> Scenario:
    if scenario.design.padded_systems == rows:
        return scenario
    return replace(scenario, design=replace(scenario.design, least_rows=rows))
