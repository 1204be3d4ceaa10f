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

from jaxpeb.errors import InputError
from jaxpeb.files import write_atomically
from jaxpeb.studies.definition import Definition, fits_of
from jaxpeb.studies.execution import repeating
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece, Shard
from jaxpeb.studies.storage import identity
from jaxpeb.studies.storage.manifest import (
    Manifest,
    first_version_of,
    read_manifest,
    update_manifest,
)
from jaxpeb.studies.storage.piece_file import decode, encode
from jaxpeb.studies.storage.table import check_labels, from_table, to_table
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
        self._holder: dict[Piece, Piece] = {}  # the file of each run that `pieces` has listed

    def manifest(self) -> Manifest:
        """The stored manifest."""
        return read_manifest(self._manifest_path)

    def pieces(self) -> list[Piece]:
        """The stored replicates in order, each once, as runs that lie within one file.

        Files overlap after a folder is copied over an older copy of itself. They then hold the same
        replicates, and a run takes them from the longest.
        """
        files = []
        for path in self._pieces_path.glob("*.parquet"):
            if match := _PIECE_NAME.fullmatch(path.name):
                files.append(Piece(*map(int, match.groups())))
        runs = []
        covered: dict[int, int] = {}  # for each scenario, where its runs so far stop
        for file in sorted(files, key=lambda file: (file.scenario, file.first, -file.stop)):
            run = file._replace(first=max(file.first, covered.get(file.scenario, 0)))
            if run.size > 0:
                runs.append(run)
                covered[run.scenario] = run.stop
                self._holder[run] = file
        return runs

    def write(self, definition: Definition, piece: Piece, columns: list[ReplicateColumns]) -> None:
        """Store a piece, atomically."""
        table = to_table(definition, piece, columns)
        content = encode(table, identity.scenario_hash(definition, piece.scenario))
        try:
            write_atomically(self._file(piece), content)
        except InputError as error:
            raise InputError(
                f"{error} What is stored is whole; run the same command to resume."
            ) from error

    def read(self, definition: Definition, piece: Piece) -> pa.Table:
        """The rows of one of `pieces`, from a file that is whole and of this study."""
        file = self._holder.get(piece, piece)
        path = self._file(file)
        if file.scenario >= len(definition["scenarios"]):
            raise _foreign(path)
        try:
            table, stored_hash = decode(path.read_bytes())
            if stored_hash is None:
                check_labels(definition, file, table)
        except (OSError, KeyError, ValueError, pa.ArrowException) as error:
            raise self._damaged(piece) from error
        if stored_hash and stored_hash != identity.scenario_hash(definition, file.scenario):
            raise _foreign(path)
        return (
            table if file == piece else table.filter(table["replicate"].to_numpy() >= piece.first)
        )

    def columns(self, definition: Definition, piece: Piece) -> list[ReplicateColumns]:
        """One of `pieces`, as `run_piece` gave it."""
        table = self.read(definition, piece)
        try:
            return from_table(definition, piece, table)
        except (KeyError, ValueError, IndexError) as error:
            raise self._damaged(piece) from error

    def moments(self, definition: Definition, piece: Piece, stop: int) -> list[Moments]:
        """The `moments_of_block` of a stored piece's replicates before number `stop`."""
        columns = self.columns(definition, piece)
        count = min(piece.stop, stop) - piece.first
        return moments_of_stored(fits_of(definition, piece.scenario), columns, count)

    def discard(self, piece: Piece) -> None:
        """Remove a damaged piece, so that it is made again."""
        self._file(self._holder.get(piece, piece)).unlink(missing_ok=True)

    @contextlib.contextmanager
    def writing(self, prepared: PreparedStudy, shard: Shard) -> Iterator[Manifest]:
        """Hold the folder for this study and shard, and give its updated manifest.

        The study's scenarios take the numbers that they have here. A writer holds a lock of its own
        for as long as it runs. To take that, it passes a gate: a lock that admits one at a time.
        The operating system frees the locks of a process that dies, so a killed run resumes.
        """
        # Before any file is made, so that a folder that is refused is left alone.
        self.match_scenarios(prepared)
        self._check_own_code(prepared)

        # Only shards of one division of one size are sure to write different pieces.
        index, shards = shard
        division = f".writer-{prepared.study.replicates}x{len(prepared.cells)}-{shards}-"
        own_lock = filelock.FileLock(self.path / f"{division}{index}.lock", timeout=0)
        try:
            self._pieces_path.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.path / ".gate.lock", timeout=_GATE_SECONDS):
                self.match_scenarios(prepared)  # Another writer may have passed meanwhile.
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

    def match_scenarios(self, prepared: PreparedStudy) -> None:
        """Number the scenarios as the folder does, or refuse one that holds something else."""
        if self._manifest_path.exists():
            manifest = self.manifest()
            order = identity.stored_order(self.path, manifest, prepared)
            prepared.continue_folder(order, first_version_of(manifest))
            identity.check_own_code(self.path, manifest, prepared)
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
        for piece in repeating.sample_of(known):
            with contextlib.suppress(DamagedPieceError):  # It is made again later.
                stored = self.columns(prepared.definition, piece)
                few = repeating.beginning(piece)
                if difference := repeating.first_difference(prepared, few, stored):
                    raise InputError(
                        f"{self.path} holds another study: your own code no longer gives "
                        f"{difference}. It has changed, or draws random numbers other than the "
                        "replicate's. Choose another --out."
                    )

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
        path = self._file(self._holder.get(piece, piece))
        error = DamagedPieceError(
            f"{path} is damaged. Run the study again into this folder to redo it."
        )
        error.path = path
        return error


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} belongs to another study than the folder's manifest.json. Move it away, or bring "
        "back its own manifest."
    )
