"""What `jaxpeb fit` prints, for one fit or for one of each group or mode."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpeb.data.text import printable
from jaxpeb.errors import NoEstimateError
from jaxpeb.inference.forecasts.systems import system_table
from jaxpeb.inference.typical import extrapolates, typical_values
from jaxpeb.reporting.findings import current_mtbf, run_tests, verdicts
from jaxpeb.reporting.traits import traits
from jaxpeb.results import groups
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.summary import notes, shown_systems, summary_table, summary_text, typical_table
from jaxpeb.results.tables import Table, as_rows, as_text, from_rows, parts_as_text
from jaxpeb.results.units import per

_MOST_SHOWN, _MOST_OF_A_PART = 20, 5


class Output(NamedTuple):
    """A fit with its tables."""

    result: Fit
    level: float
    summary: Table
    systems: Table
    tests: list[dict[str, Any]]

    @classmethod
    def of(
        cls,
        result: Fit,
        level: float,
        intervals: str | None,
        system_intervals: str | None,
        tests: bool,
    ) -> "Output":
        """From the command's options."""
        fitted = fitted_of(result)
        tables = (
            summary_table(fitted, level, intervals),
            system_table(fitted, level, system_intervals),
        )
        found = run_tests(result) if tests else {}
        return cls(result, level, *tables, [{"test": k, **x._asdict()} for k, x in found.items()])

    def data(self) -> dict[str, Any]:
        """For JSON."""
        result, level, summary, systems, tests = self
        fitted, rows, typical = fitted_of(result), _by_name(summary), None
        if extrapolates(fitted):
            table = typical_table(fitted, level, summary["method"][0])
            typical = {"covariates": typical_values(fitted), **_by_name(table)}
        return {
            "model": result.model.name,
            "status": result.status,
            "loglik": result.loglik,
            "level": level,
            "intervals": summary["method"][0],
            "system_intervals": systems["method"][0],
            "time_unit": result.fleet.time_unit or None,
            "knots": knots.ages if (knots := fitted.model.offers.knots) else None,
            "fixed": result.fixed,
            "reference": result.reference,
            "params": {name: rows[name] for name in result.params},
            "derived": {name: rows[name] for name in result.derived},
            "typical": typical,
            "current": self._current(),
            "notes": notes(fitted, summary, level),
            "systems": as_rows({name: x for name, x in systems.items() if name != "method"}),
        } | ({"tests": tests} if tests else {})

    def text(self, with_verdicts: bool, most: int = _MOST_SHOWN) -> str:
        """For people, with the `most` systems that have the highest rates."""
        result, level, summary, systems, tests = self
        fleet, rows = result.fleet, np.arange(len(result.fleet))
        note = f"{level * 100:g}% intervals: {systems['method'][0]}."
        if len(fleet) > most:
            rows = np.lexsort((-systems["estimate"], fleet.retired))[:most]
            note += f" The {most} highest of {len(fleet):,}; --json and --systems-csv give all."
        table = as_text(shown_systems(fleet, systems, rows, traits(result)))
        found = verdicts(result, systems, summary, level) if with_verdicts else []
        found.append(current_mtbf(result, self._current(), level))
        parts = [
            "\n".join(printable(f"- {headline} {evidence}") for headline, evidence in found),
            summary_text(fitted_of(result), summary, level),
            f"Failure rate of each system at its end, {per(fleet.time_unit)}\n{table}\n{note}",
        ]
        return "\n\n".join(parts + [as_text(from_rows(tests))] * bool(tests))

    def _current(self) -> dict[str, float]:
        method = self.systems["method"][0]
        return self.result.current(self.level, "plug-in" if method == "normal" else method)


def failure_data(model: str | None, error: NoEstimateError) -> dict[str, Any]:
    """The JSON of a fit that has no estimate."""
    return {
        "model": model,
        "status": error.status,
        "loglik": None,
        "params": {},
        "derived": {},
        "systems": [],
    }


def parts_data(fits: groups.Fits, outputs: Mapping[str, Output]) -> dict[str, Any]:
    """The JSON of groups or modes."""
    model, test = next(iter(fits.values())).model.name, groups.difference(fits)
    each = {
        name: outputs[name].data() if name in fits else failure_data(model, fits.failed[name])
        for name in fits.fleets
    }
    if fits.by_mode:
        return {"column": fits.column, "modes": each}
    return {"column": fits.column, "groups": each, "test": test._asdict() if test else None}


def parts_text(
    fits: groups.Fits, outputs: Mapping[str, Output], level: float, with_verdicts: bool
) -> str:
    """The same for people."""
    head = parts_as_text(groups.parts_of(fits, level))
    each = (
        printable(f"== {fits.column} {name} ==")
        + "\n"
        + output.text(with_verdicts, _MOST_OF_A_PART)
        for name, output in outputs.items()
    )
    return "\n\n".join([head, *each])


def system_rows(fits: Fit | groups.Fits, outputs: Mapping[str, Output]) -> Table:
    """Every system's row, under its group or mode."""
    tables = [output.systems for output in outputs.values()]
    rows = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
    if isinstance(fits, Fit):
        return rows
    names = np.repeat(list(outputs), [len(x["system"]) for x in tables])
    return {"mode" if fits.by_mode else "group": names} | rows


def _by_name(table: Table) -> dict[str, Any]:
    fields = ("estimate", "se", "lower", "upper")
    return {row["parameter"]: {k: row[k] for k in fields} for row in as_rows(table)}
