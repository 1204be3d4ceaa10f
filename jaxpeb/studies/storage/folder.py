"""A study's folder: a manifest, and pieces of replicates that are each whole or absent.

`docs/formats.md` describes it.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpeb.errors import InputError
from jaxpeb.files import write_atomically
from jaxpeb.studies.definition import Definition, fits_of
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece, Shard
from jaxpeb.studies.storage import identity
from jaxpeb.studies.storage.manifest import Manifest, read_manifest, update_manifest
from jaxpeb.studies.storage.table import TEXT_COLUMNS, from_table, repeating_columns, to_table
from jaxpeb.studies.summaries.moments import Moments, ReplicateColumns, moments_of_stored

_PIECE_NAME = re.compile(r"s(\d+)-r(\d+)-(\d+)\.parquet")
_GATE_SECONDS = 60  # A generous round wait: a writer holds the gate only to rewrite the manifest.


class DamagedPieceError(InputError):
    """The piece at `path` is not as it was written."""

    path: Path


class Folder:
    """A study's folder. Opening one changes nothing in it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._manifest_path = self.path / "manifest.json"
        self._pieces_path = self.path / "replicates"

    def manifest(self) -> Manifest:
        """The stored manifest."""
        return read_manifest(self._manifest_path)

    def pieces(self) -> list[Piece]:
        """The pieces that are stored, in order."""
        pieces = []
        for path in self._pieces_path.glob("*.parquet"):
            if match := _PIECE_NAME.fullmatch(path.name):
                scenario, first, stop = map(int, match.groups())
                pieces.append(Piece(scenario, first, stop))
        return sorted(pieces)

    def write(self, definition: Definition, piece: Piece, columns: list[ReplicateColumns]) -> None:
        """Store a piece, atomically, with a checksum on each page."""
        table = to_table(definition, piece, columns)
        sink = pa.BufferOutputStream()
        pq.write_table(
            table,
            sink,
            compression="none",  # Estimates are noise, which no codec shrinks.
            use_dictionary=repeating_columns(table),
            write_statistics=["scenario"],
            write_page_checksum=True,
            store_schema=False,  # so that other readers get text, and not categories
        )
        try:
            write_atomically(self._file(piece), sink.getvalue())
        except InputError as error:
            raise InputError(
                f"{error} What is stored is whole; run the same command to resume."
            ) from error

    def read(self, piece: Piece) -> pa.Table:
        """A stored piece, whose checksums hold."""
        try:
            with pq.ParquetFile(
                self._file(piece), page_checksum_verification=True, read_dictionary=TEXT_COLUMNS
            ) as file:
                return file.read(use_threads=False)
        except (OSError, KeyError, pa.ArrowException) as error:
            raise self._damaged(piece) from error

    def columns(self, definition: Definition, piece: Piece) -> list[ReplicateColumns]:
        """A stored piece, as `run_piece` gave it."""
        try:
            return from_table(definition, piece, self.read(piece))
        except (KeyError, ValueError, IndexError) as error:
            raise self._damaged(piece) from error

    def moments(self, definition: Definition, piece: Piece, stop: int) -> list[Moments]:
        """Each estimator's moments over a stored piece's replicates before number `stop`."""
        columns = self.columns(definition, piece)
        count = min(piece.stop, stop) - piece.first
        return moments_of_stored(fits_of(definition, piece.scenario), columns, count)

    def discard(self, piece: Piece) -> None:
        """Remove a damaged piece, so that it is made again."""
        self._file(piece).unlink(missing_ok=True)

    @contextlib.contextmanager
    def writing(self, prepared: PreparedStudy, shard: Shard) -> Iterator[Manifest]:
        """Hold the folder for this study and shard, and give its updated manifest.

        The study's scenarios take the numbers that they have here. A writer holds a lock of its own
        for as long as it runs. To take that, it passes a gate: a lock that admits one at a time.
        The operating system frees the locks of a process that dies, so a killed run resumes.
        """
        # Before any file is made, so that a folder that is refused is left alone.
        self._match_scenarios(prepared)
        self._check_own_code(prepared)

        # Only shards of one division of one size are sure to write different pieces.
        index, shards = shard
        division = f".writer-{prepared.study.replicates}x{len(prepared.cells)}-{shards}-"
        own_lock = filelock.FileLock(self.path / f"{division}{index}.lock", timeout=0)
        try:
            self._pieces_path.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.path / ".gate.lock", timeout=_GATE_SECONDS):
                self._match_scenarios(prepared)  # Another writer may have passed meanwhile.
                self._check_no_writer_outside(division)
                own_lock.acquire()
                manifest = update_manifest(self._manifest_path, prepared)
                if shards == 1:  # Otherwise a draft may be another shard's, and still in use.
                    self._remove_drafts()
        except filelock.Timeout as error:
            raise InputError(
                f"Another process is writing to {self.path}. Wait for it, or choose another --out. "
                "If none is, this file system has no flock and a killed job left its lock behind: "
                f"delete {error.lock_file}."
            ) from error
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}.") from error
        else:
            yield manifest
        finally:
            own_lock.release()

    def _match_scenarios(self, prepared: PreparedStudy) -> None:
        """Number the scenarios as the folder does, or refuse one that holds something else."""
        if self._manifest_path.exists():
            order = identity.stored_order(self.path, self.manifest(), prepared)
            if order != sorted(order):
                prepared.renumber(order)
        # A shard that starts beside us may write the manifest while we look at the files.
        elif self._has_visible_files() and not self._manifest_path.exists():
            raise InputError(f"{self.path} holds other files and no study. Choose an empty --out.")

    def _has_visible_files(self) -> bool:
        if not self.path.is_dir():
            return False
        visible = [path for path in self.path.iterdir() if not path.name.startswith(".")]
        if any(path != self._pieces_path for path in visible):
            return True
        return any(self._pieces_path.glob("[!.]*"))

    def _check_own_code(self, prepared: PreparedStudy) -> None:
        """Refuse code of the user's that does not give some stored replicates again."""
        if not prepared.own_code:
            return
        known = [piece for piece in self.pieces() if piece.scenario < len(prepared.cells)]
        for piece in identity.pieces_to_rerun(known):
            with contextlib.suppress(DamagedPieceError):  # It is made again later.
                stored = self.columns(prepared.definition, piece)
                identity.check_reproduced(self.path, prepared, piece, stored)

    def _check_no_writer_outside(self, division: str) -> None:
        """Raise `filelock.Timeout` if a writer of another division holds its lock."""
        for lock_file in self.path.glob(".writer-*.lock"):
            if not lock_file.name.startswith(division):
                with filelock.FileLock(lock_file, timeout=0):
                    pass

    def _remove_drafts(self) -> None:
        """Delete the half-written files of a run that was killed."""
        for draft in self._pieces_path.glob(".*.tmp"):
            draft.unlink()

    def _file(self, piece: Piece) -> Path:
        name = f"s{piece.scenario:05}-r{piece.first:010}-{piece.stop:010}.parquet"
        return self._pieces_path / name

    def _damaged(self, piece: Piece) -> DamagedPieceError:
        path = self._file(piece)
        error = DamagedPieceError(
            f"{path} is damaged. Run the study again into this folder to redo it."
        )
        error.path = path
        return error
