"""Open a file, standard input or a frame as a table of cells with a header."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

from jaxpeb.data.text import Cell
from jaxpeb.errors import InputError, unknown
from jaxpeb.reading.cells.decoding import decode
from jaxpeb.reading.cells.delimited import Score, from_rows, from_text
from jaxpeb.reading.cells.frames import InMemory, as_frame, from_frame
from jaxpeb.reading.cells.table import (
    MOST_BYTES,
    Table,
    check_bytes,
    check_rows,
    is_spreadsheet_error,
)

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

#: A path, "-" for standard input, an open file, or a table in memory.
Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str] | InMemory

_ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml", "xl/workbook.xml"}


def open_table(
    source: Source, score: Score, sheet: str | None, encoding: str | None, flag: str = "--sheet"
) -> Table:
    """The table in `source`. `score` finds the header, and `flag` is the option of the sheet."""
    if (frame := as_frame(source)) is not None:
        return from_frame(frame)
    content = _unpacked(_read_bytes(source))
    if content[:4] == b"PAR1":
        return _from_parquet(content)
    if content[:4] in (_ZIP, b"\xd0\xcf\x11\xe0"):
        return _from_workbook(content, score, sheet, flag)
    if sheet is not None:
        raise InputError(f"{flag} is for workbooks, and this file is not one.")
    text, note = decode(content, encoding)
    del content
    table = from_text(text, score)
    table.notes += note
    return table


def _read_bytes(source: Source) -> bytes:
    stream = sys.stdin.buffer if isinstance(source, str) and source == "-" else source
    try:
        if hasattr(stream, "read"):
            content = stream.read(MOST_BYTES + 1)
        elif isinstance(source, str | os.PathLike):
            check_bytes(Path(source).expanduser().stat().st_size)
            with Path(source).expanduser().open("rb") as file:
                content = file.read(MOST_BYTES + 1)
        else:
            raise InputError(
                "read_fleet takes a path, a DataFrame or a dict of columns, not "
                f"{type(source).__name__}."
            )
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', error)}.") from error
    check_bytes(len(content))
    return content.encode() if isinstance(content, str) else content


def _unpacked(content: bytes) -> bytes:
    """The content of a gzip, bzip2, xz, Zstandard or zip file; any other as it is."""
    try:
        packed = _decompressing(content)
        if packed is None:
            return content
        content = packed.read(MOST_BYTES + 1)
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        UnicodeError,
    ) as error:
        raise InputError(f"The compressed file is damaged or locked: {error}.") from error
    check_bytes(len(content))
    return content


def _decompressing(content: bytes) -> io.BufferedIOBase | IO[bytes] | None:
    """A stream of what is packed in `content`, by its first bytes; or None if nothing is."""
    stream = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    if content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
        return bz2.BZ2File(stream)
    if content.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(stream)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return io.BufferedReader(pa.CompressedInputStream(pa.BufferReader(content), "zstd"))
    if content.startswith(_ZIP) and zipfile.is_zipfile(stream):
        return _only_member(zipfile.ZipFile(stream))
    return None


def _only_member(archive: zipfile.ZipFile) -> IO[bytes] | None:
    """The one file in `archive`, or None for a workbook, which is a zip file too."""
    names = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
    if _WORKBOOK_PARTS & set(names):
        return None
    if len(names) != 1:
        raise InputError(f"The zip file holds {len(names)} files. Unpack it, and name one.")
    return archive.open(names[0])


def _from_workbook(content: bytes, score: Score, sheet: str | None, flag: str) -> Table:
    """The `sheet`, or else the one whose first rows hold the most known headers."""
    from python_calamine import CalamineWorkbook

    try:
        if content[:2] == b"PK":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_bytes(sum(part.file_size for part in archive.infolist()))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names)
        grids = {}
        for name in book.sheet_names if sheet is None else [sheet]:
            grids[name] = _cells_of(book.get_sheet_by_name(name, load_merged_cells=False))
    except InputError:
        raise
    except BaseException as error:  # The Rust parser reports some damage as a panic.
        if isinstance(error, KeyboardInterrupt | SystemExit | Warning):
            raise
        raise InputError(f"The workbook is damaged, or is no workbook: {error}.") from error
    scores = {
        name: max((score([str(cell) for cell in row]) for row in grid[:200]), default=0)
        for name, grid in grids.items()
    }
    likely = [name for name in grids if scores[name] >= 2]
    if len(likely) > 1:
        raise InputError(
            f"The sheets {', '.join(likely)} all hold records. Choose one with {flag}."
        )
    if not grids:
        raise InputError("The workbook has no sheets.")
    chosen = max(grids, key=scores.__getitem__)
    table = from_rows(enumerate(grids[chosen], 1), score)
    if len(grids) > 1:
        table.notes.append(f"sheet {chosen}")
    return table


def _cells_of(page: "CalamineSheet") -> list[list[Cell]]:
    """The rows of a sheet from A1, with each error as the text that a CSV file would hold."""
    from python_calamine import CellError

    def text_of(error: CellError) -> str:
        return error.value if is_spreadsheet_error(error.value) else "#VALUE!"

    check_rows(page.height * page.width // 10)  # Its cells, as rows of ten columns.
    rows = page.to_python(skip_empty_area=False, preserve_errors=True)
    return [[text_of(x) if isinstance(x, CellError) else x for x in row] for row in rows]


def _from_parquet(content: bytes) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(content))
        check_rows(file.metadata.num_rows)
        frame = file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The Parquet file is damaged: {error}.") from error
    return from_frame(frame)
