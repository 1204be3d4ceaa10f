"""`run_study`."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.estimation.local import Precision
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.scenario import Sampling
from jaxpeb.studies.execution.pieces import (
    Outcome,
    Piece,
    compile_ahead,
    piece_size,
    run_piece,
    tally_rows,
)
from jaxpeb.studies.execution.schedule import parse_shard, remaining
from jaxpeb.studies.result import StudyResult
from jaxpeb.studies.run import Run
from jaxpeb.studies.study import Study, as_study
from jaxpeb.studies.summaries.tally import Moments, Rows


def run_study(
    study: Study | str | os.PathLike[str],
    *,
    replicates: int | None = None,
    seed: int | None = None,
    sampling: Sampling | None = None,
    precision: Precision | None = None,
    out: str | os.PathLike[str] | None = None,
    shard: str | tuple[int, int] | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResult:
    """Run a built-in study, a TOML file or a `Study`. How it is run never changes a replicate.

    Args:
        replicates, seed, sampling, precision: In place of the study's own.
        out: A folder for the replicates. The same call resumes, and more replicates or grid
            values extend it.
        shard: "I/N" runs the I-th of N shares of the pieces into `out`, with I from 1.
        scheduler: "local" starts a Dask cluster on this machine; an address joins yours.
        threads: By default, two for each local core or device.
        progress: Called with the fleets done and the fleets to do.

    Example:
        >>> summary = run_study("asfaw-lindqvist", replicates=1000).summary()
        >>> int(summary["failed"].sum())
        0
    """
    chosen, share = as_study(study), parse_shard(shard)
    given = {"replicates": replicates, "seed": seed, "sampling": sampling, "precision": precision}
    if changes := {key: value for key, value in given.items() if value is not None}:
        chosen = replace(chosen, **changes)  # type: ignore[arg-type]
    if shard is not None and out is None:
        raise InputError("A shard needs a folder to share with the others. Give --out.")
    run = Run(chosen)
    run.check_precision()
    runner = _Runner(run, scheduler, threads, progress)
    if out is not None:
        return _run_into(out, runner, share)
    sizes = [piece_size(cell.scenario.cells) for cell in run.cells]
    tallies = runner.each(lambda: remaining(chosen.replicates, sizes))
    return StudyResult(run.definition, chosen.replicates, sizes, tallies, study=run)


class _Runner(NamedTuple):
    """A run, and where its pieces are computed."""

    run: Run
    scheduler: str | None
    threads: int | None
    progress: Callable[[int, int], None] | None

    def each(
        self,
        pieces: Callable[[], Iterable[Piece]],
        store: Callable[[Piece, list[Rows]], None] | None = None,
    ) -> Iterator[tuple[Piece, list[Moments]]]:
        """The tallies of each piece, after its columns went to `store`."""

        def stored(piece: Piece, outcome: Outcome) -> tuple[Piece, list[Moments]]:
            if store:
                store(piece, outcome.rows or [])
            return piece, outcome.tallies

        done, total, with_rows = 0, sum(piece.stop - piece.first for piece in pieces()), bool(store)
        if self.scheduler is None or not total:
            results = in_parallel(
                lambda p: stored(p, run_piece(self.run, p, with_rows=with_rows)),
                self._for_quick_start(pieces),
                self.threads,
            )
        else:
            from jaxpeb.studies.execution.cluster import on_cluster

            results = (
                stored(*x) for x in on_cluster(self.run, pieces(), self.scheduler, with_rows)
            )
        with contextlib.closing(results):  # type: ignore[type-var]
            for piece, tallies in results:
                done += piece.stop - piece.first
                if self.progress:
                    self.progress(done, total)
                yield piece, tallies

    def _for_quick_start(self, pieces: Callable[[], Iterable[Piece]]) -> Iterator[Piece]:
        """The first piece of each shape, so that they compile together, and then the others.

        A scenario's pieces keep their order, on which the rounding of its summary depends.
        """
        shapes = [self.run.shape_of(cell) for cell in self.run.cells]
        leaders: dict[Hashable, Piece] = {}
        for piece in pieces():
            leaders.setdefault(shapes[piece.scenario], piece)
        if len(leaders) == 1 and self.threads != 1 and engines.required() != "numpy":
            compile_ahead(self.run, next(iter(leaders.values())).scenario)
        yield from leaders.values()
        yield from (piece for piece in pieces() if piece != leaders[shapes[piece.scenario]])


def _run_into(out: str | os.PathLike[str], runner: _Runner, shard: tuple[int, int]) -> StudyResult:
    """Make what the folder lacks, and summarise the replicates that were asked for."""
    from jaxpeb.studies.storage.folder import DamagedPieceError, Folder

    folder, run, asked = Folder(out), runner.run, runner.run.study.replicates
    tallies: dict[Piece, list[Moments]] = {}

    def read(piece: Piece) -> list[Moments] | DamagedPieceError:
        try:
            rows = folder.rows(run.definition, piece)
        except DamagedPieceError as error:
            return error
        return tally_rows(run.definition, piece._replace(stop=min(piece.stop, asked)), rows)

    def read_others() -> None:
        pieces = [
            piece for piece in folder.pieces() if piece.first < asked and piece not in tallies
        ]
        for piece, found in zip(pieces, in_parallel(read, pieces, runner.threads), strict=True):
            if isinstance(found, DamagedPieceError):
                warnings.warn(
                    f"{str(found).partition('. Run')[0]}, so it is made again.",
                    JaxpebWarning,
                    stacklevel=4,
                )
                folder.discard(piece)
            else:
                tallies[piece] = found

    with folder.writing(run, shard) as manifest:
        read_others()
        sizes, stored = manifest["piece_sizes"], list(tallies)
        write = functools.partial(folder.write, run.definition)
        tallies.update(runner.each(lambda: remaining(asked, sizes, stored, shard), write))
        read_others()  # which other shards wrote meanwhile
        result = StudyResult(run.definition, asked, sizes, sorted(tallies.items()), run, folder)
        if asked == manifest["replicates"]:
            result.save(folder.path / "summary.csv")
        else:
            warnings.warn(
                f"{out} holds up to {manifest['replicates']:,} replicates of each scenario. This "
                f"is the summary of the first {asked:,}; load_study gives all.",
                JaxpebWarning,
                stacklevel=3,
            )
    return result
