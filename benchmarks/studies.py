"""kinds of study against the last release, with the share of time spent on the host"""

import time

import jax

from benchmarks import jobs
from benchmarks.release import side_by_side
from jaxpeb.numerics.execution import compiling


def host_share(name: str) -> float:
    """The share of a one-thread run that is spent outside compiled programs."""
    inside, recall = 0.0, compiling.recall

    def timed(key: compiling.ProgramKey) -> object:
        program = recall(key)

        def run(*arrays: object) -> object:
            nonlocal inside
            start = time.perf_counter()
            result = jax.block_until_ready(program(*arrays))
            inside += time.perf_counter() - start
            return result

        return run

    jobs.study(name, threads=1)
    compiling.recall, start = timed, time.perf_counter()
    try:
        jobs.study(name, threads=1)
    finally:
        compiling.recall = recall
    return 1 - inside / (time.perf_counter() - start)


def main() -> None:
    """One line for each study: its µs for a fleet, and its gain on the release."""
    print(f"{'':38}{'clock':>9}{'gain':>7}{'CPU':>10}{'gain':>7}{'host':>6}")
    for name, old, new in side_by_side(jobs.STUDIES, rounds=3):
        clock, cpu = (
            f"{x * 1e6:10,.2f}{gain:7.2f}" for x, gain in zip(new, old / new, strict=True)
        )
        print(f"{name:37}{clock}{cpu}{host_share(name):6.0%}", flush=True)
