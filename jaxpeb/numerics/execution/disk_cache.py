"""Programs that are kept between runs: translations for NumPy, and XLA's machine code.

JAX's own persistent cache needs a global setting and still traces the Python code on each run,
which costs more than a whole study. Here a description and the package's source lead to a program
without tracing. Machine code is stored under a hash of its program, so that it outlives edits:

    source and description           ->  translation for NumPy
    source, description and device   ->  name of the machine code    (a link)
    that name                        ->  machine code
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import zlib
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxpeb.files import write_atomically

Stored = TypeVar("Stored")

PACKAGE = Path(__file__).parents[2]
_MOST_FILES = 4000  # two for each compiled program, and a few hundred megabytes
_COMPRESSION_LEVEL = 1  # zlib's fastest, as a cold command waits for it
_DRIVER_FILES = ("/proc/driver/nvidia/version", "/sys/module/amdgpu/version")


def cache_folder() -> Path | None:
    """The per-user cache folder, or None where it is switched off or unusable."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        chosen = os.environ.get("JAXPEB_CACHE_DIR", str(Path(base) / "jaxpeb"))
        if not chosen:
            return None
        folder = Path(chosen) / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The files are machine code, so a folder that others can write to is not trusted.
    return None if _others_can_write(status) else folder


def _others_can_write(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows
        return False
    return status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def load(description: str, kind: type[Stored]) -> Stored | None:
    """The object of this `kind` that the present source stored under this description, or None."""
    return _read(_hashed(_source(), description), kind)


def store(description: str, thing: object) -> None:
    """Keep `thing` until the package's source changes."""
    _write(_hashed(_source(), description), thing)


def link(description: str, name: str, device: jax.Device) -> None:
    """Note that the present source gives the machine code of this name for this description."""
    store(f"{description}{_hardware(device)}", name)


def load_linked(description: str, device: jax.Device) -> Compiled | None:
    """The machine code that `link` noted, found without tracing."""
    name = load(f"{description}{_hardware(device)}", str)
    return load_machine_code(name, device) if name else None


def name_of(lowered: Lowered, options: object, device: jax.Device) -> str:
    """A name for machine code, from all that decides it. Its text holds no line of Python.

    It must keep its unused arguments, or the text would not say which those were.
    """
    return _hashed(lowered.as_text(), lowered.in_tree, lowered.out_tree, options, _hardware(device))


def load_machine_code(name: str, device: jax.Device) -> Compiled | None:
    """The program of this name, or None."""
    stored = _read(name, tuple)
    if stored is None:
        return None
    with contextlib.suppress(Exception):
        code, arguments, results = stored
        return serialize_executable.deserialize_and_load(
            code, arguments, results, backend=device.client, execution_devices=[device]
        )
    return None


def store_machine_code(name: str, program: Compiled) -> None:
    """Keep `program` under this name, if it can be serialised."""
    with contextlib.suppress(Exception):
        _write(name, serialize_executable.serialize(program))


def _read(name: str, kind: type[Stored]) -> Stored | None:
    """A missing, damaged or foreign file only means doing its work again."""
    with contextlib.suppress(Exception):
        if folder := cache_folder():
            thing = pickle.loads(zlib.decompress((folder / f"{name}.bin").read_bytes()))
            if isinstance(thing, kind):
                return thing
    return None


def _write(name: str, thing: object) -> None:
    """Keep `thing` if that is possible."""
    with contextlib.suppress(Exception):
        if folder := cache_folder():
            content = zlib.compress(pickle.dumps(thing), _COMPRESSION_LEVEL)
            write_atomically(folder / f"{name}.bin", content)
            _drop_oldest(folder)


def _drop_oldest(folder: Path) -> None:
    files = list(folder.glob("*.bin"))
    if len(files) > _MOST_FILES:
        for old in sorted(files, key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


def _hashed(*parts: object) -> str:
    return hashlib.sha256(f"{parts}{_environment()}".encode()).hexdigest()


def _hardware(device: jax.Device) -> str:
    """The device, its runtime and its driver."""
    drivers = []
    if device.platform != "cpu":
        for name in _DRIVER_FILES:
            with contextlib.suppress(OSError):
                drivers.append(Path(name).read_text())
    return f"{device.device_kind}{device.client.platform_version}{drivers}"


@functools.cache
def _source() -> str:
    """A hash of the whole package."""
    digest = hashlib.sha256()
    for source in sorted(PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


@functools.cache
def _environment() -> str:
    """All else on this machine that decides a program."""
    import jaxlib

    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    return f"{versions}{platform.machine()}{_processor()}{os.environ.get('XLA_FLAGS')}"


def _processor() -> str:
    """Its instruction sets, where Linux lists them; and otherwise the machine's name."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
