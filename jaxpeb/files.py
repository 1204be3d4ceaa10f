"""Stored files: written atomically, and read only in a format and version that we know."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from jaxpeb.errors import InputError

#: What `json` gives. The types of its entries depend on the file, so its reader must check them.
JsonObject = dict[str, Any]


def write_atomically(path: str | os.PathLike[str], content: bytes | bytearray | str) -> None:
    """Write `content` beside `path` under a hidden name, then rename it into place."""
    target = Path(path)
    try:
        _write_and_rename(target, content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error


def _write_and_rename(target: Path, content: bytes | bytearray) -> None:
    draft = target.parent / f".{target.name}.{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("wb") as file:
            file.write(content)
            # Without this, a crash could leave the name on a file whose content is not on disk.
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_versioned(path: Path, kind: str, newest: int) -> JsonObject:
    """The JSON object at `path`, if it is of this format and no newer than this release reads."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not JSON: {error}.") from error
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file.")
    if content.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {content.get('version')}, and this jaxpeb reads up to "
            f"{newest}. Upgrade jaxpeb."
        )
    return content
