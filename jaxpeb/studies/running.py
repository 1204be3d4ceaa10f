"""`run_study`."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from jaxpeb.errors import InputError
from jaxpeb.estimation.climb import Precision
from jaxpeb.numerics.threads import in_parallel
from jaxpeb.simulation.scenario import Sampling
from jaxpeb.studies.pieces import Outcome, Piece, piece_size, run_piece
from jaxpeb.studies.result import StudyResult, load_study, tally_piece
from jaxpeb.studies.schedule import parse_shard, remaining
from jaxpeb.studies.study import Run, Study, as_study

Result = TypeVar("Result")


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
        out: A folder for the replicates. The same call resumes, and more replicates extend it.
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
    definition, sizes = run.definition, [piece_size(cell.scenario.cells) for cell in run.cells]

    def each(
        pieces: Callable[[], Iterable[Piece]], use: Callable[[Piece, Outcome], Result]
    ) -> Iterator[tuple[Piece, Result]]:
        """`use` on each piece's outcome, in order."""
        done, total = 0, sum(piece.stop - piece.first for piece in pieces())
        if scheduler is None or not total:
            results = in_parallel(lambda p: (p, use(p, run_piece(run, p))), pieces(), threads)
        else:
            from jaxpeb.studies.cluster import on_cluster

            results = ((p, use(p, outcome)) for p, outcome in on_cluster(run, pieces(), scheduler))
        with contextlib.closing(results):  # type: ignore[type-var]
            for piece, result in results:
                done += piece.stop - piece.first
                if progress:
                    progress(done, total)
                yield piece, result

    if out is None:
        tallies = each(
            lambda: remaining(chosen.replicates, sizes), lambda p, x: tally_piece(definition, p, x)
        )
        return StudyResult(definition, chosen.replicates, sizes, tallies, study=run)

    from jaxpeb.studies.folder import Folder

    folder = Folder(out)
    with folder.writing(definition, chosen.replicates, sizes, share) as manifest:
        stored = folder.pieces()
        for _ in each(
            lambda: remaining(chosen.replicates, manifest["piece_sizes"], stored, share),
            lambda piece, outcome: folder.write(definition, piece, outcome),
        ):
            pass
        result = load_study(out, chosen)
        result.save(folder.path / "summary.csv")
    return result
