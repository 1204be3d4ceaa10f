"""The shapes of a study's blocks. Each shape costs a compilation, so small scenarios share one."""

import threading
from collections.abc import Sequence

from jaxpeb.simulation.room import Room
from jaxpeb.studies.grid import Cell

# A scenario takes the shape of the study's largest if that pads it by fewer failures than this in
# all. Fitting so many takes about as long as compiling a model of imperfect repair.
_CHEAP_PADDING = 1_000_000


class Sizing:
    """The lanes and the `Room` of each of `cells`, which have so many `replicates`."""

    def __init__(self, cells: Sequence[Cell], replicates: int) -> None:
        self._replicates = replicates
        self._groups = {cell.key: group for group in _groups(cells, replicates) for cell in group}
        self._rooms: dict[str, Room] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def lanes(self, cell: Cell) -> int:
        """How many of its fleets make a block."""
        group = self._groups[cell.key]
        return cell.scenario.lanes(self._replicates, max(map(_listed_times, group)))

    def room(self, cell: Cell) -> Room:
        """The room for its failure times."""
        group, lanes = self._groups[cell.key], self.lanes(cell)
        with self._lock:
            if group[0].key not in self._rooms:
                rooms = [Room.foreseen(x.scenario, lanes) for x in group]
                self._rooms[group[0].key] = Room.largest(rooms)
        return self._rooms[group[0].key]


def _groups(cells: Sequence[Cell], replicates: int) -> list[list[Cell]]:
    """Cells that share a shape. The largest of each group comes first."""
    groups: list[list[Cell]] = []
    for cell in sorted(cells, key=_listed_times, reverse=True):
        for group in groups:
            same_rows = _rows(group[0]) == _rows(cell)
            padding = replicates * (_listed_times(group[0]) - _listed_times(cell))
            if _listed_times(cell) and same_rows and padding < _CHEAP_PADDING:
                group.append(cell)
                break
        else:
            groups.append([cell])
    return groups


def _listed_times(cell: Cell) -> float:
    """Roughly the most failure times in a fleet; 0 if every fitted model pools them."""
    scenario = cell.scenario
    poolings = {scenario.pooling_for(x.spec.model.needs) for x in cell.candidates}
    return 2 * scenario.expected * cell.design.systems if poolings & {"none", "gaps"} else 0


def _rows(cell: Cell) -> int:
    return cell.scenario.design.padded_systems
