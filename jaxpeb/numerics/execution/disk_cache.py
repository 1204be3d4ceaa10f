"""Programs that are kept between runs: translations for NumPy, and XLA's machine code.

JAX's own persistent cache needs a global setting and still traces the Python code on each run,
which costs more than a whole study. Here a description and the package's source lead to a program
without tracing. Machine code is stored under a hash of its program, so that it outlives edits.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxpeb.files import write_atomically

PACKAGE = Path(__file__).parents[2]
_MOST_FILES = 4000  # two for each compiled program, and a few hundred megabytes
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
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The files are machine code, so a folder that others can write to is not trusted.
    shared = hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022)
    return None if shared else folder


def load(description: str) -> Any:
    """What was stored under this description by today's source, or None."""
    return _read(_hashed(_source(), description))


def store(description: str, thing: object) -> None:
    """Keep `thing` until the package's source changes."""
    _write(_hashed(_source(), description), thing)


def link(description: str, content: str, device: jax.Device) -> None:
    """Note that today's source gives the machine code named `content` for this description."""
    store(f"{description}{_hardware(device)}", content)


def load_linked(description: str, device: jax.Device) -> Compiled | None:
    """The machine code that `link` noted, found without tracing."""
    content = load(f"{description}{_hardware(device)}")
    return content and load_machine_code(content, device)


def name_of(lowered: Lowered, options: object, device: jax.Device) -> str:
    """A name for machine code, from all that decides it. Its text holds no line of Python.

    It must keep its unused arguments, or the text would not say which those were.
    """
    return _hashed(lowered.as_text(), lowered.in_tree, lowered.out_tree, options, _hardware(device))


def load_machine_code(content: str, device: jax.Device) -> Compiled | None:
    """The program of this name, or None."""
    with contextlib.suppress(Exception):
        code, arguments, results = _read(content)
        return serialize_executable.deserialize_and_load(
            code, arguments, results, backend=device.client, execution_devices=[device]
        )
    return None


def store_machine_code(content: str, program: Compiled) -> None:
    """Keep `program` under this name, if it can be serialised."""
    with contextlib.suppress(Exception):
        _write(content, serialize_executable.serialize(program))


def _read(name: str) -> Any:
    """A missing, damaged or foreign file only means doing its work again."""
    with contextlib.suppress(Exception):
        if folder := cache_folder():
            return pickle.loads(zlib.decompress((folder / f"{name}.bin").read_bytes()))
    return None


def _write(name: str, thing: object) -> None:
    """Keep `thing` if that is possible, and drop the oldest files beyond the limit."""
    with contextlib.suppress(Exception):
        if folder := cache_folder():
            write_atomically(folder / f"{name}.bin", zlib.compress(pickle.dumps(thing), 1))
            files = list(folder.glob("*.bin"))
            if len(files) > _MOST_FILES:
                for old in sorted(files, key=os.path.getmtime)[:-_MOST_FILES]:
                    old.unlink()


def _hashed(*parts: object) -> str:
    return hashlib.sha256(f"{parts}{_environment()}".encode()).hexdigest()


def _hardware(device: jax.Device) -> str:
    """The device, its runtime and its driver."""
    drivers = []
    for name in _DRIVER_FILES if device.platform != "cpu" else ():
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

    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return f"{versions}{platform.machine()}{processor}{os.environ.get('XLA_FLAGS')}"
