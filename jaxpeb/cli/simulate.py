"""jaxpeb simulate"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from jaxpeb.cli import options, parsing
from jaxpeb.cli.console import emit, say
from jaxpeb.errors import InputError


def command(
    *,
    model: Annotated[str, typer.Option(help="The true model.")] = "power-law+gamma",
    truth: options.Values = None,
    systems: Annotated[int, typer.Option(help="The number of systems.")] = 20,
    end: Annotated[
        str | None, typer.Option(help="Watch each system until T, or until a uniform LOW,HIGH.")
    ] = None,
    failures: Annotated[int | None, typer.Option(help="Or until this failure, if sooner.")] = None,
    inspections: Annotated[
        int | None, typer.Option(help="Record only counts in this many intervals.")
    ] = None,
    sites: Annotated[
        int | None, typer.Option(help="Divide the systems among so many sites.")
    ] = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="By default, standard output.")
    ] = None,
) -> None:
    """Write a synthetic fleet as CSV, which `jaxpeb fit` reads."""
    from jaxpeb.data.text import frame_to_csv
    from jaxpeb.simulation.fleets import simulate

    if out and out.suffix.lower() in (".xls", ".xlsx", ".parquet", ".tsv", ".json"):
        raise InputError(f"simulate writes CSV, so {out.name} would be misnamed. End it in .csv.")
    design = parsing.design("--end", systems, end, failures, inspections)
    if sites is not None:
        design = replace(design, sites=sites)
    fleet = simulate(model, parsing.values(truth), design, seed=seed)[0]
    if out:
        fleet.to_csv(out)
    else:
        emit(frame_to_csv(fleet.to_frame()))
    say(f"Wrote {fleet.describe()}")
