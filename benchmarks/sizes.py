"""studies over many fleet sizes, as whole commands on a cold cache"""

import tempfile
from pathlib import Path

from benchmarks.scaling import STUDY
from benchmarks.timing import JAXPEB, run_process, target


def main() -> None:
    """Each run starts with an empty cache."""
    runs = {}
    for sizes in ([20], range(5, 205, 5), range(2, 302)):
        with tempfile.TemporaryDirectory() as name:
            study = Path(name) / "study.toml"
            study.write_text(STUDY.replace("systems = 20", f"systems = {list(sizes)}"))
            seconds, megabytes = run_process([*JAXPEB, "study", str(study)], JAXPEB_CACHE_DIR=name)
        print(f"{len(sizes):4} sizes{seconds:7.1f} s{megabytes:7.0f} MB")
        runs[len(sizes)] = seconds
    target("40 sizes against one", runs[40] / runs[1], most=6)
