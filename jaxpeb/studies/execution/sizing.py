"""The shapes of a study's blocks. Each shape costs a compilation, so small scenarios share one."""

import collections
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxpeb.models.packed.block_sizes import block_width, slice_lanes
from jaxpeb.models.packed.padding import fine_bucket
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.threads import Once
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.studies.grid import Cell
from jaxpeb.studies.study import Study

# Scenarios take a larger shape if that pads all their replicates by fewer failures than this.
# Fitting so many by imperfect repair takes about half as long as compiling that model.
_CHEAP_PADDING = 1_000_000
# The largest fleet of a block has more failures than a typical one. This round factor only groups
# the scenarios and sets their lanes; `Room` sizes the arrays.
_LARGEST_OVER_EXPECTED = 2
_COSTLY_LANES = 512  # A round choice, which gives slices of 128 and blocks of 2,560.


class _Member(NamedTuple):
    """A cell whose fleets a model draws.

    Attributes:
        times: Roughly the most failure times in a fleet; 0 if every fitted model pools them.
    """

    place: int
    scenario: Scenario
    times: float


class Shape:
    """Scenarios whose blocks are padded alike.

    Attributes:
        scenarios: Each cell's, by its place, with rows for the systems of the largest.
        lanes: How many fleets run side by side.
        width: The lanes of a block.
        slice_lanes: Those of a slice.
        shared_lanes, shared_width: For a block that scenarios share, which no number of replicates
            narrows.
    """

    def __init__(self, members: Sequence[_Member], replicates: int, most_lanes: float) -> None:
        self._rows = max(member.scenario.design.padded_systems for member in members)
        self.scenarios = {x.place: _with_rows(x.scenario, self._rows) for x in members}
        times = max(member.times for member in members)
        lanes = min(scenario.lanes(replicates, times) for scenario in self.scenarios.values())
        self.lanes = int(min(lanes, most_lanes))
        self.width = block_width(self.lanes)
        self.slice_lanes = slice_lanes(self.lanes)
        self.shared_lanes = min(x.lanes(math.inf, times) for x in self.scenarios.values())
        self.shared_width = block_width(self.shared_lanes)
        self._room: Once[Room] = Once()

    def program_key(self, cell: Cell) -> Hashable:
        """Scenarios that differ in this need different programs."""
        return cell.scenario.model, self._rows, self.lanes

    def fleets(self, cell: Cell, first: int, count: int, *, whole: bool) -> Replicates:
        """A block with `count` replicates from number `first`; `whole` is as in `Replicates`."""
        scenario = self.scenarios[cell.place]
        return Replicates(scenario, first, count, whole=whole, lanes=self.lanes, room=self.room)

    def room(self) -> Room:
        """The room for their failure times. It costs pilot fleets, so it is found on demand."""
        rooms = (Room.foreseen(scenario, self.lanes) for scenario in self.scenarios.values())
        return self._room.get(lambda: Room.largest(rooms))


def shapes_of(cells: Sequence[Cell], study: Study) -> dict[int, Shape]:
    """By its place, the shape of each cell that a model draws. Those that list times may share."""
    members = [
        _Member(cell.place, cell.scenario, _listed_times(cell, study))
        for cell in cells
        if isinstance(cell.scenario, Scenario)
    ]
    alone = [[member] for member in members if not member.times]
    listing = [member for member in members if member.times]
    shapes = {}
    for group in alone + _sharing_groups(listing, study.replicates):
        shape = Shape(group, study.replicates, _most_lanes(study))
        shapes.update(dict.fromkeys(shape.scenarios, shape))
    return shapes


def _sharing_groups(members: Sequence[_Member], replicates: int) -> list[list[_Member]]:
    """Groups that share a shape, each with its largest member first.

    Those of one true model and one padded size go together. From the largest down, each such set
    joins the smallest group to whose size it can be padded cheaply, or else begins a group.
    """
    same_size = collections.defaultdict(list)
    for member in sorted(members, key=lambda member: member.times, reverse=True):
        rows = member.scenario.design.padded_systems
        same_size[member.scenario.model, rows, fine_bucket(int(member.times))].append(member)

    groups: list[list[_Member]] = []
    for smaller in same_size.values():
        cheap = [group for group in groups if _pads_cheaply(smaller, group[0], replicates)]
        if cheap:
            cheap[-1].extend(smaller)
        else:
            groups.append(smaller)
    return groups


def _pads_cheaply(members: Sequence[_Member], largest: _Member, replicates: int) -> bool:
    padding = sum(largest.times - member.times for member in members)
    same_model = members[0].scenario.model == largest.scenario.model
    return same_model and replicates * padding < _CHEAP_PADDING


def _most_lanes(study: Study) -> float:
    """A costly study has short pieces, which would leave most of a CPU's widest block empty."""
    costly_tests = {"heterogeneity-bootstrap", "fit"}.intersection(study.tests)
    costly_intervals = study.intervals not in ("wald", "integrated")
    if on_cpu() and (costly_tests or costly_intervals or study.rates or study.horizon):
        return _COSTLY_LANES
    return math.inf


def _listed_times(cell: Cell, study: Study) -> float:
    tests_repair = {"minimal-repair", "perfect-repair"}.intersection(study.tests)
    if tests_repair or cell.poolings & {"none", "gaps"}:
        return _LARGEST_OVER_EXPECTED * cell.expected_failures
    return 0


def _with_rows(scenario: Scenario, rows: int) -> Scenario:
    if scenario.design.padded_systems == rows:
        return scenario
    return replace(scenario, design=replace(scenario.design, least_rows=rows))
