"""The report of an awkward fleet: what it says, and how a browser lays it out."""

import base64
import json
import os
import re
import shutil
import subprocess
from html import escape, unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.inference.hypotheses.checks import Check, Checks
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.numerics.execution import engines

CHROMIUM = shutil.which("chromium")
WIDTHS = (1280, 390)
WORST = "一号循环水泵-07"
# The worst system is of the worse make. Against its own make, the first stands out more.
FAILURES = {
    "Hydraulic_pump_station_north_line_01": 16,
    "<b>B</b> & co": 1,
    **{f"P-{number}": 2 + number % 3 for number in range(6)},
    WORST: 45,
    **{f"Q-{number}": 12 + 4 * number for number in range(5)},
}
# A window cannot be as narrow as a phone, but a frame can.
MEASURE = """
function measure(frame) {
  const page = frame.contentDocument;
  const all = selector => [...page.querySelectorAll(selector)];
  all("details").forEach(details => details.open = true);
  const width = page.documentElement.clientWidth;
  const outside = x => x.getBoundingClientRect().right > width;
  const scrolls = x => x.clientWidth > 0 && x.scrollWidth > x.clientWidth;
  const mtbfs = all('td[data-label^="MTBF"]');
  return {
    overflows: all("html, main *").filter(x => outside(x) || scrolls(x))
      .map(x => x.outerHTML.slice(0, 80)),
    mtbfs: mtbfs.length,
    hidden: mtbfs.filter(x => !x.checkVisibility()).length,
    plots: all("img").map(x => x.naturalWidth && x.width / x.naturalWidth),
  };
}
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(measure);
  document.body.textContent = JSON.stringify(found);
};
"""


def awkward_fleet():
    generator = np.random.default_rng(0)
    first = pd.Timestamp("2021-01-01")
    rows = []
    for position, (name, count) in enumerate(FAILURES.items()):
        facts = {
            "system": name,
            "in_service": first,
            "make": "Acme Heavy Industries" if position < 8 else "Zenith_Rotating_Equipment",
            "hall": f"Northern pumping hall {position % 3}",
            "design": "CENTRIFUGAL" if position % 2 else "DIAPHRAGM",
        }
        for day in np.sort(generator.choice(np.arange(1, 1095), count, replace=False)):
            rows.append(facts | {"date": first + pd.Timedelta(days=day)})
    return peb.read_fleet(pd.DataFrame(rows), end="2024-01-01")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The checks and tests are given, as they have tests of their own and take most of the time."""
    checks = Checks(
        shape=Check(False, 0.5, "It fits."),
        calendar=Check(None, np.nan, "Not checked. It needs <dates>."),
        bursts=Check(True, 0.001, "Its test fails, but another fault would explain that better."),
    )
    tests = {"fit": Hypothesis("cramer-von-mises", 0.9, 0.002, np.nan, 500)}
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.MonkeyPatch.context() as patch, engines.using("numpy"):
        patch.setattr("jaxpeb.reporting.page.run_tests", lambda *_: tests)
        patch.setattr("jaxpeb.reporting.page.run_checks_for", lambda _: checks)
        fit = peb.fit(awkward_fleet(), "power-law+gamma", covariates=["make"], seasons="quarter")
        peb.write_report(fit, path)
    return path.read_text("utf-8")


def plots_of(page):
    """The texts of each plot, by its caption."""
    plots = {}
    for content, caption in re.findall(r'<img src="[^"]*base64,([^"]*)" alt="([^"]*)"', page):
        drawing = ElementTree.fromstring(base64.b64decode(content))
        plots[unescape(caption)] = drawing.findall(".//{*}text")
    return plots


def in_chromium(page, folder):
    """What `MEASURE` finds at each width."""
    frames = [f'<iframe width="{x}" height="800" srcdoc="{escape(page)}"></iframe>' for x in WIDTHS]
    path = folder / "frames.html"
    path.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script>{"".join(frames)}', "utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",  # It is to reach no network.
        "--hide-scrollbars",  # as on a phone
        f"--user-data-dir={folder / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # As root it does not start with one.
    line = [CHROMIUM, *flags, "--dump-dom", path.as_uri()]
    done = subprocess.run(line, capture_output=True, encoding="utf-8", check=True, timeout=120)
    return json.loads(unescape(re.search("<body>(.*)</body>", done.stdout, re.DOTALL)[1]))


@pytest.mark.skipif(CHROMIUM is None, reason="It needs chromium, which is not installed.")
def test_nothing_overflows_on_a_laptop_or_a_phone(page, tmp_path):
    styles = [text.get("style", "") for texts in plots_of(page).values() for text in texts]
    least_points = min(map(float, re.findall(r"([\d.]+)px", " ".join(styles))))
    for width, found in zip(WIDTHS, in_chromium(page, tmp_path), strict=True):
        assert found["overflows"] == [], width
        assert found["mtbfs"] >= len(FAILURES)
        assert found["hidden"] == 0
        assert min(found["plots"]) * least_points * 4 / 3 >= 10  # pixels, at 4 to 3 points


def test_every_check_is_shown_and_those_that_fail_come_first(page):
    assert re.findall(r'<li class="([a-z-]+)"><strong>([a-z]+):', page) == [
        ("fails", "bursts"),
        ("fails", "fit"),
        ("holds", "shape"),
        ("not-checked", "calendar"),
    ]


def test_the_density_plot_and_the_findings_name_one_worst_system(page):
    assert re.search(f"The worst systems? (is|are) {WORST}", page)
    (texts,) = (x for caption, x in plots_of(page).items() if caption.startswith("The spread"))
    named = [text.text for text in texts if text.text and text.text.startswith("System ")]
    assert named[0] == f"System {WORST}"


def test_the_page_describes_its_fleet_with_seasons_and_the_rate_against_age(page):
    total = sum(FAILURES.values())
    assert f"<title>{total} failures of 14 systems, 2021 to 2023</title>" in page
    seasons = page.partition("<h2>Seasons</h2>")[2].partition("<h2>")[0]
    failures = re.findall(r">Q\d</td><td[^>]*>[^<]*</td><td[^>]*>(\d+)<", seasons)
    assert len(failures) == 4
    assert sum(map(int, failures)) == total
    assert any(caption.startswith("The rate of a typical") for caption in plots_of(page))


def test_the_page_is_self_contained_and_its_data_are_escaped(page):
    assert all(x.startswith("data:") for x in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "&lt;b&gt;B&lt;/b&gt; &amp; co" in page
    assert "<b>" not in page
    assert "<dates>" not in page
