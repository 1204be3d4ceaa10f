"""What `jaxpeb fit` prints, for one fit or for one of each group or mode."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpeb.cli.console import JsonObject
from jaxpeb.cli.keywords import IntervalMethod, PosteriorMethod, SystemMethod
from jaxpeb.data.text import printable, with_column
from jaxpeb.errors import NoEstimateError
from jaxpeb.inference.forecasts.ranking import system_chances
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import system_table
from jaxpeb.inference.typical import extrapolates, typical_values
from jaxpeb.reporting.findings import current_mtbf, run_tests, verdicts
from jaxpeb.reporting.traits import traits
from jaxpeb.results import groups
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.summary import (
    notes,
    shown_sites,
    shown_systems,
    summary_table,
    summary_text,
    typical_table,
)
from jaxpeb.results.tables import Table, as_rows, as_text, from_rows, parts_as_text
from jaxpeb.results.units import per

# The systems that are printed. Round choices, to fit on a screen.
_MOST_SHOWN = 20
_MOST_OF_A_PART = 5


class Output(NamedTuple):
    """A fit with its tables."""

    result: Fit
    level: float
    summary: Table
    systems: Table
    tests: list[JsonObject]
    sites: Table | None

    @classmethod
    def of(
        cls,
        result: Fit,
        level: float,
        intervals: IntervalMethod | None,
        system_intervals: SystemMethod | None,
        tests: bool,
    ) -> "Output":
        """From the command's options."""
        fitted = fitted_of(result)
        summary = summary_table(fitted, level, intervals)
        systems = system_table(fitted, level, system_intervals) | system_chances(fitted)
        sites = None
        if fitted.spec.coding.sites:
            sites = site_table(fitted, level, _of_totals(system_intervals))
        found = run_tests(result) if tests else {}
        rows: list[JsonObject] = [{"test": name, **test._asdict()} for name, test in found.items()]
        return cls(result, level, summary, systems, rows, sites)

    def data(self) -> JsonObject:
        """The object that `fit --json` prints: the estimates, the systems, and any tests."""
        result, level, summary, systems, tests, sites = self
        fitted = fitted_of(result)
        rows = _by_name(summary)
        knots = fitted.model.offers.knots
        typical: JsonObject | None = None
        if extrapolates(fitted):
            table = typical_table(fitted, level, summary["method"][0])
            typical = {"covariates": typical_values(fitted), **_by_name(table)}
        data: JsonObject = {
            "model": result.model.name,
            "status": result.status,
            "loglik": result.loglik,
            "level": level,
            "intervals": summary["method"][0],
            "system_intervals": systems["method"][0],
            "time_unit": result.fleet.time_unit or None,
            "knots": knots.ages if knots else None,
            "fixed": result.fixed,
            "reference": result.reference,
            "params": {name: rows[name] for name in result.params},
            "derived": {name: rows[name] for name in result.derived},
            "typical": typical,
            "current": self._current(),
            "notes": notes(fitted, summary, level),
            "systems": as_rows({name: x for name, x in systems.items() if name != "method"}),
        }
        if sites:
            data["sites"] = as_rows(sites)
        if tests:
            data["tests"] = tests
        return data

    def text(self, with_verdicts: bool, most: int = _MOST_SHOWN) -> str:
        """For people, with the `most` systems that have the highest rates."""
        result, level, summary, systems, tests, sites = self
        fleet = result.fleet
        rows = np.arange(len(fleet))
        note = f"{level * 100:g}% intervals: {systems['method'][0]}."
        if len(fleet) > most:
            rows = np.lexsort((-systems["estimate"], fleet.retired))[:most]
            note += f" The {most} highest of {len(fleet):,}; --json and --systems-csv give all."
        table = as_text(shown_systems(fleet, systems, rows, traits(result)))
        found = verdicts(result, systems, summary, level) if with_verdicts else []
        found.append(current_mtbf(result, self._current(), level))
        parts = [
            "\n".join(printable(f"- {headline} {support}") for headline, support in found),
            summary_text(fitted_of(result), summary, level),
            f"Failure rate of each system at its end, {per(fleet.time_unit)}\n{table}\n{note}",
        ]
        if sites:
            heading = "Each site's factor, and the mean rate of its systems now"
            if len(sites["site"]) > most:
                heading += f": the {most} highest of {len(sites['site']):,}"
            parts.insert(2, f"{heading}\n{as_text(shown_sites(sites, most))}")
        if tests:
            parts.append(as_text(from_rows(tests)))
        return "\n\n".join(parts)

    def _current(self) -> dict[str, float]:
        return self.result.current(self.level, _of_totals(self.systems["method"][0]))


def _of_totals(method: SystemMethod | None) -> PosteriorMethod | None:
    """The method for sums of rates, which are never taken as normal."""
    return "plug-in" if method == "normal" else method


def failure_data(model: str | None, error: NoEstimateError) -> JsonObject:
    """The JSON of a fit that has no estimate."""
    return {
        "model": model,
        "status": error.status,
        "loglik": None,
        "params": {},
        "derived": {},
        "systems": [],
    }


def parts_data(fits: groups.Fits, outputs: Mapping[str, Output]) -> JsonObject:
    """The JSON of groups or modes."""
    model = next(iter(fits.values())).model.name
    each = {
        name: outputs[name].data() if name in fits else failure_data(model, fits.failed[name])
        for name in fits.fleets
    }
    if fits.by_mode:
        return {"column": fits.column, "modes": each}
    test: JsonObject | None = None
    if found := groups.difference(fits):
        outcome, caution = found
        test = {**outcome._asdict(), "caution": caution or None}
    return {"column": fits.column, "groups": each, "test": test}


def parts_text(
    fits: groups.Fits, outputs: Mapping[str, Output], level: float, with_verdicts: bool
) -> str:
    """The same for people."""
    blocks = [parts_as_text(groups.parts_of(fits, level))]
    for name, output in outputs.items():
        title = printable(f"== {with_column(fits.column, name)} ==")
        blocks.append(f"{title}\n{output.text(with_verdicts, _MOST_OF_A_PART)}")
    return "\n\n".join(blocks)


def system_rows(fits: Fit | groups.Fits, outputs: Mapping[str, Output]) -> Table:
    """Every system's row, under its group or mode."""
    tables = [output.systems for output in outputs.values()]
    rows = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
    if isinstance(fits, Fit):
        return rows
    names = np.repeat(list(outputs), [len(x["system"]) for x in tables])
    return {"mode" if fits.by_mode else "group": names} | rows


def _by_name(table: Table) -> dict[str, dict[str, float]]:
    fields = ("estimate", "se", "lower", "upper")
    return {row["parameter"]: {k: row[k] for k in fields} for row in as_rows(table)}
