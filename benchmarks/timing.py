"""Timers, and the lines that report them."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

JAXPEB = [sys.executable, "-m", "jaxpeb"]
JAX_START = [sys.executable, "-c", "import jax.numpy as n; n.ones(1)"]


class Timing(NamedTuple):
    """The median warm time, the first call's time, and the last result."""

    warm: float
    first: float
    result: Any


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int = 9) -> dict[str, Timing]:
    """Time the jobs in turn, so that a change in the machine's speed touches all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    results = {}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            time.sleep(0.05)  # Lets the last job's worker threads stop spinning.
            start = time.perf_counter()
            results[name] = job()
            times[name].append(time.perf_counter() - start)
    return {k: Timing(statistics.median(t[1:]), t[0], results[k]) for k, t in times.items()}


def run_process(
    command: list[str], folder: Path | None = None, **environment: str
) -> tuple[float, float]:
    """A command's seconds and peak megabytes, when it runs in `folder`."""
    # A child starts with its parent's peak memory, so a small process in between measures it.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", measure, *command],
        cwd=folder,
        env=os.environ | {"JAXPEB_COMPILE": "auto"} | environment,
    )
    seconds, peak = map(float, output.split())
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def speed(name: str, timing: Timing, fleets: int, ours: float | None = None) -> float:
    """Print a job's microseconds a fleet, and how many times faster `ours` is."""
    each = timing.warm / fleets * 1e6
    against = f"  jaxpeb is {each / ours:,.2f}x" if ours else ""
    print(
        f"{name:34}{each:12,.2f} us per fleet  (first call "
        f"+{max(timing.first - timing.warm, 0):.1f} s){against}"
    )
    return each


def target(
    what: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    """Print a figure beside its target."""
    met = value >= least if least is not None else value <= most
    bound = f"at least {least:g}" if least is not None else f"at most {most:g}"
    print(f"  {what}: {value:,.2f} (target {bound}: {'met' if met else 'MISSED'})", flush=True)


def agree(name: str, theirs: np.ndarray, ours: np.ndarray, tolerance: float) -> None:
    """Stop unless a peer's estimates are ours."""
    np.testing.assert_allclose(theirs, ours, rtol=tolerance, atol=tolerance / 10, err_msg=name)
