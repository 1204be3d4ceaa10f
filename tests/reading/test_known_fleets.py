"""A known fleet, written as an untidy export, comes back once the reader's advice is followed."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import command

AS_OF = np.datetime64("2024-12-31")
NAMES = ["SUM-{}", "ALL {}", "Total-{}", "00{}", "泵{}", "Overall {}"]
SYSTEMS = 20
CLEAR = 20  # days between failures, so that no true failure is taken for a follow-up


class Export:
    """The rows of a fleet whose truth is known, under headers of no meaning."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.names = [random.choice(NAMES).format(j + 1) for j in range(SYSTEMS)]
        self.ends = random.integers(900, 1500, SYSTEMS)
        self.rows = []
        for j, end in enumerate(self.ends):
            ages = np.cumsum(CLEAR + random.geometric(1 / 120, 30))
            for age in ages[ages < end - CLEAR]:
                self.add(j, age)
        self.failures = list(self.rows)
        self.replaced = {}
        self.since = None
        roles = ["order", "system", "date", "event", "state", "parent", "cost", "since"]
        self.headers = {role: "".join(random.choice(list("bdgkqvwz"), 7)) for role in roles}

    def add(self, system, age, **cells):
        row = {"order": 5000 + len(self.rows), "system": system, "age": age, "event": "CM"}
        row |= {"state": "Done", "parent": "", "cost": self.random.integers(50, 5000)}
        self.rows.append(row | cells)

    def follow(self, failure, days, **cells):
        """Another row of that failure, which bears a part of its cost."""
        self.add(failure["system"], failure["age"] + days, event=failure["event"], **cells)
        failure.setdefault("others", []).append(self.rows[-1]["cost"])

    def some(self, share):
        return [row for row in self.failures if self.random.random() < share]

    def write(self):
        """The options that any reading of it needs."""
        installed = AS_OF - self.ends
        log = pd.DataFrame(self.rows).drop(columns="others", errors="ignore")
        log["date"] = (installed[log["system"]] + log.pop("age").to_numpy()).astype(str)
        log["system"] = np.array(self.names)[log["system"]]
        log = log.sample(frac=1, random_state=0).rename(columns=self.headers)
        log.to_csv("log.csv", index=False)
        register = pd.DataFrame({"id": self.names, "Installed": installed.astype(str)})
        if self.since is not None:
            register[self.headers["since"]] = (installed + self.since).astype(str)
        register.to_csv("register.csv", index=False)
        columns = ",".join(f"{role}={self.headers[role]}" for role in ("system", "date"))
        return f"--register register.csv --end {AS_OF} --failure-codes CM --columns {columns}"

    def lives(self):
        """Each system's name, start, end and failure ages, with a replaced one as two."""
        for j, name in enumerate(self.names):
            start = 0 if self.since is None else self.since[j]
            ages = np.array([row["age"] for row in self.failures if row["system"] == j])
            if at := self.replaced.get(j):
                yield f"{name} #1", start, at, ages[ages < at].tolist()
                yield f"{name} #2", 0, self.ends[j] - at, (ages[ages > at] - at).tolist()
            else:
                yield name, start, self.ends[j], ages.tolist()

    def assert_is(self, fleet):
        ages = [x.tolist() for x in np.split(fleet.times, np.cumsum(fleet.failures)[:-1])]
        found = zip(fleet.names, fleet.end - fleet.exposure, fleet.end, ages, strict=True)
        assert list(found) == list(self.lives())
        assert fleet.retired.sum() == len(self.replaced)
        costs = [row["cost"] + sum(row.get("others", [])) for row in self.failures]
        assert fleet.failure_columns[self.headers["cost"]].tolist() == costs


def late_records(export):
    export.since = (export.ends * export.random.uniform(0.2, 0.6, SYSTEMS)).astype(int)
    export.failures = [x for x in export.failures if x["age"] > export.since[x["system"]]]
    export.rows = list(export.failures)
    for order, row in enumerate(export.rows, 5000):
        row["order"] = order


def misspelt_code(export):
    for row in export.some(0.2):
        row["event"] = "CM2"


def follow_ups(export):
    for row in export.some(0.4):
        export.follow(row, export.random.integers(0, 3))


def linked_orders(export):
    for row in export.some(0.3):
        export.follow(row, export.random.integers(0, 6), parent=row["order"])


def daily_rows(export):
    for row in export.some(0.8):
        for day in range(1, export.random.integers(2, 8)):
            export.follow(row, day)


def cancellations(export):
    word = export.random.choice(["Void", "Cancelled by user", "DLFL", "Abgebrochen"])
    for row in export.some(0.2):
        export.add(row["system"], row["age"] + CLEAR // 2, state=word)


def replacements(export):
    code = export.random.choice(["Replacement", "Swap", "Renewed"])
    for row in export.some(0.08):
        if row["system"] not in export.replaced:
            export.replaced[row["system"]] = row["age"] + CLEAR - 1
            export.add(row["system"], row["age"] + CLEAR - 1, event=code)


def bad_rows(export):
    export.add(0, -500)
    export.add(3, -20)


TROUBLES = [
    *(late_records, misspelt_code, follow_ups, linked_orders, daily_rows),
    *(cancellations, replacements, bad_rows),
]


def follow_advice(export, capsys):
    """Read, and do as the first message says until none is left. The result counts the rounds."""
    options = shlex.split(export.write())
    for rounds in range(len(TROUBLES) + 1):
        with warnings.catch_warnings():
            warnings.simplefilter("always", peb.JaxpebWarning)
            said = command(capsys, ["read", "log.csv", "--out", "clean.csv", *options])[2]
        advice = re.search(r"give (--skip-bad-rows|--\S+ ('[^']*'|[^\s;]*[^\s.;]))", said)
        if advice is None:
            assert said == "Wrote clean.csv\n"
            export.assert_is(peb.read_fleet("clean.csv"))
            return rounds
        options += shlex.split(advice[1])
    pytest.fail(f"The advice leads nowhere: {options}")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("trouble", [None, *TROUBLES])
def test_one_trouble_takes_one_piece_of_advice(trouble, seed, capsys):
    export = Export(seed)
    if trouble:
        trouble(export)
    assert follow_advice(export, capsys) == bool(trouble)


@pytest.mark.parametrize("seed", range(12))
def test_many_troubles_at_once(seed, capsys):
    export = Export(seed)
    # Among daily rows, a lone follow-up after two days could as well be a failure.
    left_out = [follow_ups, daily_rows][seed % 2]
    for trouble in TROUBLES:
        if trouble is not left_out and (seed < 2 or export.random.random() < 0.6):
            trouble(export)
    assert follow_advice(export, capsys) > 0
