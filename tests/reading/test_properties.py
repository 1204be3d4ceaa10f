"""Any fleet reads back as written, and no damage to a file gives a crash."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.data.fleet import failure_windows
from tests.helpers import DATA, assert_same_fleet, read

FORMS = DATA / "forms"
NAMES = ["007", "NA", "=1+1", "a,b", 'say "x"', "Ünit 3", "-5", "'@x", "1e3", "#7", "TRUE"]


def random_frame(generator, layout):
    rows = []
    for name in generator.permutation(NAMES)[: generator.integers(1, 8)]:
        cuts = np.sort(
            generator.uniform(0, 10 ** generator.uniform(-2, 6), generator.integers(2, 7))
        )
        x = generator.normal()
        for i in range(1, len(cuts)):
            last, count = i == len(cuts) - 1, generator.poisson(2)
            rows += {
                "events": [{"system": name, "time": cuts[i], "event": int(not last), "z": x}],
                "counts": [{"system": name, "failures": count, "exposure": cuts[i], "z": x}],
                "intervals": [
                    {
                        "system": name,
                        "start": cuts[i - 1],
                        "stop": cuts[i],
                        "count": count,
                        "z": x + i,
                    }
                ],
                "start-stop": [
                    {
                        "system": name,
                        "start": cuts[i - 1],
                        "stop": cuts[i],
                        "status": count % 2,
                        "z": x + i,
                    }
                ],
            }[layout]
    return pd.DataFrame(rows)


@pytest.mark.parametrize("layout", ["events", "counts", "intervals", "start-stop"])
def test_a_written_fleet_reads_back(layout):
    generator = np.random.default_rng(0)
    for _ in range(25):
        frame = random_frame(generator, layout).replace({"'@x": "'x"})
        fleet = peb.read_fleet(frame)
        pd.testing.assert_frame_equal(fleet.to_frame(), frame, check_dtype=False)
        fleet.to_csv("fleet.csv")
        assert not any(
            line[0] in "=+-@" for line in Path("fleet.csv").read_text("utf-8").splitlines()
        )
        assert_same_fleet(peb.read_fleet("fleet.csv"), fleet)
        assert_same_fleet(
            read(frame.sample(frac=1, random_state=0).to_csv(sep=";", decimal=",", index=False)),
            fleet,
        )


@pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")
@pytest.mark.parametrize(
    "path",
    [
        *sorted(FORMS.glob("[!r]*.[cx]*")),
        DATA / "hard/inspected-fleet.csv",
        DATA / "hard/two-maxima.csv",
        FORMS / "refuse-overlapping-windows.csv",
    ],
    ids=lambda p: p.stem,
)
def test_a_damaged_file_gives_a_sound_fleet_or_our_error(path):
    generator, refused = np.random.default_rng(0), 0
    scraps = [
        b"",
        b",",
        b"\n",
        b'"',
        b"-",
        b".",
        b";",
        b"\x00",
        b"\xff",
        b"e999",
        b"nan",
        b"0",
        b"{}",
        b" ",
        b"/",
    ]
    for _ in range(150):
        content = path.read_bytes()
        for _ in range(generator.integers(1, 4)):
            at = generator.integers(len(content) + 1)
            content = (
                content[:at]
                + scraps[generator.integers(len(scraps))]
                + content[at + generator.choice([0, 1, 5, 200]) :]
            )
        try:
            fleet = read(content)
        except peb.JaxpebError:
            refused += 1
            continue
        assert ((fleet.start >= 0) & (fleet.start <= fleet.stop) & (fleet.stop < np.inf)).all()
        assert fleet.times is None or (fleet.times <= fleet.stop[failure_windows(fleet)]).all()
    assert refused
