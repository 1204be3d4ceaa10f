"""Asfaw and Lindqvist's simulation table beside ours."""

import csv
from pathlib import Path
from typing import Any

from jaxpeb.reporting.papers.section import Section
from jaxpeb.results.tables import as_text, from_rows
from jaxpeb.studies.result import StudyResult, contents_of

_TITLES = {
    "failures": "Failures of one system",
    "lambda": "Estimates of lambda (true value 2)",
    "beta": "Estimates of beta",
    "delta": "Estimates of delta",
}
_WHY = [
    "Exact sampling differs from the print because the print seems to record every system's first",
    "failure even when it falls after time 10. That removes the zero counts, and so lowers delta "
    "where",
    "delta is large. This is inferred from the numbers: first-failure sampling gives the printed "
    "table.",
]
_UNEXPLAINED = (
    "* The printed mean and SD at delta = 0 are above ours under either sampling; the cause is not "
    "known. The slides print no row for beta = 1, delta = 0.1."
)


def published() -> dict[tuple[str, float, float], tuple[float, float]]:
    """The printed mean and SD, by quantity, true beta and true delta."""
    with (Path(__file__).parent / "asfaw-lindqvist-table.csv").open(newline="") as file:
        return {
            (row["quantity"], float(row["true_beta"]), float(row["true_delta"])): (
                float(row["mean"]),
                float(row["sd"]),
            )
            for row in csv.DictReader(file)
        }


def study_sections(result: StudyResult) -> list[Section]:
    """One table per quantity."""
    printed, sections = published(), []
    for quantity, title in _TITLES.items():
        rows: dict[tuple[float, float], dict[str, Any]] = {}
        shown: dict[tuple[float, float], dict[str, str]] = {}
        places = 2 if quantity == "failures" else 4
        for row in sorted(contents_of(result).rows, key=lambda row: row["sampling"] == "exact"):
            if row["quantity"] != quantity:
                continue
            cell, sampling = (row["true_beta"], row["true_delta"]), row["sampling"]
            mean, sd = printed.get((quantity, *cell), (None, None))
            flag = "*" if quantity == "delta" and not cell[1] else " "
            known = {
                "quantity": quantity,
                "beta": cell[0],
                "delta": cell[1],
                "printed": mean,
                "printed_sd": sd,
            }
            rows.setdefault(cell, known).update(
                {f"{sampling}_{k}": row[k] for k in ("mean", "mean_mcse", "sd")}
            )
            text = ["-" if x is None else f"{x:.{places}f}" for x in (mean, sd)]
            first = {
                "beta": f"{cell[0]:g}",
                "delta": f"{cell[1]:g}",
                "printed": text[0],
                "SD ": text[1] + flag,
            }
            error = f"{row['mean_mcse']:.{places + (places > 2)}f}"
            shown.setdefault(cell, first).update(
                {
                    f"   {sampling} (MCSE)": f"{row['mean']:.{places}f} ({error})",
                    "SD" if sampling == "exact" else " SD": f"{row['sd']:.{places}f}",
                }
            )
        table = as_text(from_rows(list(shown.values())), keys=2)
        sections.append(
            Section(
                f"{title}: mean and SD",
                list(rows.values()),
                table,
                [_UNEXPLAINED] * (quantity == "delta"),
            )
        )
    sections[-1].notes.extend(["", *_WHY])
    return sections


def study_text(result: StudyResult) -> str:
    """The whole comparison, for 100 columns."""
    fits = [row for row in contents_of(result).rows if row["quantity"] == "delta"]
    fleets, boundary, failed = (
        sum(row[k] for row in fits) for k in ("replicates", "boundary", "failed")
    )
    head = (
        f"Asfaw and Lindqvist (2015): 20 systems up to time 10, "
        f"seed {contents_of(result).definition['seed']}\n"
        f"{fleets:,} fleets: {boundary:,} with delta exactly 0, {failed:,} failed to converge"
    )
    return "\n\n".join([head, *map(str, study_sections(result))])
