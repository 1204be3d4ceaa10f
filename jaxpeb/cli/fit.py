"""jaxpeb fit"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import say, show
from jaxpeb.errors import InputError, NoEstimateError, check_probability

if TYPE_CHECKING:
    from jaxpeb.results.groups import Fits


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Fit each site or make apart, and test if they differ."
        ),
    ] = None,
    by_mode: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit each failure mode apart.")
    ] = None,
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
    verdicts: Annotated[
        bool, typer.Option(help="Open with the findings. Without them, the command is faster.")
    ] = True,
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
    horizon: Annotated[float | None, typer.Option(help="How far the report forecasts.")] = None,
    plot: options.Plot = None,
    save: Annotated[Path | None, typer.Option(metavar="FIT.json", help="Save the fit.")] = None,
    systems_csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write every system's row.")
    ] = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Fit a model to a fleet, and estimate each system's failure rate."""
    from jaxpeb.cli import fit_output
    from jaxpeb.results.fit import Fit

    check_probability("--level", level)
    saved, choices = (
        options.is_saved_fit(source),
        options.Choices(model, covariates, fix, reference, knots),
    )
    options.check_outputs([report, systems_csv, plot], [source])
    options.check_outputs(
        [report, systems_csv, plot, save], [None if saved else source, update, reading["register"]]
    )
    if (by and by_mode) or ((by or by_mode) and (save or update)):
        raise InputError(
            "--by and --by-mode go neither with each other, nor with --save or --update."
        )
    if horizon is not None and not report:
        raise InputError(
            "--horizon is for the forecast of --report. Use jaxpeb predict for a table."
        )
    result: Fit | Fits
    try:
        if by or by_mode:
            result = _each_apart(source, by, by_mode, choices, reading, solver)
        else:
            result = options.fitted(source, choices, {} if saved and update else reading, solver)
            if update:
                result = result.update(options.load(update, reading), same_systems=same_systems)
    except NoEstimateError as error:
        if as_json:
            show(True, partial(fit_output.failure_data, model, error), str)
        raise
    outputs = {
        name: fit_output.Output.of(each, level, intervals, system_intervals, tests)
        for name, each in ({"": result} if isinstance(result, Fit) else result).items()
    }
    if save:
        outputs[""].result.save(save)
    if systems_csv:
        from jaxpeb.data.text import frame_to_csv
        from jaxpeb.files import write_atomically
        from jaxpeb.results.tables import as_frame

        write_atomically(
            systems_csv, frame_to_csv(as_frame(fit_output.system_rows(result, outputs)))
        )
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
            horizon=horizon,
        )
    for path in filter(None, (save, systems_csv, report)):
        say(f"Wrote {path}")
    if isinstance(result, Fit):
        options.draw(plot, "forest", result)
        show(as_json, outputs[""].data, partial(outputs[""].text, verdicts))
        return
    options.draw(
        plot, "pareto" if by_mode or result.fleet.layout == "counts" else "cumulative", result
    )
    show(
        as_json,
        partial(fit_output.parts_data, result, outputs),
        partial(fit_output.parts_text, result, outputs, level, verdicts),
    )


def _each_apart(
    source: str,
    by: str | None,
    by_mode: str | None,
    choices: options.Choices,
    reading: options.Reading,
    solver: Any,
) -> "Fits":
    from jaxpeb.results.groups import fit_by, fit_by_mode

    fleet = options.load(source, reading)
    fits = (fit_by if by else fit_by_mode)(
        fleet,
        by or by_mode or "",
        options.with_knots(options.model_for(fleet, choices.model), choices.knots),
        covariates=options.names(choices.covariates),
        solver=solver,
        fixed=choices.fixed,
        reference=choices.levels,
    )
    for name, error in fits.failed.items():
        say(f"Warning: {fits.column} {name} has no estimate. {error}")
    return fits
