"""The fleet or the fit that a command starts from."""

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxpeb.cli.console import say
from jaxpeb.cli.keywords import Seasons, SolverName
from jaxpeb.cli.options import Reading
from jaxpeb.cli.parsing import assignments, names, values
from jaxpeb.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxpeb.data.fleet import Fleet
    from jaxpeb.models.specification import Specification
    from jaxpeb.results.fit import Fit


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
    """The saved fit at `source`, or a fit of the data there."""
    from jaxpeb.results.fit import fit_specification, specification_of

    if not is_saved_fit(source):
        fleet = load(source, reading)
        return fit_specification(fleet, _specification(fleet, choices, None), solver)
    saved = _saved_fit(source, reading)
    before = specification_of(saved)
    spec = _specification(saved.fleet, choices, before)
    return saved if spec == before else fit_specification(saved.fleet, spec, solver)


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


def _saved_fit(source: str, reading: Reading) -> "Fit":
    from jaxpeb.results.fit import load_fit

    if given := [name for name, value in reading.items() if value is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for reading data, and {source} is a saved fit."
        )
    saved = load_fit(source)
    say(f"Loaded a fit of {saved.model.name} to {saved.fleet.describe()}")
    return saved
