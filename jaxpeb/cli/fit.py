"""jaxpeb fit"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxpeb.cli import inputs, options, outputs
from jaxpeb.cli.console import say, show
from jaxpeb.cli.keywords import IntervalMethod, SolverName
from jaxpeb.errors import InputError, NoEstimateError, check_probability

if TYPE_CHECKING:
    from jaxpeb.cli.fit_output import Output
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.groups import Fits

_UPDATE_OF_PARTS = "--update takes one fit. Update that with --save, and then fit its parts."


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    by: inputs.By = None,
    by_mode: inputs.ByMode = None,
    rank_by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Rank the parts in --plot by this cost or downtime."),
    ] = None,
    level: options.Level = 0.95,
    intervals: Annotated[
        IntervalMethod | None,
        typer.Option(help="posterior (the default), integrated, profile, wald or bootstrap."),
    ] = None,
    system_intervals: options.SystemIntervals = None,
    solver: Annotated[SolverName, typer.Option(help="newton, em, lbfgs or lbfgsb.")] = "newton",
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
    is_saved = inputs.is_saved_fit(source)
    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    # Only --save may overwrite the source, and only if that is a saved fit.
    outputs.check_outputs([report, systems_csv, plot], [source])
    data_files = [None if is_saved else source, update, reading["register"]]
    outputs.check_outputs([report, systems_csv, plot, save], data_files)
    if (by or by_mode) and update:
        raise InputError(_UPDATE_OF_PARTS)
    if rank_by and not plot:
        raise InputError("--rank-by is for the Pareto chart of --plot.")
    if not update:
        given = {"--same-systems": same_systems is True, "--new-systems": same_systems is False}
        outputs.warn_of_unused("without --update", given)
    if horizon is not None and not report:
        raise InputError(
            "--horizon is for the forecast of --report. Use jaxpeb predict for a table."
        )
    try:
        # Beside a saved fit, the options of reading are for the new records alone.
        of_source: options.Reading = {} if is_saved and update else reading
        result = inputs.fit_or_parts(source, choices, of_source, by, by_mode, solver)
        if update:
            if not isinstance(result, Fit):
                raise InputError(_UPDATE_OF_PARTS)
            result = result.update(inputs.load(update, reading), same_systems=same_systems)
    except NoEstimateError as error:
        if as_json:
            show(True, partial(fit_output.failure_data, model, error), str)
        raise
    if rank_by and isinstance(result, Fit):
        raise InputError("--rank-by ranks modes or groups. Give --by-mode or --by.")
    inputs.warn_of_unused_actions(result)
    parts = {"": result} if isinstance(result, Fit) else result
    tables = {
        name: fit_output.Output.of(part, level, intervals, system_intervals, tests)
        for name, part in parts.items()
    }
    if save:
        result.save(save)
    if systems_csv:
        _write_systems(systems_csv, result, tables)
    if report:
        from jaxpeb.reporting.page import write_report

        write_report(
            result,
            report,
            level=level,
            intervals=intervals,
            system_intervals=system_intervals,
            horizon=horizon,
        )
    for path in filter(None, (save, systems_csv, report)):
        say(f"Wrote {path}")
    if isinstance(result, Fit):
        outputs.draw(plot, "site_forest" if tables[""].sites else "forest", result)
        show(as_json, tables[""].data, partial(tables[""].text, verdicts))
        return
    if rank_by or result.by_mode or result.fleet.layout == "counts":
        outputs.draw(plot, "pareto", result, by=rank_by)
    else:
        outputs.draw(plot, "cumulative", result, level=level)
    show(
        as_json,
        partial(fit_output.parts_data, result, tables),
        partial(fit_output.parts_text, result, tables, level, verdicts),
    )


def _write_systems(path: Path, result: "Fit | Fits", tables: Mapping[str, "Output"]) -> None:
    from jaxpeb.cli.fit_output import system_rows
    from jaxpeb.data.text import frame_to_csv
    from jaxpeb.files import write_atomically
    from jaxpeb.results.tables import as_frame

    write_atomically(path, frame_to_csv(as_frame(system_rows(result, tables))))
