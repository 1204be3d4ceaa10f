"""A study's folder: a manifest, and pieces of replicates that are each whole or absent.

`docs/formats.md` describes it.
"""

import contextlib
import functools
import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpeb._version import __version__
from jaxpeb.errors import InputError
from jaxpeb.files import read_versioned, write_atomically
from jaxpeb.numerics.execution.devices import usable_devices
from jaxpeb.studies.execution.pieces import Piece, piece_size
from jaxpeb.studies.run import Definition, Run
from jaxpeb.studies.storage import identity
from jaxpeb.studies.storage.table import WORDS, from_table, to_table
from jaxpeb.studies.summaries.tally import Rows

FORMAT, VERSION = "jaxpeb-study", 2
_version = functools.cache(importlib.metadata.version)
_PIECE = re.compile(r"s(\d+)-r(\d+)-(\d+)\.parquet")
_GATE_SECONDS = 60  # A writer holds the gate only while it rewrites the manifest.


class DamagedPieceError(InputError):
    """A stored piece is not as it was written."""


class Folder:
    """A study's folder. Opening one changes nothing in it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._manifest_path, self._pieces_path = (
            self.path / "manifest.json",
            self.path / "replicates",
        )

    def manifest(self) -> dict[str, Any]:
        """The stored manifest."""
        manifest = read_versioned(self._manifest_path, FORMAT, VERSION)
        if not {"study", "replicates", "piece_sizes", "versions"} <= set(manifest):
            raise InputError(f"{self._manifest_path} is damaged: it lacks one of its entries.")
        return manifest

    def pieces(self) -> list[Piece]:
        """The pieces that are stored, in order."""
        names = (_PIECE.fullmatch(path.name) for path in self._pieces_path.glob("*.parquet"))
        return sorted(Piece(*map(int, name.groups())) for name in names if name)

    def write(self, definition: Definition, piece: Piece, rows: list[Rows]) -> None:
        """Store a piece, atomically, with a checksum on each page."""
        table, sink = to_table(definition, piece, rows), pa.BufferOutputStream()
        # Estimates are noise, which no codec shrinks; labels repeat.
        labels = [*table.column_names[: table.column_names.index("loglik")], "failures"]
        pq.write_table(
            table,
            sink,
            compression="none",
            use_dictionary=[name for name in labels if name != "replicate"],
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
            options = {"page_checksum_verification": True, "read_dictionary": WORDS}
            with pq.ParquetFile(self._file(piece), **options) as file:
                return file.read(use_threads=False)
        except (OSError, KeyError, pa.ArrowException) as error:
            raise self._damaged(piece) from error

    def rows(self, definition: Definition, piece: Piece) -> list[Rows]:
        """A stored piece, as `run_piece` gave it."""
        try:
            return from_table(definition, piece, self.read(piece))
        except (KeyError, ValueError, IndexError) as error:
            raise self._damaged(piece) from error

    def discard(self, piece: Piece) -> None:
        """Remove a damaged piece, so that it is made again."""
        self._file(piece).unlink(missing_ok=True)

    @contextlib.contextmanager
    def writing(self, run: Run, shard: tuple[int, int]) -> Iterator[dict[str, Any]]:
        """Hold the folder for this run and shard, and give its manifest.

        The run's scenarios take the numbers that they have here. The operating system frees the
        locks of a process that dies, so a killed run resumes.
        """
        self._adopt(run)
        self._check_own_code(run)
        # Only shards of one division of one size are sure to write different pieces.
        family = f".writer-{run.study.replicates}x{len(run.cells)}-{shard[1]}-"
        own = filelock.FileLock(self.path / f"{family}{shard[0]}.lock", timeout=0)
        try:
            self._pieces_path.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.path / ".gate.lock", timeout=_GATE_SECONDS):
                self._adopt(run)
                for other in self.path.glob(".writer-*.lock"):
                    if not other.name.startswith(family):
                        with filelock.FileLock(other, timeout=0):
                            pass
                own.acquire()
                manifest = self._update(run)
                for draft in self._pieces_path.glob(".*.tmp") if shard[1] == 1 else ():
                    draft.unlink()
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
            own.release()

    def _adopt(self, run: Run) -> None:
        if self._manifest_path.exists():
            order = identity.stored_order(self.path, self.manifest(), run)
            if order != sorted(order):
                run.renumber(order)
        elif self.path.is_dir():
            visible = [
                p for p in self.path.iterdir() if p.name[0] != "." and p != self._pieces_path
            ]
            # A shard that starts beside us may have written the manifest since we looked.
            if (
                visible or any(self._pieces_path.glob("[!.]*"))
            ) and not self._manifest_path.exists():
                raise InputError(
                    f"{self.path} holds other files and no study. Choose an empty --out."
                )

    def _check_own_code(self, run: Run) -> None:
        known = [piece for piece in self.pieces() if piece.scenario < len(run.cells)]
        for piece in identity.reruns(known) if run.own_code else ():
            with contextlib.suppress(DamagedPieceError):  # It is made again later.
                identity.check_reproduced(self.path, run, piece, self.rows(run.definition, piece))

    def _update(self, run: Run) -> dict[str, Any]:
        nothing: dict[str, Any] = {"replicates": 0, "versions": [], "piece_sizes": []}
        before = self.manifest() if self._manifest_path.exists() else nothing
        versions = {"jaxpeb": __version__, "python": platform.python_version()}
        versions |= {
            name: _version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pyarrow")
        }
        versions["device"] = ", ".join(sorted({device.device_kind for device in usable_devices()}))
        sizes = [piece_size(cell.scenario.cells) for cell in run.cells]
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "seed": run.study.seed,
            "replicates": max(run.study.replicates, before["replicates"]),
            "versions": before["versions"] + [versions] * (versions not in before["versions"]),
            "piece_sizes": before["piece_sizes"] + sizes[len(before["piece_sizes"]) :],
            "own_code": run.own_code,
            "study": run.definition,
        }
        if json.loads(text := json.dumps(manifest, indent=1) + "\n") != before:
            write_atomically(self._manifest_path, text)
        return manifest

    def _file(self, piece: Piece) -> Path:
        return (
            self._pieces_path / f"s{piece.scenario:05}-r{piece.first:010}-{piece.stop:010}.parquet"
        )

    def _damaged(self, piece: Piece) -> DamagedPieceError:
        return DamagedPieceError(
            f"{self._file(piece)} is damaged. Run the study again into this folder to redo it."
        )
