"""The command line, the report and the plots."""

import html.parser
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpeb as peb
from tests.helpers import DATA, command, fitted, load, strict_json

HOSTILE = [
    "<script>alert(1)</script>",
    "$\\frac{$",
    "[bold red]x[/]",
    "=cmd()",
    "\x1b[31mred",
    "泵 7",
]


def test_fit_as_json(capsys):
    code, out, error = command(capsys, "fit radc-1 --model constant+gamma --json")
    data = strict_json(out)
    assert (code, data["model"], data["status"]) == (0, "constant+gamma", "boundary")
    assert data["params"]["delta"] == {
        "estimate": 0,
        "se": None,
        "lower": 0,
        "upper": pytest.approx(2, abs=2),
    }
    assert set(data["derived"]) == {"alpha", "theta", "mtbf"}
    assert set(data["systems"][0]) >= {"system", "failures", "estimate", "lower", "upper"}
    assert error.startswith("Read counts layout")


def test_predict_plan_and_update_from_a_saved_fit(capsys):
    assert command(capsys, "fit radc-3 --save fit.json --no-verdicts")[0] == 0
    for line in (
        "predict {} --horizon 500 --json",
        "plan {} --mtbf 500 --systems 10 --exposure 2100 --json",
    ):
        saved, fresh = (command(capsys, line.format(source)) for source in ("fit.json", "radc-3"))
        assert saved[:2] == fresh[:2]
        assert strict_json(saved[1])
    _, out, _ = command(capsys, "fit fit.json --update radc-2 --new-systems --json")
    assert len(strict_json(out)["systems"]) == 34
    assert "1322" in command(capsys, "plan --prior gamma(3,4000) --mtbf 1000")[1]


def test_simulate_writes_what_fit_reads(capsys):
    assert (
        command(capsys, "simulate --truth lambda=2,beta=1.5,delta=0.4 --end 10 --out fleet.csv")[0]
        == 0
    )
    beta = strict_json(command(capsys, "fit fleet.csv --json")[1])["params"]["beta"]
    assert beta["estimate"] == pytest.approx(1.5, abs=4 * beta["se"])


def test_study_datasets_compare_and_reproduce(capsys):
    _, out, _ = command(
        capsys, "study asfaw-lindqvist --replicates 100 --sampling exact --json --plot p.png"
    )
    rows = strict_json(out)["summary"]
    assert len(rows) == 14 * 4
    assert set(rows[0]) >= {
        "model",
        "sampling",
        "systems",
        "true_delta",
        "quantity",
        "mean",
        "sd",
        "bias",
        "coverage",
    }
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert "Proschan (1963)" in command(capsys, "datasets")[1]
    assert command(capsys, "compare radc-3")[1].splitlines()[1].startswith("constant+gamma")
    assert (
        strict_json(command(capsys, "reproduce bolis --json")[1])["bolis"][1]["title"]
        == "Example 2"
    )


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    line = [
        sys.executable,
        "-m",
        "jaxpeb",
        "study",
        "asfaw-lindqvist",
        "--replicates",
        "100",
        "--json",
    ]
    with subprocess.Popen(
        line, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        seen = b""
        with pytest.raises((OSError, EOFError)):
            while chunk := os.read(ours, 4096):
                seen += chunk
            raise EOFError
    os.close(ours)
    assert process.returncode == 0
    assert b"2800/2800" in seen


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"fit {DATA}/hard/no-failures.csv", 1, "no failures"),
        (f"fit {DATA}/hard/all-at-the-end.csv --model power-law", 1, "no maximum"),
        ("plan radc-1 --mtbf 100", 1, "single point"),
        ("fit missing.csv", 2, "no file missing.csv"),
        ("fit aircon --model powerlaw", 2, "Did you mean 'power-law'"),
        ("fit aircon --level 95", 2, "between 0 and 1"),
        ("fit aircon --covariates hot", 2, "Unknown covariate"),
        ("fit radc-3 --save nowhere/fit.json", 2, "Cannot write"),
        ("study asfaw-lindqvist --replicates 0", 2, "replicates must be"),
        ("study asfaw-lindqvist --shard 0/4 --out out", 2, "from 1 to N"),
        ("study asfaw", 2, "asfaw-lindqvist"),
        ("bayes aircon --prior rate=gamma(1,1)", 2, "Valid: lambda, beta, delta"),
        ("simulate --truth lambda=nan,beta=1,delta=0 --end 1", 2, "finite"),
        ("fit radc-3 --save same --report same", 2, "overwritten"),
        (f"fit {'x' * 300}", 2, "no file"),
        (f"predict {DATA}/v1/fit.json --horizon 1 --end 5", 2, "is a saved fit"),
        ("predict radc-3 --horizon 1e100", 2, "more than 1e+12"),
        ("predict radc-3 --horizon -1", 2, "above 0"),
        ("compare aircon --model conjugate-2,power-law", 2, "no density"),
        ("reproduce bolys", 2, "Did you mean 'bolis'"),
    ],
)
def test_exit_status_and_message(capsys, line, status, message):
    code, out, error = command(capsys, line)
    assert (code, out) == (status, "")
    assert message in error


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_from_the_data_stay_text(capsys):
    frame = load("papers/aircon").to_frame()
    frame["system"] = frame["system"].replace(dict(zip("678321", HOSTILE, strict=True)))
    frame.to_csv("log.csv", index=False)
    code, out, _ = command(capsys, "fit log.csv --report r.html --systems-csv s.csv")
    page = Page("r.html")
    assert code == 0
    assert "[bold red]x[/]" in out
    assert "\x1b" not in out
    assert "\n'=cmd()," in Path("s.csv").read_text("utf-8")
    assert "script" not in page.tags
    assert all(name in page.text for name in HOSTILE[:4])
    assert len(page.sources) == 6
    assert all(source.startswith("data:image/svg+xml") for source in page.sources)
    assert "There is a trend: failures come more often with age" in page.text


@pytest.mark.parametrize(
    ("case", "findings"),
    [
        (
            ("papers/closing-valves", "power-law+gamma"),
            "no clear trend.*The systems differ.*worst systems are 1, 2, 3, 4",
        ),
        (
            ("hard/underdispersed", "constant+gamma"),
            "cannot show whether there is a trend.*no clear difference.*No system stands out",
        ),
        (
            ("papers/bearings-simulated", "constant"),
            "ignores|changes with age.*cannot show whether systems differ.*fits poorly",
        ),
    ],
)
def test_the_report_says_what_was_found(case, findings):
    peb.write_report(fitted(*case), "r.html")
    assert re.search(findings, Page("r.html").text)


def test_plots_draw_on_the_axes_that_they_are_given():
    fit, study = (
        fitted("papers/aircon", "power-law+gamma"),
        peb.run_study("asfaw-lindqvist", replicates=200),
    )
    plots = peb.plots
    drawn = {}
    for plot, *arguments in [
        (plots.events, fit.fleet),
        (plots.cumulative, fit),
        (plots.forest, fit),
        (plots.prior_and_posteriors, fit),
        (plots.profile, fit, "beta"),
        (plots.prior_contours, fitted("papers/aircon", "conjugate-3")),
        (plots.bias, study, "delta"),
        (plots.coverage, study, "delta"),
        (plots.zip_plot, study, "delta"),
    ]:
        ax = drawn[plot] = plt.figure().add_subplot()
        assert plot(*arguments, ax=ax) is ax
        assert ax.has_data()
    scale, beta, _ = fit.params.values()
    age, mean = drawn[plots.cumulative].lines[1].get_data()
    np.testing.assert_allclose(mean, scale * age**beta)
    value, drop = drawn[plots.profile].lines[0].get_data()
    assert np.interp(
        fit.summary(method="profile").loc["beta", "upper"], value, drop
    ) == pytest.approx(-1.92, abs=0.01)
    factor, density = drawn[plots.prior_and_posteriors].lines[0].get_data()
    assert np.trapezoid(density, np.log(factor)) == pytest.approx(1, abs=0.005)


def test_an_output_never_replaces_the_input_under_another_name(capsys):
    Path("log.csv").write_text("system,failures,exposure\nA,2,10\nB,9,20\n")
    Path("link.csv").hardlink_to("log.csv")
    for name in ("log.csv", "link.csv"):
        code, _, error = command(capsys, ["fit", "log.csv", "--systems-csv", name])
        assert code == 2
        assert "overwritten" in error
