"""this checkout against the last release, with the two taking turns"""

import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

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


def side_by_side(
    names: Iterable[str], rounds: int = 5
) -> Iterable[tuple[str, np.ndarray, np.ndarray]]:
    """Each job's name, and its warm medians in the release and here.

    They are the seconds on the clock and those of the CPU, and for a study those of one fleet.
    """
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

        def timed(name: str, worker: subprocess.Popen) -> list[float]:
            print(name, file=worker.stdin, flush=True)
            return [float(x) for x in worker.stdout.readline().split()]

        for name in names:
            times = [[timed(name, worker) for worker in workers] for _ in range(rounds + 1)]
            yield name, *np.median(times[1:], axis=0)


def main() -> None:
    """The jobs of the other benchmarks. `studies` has the rest."""
    others = [name for name in jobs.JOBS if name not in jobs.STUDIES]
    for name, (old, _), (new, _) in side_by_side(others):
        print(f"{name:20}{old * 1e3:8.1f} ms, now {new * 1e3:8.1f} ms{old / new:7.2f}x", flush=True)
