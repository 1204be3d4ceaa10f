"""Long library calls show progress to a person who is watching, and to nobody else."""

import io
import pkgutil
import sys
import time

import pytest

import jaxpeb as peb
from jaxpeb import progress
from jaxpeb.studies.execution.runner import Runner

TICK = 0.01


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", TICK)


def wait_for(text):
    deadline = time.monotonic() + 10
    while text not in sys.stderr.getvalue():
        assert time.monotonic() < deadline
        time.sleep(TICK)


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_study_counts_its_fleets_and_then_clears_the_line(stream, monkeypatch, few_on_numpy):
    compute = Runner.compute

    def slowly(*arguments):
        yield from compute(*arguments)
        wait_for("\r8 of 8 fleets (100%): ")

    monkeypatch.setattr(Runner, "compute", slowly)
    monkeypatch.setattr(sys, "stderr", stream())
    peb.run_study(peb.Study({"model": "constant", "lambda": 2}, peb.Design(3, 1.0), replicates=8))
    assert sys.stderr.getvalue().endswith("   \r")


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("reading.stages.read_tables", "Reading"),
        ("results.fit.fit_one", "Fitting"),
        ("results.fit.run_checks", "Checking"),
    ],
)
def test_one_fleets_long_steps_count_their_seconds(step, words, monkeypatch, on_numpy):
    work = pkgutil.resolve_name(f"jaxpeb.{step}")

    def slowly(*arguments, **options):
        wait_for(words)
        return work(*arguments, **options)

    monkeypatch.setattr(f"jaxpeb.{step}", slowly)
    monkeypatch.setattr(sys, "stderr", Terminal())
    peb.fit(peb.read_fleet({"system": [1], "failures": [3], "exposure": [9]}), "constant").check()
    assert words in sys.stderr.getvalue()
    assert sys.stderr.getvalue().endswith("   \r")


def test_a_file_or_a_pipe_gets_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with progress.ticking(lambda: "Working"):
        time.sleep(10 * TICK)
    assert sys.stderr.getvalue() == ""


def test_work_inside_other_work_or_under_a_bar_adds_no_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.ticking(lambda: "Outer"), progress.ticking(lambda: "Inner"):
        wait_for("Outer")
        with progress.no_ticking(), progress.ticking(lambda: "Inner"):
            before = sys.stderr.getvalue()
            time.sleep(10 * TICK)
            assert sys.stderr.getvalue() == before
    assert "Inner" not in sys.stderr.getvalue()
