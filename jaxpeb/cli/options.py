"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypedDict

import typer

from jaxpeb.cli.keywords import PosteriorMethod, Seasons, SystemMethod

Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE|DATASET", help="A file, a bundled data set, or - for standard input."
    ),
]
SourceOrFit = Annotated[
    str, typer.Argument(metavar="FILE|DATASET|FIT.json", help="Data to fit, or a saved fit.")
]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model",
        help="constant, power-law, log-linear, spline or piecewise; then perhaps +gamma, "
        "+lognormal or +inverse-gaussian; then perhaps +kijima-1, +kijima-2 or +renewal. "
        "Or conjugate-2 or conjugate-3. By default power-law+gamma, or constant+gamma for totals; "
        "one system gets no frailty.",
    ),
]
Knots = Annotated[
    str | None,
    typer.Option(help="For spline or piecewise: ages, as 100,400. By default, quantiles."),
]
CovariateNames = Annotated[str | None, typer.Option("--covariates", help="Columns to use, as a,b.")]
Fix = Annotated[
    list[str] | None, typer.Option("--fix", help="Hold a parameter, as beta=1. Repeat for each.")
]
References = Annotated[
    list[str] | None,
    typer.Option("--reference", help="A factor's reference level, as site=B. Repeat for each."),
]
Sites = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Give each site a random factor of its own.")
]
SeasonKind = Annotated[
    Seasons | None, typer.Option("--seasons", help="With dates: a factor by quarter or by month.")
]
Level = Annotated[float, typer.Option(help="The level of intervals.")]
Seed = Annotated[int, typer.Option(help="The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the result.")]
Priors = Annotated[
    list[str] | None, typer.Option("--prior", help='As "lambda=gamma(25,500)". Repeat for each.')
]
_SYSTEM_INTERVALS = "posterior (the default), hierarchical, kass-steffey, plug-in or normal."
SystemIntervals = Annotated[SystemMethod | None, typer.Option(help=_SYSTEM_INTERVALS)]
ForecastIntervals = Annotated[PosteriorMethod | None, typer.Option(help=_SYSTEM_INTERVALS)]
Values = Annotated[
    list[str] | None, typer.Option("--truth", help="Parameter values, as lambda=2,beta=1.5.")
]
Systems = Annotated[int | None, typer.Option(help="The number of systems in the design.")]


class Reading(TypedDict, total=False):
    """The options of `read_fleet`, as they were typed. None is one that was not given."""

    end: str | None
    register: str | None
    failure_codes: str | None
    maintenance_codes: str | None
    end_code: list[str] | None
    records_from: str | None
    layout: str | None
    columns: str | None
    time_unit: str | None
    dates: str | None
    decimal: str | None
    sheet: str | None
    register_sheet: str | None
    encoding: str | None
    resolution: str | None
    register_dates: str | None
    where: list[str] | None
    exclude: list[str] | None
    merge_within: str | None
    renewal_codes: str | None
    start: str | None
    skip_bad_rows: bool | None


_READING = {
    "end": "For systems without an end: the age T that they all reached, the date up to which the "
    "records are complete, last-row or last-failure.",
    "register": "A file with one row per system: in-service and retirement dates, and covariates.",
    "failure_codes": "The codes of failures, as CM,EM. Other codes are passed over and counted.",
    "maintenance_codes": "The codes of preventive actions, as PM.",
    "end_code": (
        "A code that marks an end; repeat for each. Without --failure-codes, any other is a "
        "failure."
    ),
    "records_from": "The date before which failures were not recorded.",
    "layout": "events, counts, intervals, start-stop, gaps, wide or columns.",
    "columns": "Roles for headers, as system=Site+Unit,time=Age,event=Flag. It may be repeated.",
    "time_unit": "The unit of the times, such as hours. Dates become ages in it; by default, days.",
    "dates": "day-first, month-first or year-first.",
    "decimal": "The decimal mark: . or ,",
    "sheet": "The sheet of a workbook.",
    "register_sheet": "The same for the register.",
    "encoding": "The encoding of a text file.",
    "resolution": "The unit to which times were rounded; 0 if exact. By default, it is found.",
    "register_dates": "The order of the register's dates, where it is not the log's.",
    "where": "Only such rows can be failures, as Breakdown=X; in the register, only such systems.",
    "exclude": "The opposite, as Status=Cancelled,Void. Both may be repeated.",
    "merge_within": "A failure this soon after the one before, or within its outage, continues it.",
    "renewal_codes": "The codes at which a system is replaced by a new one, as Replaced.",
    "start": "first-row: each system is observed from its first row.",
    "skip_bad_rows": "Leave out the rows that would be refused, and list them.",
}
#: These may be repeated, and their values are joined by commas.
_JOINED = ("columns", "failure_codes", "maintenance_codes", "renewal_codes")
#: The values of the first three may hold commas, and so stay apart.
_REPEATED = ("end_code", "where", "exclude", *_JOINED)

#: What Typer makes of an option's text.
_Parsed = str | float | Path | list[str] | None


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the options of `read_fleet`, gathered into its argument `reading`."""

    @functools.wraps(command)
    def wrapped(**arguments: _Parsed) -> None:
        reading = {name: arguments.pop(name) or None for name in _READING}
        for name in _JOINED:
            repeats = reading[name]
            if isinstance(repeats, list):
                reading[name] = ",".join(repeats)
        command(reading=reading, **arguments)

    own = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != "reading"]
    parameters += map(_reading_option, _READING)
    # Typer finds the options in these two.
    vars(wrapped)["__signature__"] = inspect.Signature(parameters)
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def _reading_option(name: str) -> inspect.Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", help=_READING[name])
    annotation: object = Annotated[str | None, option]
    if name in _REPEATED:
        annotation = Annotated[list[str] | None, option]
    elif name == "skip_bad_rows":
        annotation = Annotated[bool | None, option]
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)
