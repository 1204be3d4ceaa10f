"""The fleet or the fit that a command starts from."""

import contextlib
import os
import re
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxpeb.cli.console import say
from jaxpeb.cli.keywords import Seasons, SolverName
from jaxpeb.cli.options import Reading
from jaxpeb.cli.parsing import assignments, names, number_or_column, values
from jaxpeb.data.text import counted, with_column
from jaxpeb.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxpeb.data.fleet import Fleet
    from jaxpeb.models.specification import Specification
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.groups import Fits

By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Fit each site, make or other group apart.")
]
ByMode = Annotated[str | None, typer.Option(metavar="COLUMN", help="Fit each failure mode apart.")]


class Choices(NamedTuple):
    """What the options say of the model to fit. None keeps what a saved fit has."""

    model: str | None = None
    covariates: str | None = None
    fix: list[str] | None = None
    reference: list[str] | None = None
    knots: str | None = None
    sites: str | None = None
    seasons: Seasons | None = None

    @property
    def fixed(self) -> dict[str, float]:
        """The values that --fix gives."""
        return values(self.fix, "--fix")

    @property
    def levels(self) -> dict[str, str]:
        """The levels that --reference gives."""
        return assignments("--reference", self.reference, first_sign=True)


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
    is_bundled = path != source
    if is_bundled and not any(reading.values()):
        fleet = datasets.load(source)
    else:
        fleet = stages.read_fleet(path, **reading)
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
    found = re.match(r"(?i)\s*(piecewise|spline)(\(.*?\))?", model)
    if not found:
        raise InputError(f"--knots is for --model piecewise or spline, and the model is {model}.")
    return f"{found[1]}({knots}){model[found.end() :]}"


def fitted(source: str, choices: Choices, reading: Reading, solver: SolverName = "newton") -> "Fit":
    """The saved fit at `source`, or one fit of the data there."""
    from jaxpeb.results.groups import Fits

    result = fit_or_parts(source, choices, reading, solver=solver)
    if isinstance(result, Fits):
        raise InputError(
            f"{source} holds a fit for each {result.column}, and this command takes one fit. Give "
            "it the data instead."
        )
    return result


def fit_or_parts(
    source: str,
    choices: Choices,
    reading: Reading,
    by: str | None = None,
    by_mode: str | None = None,
    solver: SolverName = "newton",
) -> "Fit | Fits":
    """The same, or a fit for each group or mode. What is saved is refitted only if it must be."""
    from jaxpeb.results.fit import fit_specification
    from jaxpeb.results.groups import Fits, fit_each

    if by and by_mode:
        raise InputError(
            f"Give --by or --by-mode, not both. For each {by_mode} at each {by}, give "
            f"--by-mode {quote(by_mode)} --sites {quote(by)}."
        )
    saved = _saved_fit(source, reading) if is_saved_fit(source) else None
    fleet = load(source, reading) if saved is None else saved.fleet
    before = None if saved is None else specification(saved)
    saved_split = ("", False)
    solvers = set()
    if isinstance(saved, Fits):
        saved_split = (saved.column, saved.by_mode)
        solvers = {fit.solver for fit in saved.values()}
    elif saved is not None:
        solvers = {saved.solver}
    spec = _specification(fleet, choices, before)
    # An empty option takes away the modes or groups of a saved fit.
    wanted = saved_split if by is None and by_mode is None else (by or by_mode or "", bool(by_mode))

    result: Fit | Fits
    column, are_modes = wanted
    same_solver = solver == "newton" or solvers == {solver}  # The default asks for nothing.
    if saved is not None and spec == before and wanted == saved_split and same_solver:
        result = saved
    elif column:
        result = fit_each(fleet, column, spec, solver, by_mode=are_modes)
    else:
        result = fit_specification(fleet, spec, solver)
    if isinstance(result, Fits):
        for name, error in result.failed.items():
            say(f"Warning: {with_column(result.column, name)} has no estimate. {error}")
    return result


def specification(result: "Fit | Fits") -> "Specification":
    """That of one fit, or the one that all the parts share."""
    from jaxpeb.results.fit import specification_of
    from jaxpeb.results.groups import Fits, whole_specification

    return whole_specification(result) if isinstance(result, Fits) else specification_of(result)


def model_name(result: "Fit | Fits") -> str:
    """The name of its model."""
    return specification(result).model.name


def warn_of_unused_actions(result: "Fit | Fits") -> None:
    """Say so if the records have preventive actions, and the model cannot use them."""
    spec = specification(result)
    count = len(result.fleet.actions.time)
    if count and spec.model.offers.repair is None:
        say(
            f"Warning: Under {spec.model.name}, the log's {counted(count, 'preventive action')} "
            "can have no effect. A repair rule, such as +kijima-2, would estimate one."
        )


def _specification(
    fleet: "Fleet", choices: Choices, before: "Specification | None"
) -> "Specification":
    """What the options choose, and for the rest what a saved fit had `before`."""
    from jaxpeb.data.covariates import Covariates
    from jaxpeb.data.seasons import SEASON
    from jaxpeb.models.registry import resolve
    from jaxpeb.models.specification import Specification

    if before and not choices.model:
        named = before.model.full_name
    else:
        named = model_for(fleet, choices.model)
    model = resolve(with_knots(named, choices.knots), [fleet])

    columns = names(choices.covariates)
    levels = choices.levels
    fixed = choices.fixed
    sites = choices.sites
    seasons = choices.seasons
    if before:
        old = before.coding
        if choices.covariates is None:
            columns = list(old.given_columns)
        sites = old.sites if sites is None else sites
        seasons = old.seasons if seasons is None else seasons
        still_used = [*columns, SEASON] if seasons and seasons == old.seasons else columns
        levels = {name: x for name, x in old.stated.items() if name in still_used} | levels
    # An empty option takes away what a saved fit had.
    coding = Covariates.choose([fleet], columns, levels, sites or None, seasons or None)
    if before and choices.fix is None:
        shared = Specification(model, coding).parameters.links
        fixed = {name: value for name, value in before.fixed.items() if name in shared}
    return Specification(model, coding, fixed)


def _saved_fit(source: str, reading: Reading) -> "Fit | Fits":
    from jaxpeb.results.groups import Fits
    from jaxpeb.results.loading import load_fit

    if given := [name for name, value in reading.items() if value is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for reading data, and {source} is a saved fit."
        )
    saved = load_fit(source)
    each = f" for each {saved.column}" if isinstance(saved, Fits) else ""
    say(f"Loaded a fit of {model_name(saved)}{each} to {saved.fleet.describe()}")
    return saved


def repair_cost(text: str) -> float | str | dict[str, float]:
    """What --repair-cost gives: a number, a column, or a number for each part, as a=1,b=2."""
    return values([text], "--repair-cost") if "=" in text else number_or_column(text)
