"""A piece's table as the bytes of a Parquet file, which say whether they are whole and whose."""

import re
import zlib
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxpeb.studies.storage.table import TEXT_COLUMNS, repeating_columns

# Two entries of the footer. One flipped bit cannot hide both, and so pass for a piece of an earlier
# format, which has neither.
_SCENARIO_KEY = "jaxpeb-scenario"
_CHECKSUM_KEY = "jaxpeb-checksum"
# That is the CRC-32 of the whole file, while it has this in the checksum's place.
_NO_CHECKSUM = b"crc32:00000000"
_CHECKSUM = re.compile(rb"crc32:[0-9a-f]{8}")


class PieceFile(NamedTuple):
    """A stored table, and its `scenario_hash`, which formats 1 and 2 lack."""

    table: pa.Table
    scenario_hash: str | None


def encode(table: pa.Table, scenario_hash: str) -> bytearray:
    """The file's content."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression="none",  # Estimates are noise, which no codec shrinks.
        use_dictionary=repeating_columns(table),
        write_statistics=["scenario"],
        write_page_checksum=True,  # for other readers
        store_schema=False,  # so that they get text, and not categories
    ) as writer:
        writer.write_table(table)
        entries = {_SCENARIO_KEY: scenario_hash, _CHECKSUM_KEY: _NO_CHECKSUM.decode()}
        writer.add_key_value_metadata(entries)
    content = bytearray(sink.getvalue())
    place = content.rindex(_NO_CHECKSUM)
    content[place : place + len(_NO_CHECKSUM)] = _checksum(content)
    return content


def decode(content: bytes) -> PieceFile:
    """What `encode` was given. It raises a `ValueError` or an Arrow error if that is damaged."""
    footer = _footer_start(content)
    if any(key.encode() in content[footer:] for key in (_SCENARIO_KEY, _CHECKSUM_KEY)):
        _verify(content, footer)
    with pq.ParquetFile(
        pa.BufferReader(content), page_checksum_verification=True, read_dictionary=TEXT_COLUMNS
    ) as file:
        entries = file.metadata.metadata or {}
        stored_hash = entries.get(_SCENARIO_KEY.encode())
        return PieceFile(file.read(use_threads=False), stored_hash and stored_hash.decode())


def _footer_start(content: bytes) -> int:
    """A Parquet file ends in its footer, four bytes with the length, and four fixed ones."""
    return max(len(content) - 8 - int.from_bytes(content[-8:-4], "little"), 0)


def _verify(content: bytes, footer: int) -> None:
    found = _CHECKSUM.search(content, footer)
    if found is None:
        raise ValueError("The checksum is missing.")
    as_summed = bytearray(content)
    as_summed[found.start() : found.end()] = _NO_CHECKSUM
    if _checksum(as_summed) != found.group():
        raise ValueError("The checksum fails.")


def _checksum(content: bytearray) -> bytes:
    return b"crc32:%08x" % zlib.crc32(content)
