"""Hand a study's pieces to local threads or to a cluster, and collect their moments."""

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import NamedTuple

from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.studies.execution.jobs import Job, compile_ahead, jobs_of, run_job
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece, RemainingPieces
from jaxpeb.studies.summaries.moments import Moments, ReplicateColumns

#: Writes a piece, given each estimator's columns.
Store = Callable[[Piece, list[ReplicateColumns]], None]
#: A piece, with its `moments_of_block`.
PieceMoments = tuple[Piece, list[Moments]]


class Runner(NamedTuple):
    """A study, and where its pieces are computed. The other fields are those of `run_study`."""

    prepared: PreparedStudy
    scheduler: str | None
    threads: int | None
    progress: Callable[[int, int], None] | None

    def compute(
        self, pieces: RemainingPieces, store: Store | None = None
    ) -> Iterator[PieceMoments]:
        """Each piece with its moments, after its columns went to `store`.

        A scenario's pieces come in order, on which the rounding of its summary depends.
        """
        total = pieces.total
        if self.scheduler is None or total == 0:
            results = self._on_threads(pieces, store)
        else:
            results = self._on_cluster(self.scheduler, pieces, store)
        done = 0
        with contextlib.closing(results):  # An error or an interrupt stops the workers.
            for piece, moments in results:
                done += piece.size
                if self.progress:
                    self.progress(done, total)
                yield piece, moments

    def _on_threads(
        self, pieces: RemainingPieces, store: Store | None
    ) -> Generator[PieceMoments, None, None]:
        """Each thread stores the pieces that it computed."""

        def compute_and_store(job: Job) -> list[PieceMoments]:
            outcomes = run_job(self.prepared, job, keep_columns=store is not None)
            found = []
            for piece, outcome in zip(job, outcomes, strict=True):
                if store:
                    store(piece, outcome.columns)
                found.append((piece, outcome.moments))
            return found

        for found in in_parallel(compute_and_store, self._new_shapes_first(pieces), self.threads):
            yield from found

    def _on_cluster(
        self, scheduler: str, pieces: RemainingPieces, store: Store | None
    ) -> Generator[PieceMoments, None, None]:
        """This process stores what the workers send back."""
        from jaxpeb.studies.execution.cluster import on_cluster

        outcomes = on_cluster(self.prepared, pieces, scheduler, keep_columns=store is not None)
        with contextlib.closing(outcomes):
            for piece, outcome in outcomes:
                if store:
                    store(piece, outcome.columns)
                yield piece, outcome.moments

    def _new_shapes_first(self, pieces: RemainingPieces) -> Iterator[Job]:
        """The first job of each shape, so that threads compile side by side; then the others."""
        shapes = [self.prepared.program_key(cell) for cell in self.prepared.cells]
        first_of: dict[Hashable, Job] = {}
        for job in jobs_of(self.prepared, pieces):
            first_of.setdefault(shapes[job[0].scenario], job)

        # With one shape, all threads would wait for the same program, one kernel after another.
        if len(first_of) == 1 and self.threads != 1 and engines.required() != "numpy":
            (only,) = first_of.values()
            compile_ahead(self.prepared, only)

        yield from first_of.values()
        for job in jobs_of(self.prepared, pieces):
            if job != first_of[shapes[job[0].scenario]]:
                yield job
