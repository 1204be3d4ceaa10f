"""whole commands, against the time that Python takes to start JAX"""

import statistics
import sys
import tempfile

from benchmarks.timing import JAXPEB, run_process, target

BASELINE = [sys.executable, "-c", "import jax.numpy as n; n.ones(1)"]
STUDY = [*JAXPEB, "study", "asfaw-lindqvist"]
FIT = [*JAXPEB, "fit", "closing-valves"]


def main() -> None:
    """Each round starts with an empty cache."""
    commands = {
        "baseline": BASELINE,
        "study, cold": STUDY,
        "study, warm": STUDY,
        "fit, cold": FIT,
        "fit, warm": FIT,
        "--help": [*JAXPEB, "--help"],
    }
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for name, command in commands.items():
                runs[name].append(run_process(command, JAXPEB_CACHE_DIR=cache))
    seconds = {name: statistics.median(t for t, _ in found) for name, found in runs.items()}
    for name, found in runs.items():
        print(
            f"{name:14}{seconds[name]:6.2f} s {seconds[name] / seconds['baseline']:6.2f}x "
            f"{max(m for _, m in found):6.0f} MB"
        )
    for name, most in (("study, cold", 8), ("study, warm", 4), ("fit, warm", 3)):
        target(name, seconds[name] / seconds["baseline"], most=most)
    target("the study's peak MB", max(m for _, m in runs["study, cold"]), most=1000)
