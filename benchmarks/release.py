"""this checkout against the last release, with the two taking turns"""

import compileall
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks import jobs

RELEASE, ROOT = "1f9cef9", Path(__file__).parents[1]


@contextlib.contextmanager
def released_tree() -> Iterator[Path]:
    """A folder with the release's package, for PYTHONPATH."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxpeb"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for tree in (Path(folder), ROOT):  # as pip does, lest one of them pay for its bytecode
            compileall.compile_dir(tree / "jaxpeb", quiet=1)
        yield Path(folder)


def side_by_side(names: Iterable[str], rounds: int = 5) -> Iterable[tuple[str, float, float]]:
    """Each job's name, and its warm median seconds in the release and here."""
    with contextlib.ExitStack() as stack:
        old = stack.enter_context(released_tree())
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, jobs.__file__],
                    env=os.environ | {"PYTHONPATH": str(tree), "JAXPEB_COMPILE": "always"},
                    **pipes,
                )
            )
            for tree in (old, ROOT)
        ]

        def timed(name: str, worker: subprocess.Popen) -> float:
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        for name in names:
            times = [[timed(name, worker) for worker in workers] for _ in range(rounds + 1)]
            yield name, *map(statistics.median, zip(*times[1:], strict=True))


def main() -> None:
    """The jobs of the other benchmarks. `studies` has the rest."""
    for name, old, new in side_by_side(name for name in jobs.JOBS if name not in jobs.STUDIES):
        print(f"{name:20}{old * 1e3:8.1f} ms, now {new * 1e3:8.1f} ms{old / new:7.2f}x", flush=True)
