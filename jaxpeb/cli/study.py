"""jaxpeb study"""

from pathlib import Path
from typing import Annotated

import typer

from jaxpeb.cli import options, outputs
from jaxpeb.cli.console import JsonObject, emit, progress_bar, say, show
from jaxpeb.cli.keywords import Precision, Sampling
from jaxpeb.errors import InputError, check_choice


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="NAME|FILE.toml|DIR",
            help="asfaw-lindqvist, a study file, or a stored study to summarise.",
        ),
    ],
    *,
    replicates: Annotated[int | None, typer.Option(help="Fleets for each scenario.")] = None,
    seed: Annotated[int | None, typer.Option(help="The random seed.")] = None,
    sampling: Annotated[Sampling | None, typer.Option(help="exact or first-failure.")] = None,
    precision: Annotated[
        Precision | None, typer.Option(help="float64, or float32 for the fits.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Store the replicates. The same command resumes."),
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Run share I of N, with I from 1.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="local|ADDRESS", help="Run on a Dask cluster.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(help="By default, two for each core or device.")
    ] = None,
    style: Annotated[
        str | None, typer.Option("--format", help="text, csv, markdown or latex.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw bias and coverage over the grid.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run a Monte Carlo study, or summarise a stored one."""
    from jaxpeb.studies.result import contents_of, incomplete, load_study
    from jaxpeb.studies.running import run_study
    from jaxpeb.studies.study import BUILT_IN
    from jaxpeb.studies.summaries.formats import STYLES

    check_choice("format", style or "text", STYLES)
    if as_json:
        outputs.warn_of_unused("with --json", {"--format": style})
    if plot:
        from jaxpeb.reporting.plots.studies import overview
        from jaxpeb.reporting.plots.style import kind_of, save

        kind_of(plot)
    if source not in BUILT_IN and Path(source).is_dir():
        of_a_run = (replicates, seed, sampling, precision, out, shard, scheduler)
        if any(option is not None for option in of_a_run):
            raise InputError(
                f"{source} is only summarised. To run more, give its study with --out {source}."
            )
        outputs.warn_of_unused("on a stored study", {"--threads": threads})
        result = load_study(source)
    else:
        with progress_bar() as progress:
            result = run_study(
                source,
                replicates=replicates,
                seed=seed,
                sampling=sampling,
                precision=precision,
                out=out,
                shard=shard,
                scheduler=scheduler,
                threads=threads,
                progress=progress,
            )
    if plot:
        save(overview(result), plot)
        say(f"Wrote {plot}")

    def text() -> str:
        if source == "asfaw-lindqvist" and not style and not result.missing:
            from jaxpeb.reporting.papers.study_table import study_text

            return study_text(result)
        return repr(result)

    def data() -> JsonObject:
        return {"summary": contents_of(result).rows, "missing": result.missing}

    if style and style != "text" and not as_json:
        emit(result.format(style))
    else:
        show(as_json, data, text)
    if result.missing and (as_json or style not in (None, "text")):
        say(*incomplete(result))
