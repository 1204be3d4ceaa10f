"""Machine code that is kept between runs.

JAX's own persistent cache needs a global setting and still traces the Python code on each run,
which costs more than a whole study. This cache is keyed before tracing and skips both.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import zlib
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxpeb.files import write_atomically

PACKAGE = Path(__file__).parents[1]
_MOST_FILES = 2000  # a few hundred megabytes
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


def path_for(description: str, device: jax.Device) -> Path | None:
    """Where the program of this description belongs, if there is a cache."""
    folder = cache_folder()
    text = f"{_environment()}{_hardware(device)}{description}"
    return folder and folder / f"{hashlib.sha256(text.encode()).hexdigest()}.bin"


def load(path: Path, device: jax.Device) -> Compiled | None:
    """The stored program. A missing, damaged or foreign file only means compiling again."""
    with contextlib.suppress(Exception):
        code, arguments, results = pickle.loads(zlib.decompress(path.read_bytes()))
        return serialize_executable.deserialize_and_load(
            code, arguments, results, backend=device.client, execution_devices=[device]
        )
    return None


def store(path: Path, program: Compiled) -> None:
    """Keep `program` if that is possible, and drop the oldest files beyond the limit."""
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, zlib.compress(content, 1))
        for old in sorted(path.parent.glob("*.bin"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


def _hardware(device: jax.Device) -> str:
    """The device, its runtime and its driver."""
    drivers = []
    for name in _DRIVER_FILES if device.platform != "cpu" else ():
        with contextlib.suppress(OSError):
            drivers.append(Path(name).read_text())
    return f"{device.device_kind}{device.client.platform_version}{drivers}"


@functools.cache
def _environment() -> str:
    """The whole package's source, and all else on this machine that decides machine code."""
    import jaxlib

    digest = hashlib.sha256()
    for source in sorted(PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (jax.__version__, jaxlib.__version__, platform.python_version(), platform.machine())
    return f"{digest.hexdigest()}{versions}{processor}{os.environ.get('XLA_FLAGS')}"
