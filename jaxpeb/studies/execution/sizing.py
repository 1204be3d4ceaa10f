"""The shapes of a study's blocks. Each shape costs a compilation, so small scenarios share one."""

import collections
import threading
from collections.abc import Sequence
from dataclasses import replace

from jaxpeb.models.packed.padding import fine_bucket
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.studies.grid import Cell

# Scenarios take a larger shape if that pads all their replicates by fewer failures than this.
# Fitting so many by imperfect repair takes about half as long as compiling that model.
_CHEAP_PADDING = 1_000_000
# The largest fleet of a block has more failures than a typical one. This round factor only groups
# the scenarios and sets their lanes; `Room` sizes the arrays.
_LARGEST_OVER_EXPECTED = 2


class Shape:
    """Scenarios whose blocks are padded alike.

    Attributes:
        scenarios: Each cell's, by its key, with rows for the systems of the largest.
        lanes: How many fleets run side by side. `block_width(lanes)` of them make a block.
    """

    def __init__(self, cells: Sequence[Cell], replicates: int) -> None:
        rows = max(cell.scenario.design.padded_systems for cell in cells)
        self.scenarios = {cell.key: _with_rows(cell.scenario, rows) for cell in cells}
        times = max(_listed_times(cell) for cell in cells)
        self.lanes = min(scenario.lanes(replicates, times) for scenario in self.scenarios.values())
        self._room: Room | None = None
        self._lock = threading.Lock()

    # A cluster's workers get a pickled copy, and a lock cannot be pickled.
    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def room(self) -> Room:
        """The room for their failure times. It costs pilot fleets, so it is found on demand."""
        with self._lock:
            if self._room is None:
                rooms = [Room.foreseen(each, self.lanes) for each in self.scenarios.values()]
                self._room = Room.largest(rooms)
            return self._room


def shapes_of(cells: Sequence[Cell], replicates: int) -> dict[str, Shape]:
    """The shape of each cell, by its key. Only those that list failure times share one."""
    alone = [[cell] for cell in cells if not _listed_times(cell)]
    listing = [cell for cell in cells if _listed_times(cell)]
    shapes = {}
    for group in alone + _sharing_groups(listing, replicates):
        shape = Shape(group, replicates)
        shapes.update(dict.fromkeys(shape.scenarios, shape))
    return shapes


def _sharing_groups(cells: Sequence[Cell], replicates: int) -> list[list[Cell]]:
    """Groups of cells that share a shape, each with its largest cell first.

    Cells of one true model and one padded size go together. From the largest down, each such set
    joins the smallest group to whose size it can be padded cheaply, or else begins a group.
    """
    same_size = collections.defaultdict(list)
    for cell in sorted(cells, key=_listed_times, reverse=True):
        rows = cell.scenario.design.padded_systems
        times = fine_bucket(int(_listed_times(cell)))
        same_size[cell.scenario.model, rows, times].append(cell)

    groups: list[list[Cell]] = []
    for smaller in same_size.values():
        cheap = [group for group in groups if _pads_cheaply(smaller, group[0], replicates)]
        if cheap:
            cheap[-1].extend(smaller)
        else:
            groups.append(smaller)
    return groups


def _pads_cheaply(cells: Sequence[Cell], largest: Cell, replicates: int) -> bool:
    padding = sum(_listed_times(largest) - _listed_times(cell) for cell in cells)
    same_model = cells[0].scenario.model == largest.scenario.model
    return same_model and replicates * padding < _CHEAP_PADDING


def _listed_times(cell: Cell) -> float:
    """Roughly the most failure times in a fleet; 0 if every fitted model pools them."""
    if cell.poolings & {"none", "gaps"}:
        return _LARGEST_OVER_EXPECTED * cell.expected_failures
    return 0


def _with_rows(scenario: Scenario, rows: int) -> Scenario:
    if scenario.design.padded_systems == rows:
        return scenario
    return replace(scenario, design=replace(scenario.design, least_rows=rows))
