"""Which pieces a study has, and which of them remain."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxpeb.errors import InputError, check_whole
from jaxpeb.numerics.execution.devices import on_cpu

# A larger piece hides the cost of its file and of its task, and fills a GPU. A smaller one loses
# less when a run is killed, and shares out more evenly. These are round choices: twice the windows
# and lanes that `block_lanes` gives to a block on a CPU, and as many on a GPU.
_WINDOWS = {"cpu": 2**17, "other": 2**22}
_MOST_FLEETS = {"cpu": 2**12, "other": 2**16}
# A block's width is a power of two, or five times one (`block_width`). So this leaves none partly
# filled, unless it is wider than the piece.
_PIECE_FACTOR = 5

#: (I, N): the I-th of N shares of the pieces, with I from 1.
Shard = tuple[int, int]
WHOLE: Shard = (1, 1)


class Piece(NamedTuple):
    """The replicates first <= r < stop of one scenario."""

    scenario: int
    first: int
    stop: int

    @property
    def size(self) -> int:
        """The number of replicates."""
        return self.stop - self.first


def piece_size(windows: int) -> int:
    """The replicates of a full piece, where a fleet has this many windows."""
    kind = "cpu" if on_cpu() else "other"
    fleets = min(max(_WINDOWS[kind] // windows, 1), _MOST_FLEETS[kind])
    power_of_two = 2 ** (fleets.bit_length() - 1)
    return _PIECE_FACTOR * power_of_two


@dataclass(frozen=True)
class RemainingPieces:
    """A shard's pieces that are not stored, in order. Each pass lists them afresh.

    Scenario s is cut into slots of `sizes[s]` replicates, and a shard owns every N-th slot of the
    study. So no shard depends on what the others have done. A slot is one piece, unless a run of
    fewer replicates stored a part of it.
    """

    replicates: int
    sizes: Sequence[int]
    stored: Sequence[Piece] = ()
    shard: Shard = WHOLE

    def __iter__(self) -> Iterator[Piece]:
        stored_in = collections.defaultdict(list)
        for piece in sorted(self.stored):
            size = self.sizes[piece.scenario]
            slot_first = piece.first // size * size
            stored_in[piece.scenario, slot_first].append(piece)

        index, count = self.shard
        for number, slot in enumerate(self._slots()):
            if number % count == index - 1:
                yield from _gaps(slot, stored_in.get((slot.scenario, slot.first), []))

    def _slots(self) -> Iterator[Piece]:
        for scenario, size in enumerate(self.sizes):
            for first in range(0, self.replicates, size):
                yield Piece(scenario, first, min(first + size, self.replicates))


def _gaps(slot: Piece, stored: list[Piece]) -> Iterator[Piece]:
    """The parts of `slot` that none of the sorted pieces covers."""
    first = slot.first
    for piece in stored:
        stop = min(piece.first, slot.stop)
        if first < stop:
            yield Piece(slot.scenario, first, stop)
        first = max(first, piece.stop)
    if first < slot.stop:
        yield Piece(slot.scenario, first, slot.stop)


def parse_shard(shard: str | Shard | None) -> Shard:
    """(I, N) from "I/N", with I from 1 to N."""
    if shard is None:
        return WHOLE
    try:
        if isinstance(shard, str):
            index, count = map(int, shard.split("/"))
        else:
            index, count = shard
        if check_whole("shard", index) <= check_whole("shard", count):
            return index, count
    except (ValueError, TypeError):
        pass
    raise InputError(f"A shard is I/N with I from 1 to N, such as 3/8, not {shard!r}.")


def describe(pieces: Iterable[Piece]) -> list[str]:
    """One line for each unbroken run of these replicates."""
    runs: list[Piece] = []
    for piece in pieces:
        if runs and runs[-1].scenario == piece.scenario and runs[-1].stop == piece.first:
            runs[-1] = runs[-1]._replace(stop=piece.stop)
        else:
            runs.append(piece)
    return [f"scenario {run.scenario}: replicates {run.first} to {run.stop - 1}" for run in runs]
