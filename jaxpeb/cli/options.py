"""The arguments that several commands share."""

import contextlib
import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxpeb.cli.console import say
from jaxpeb.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxpeb.data.fleet import Fleet
    from jaxpeb.results.fit import Fit
    from jaxpeb.simulation.design import Design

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
        help="constant, power-law, log-linear or piecewise; then perhaps +gamma, +lognormal or "
        "+inverse-gaussian; then perhaps +kijima-1, +kijima-2 or +renewal. Or "
        "conjugate-2 or conjugate-3. By default power-law+gamma, or constant+gamma for totals; "
        "one system gets no frailty.",
    ),
]
Knots = Annotated[
    str | None,
    typer.Option(help="For piecewise: ages, as 100,400. By default, quantiles of the failures."),
]
CovariateNames = Annotated[str | None, typer.Option("--covariates", help="Columns to use, as a,b.")]
Fix = Annotated[
    list[str] | None, typer.Option("--fix", help="Hold a parameter, as beta=1. Repeat for each.")
]
References = Annotated[
    list[str] | None,
    typer.Option("--reference", help="A factor's reference level, as site=B. Repeat for each."),
]
Level = Annotated[float, typer.Option(help="The level of intervals.")]
Seed = Annotated[int, typer.Option(help="The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the result.")]
Priors = Annotated[
    list[str] | None, typer.Option("--prior", help='As "lambda=gamma(25,500)". Repeat for each.')
]
SystemIntervals = Annotated[
    str | None,
    typer.Option(help="posterior (the default), hierarchical, kass-steffey, plug-in or normal."),
]
Values = Annotated[
    list[str] | None, typer.Option("--truth", help="Parameter values, as lambda=2,beta=1.5.")
]
Systems = Annotated[int | None, typer.Option(help="The number of systems in the design.")]

Reading = dict[str, Any]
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
}
_REPEATED = ("end_code", "columns", "failure_codes", "maintenance_codes")


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the options of `read_fleet`, gathered into its argument `reading`."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        reading: Reading = {name: arguments.pop(name) or None for name in _READING}
        for name in _REPEATED[1:]:
            reading[name] = reading[name] and ",".join(reading[name])
        command(reading=reading, **arguments)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    parameters += [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                list[str] | None if name in _REPEATED else str | None, typer.Option(help=text)
            ],
        )
        for name, text in _READING.items()
    ]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped


def is_saved_fit(source: str) -> bool:
    """Whether `source` is a file of JSON, which no data file is."""
    with contextlib.suppress(OSError):
        if Path(source).is_file():
            with Path(source).open("rb") as file:
                return file.read(100).lstrip().startswith(b"{")
    return False


def load(source: str, reading: Reading) -> "Fleet":
    """The fleet that `source` holds or names, after saying what was read."""
    from jaxpeb.reading import datasets, stages

    if is_saved_fit(source):
        return _saved_fit(source, reading).fleet
    path = data_path(source)
    plain = path != source and not any(reading.values())
    fleet = datasets.load(source) if plain else stages.read_fleet(path, **reading)
    say(f"Read {fleet.describe()}")
    return fleet


def data_path(source: str) -> str | Path:
    """The file that `source` is, or that holds the data set of that name."""
    from jaxpeb.reading import datasets

    if source == "-" or os.path.exists(source):  # noqa: PTH110 (Path raises on a very long name)
        return source
    if source in datasets.DESCRIPTIONS:
        return datasets.FOLDER / f"{source}.csv"
    raise InputError(
        f"There is no file {source}. {unknown('data set', source, datasets.DESCRIPTIONS)}"
    )


def model_for(fleet: "Fleet", model: str | None) -> str:
    """`model`, or the default for this fleet."""
    from jaxpeb.models.registry import usual_model

    return model or usual_model(fleet)


def with_knots(model: str, knots: str | None) -> str:
    """The name of `model` with the ages of --knots."""
    if knots is None:
        return model
    if not model.strip().lower().startswith("piecewise"):
        raise InputError(f"--knots is for --model piecewise, and the model is {model}.")
    return re.sub(r"(?i)piecewise(\(.*?\))?", lambda _: f"piecewise({knots})", model)


class Choices(NamedTuple):
    """What the options say of the model to fit. None keeps what a saved fit has."""

    model: str | None = None
    covariates: str | None = None
    fix: list[str] | None = None
    reference: list[str] | None = None
    knots: str | None = None

    @property
    def fixed(self) -> dict[str, float]:
        """The values that --fix gives."""
        return values(self.fix, "--fix")

    @property
    def levels(self) -> dict[str, str]:
        """The levels that --reference gives."""
        return assignments("--reference", self.reference, first_sign=True)


def fitted(source: str, choices: Choices, reading: Reading, solver: Any = "newton") -> "Fit":
    """The saved fit at `source`, or a fit of the data there."""
    from jaxpeb.data.covariates import Covariates
    from jaxpeb.models.registry import resolve
    from jaxpeb.models.specification import Specification
    from jaxpeb.results.fit import fit_specification, specification_of

    saved = _saved_fit(source, reading) if is_saved_fit(source) else None
    fleet = saved.fleet if saved else load(source, reading)
    before = specification_of(saved) if saved else None
    named = with_knots(
        choices.model or (before.model.full_name if before else model_for(fleet, None)),
        choices.knots,
    )
    model = resolve(named, [fleet])
    columns, levels, fixed = names(choices.covariates), choices.levels, choices.fixed
    if before:
        columns = list(before.coding.columns) if choices.covariates is None else columns
        levels = {k: x for k, x in before.coding.stated.items() if k in columns} | levels
    coding = Covariates.choose([fleet], columns, levels)
    if before and choices.fix is None:
        shared = model.parameters(coding.terms).links
        fixed = {name: value for name, value in before.fixed.items() if name in shared}
    spec = Specification(model, coding, fixed)
    return saved if saved and spec == before else fit_specification(fleet, spec, solver)


def _saved_fit(source: str, reading: Reading) -> "Fit":
    from jaxpeb.results.fit import load_fit

    if given := [name for name, value in reading.items() if value is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for reading data, and {source} is a saved fit."
        )
    saved = load_fit(source)
    say(f"Loaded a fit of {saved.model.name} to {saved.fleet.describe()}")
    return saved


def names(text: str | None) -> list[str]:
    """The names in "a,b". A comma in brackets is part of its name."""
    return [name.strip() for name in re.split(r",(?![^(]*\)|[^[]*\])", text or "") if name.strip()]


def assignments(
    option: str, texts: Sequence[str] | None, *, first_sign: bool = False
) -> dict[str, str]:
    """The pairs in texts such as "name=value". Of several signs the last divides, or the first."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        parts = text.partition("=") if first_sign else text.rpartition("=")
        name, sign, value = (part.strip() for part in parts)
        if not sign or name in pairs:
            raise InputError(f"{option} takes NAME=VALUE, once for each name, not {text!r}.")
        pairs[name] = value
    return pairs


def to_number(option: str, text: str) -> float:
    """`text` as a number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} takes a number, not {text!r}.") from None


def number_or_column(text: str) -> float | str:
    """`text` as a number if it is one."""
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def values(texts: Sequence[str] | None, option: str = "--truth") -> dict[str, float]:
    """The numbers that `option` gives, as a=1,b=2 or by repetition."""
    pairs = assignments(option, [part for text in texts or () for part in names(text)])
    return {name: to_number(f"{option} {name}", value) for name, value in pairs.items()}


def design(
    option: str,
    systems: int,
    end: str | None,
    failures: int | None = None,
    inspections: int | None = None,
) -> "Design":
    """The design whose end `option` gives as T or LOW,HIGH."""
    from jaxpeb.simulation.design import Design
    from jaxpeb.simulation.distributions import Uniform

    ends = [to_number(option, text) for text in names(end)]
    if len(ends) > 2:
        raise InputError(f"{option} takes T, or LOW,HIGH for uniform ends, not {end!r}.")
    return Design(
        systems, Uniform(*ends) if len(ends) == 2 else next(iter(ends), None), failures, inspections
    )


def draw(path: Path | None, plot: str, *arguments: object) -> None:
    """Write the plot of this name, if there is a `path`."""
    if path:
        from jaxpeb.reporting import plots
        from jaxpeb.reporting.plots.style import canvas, save

        figure = canvas(7.5, 6 if plot == "forest" else 4.2)
        getattr(plots, plot)(*arguments, figure.add_subplot())
        save(figure, path)
        say(f"Wrote {path}")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[str | None]) -> None:
    """Refuse to write one file twice, or over an input."""
    seen = {_identity(source) for source in inputs if source}
    for path in filter(None, outputs):
        if _identity(path) in seen:
            raise InputError(f"{path} is an input or another output, and would be overwritten.")
        seen.add(_identity(path))


def _identity(path: str | Path) -> object:
    """One file can have two real paths: by a hard link, or where letter case is ignored."""
    try:
        facts = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return facts.st_dev, facts.st_ino
