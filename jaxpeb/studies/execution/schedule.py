"""Which pieces a study has, and which of them remain."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxpeb.errors import InputError, check_whole
from jaxpeb.numerics.execution.devices import on_cpu

# A larger piece hides the cost of its file and of its task, and fills a GPU. A smaller one loses
# less when a run is killed, and shares out more evenly. These are round choices: twice the windows
# and lanes that `block_lanes` gives to a block on a CPU, and as many on a GPU; and the microseconds
# that one core would take.
_WINDOWS = {"cpu": 2**17, "other": 2**22}
_MOST_FLEETS = {"cpu": 2**12, "other": 2**16}
_MOST_COST = {"cpu": 2e6, "other": 6e7}
# A short study is still cut into about so many pieces, so that every core has some; unless they
# would cost less than this, and so be mostly overhead.
_FEWEST_PIECES = 16
_LEAST_COST = {"cpu": 5e5, "other": 1e7}
# A block's width is a power of two, or five times one (`block_width`). So this leaves none partly
# filled, unless it is wider than the piece.
_PIECE_FACTOR = 5
# With this many scenarios for each shard, they take whole ones, which makes fewer and fuller files.
_WHOLE_SCENARIOS_FROM = 16

#: (I, N): the I-th of N shares of the replicates, with I from 1.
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


def piece_size(windows: int, cost: float) -> int:
    """The replicates of a full piece, each with so many windows and this `replicate_cost`."""
    kind = _device_kind()
    by_memory = _PIECE_FACTOR * min(max(_WINDOWS[kind] // windows, 1), _MOST_FLEETS[kind])
    return _filling_blocks(min(by_memory, _MOST_COST[kind] / cost))


def short_piece_size(replicates: int, cost: float) -> int:
    """The same for a run that has only so many replicates in all its scenarios."""
    return _filling_blocks(max(replicates / _FEWEST_PIECES, _LEAST_COST[_device_kind()] / cost))


def _device_kind() -> str:
    return "cpu" if on_cpu() else "other"


def _filling_blocks(most: float) -> int:
    """The largest size up to `most` that is five times a power of two; or else up to five."""
    if most < _PIECE_FACTOR:
        return max(int(most), 1)
    return _PIECE_FACTOR * 2 ** math.floor(math.log2(most / _PIECE_FACTOR))


@dataclass(frozen=True)
class RemainingPieces:
    """A shard's pieces that are not stored, in order. Each pass lists them afresh.

    A shard owns an equal part of each scenario's replicates, so it depends neither on what the
    others have done nor on the `sizes`. What scenario s lacks of that part is cut at the multiples
    of `sizes[s]`.
    """

    replicates: int
    sizes: Sequence[int]
    stored: Sequence[Piece] = ()
    shard: Shard = WHOLE

    def __iter__(self) -> Iterator[Piece]:
        stored_of = collections.defaultdict(list)
        for piece in sorted(self.stored):
            stored_of[piece.scenario].append(piece)
        for scenario, size in enumerate(self.sizes):
            for gap in _gaps(self._share(scenario), stored_of[scenario]):
                for first in range(gap.first // size * size, gap.stop, size):
                    yield Piece(scenario, max(first, gap.first), min(first + size, gap.stop))

    @property
    def total(self) -> int:
        """Their replicates."""
        return sum(piece.size for piece in self)

    def in_at_least(self, pieces: int) -> "RemainingPieces":
        """The same replicates, in smaller pieces if there would be fewer than so many."""
        most = max(self.total // pieces, 1)
        return replace(self, sizes=[min(size, most) for size in self.sizes])

    def _share(self, scenario: int) -> Piece:
        """The shard's replicates of a scenario. The parts rotate, as they may differ by one."""
        index, shards = self.shard
        part = (index - 1 - scenario) % shards
        if len(self.sizes) >= _WHOLE_SCENARIOS_FROM * shards:
            return Piece(scenario, 0, self.replicates if part == 0 else 0)
        return Piece(
            scenario, self.replicates * part // shards, self.replicates * (part + 1) // shards
        )


def _gaps(whole: Piece, stored: list[Piece]) -> Iterator[Piece]:
    """The parts of `whole` that none of the sorted pieces covers."""
    first = whole.first
    for piece in stored:
        stop = min(piece.first, whole.stop)
        if first < stop:
            yield Piece(whole.scenario, first, stop)
        first = max(first, piece.stop)
    if first < whole.stop:
        yield Piece(whole.scenario, first, whole.stop)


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
