"""jaxpeb fit"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import say, show
from jaxpeb.errors import NoEstimateError, check_probability

if TYPE_CHECKING:
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.tables import Table

_MOST_SHOWN = 20


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    level: options.Level = 0.95,
    intervals: Annotated[
        str | None,
        typer.Option(help="posterior (the default), integrated, profile, wald or bootstrap."),
    ] = None,
    system_intervals: options.SystemIntervals = None,
    solver: Annotated[str, typer.Option(help="newton, em, lbfgs or lbfgsb.")] = "newton",
    tests: Annotated[
        bool, typer.Option("--tests", help="Also test trend, heterogeneity and fit.")
    ] = False,
    update: Annotated[
        str | None, typer.Option(metavar="FILE", help="Add these new records and refit.")
    ] = None,
    same_systems: Annotated[
        bool | None,
        typer.Option("--same-systems/--new-systems", help="What ids in both sets of records mean."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a one-page report.")
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FIT.json", help="Save the fit.")] = None,
    systems_csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write every system's row.")
    ] = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Fit a model to a fleet, and estimate each system's failure rate."""
    from jaxpeb.inference.systems import system_table
    from jaxpeb.results.fit import fitted_of
    from jaxpeb.results.summary import summary_table

    check_probability("--level", level)
    saved = options.is_saved_fit(source)
    options.check_outputs([report, systems_csv], [source])
    options.check_outputs(
        [report, systems_csv, save], [None if saved else source, update, reading["register"]]
    )
    try:
        result = options.fitted(
            source,
            options.Choices(model, covariates, fix, reference, knots),
            {} if saved and update else reading,
            solver,
        )
        if update:
            result = result.update(options.load(update, reading), same_systems=same_systems)
    except NoEstimateError as error:
        if as_json:
            failure: dict[str, Any] = {
                "model": model,
                "status": error.status,
                "loglik": None,
                "params": {},
                "derived": {},
                "systems": [],
            }
            show(True, lambda: failure, str)
        raise
    summary, systems = (
        summary_table(fitted_of(result), level, intervals),
        system_table(fitted_of(result), level, system_intervals),
    )
    checks = _tests(result) if tests else []
    if save:
        result.save(save)
    if systems_csv:
        from jaxpeb.data.text import frame_to_csv
        from jaxpeb.files import write_atomically
        from jaxpeb.results.tables import as_frame

        write_atomically(systems_csv, frame_to_csv(as_frame(systems)))
    if report:
        from jaxpeb.reporting.page import write_report

        title = "Fleet failure report" + f": {Path(source).stem}" * (source != "-")
        write_report(
            result,
            report,
            title=title,
            level=level,
            intervals=intervals,  # type: ignore[arg-type]
            system_intervals=system_intervals,  # type: ignore[arg-type]
        )
    for path in filter(None, (save, systems_csv, report)):
        say(f"Wrote {path}")
    show(
        as_json,
        lambda: _data(result, summary, systems, checks, level),
        lambda: _text(result, summary, systems, checks, level),
    )


def _tests(result: "Fit") -> list[dict[str, Any]]:
    from jaxpeb.reporting.findings import run_tests

    return [{"test": name, **test._asdict()} for name, test in run_tests(result).items()]


def _data(
    result: "Fit", summary: "Table", systems: "Table", checks: list[dict], level: float
) -> dict[str, Any]:
    from jaxpeb.inference.typical import extrapolates, typical_values
    from jaxpeb.results.fit import fitted_of
    from jaxpeb.results.summary import notes, typical_table
    from jaxpeb.results.tables import as_rows

    def by_name(table: "Table") -> dict[str, Any]:
        fields = ("estimate", "se", "lower", "upper")
        return {row["parameter"]: {k: row[k] for k in fields} for row in as_rows(table)}

    fitted, rows, typical = fitted_of(result), by_name(summary), None
    if extrapolates(fitted):
        table = typical_table(fitted, level, summary["method"][0])
        typical = {"covariates": typical_values(fitted), **by_name(table)}
    return {
        "model": result.model.name,
        "status": result.status,
        "loglik": result.loglik,
        "level": level,
        "intervals": summary["method"][0],
        "system_intervals": systems["method"][0],
        "knots": getattr(fitted.model.process.baseline, "knots", None),
        "fixed": result.fixed,
        "reference": result.reference,
        "params": {name: rows[name] for name in result.params},
        "derived": {name: rows[name] for name in result.derived},
        "typical": typical,
        "notes": notes(fitted, summary, level),
        "systems": as_rows({name: x for name, x in systems.items() if name != "method"}),
    } | ({"tests": checks} if checks else {})


def _text(
    result: "Fit", summary: "Table", systems: "Table", checks: list[dict], level: float
) -> str:
    from jaxpeb.results.fit import fitted_of
    from jaxpeb.results.summary import summary_text
    from jaxpeb.results.tables import as_text, from_rows

    count, rows = len(result.fleet), slice(None)
    note = f"{level * 100:g}% intervals: {systems['method'][0]}."
    if count > _MOST_SHOWN:
        rows = (-systems["estimate"]).argsort(kind="stable")[:_MOST_SHOWN]
        note += f" The {_MOST_SHOWN} highest of {count:,}; --json and --systems-csv give all."
    shown = (
        "system",
        "failures",
        "exposure",
        "estimate",
        "lower",
        "upper",
        "classical",
        "shrinkage",
        "beta",
        "eta",
    )
    table = as_text({name: systems[name][rows] for name in shown if name in systems})
    parts = [
        summary_text(fitted_of(result), summary, level),
        f"Failure rate of each system at its end\n{table}\n{note}",
    ]
    return "\n\n".join(parts + [as_text(from_rows(checks))] * bool(checks))
