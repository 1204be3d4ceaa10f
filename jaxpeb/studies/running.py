"""`run_study`: run a study in memory, or into a folder. The package's docstring has its path."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.estimation.local import Precision
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.progress import counting, no_ticking
from jaxpeb.simulation.scenario import Sampling
from jaxpeb.studies.designs import Entries
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.runner import Runner
from jaxpeb.studies.execution.schedule import Piece, RemainingPieces, Shard, parse_shard
from jaxpeb.studies.result import StudyResult
from jaxpeb.studies.study import Study, as_study
from jaxpeb.studies.summaries.moments import Moments

if TYPE_CHECKING:
    from jaxpeb.studies.storage.folder import Folder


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
        shard: "I/N" runs the I-th of N shares of the replicates into `out`, with I from 1.
        scheduler: "local" starts a Dask cluster on this machine; an address joins yours.
        threads: By default, two for each local core or device.
        progress: Called with the fleets done and the fleets to do. Without it, a long run shows
            those on a terminal or in a notebook.

    Example:
        >>> summary = run_study("asfaw-lindqvist", replicates=1000).summary()
        >>> int(summary["failed"].sum())
        0
    """
    study = as_study(study)
    share = parse_shard(shard)
    given = {"replicates": replicates, "seed": seed, "sampling": sampling, "precision": precision}
    changes: Entries = {key: value for key, value in given.items() if value is not None}
    if changes:
        study = replace(study, **changes)
    if shard is not None and out is None:
        raise InputError("A shard needs a folder to share with the others. Give --out.")

    with counting("fleets") if progress is None else no_ticking() as count:
        prepared = PreparedStudy(study)
        prepared.check_precision()
        runner = Runner(prepared, scheduler, threads, progress or count)
        if out is None:
            return _run_in_memory(runner)
        return _run_into_folder(runner, out, share)


def _run_in_memory(runner: Runner) -> StudyResult:
    """Compute every piece, and keep only the moments."""
    prepared = runner.prepared
    replicates = prepared.study.replicates
    sizes = prepared.sizes_of_run(prepared.piece_sizes())
    moments = runner.compute(RemainingPieces(replicates, sizes))
    return StudyResult(prepared.definition, replicates, sizes, moments, prepared)


def _run_into_folder(runner: Runner, out: str | os.PathLike[str], shard: Shard) -> StudyResult:
    """Compute and store what the folder lacks, and summarise the replicates that were asked for."""
    from jaxpeb.studies.storage.folder import Folder  # Only a folder needs pyarrow.

    folder = Folder(out)
    prepared = runner.prepared
    asked = prepared.study.replicates
    with folder.writing(prepared, shard) as manifest:
        sizes = prepared.sizes_of_run(manifest["piece_sizes"])
        moments = _read_stored(folder, runner, known={})
        remaining = RemainingPieces(asked, sizes, stored=list(moments), shard=shard)
        store = functools.partial(folder.write, prepared.definition)
        moments.update(runner.compute(remaining, store))
        # Other shards may have written pieces meanwhile.
        moments = _read_stored(folder, runner, known=moments)

        in_order = sorted(moments.items())
        result = StudyResult(prepared.definition, asked, sizes, in_order, prepared, folder)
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


def _read_stored(
    folder: Folder, runner: Runner, known: Mapping[Piece, list[Moments]]
) -> dict[Piece, list[Moments]]:
    """The moments of all stored pieces, of which some are `known`. A damaged one is discarded."""
    from jaxpeb.studies.storage.folder import DamagedPieceError

    definition = runner.prepared.definition
    asked = runner.prepared.study.replicates

    def read(piece: Piece) -> list[Moments] | DamagedPieceError:
        try:
            return folder.moments(definition, piece, stop=asked)
        except DamagedPieceError as error:
            return error  # Raising it would stop the other threads.

    moments = dict(known)
    while True:  # A file that is discarded may uncover another, which overlapped it.
        pieces = [piece for piece in folder.pieces() if piece.first < asked]
        unread = [piece for piece in pieces if piece not in moments]
        if not unread:
            return {piece: moments[piece] for piece in pieces}
        for piece, found in zip(unread, in_parallel(read, unread, runner.threads), strict=True):
            if isinstance(found, DamagedPieceError):
                message = f"{found.path} is damaged, so it is made again."
                warnings.warn(message, JaxpebWarning, stacklevel=4)
                folder.discard(piece)
            else:
                moments[piece] = found
