"""A study's summary as text, CSV, Markdown or LaTeX."""

import math
import os
import re
from pathlib import Path
from typing import Any

from jaxpeb.data.text import frame_to_csv
from jaxpeb.errors import check_choice
from jaxpeb.results.tables import as_frame, as_text, from_rows, number

STYLES = ("text", "csv", "markdown", "latex")
_ENDINGS = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".txt": "text"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_MAIN = ("mean", "bias", "sd", "model_se", "rmse", "coverage", "rejection")

Rows = list[dict[str, Any]]


def style_of(path: str | os.PathLike[str]) -> str:
    """The style that a file's ending names."""
    return _ENDINGS[check_choice("file ending", Path(path).suffix.lower(), _ENDINGS)]


def with_error(value: float, error: float) -> str:
    """A value and its standard error, both rounded to the error's leading digit or two."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value)
    places = -math.floor(math.log10(error / 3))
    if not -3 < places < 9:
        return f"{value:.3g} ({error:.1g})"
    return f"{value:.{max(places, 0)}f} ({error:.{max(places, 0)}f})"


def main_table(rows: Rows, factors: list[str]) -> dict[str, list[str]]:
    """The labels and the main measures, as text."""
    labels = [*factors, "model", "quantity", "boundary", "failed"]
    labels += ["undefined"] * any(row["undefined"] for row in rows)
    table = {k: [number(row[k]) for row in rows] for k in labels}
    return table | {k: [_measure(row, k) for row in rows] for k in _MAIN}


def render(rows: Rows, factors: list[str], style: str) -> str:
    """The summary `rows`, showing of their labels only the `factors`."""
    if check_choice("format", style, STYLES) == "csv":
        return frame_to_csv(as_frame(from_rows(rows)))
    if style == "text":
        return _text(rows, factors)
    table = main_table(rows, factors)
    labels, grid = list(table)[: -len(_MAIN)], [tuple(table), *zip(*table.values(), strict=True)]
    if style == "markdown":
        lines = [" | ".join(re.sub(r"([|\\<*`\[])", r"\\\1", cell) for cell in row) for row in grid]
        lines.insert(1, " | ".join(["---"] * len(labels) + ["---:"] * len(_MAIN)))
        return "".join(f"| {line} |\n" for line in lines)
    head, *body = (
        " & ".join(
            re.sub(r"[&%$#_{}\\~^]", lambda m: _LATEX.get(m[0], "\\" + m[0]), x) for x in row
        )
        + r" \\"
        for row in grid
    )
    opening = rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * len(_MAIN)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"])


def _measure(row: dict[str, Any], name: str) -> str:
    return with_error(row[name], row[f"{name}_mcse"])


def _text(rows: Rows, factors: list[str]) -> str:
    groups: dict[tuple[int, str], Rows] = {}
    for row in rows:
        groups.setdefault((row["scenario"], row["model"]), []).append(row)
    parts = []
    for (scenario, model), group in groups.items():
        first = group[0]
        where = "".join(f", {name} {number(first[name])}" for name in factors)
        table = {"quantity": [row["quantity"] for row in group]}
        table |= {
            k: [_measure(row, k) for row in group] for k in ("mean", "bias", "sd", "coverage")
        }
        table |= {k: [row[k] for row in group] for k in ("model_se", "rmse", "rejection")}
        undefined = [
            f"{row['quantity']} in {row['undefined']:,}" for row in group if row["undefined"]
        ]
        parts.append(
            f"Scenario {scenario}{where}; fit {number(model)}\n{first['replicates']:,} replicates: "
            f"{first['boundary']:,} at the boundary, {first['failed']:,} failed\n{as_text(table)}\n"
            + f"Undefined, and left out: {', '.join(undefined)}\n"
            * bool(undefined)
        )
    return "\n".join(parts)
