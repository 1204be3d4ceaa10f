"""Which pieces a study has, and which of them remain."""

import collections
from collections.abc import Iterable, Iterator, Sequence

from jaxpeb.errors import InputError, check_whole
from jaxpeb.studies.execution.pieces import Piece


def remaining(
    replicates: int,
    sizes: Sequence[int],
    stored: Iterable[Piece] = (),
    shard: tuple[int, int] = (1, 1),
) -> Iterator[Piece]:
    """This shard's pieces that are not stored.

    A shard owns every n-th slot of a fixed grid, so no shard depends on what the others have done.
    """
    done = collections.defaultdict(list)
    for piece in sorted(stored):
        done[piece.scenario, piece.first // sizes[piece.scenario]].append(piece)
    turn = 0
    for scenario, size in enumerate(sizes):
        for first in range(0, replicates, size):
            turn += 1
            if (turn - shard[0]) % shard[1]:
                continue
            at, stop = first, min(first + size, replicates)
            for piece in [*done.get((scenario, first // size), ()), Piece(scenario, stop, stop)]:
                if at < min(piece.first, stop):
                    yield Piece(scenario, at, min(piece.first, stop))
                at = max(at, piece.stop)


def parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    """(I, N) from "I/N", with I from 1 to N."""
    if shard is None:
        return 1, 1
    try:
        index, count = map(int, shard.split("/")) if isinstance(shard, str) else shard
        if check_whole("shard", index) <= check_whole("shard", count):
            return index, count
    except (ValueError, TypeError):
        pass
    raise InputError(f"A shard is I/N with I from 1 to N, such as 3/8, not {shard!r}.")


def describe(pieces: Iterable[Piece]) -> list[str]:
    """One line for each unbroken run of these replicates."""
    runs: list[Piece] = []
    for piece in pieces:
        if runs and (runs[-1].scenario, runs[-1].stop) == (piece.scenario, piece.first):
            piece = piece._replace(first=runs.pop().first)
        runs.append(piece)
    return [f"scenario {run.scenario}: replicates {run.first} to {run.stop - 1}" for run in runs]
