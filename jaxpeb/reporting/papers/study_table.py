"""Asfaw and Lindqvist's simulation table beside ours."""

import csv
from pathlib import Path

from jaxpeb.reporting.papers.section import Row, Section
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
    printed = {}
    with (Path(__file__).parent / "asfaw-lindqvist-table.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            key = row["quantity"], float(row["true_beta"]), float(row["true_delta"])
            printed[key] = float(row["mean"]), float(row["sd"])
    return printed


def study_sections(result: StudyResult) -> list[Section]:
    """One table per quantity."""
    sections = [_section(result, quantity) for quantity in _TITLES]
    sections[-1].notes.extend(["", *_WHY])
    return sections


def _section(result: StudyResult, quantity: str) -> Section:
    """A row for each true beta and delta: the print, and then ours under each sampling."""
    printed = published()
    places, error_places = (2, 2) if quantity == "failures" else (4, 5)

    def rounded(value: float | None) -> str:
        return "-" if value is None else f"{value:.{places}f}"

    rows: dict[tuple[float, float], Row] = {}
    shown: dict[tuple[float, float], dict[str, str]] = {}
    ours = [row for row in contents_of(result).rows if row["quantity"] == quantity]
    for row in sorted(ours, key=lambda row: row["sampling"] == "exact"):
        beta = row["true_beta"]
        delta = row["true_delta"]
        if (beta, delta) not in rows:
            mean, sd = printed.get((quantity, beta, delta), (None, None))
            rows[beta, delta] = {
                "quantity": quantity,
                "beta": beta,
                "delta": delta,
                "printed": mean,
                "printed_sd": sd,
            }
            footnote = "*" if quantity == "delta" and delta == 0 else " "
            shown[beta, delta] = {
                "beta": f"{beta:g}",
                "delta": f"{delta:g}",
                "printed": rounded(mean),
                "SD ": rounded(sd) + footnote,
            }
        sampling = row["sampling"]
        for measure in ("mean", "mean_mcse", "sd"):
            rows[beta, delta][f"{sampling}_{measure}"] = row[measure]
        # The spaces keep the three headers of SD distinct.
        sd_header = "SD" if sampling == "exact" else " SD"
        error = f"{row['mean_mcse']:.{error_places}f}"
        shown[beta, delta][f"   {sampling} (MCSE)"] = f"{rounded(row['mean'])} ({error})"
        shown[beta, delta][sd_header] = rounded(row["sd"])

    table = as_text(from_rows(list(shown.values())), keys=2)
    notes = [_UNEXPLAINED] if quantity == "delta" else []
    return Section(f"{_TITLES[quantity]}: mean and SD", list(rows.values()), table, notes)


def study_text(result: StudyResult) -> str:
    """The whole comparison, for 100 columns."""
    fits = [row for row in contents_of(result).rows if row["quantity"] == "delta"]
    fleets = sum(row["replicates"] for row in fits)
    boundary = sum(row["boundary"] for row in fits)
    failed = sum(row["failed"] for row in fits)
    head = (
        f"Asfaw and Lindqvist (2015): 20 systems up to time 10, "
        f"seed {contents_of(result).definition['seed']}\n"
        f"{fleets:,} fleets: {boundary:,} with delta exactly 0, {failed:,} failed to converge"
    )
    return "\n\n".join([head, *map(str, study_sections(result))])
