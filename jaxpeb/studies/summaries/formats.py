"""A study's summary as text, CSV, Markdown or LaTeX."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxpeb.data.text import frame_to_csv
from jaxpeb.errors import check_choice
from jaxpeb.results.tables import as_frame, as_text, from_rows, number
from jaxpeb.studies.summaries.measures import SummaryRow

STYLES = ("text", "csv", "markdown", "latex")
_ENDINGS = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".txt": "text"}
_MAIN_MEASURES = ("mean", "bias", "sd", "model_se", "rmse", "coverage", "rejection")
_LATEX_COMMANDS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
# Outside these decimal places, a number is shorter with an exponent. Negative ones are tens and
# hundreds.
_PLAIN_PLACES = range(-2, 9)

#: The cells of each column, by its heading.
_TextTable = dict[str, list[str]]


def style_of(path: str | os.PathLike[str]) -> str:
    """The style that a file's ending names."""
    ending = check_choice("file ending", Path(path).suffix.lower(), _ENDINGS)
    return _ENDINGS[ending]


def render(rows: list[SummaryRow], factors: list[str], style: str) -> str:
    """The summary `rows`. Of their labels, CSV shows all, and the others only the `factors`."""
    check_choice("format", style, STYLES)
    if style == "csv":
        return frame_to_csv(as_frame(from_rows(rows)))
    if style == "text":
        return _text(rows, factors)
    if style == "markdown":
        return _markdown(main_table(rows, factors))
    return _latex(main_table(rows, factors))


def main_table(rows: list[SummaryRow], factors: list[str]) -> _TextTable:
    """The labels, and then the main measures."""
    labels = [*factors, "model", "quantity", "boundary", "failed"]
    if any(row["undefined"] for row in rows):
        labels.append("undefined")
    table = {}
    for name in labels:
        table[name] = [number(row[name]) for row in rows]
    for name in _MAIN_MEASURES:
        table[name] = _with_errors(rows, name)
    return table


def with_error(value: float, error: float) -> str:
    """A value and its standard error, rounded so that the error's digits read from 3 to 30."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value)
    places = -math.floor(math.log10(error / 3))
    if places not in _PLAIN_PLACES:
        return f"{value:.3g} ({error:.1g})"
    decimals = max(places, 0)
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def _with_errors(rows: list[SummaryRow], measure: str) -> list[str]:
    return [with_error(row[measure], row[f"{measure}_mcse"]) for row in rows]


def _markdown(table: _TextTable) -> str:
    labels = len(table) - len(_MAIN_MEASURES)
    alignment = ["---"] * labels + ["---:"] * len(_MAIN_MEASURES)
    body = zip(*table.values(), strict=True)
    return "".join(_markdown_line(cells) for cells in [list(table), alignment, *body])


def _markdown_line(cells: Sequence[str]) -> str:
    escaped = [re.sub(r"([|\\<*`\[])", r"\\\1", cell) for cell in cells]
    return f"| {' | '.join(escaped)} |\n"


def _latex(table: _TextTable) -> str:
    labels = len(table) - len(_MAIN_MEASURES)
    alignment = "l" * labels + "r" * len(_MAIN_MEASURES)
    body = [_latex_line(cells) for cells in zip(*table.values(), strict=True)]
    lines = [
        r"\begin{tabular}{" + alignment + "}",
        r"\hline",
        _latex_line(list(table)),
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_line(cells: Sequence[str]) -> str:
    def escape(match: re.Match[str]) -> str:
        character = match.group()
        return _LATEX_COMMANDS.get(character, "\\" + character)

    escaped = [re.sub(r"[&%$#_{}\\~^]", escape, cell) for cell in cells]
    return " & ".join(escaped) + r" \\"


def _text(rows: list[SummaryRow], factors: list[str]) -> str:
    """A paragraph for each scenario and estimator."""
    groups: dict[tuple[int, str], list[SummaryRow]] = {}
    for row in rows:
        groups.setdefault((row["scenario"], row["model"]), []).append(row)
    return "\n".join(_paragraph(group, factors) for group in groups.values())


def _paragraph(rows: list[SummaryRow], factors: list[str]) -> str:
    table = {"quantity": [row["quantity"] for row in rows]}
    for name in ("mean", "bias", "sd", "coverage"):
        table[name] = _with_errors(rows, name)
    for name in ("model_se", "rmse", "rejection"):
        table[name] = [row[name] for row in rows]

    first = rows[0]
    levels = "".join(f", {name} {number(first[name])}" for name in factors)
    endings = f"{first['boundary']:,} at the boundary, {first['failed']:,} failed"
    lines = [
        f"Scenario {first['scenario']}{levels}; fit {number(first['model'])}",
        f"{first['replicates']:,} replicates: {endings}",
        as_text(table),
    ]
    left_out = {
        "Undefined, and left out": [row["undefined"] - row["no_interval"] for row in rows],
        "Without an interval, and left out of the coverage": [row["no_interval"] for row in rows],
    }
    for heading, counts in left_out.items():
        pairs = zip(table["quantity"], counts, strict=True)
        if parts := [f"{name} in {count:,}" for name, count in pairs if count]:
            lines.append(f"{heading}: {', '.join(parts)}")
    return "\n".join(lines) + "\n"
