"""Run the examples of the README and the manual, in order, as a reader would."""

import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def run_page(page, capsys):
    names = {}
    for file, language, text in BLOCK.findall(page.read_text("utf-8")):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        for line in re.findall(r"^jaxpeb (.*)", text, re.MULTILINE) if language == "sh" else ():
            code, _, error = command(capsys, shlex.split(line, comments=True))
            assert code == 0, f"{line}: {error}"
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_lead_somewhere(page, capsys):
    names = run_page(page, capsys)
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
    if page.stem == "tutorial":
        fit = names["fit"]
        assert "8 systems, 20 failures, 2 systems without" in fit.fleet.describe()
        assert (round(fit.params["beta"], 1), round(fit.params["delta"])) == (3.2, 1)
        assert fit.summary().loc["beta", "lower"] > 1
        assert fit.test_heterogeneity().p_value < 0.05
        assert names["systems"].index[:2].tolist() == ["P1", "P6"]
        assert not any(check.failed for check in fit.check().values())
        assert round(names["plan"].age["estimate"], -1) == 570
        waiting = names["plan"].systems["cost_of_waiting"]
        assert waiting["P5"] < 0 < min(waiting["P1"], waiting["P6"])
    if page.stem == "extending":
        for name, value in names["truth"].items():
            assert names["fits"].params[name].mean() == pytest.approx(value, rel=0.1)
