"""The HTML report: one page with no outside resources."""

import base64
import os
import warnings
from collections.abc import Callable
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from jaxpeb._version import __version__
from jaxpeb.errors import InputError
from jaxpeb.files import write_atomically
from jaxpeb.inference.intervals import IntervalMethod
from jaxpeb.inference.systems import SystemMethod
from jaxpeb.reporting import plots
from jaxpeb.reporting.findings import findings, run_checks_for, run_tests
from jaxpeb.reporting.plots.style import canvas, render
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.summary import headline, notes
from jaxpeb.results.tables import Table, as_rows, from_frame, from_rows, number

_FIRST_ROWS = 12
_MOST_ROWS = 2000
_METHODS = {
    "posterior": "allow for the uncertainty of all the fleet's parameters",
    "integrated": "average over the uncertain spread between systems",
    "hierarchical": "allow for the uncertainty of the fleet's parameters",
    "kass-steffey": "allow to first order for the uncertainty of the fleet's parameters",
    "plug-in": "take the fleet's parameters as known, and so are too short for a small fleet",
    "normal": (
        "are the mean plus and minus a multiple of the SD, and are too short for a small fleet"
    ),
    "profile": "come from the profile likelihood",
    "wald": "come from the standard errors",
    "bootstrap": "come from a parametric bootstrap",
}


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str = "Fleet failure report",
    level: float = 0.95,
    intervals: IntervalMethod | None = None,
    system_intervals: SystemMethod | None = None,
) -> None:
    """Write one self-contained page: the findings in plain words, then tables and plots.

    `intervals` and `system_intervals` are the methods of `Fit.summary` and `Fit.systems`.

    Example:
        >>> import jaxpeb as peb
        >>> write_report(peb.fit(peb.datasets.load("radc-3"), "constant+gamma"), "report.html")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"A report is made from the result of fit, not a {type(fit).__name__}.")
    fleet, summary, systems = (
        fit.fleet,
        fit.summary(level, intervals),
        fit.systems(level, system_intervals),
    )
    fitted, tests, percent = fitted_of(fit), run_tests(fit), f"{level * 100:g}%"
    checks = run_checks_for(fit)
    answers = "".join(
        f"<li><strong>{escape(a)}</strong> {escape(b)}</li>"
        for a, b in findings(fit, tests, checks, systems, level)
    )
    ranked = systems.sort_values("estimate", ascending=False, kind="stable")
    ranked = ranked.drop(
        columns=["method", "sd", "classical_lower", "classical_upper"], errors="ignore"
    )

    def method(table: pd.DataFrame) -> str:
        name = table["method"].iloc[0]
        return f"The {percent} intervals ({name}) {_METHODS[name]}."

    def rows(count: int) -> float:
        return 1.3 + 0.19 * min(len(fleet), count)

    body = [
        f"<h1>{escape(title)}</h1>",
        _note(f"{headline(fitted)}."),
        f'<ul class="findings">{answers}</ul>',
        "<h2>Systems, highest rate first</h2>",
        _note(
            "The estimate is each system's failure rate at the end of its observation, in failures "
            f"per unit of time, borrowing strength from the fleet. {method(systems)}"
            + " Classical is the system by itself; shrinkage is the weight given to the fleet."
            * ("classical" in ranked)
        ),
        _table(from_frame(ranked.head(_FIRST_ROWS))),
    ]
    if len(ranked) > _FIRST_ROWS:
        rest = ranked.iloc[_FIRST_ROWS:_MOST_ROWS]
        heading = f"{len(rest):,} more of the {len(ranked):,} systems"
        body.append(f"<details><summary>{heading}</summary>{_table(from_frame(rest))}</details>")
    body += [
        _figure(
            lambda ax: plots.forest(fit, ax, level=level, method=system_intervals, most=25),
            rows(25) + 0.6,
            "Each system's rate by itself and with the fleet.",
        ),
        "<h2>Model</h2>",
        _table(from_frame(summary.drop(columns="method"))),
        _note(
            method(summary)
            + " delta is the variance of the systems' rates over their squared mean."
            * ("delta" in fit.params)
            + "".join(f" {note}" for note in notes(fitted, from_frame(summary), level))
        ),
    ]
    if fleet.layout != "counts":
        body.append(
            _figure(
                lambda ax: plots.cumulative(fit, ax, level=level),
                3.6,
                "A straight line means a steady rate; an upward bend means wear.",
            )
        )
    if "delta" in fitted.parameters.free:
        body.append(
            _figure(
                lambda ax: plots.profile(
                    fit,
                    "delta",
                    ax,
                    level=level,
                    interval=summary.loc["delta", ["lower", "upper"]].tolist(),
                ),
                3,
                "The band is delta's interval in the table; 0 means identical systems.",
            )
        )
    if "q" in fitted.parameters.free:
        ends = summary.loc["q", ["lower", "upper"]].tolist()
        caption = "The band is q's interval in the table; 0 is as good as new, and 1 as bad as old."
        body.append(
            _figure(lambda ax: plots.profile(fit, "q", ax, level=level, interval=ends), 3, caption)
        )
    if fit.params.get("delta"):
        body.append(
            _figure(
                lambda ax: plots.prior_and_posteriors(fit, ax),
                3,
                "The spread of the fleet, and where the highest, middle and lowest systems lie in "
                "it.",
            )
        )
    listed = [
        {
            "test": name,
            "statistic": t.statistic,
            "p-value": t.p_value,
            "bootstrap fleets": t.replicates or None,
        }
        for name, t in tests.items()
    ]
    body += [
        "<h2>Checks</h2>",
        _table(from_rows(listed)),
        *(_note(check.answer) for check in checks.values() if check.failed is False),
        _note("A test is left out where these data do not allow it."),
    ]
    if (
        fitted.model.common_shape
        and fitted.model.process.minimal
        and len(fleet) >= 10
        and fleet.failures.mean() < 10
    ):
        counts = from_frame(fit.frequencies(min(int(fleet.failures.max()) + 1, 8)))
        counts["failures"][-1] = f"{counts['failures'][-1]} or more"
        body += [_note("Systems with each number of failures:"), _table(counts)]
    body += [
        "<h2>Data</h2>",
        _note(f"{fleet.describe()}."),
        _figure(
            lambda ax: plots.events(fleet, ax, most=30),
            rows(30),
            "When each system was watched, and its failures.",
        ),
        _note(f"Made by jaxpeb {__version__}."),
    ]
    style, newline = Path(__file__).with_suffix(".css").read_text(), "\n"
    write_atomically(
        path,
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{style}</style></head>\n"
        f"<body><main>\n{newline.join(body)}\n</main></body></html>\n",
    )


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(table: Table) -> str:
    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in table)
    rows = (
        "".join(f"<td>{escape(number(cell, 3))}</td>" for cell in row.values())
        for row in as_rows(table)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _figure(draw: Callable[[Axes], object], height: float, caption: str) -> str:
    figure = canvas(7.5, height)
    draw(figure.add_subplot())
    with warnings.catch_warnings():
        # A name in a script that the plot's font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        picture = base64.b64encode(render(figure)).decode()
    return (
        f'<figure><img src="data:image/png;base64,{picture}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
