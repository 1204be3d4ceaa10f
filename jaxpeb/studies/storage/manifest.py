"""A folder's manifest: which study it holds, and what wrote it. `docs/formats.md` describes it."""

import functools
import importlib.metadata
import json
import platform
from collections.abc import Collection
from pathlib import Path
from typing import NotRequired, TypedDict, TypeGuard

from jaxpeb._version import __version__
from jaxpeb.errors import InputError
from jaxpeb.files import read_versioned, write_atomically
from jaxpeb.numerics.execution.devices import usable_devices
from jaxpeb.studies.definition import VERSION, Definition
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.own_code.calls import PYTHON

FORMAT = "jaxpeb-study"

_installed_version = functools.cache(importlib.metadata.version)


class Manifest(TypedDict):
    """The content of manifest.json.

    Attributes:
        replicates: The most that any run asked for, of each scenario.
        versions: Each different set of packages and devices that ran the study.
        piece_sizes: The replicates of a full piece, for each scenario. The first run sets them.
        own_code: `PreparedStudy.own_code`. Version 1 lacks it.
        first_version: That in which the folder was begun. Before version 3, it is `version`.
        called_code: `PreparedStudy.called_code`, by the version of Python. Versions 1 and 2
            lack it.
    """

    format: str
    version: int
    seed: int
    replicates: int
    versions: list[dict[str, str]]
    piece_sizes: list[int]
    own_code: NotRequired[dict[str, str]]
    first_version: NotRequired[int]
    called_code: NotRequired[dict[str, dict[str, dict[str, str]]]]
    study: Definition


def read_manifest(path: Path) -> Manifest:
    """The manifest at `path`, in any version."""
    content = read_versioned(path, FORMAT, VERSION)
    if _has_all_entries(content):
        return content
    raise InputError(f"{path} is damaged: it lacks one of its entries.")


def first_version_of(manifest: Manifest) -> int:
    """The format in which its folder was begun."""
    return manifest.get("first_version", manifest["version"])


def _has_all_entries(content: Collection[str]) -> TypeGuard[Manifest]:
    return {"study", "replicates", "piece_sizes", "versions"} <= set(content)


def update_manifest(path: Path, prepared: PreparedStudy) -> Manifest:
    """Write the manifest of this run, which grows any that is there, unless nothing changes."""
    replicates = prepared.study.replicates
    versions = []
    piece_sizes = prepared.piece_sizes()
    called_code = {}
    before = None
    if path.exists():
        before = read_manifest(path)
        replicates = max(replicates, before["replicates"])
        versions = list(before["versions"])
        piece_sizes[: len(before["piece_sizes"])] = before["piece_sizes"]
        called_code = before.get("called_code", {})
    current = _current_versions()
    if current not in versions:
        versions.append(current)

    manifest = Manifest(
        format=FORMAT,
        version=VERSION,
        seed=prepared.study.seed,
        replicates=replicates,
        versions=versions,
        piece_sizes=piece_sizes,
        own_code=prepared.own_code,
        first_version=prepared.first_version,
        called_code={**called_code, PYTHON: prepared.called_code},
        study=prepared.definition,
    )
    text = json.dumps(manifest, indent=1) + "\n"
    if json.loads(text) != before:
        write_atomically(path, text)
    return manifest


def _current_versions() -> dict[str, str]:
    versions = {"jaxpeb": __version__, "python": platform.python_version()}
    for package in ("jax", "jaxlib", "numpy", "scipy", "pyarrow"):
        versions[package] = _installed_version(package)
    kinds = {device.device_kind for device in usable_devices()}
    versions["device"] = ", ".join(sorted(kinds))
    return versions
