"""A study: a grid of scenarios, and the models to fit to each."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

from jaxpeb.errors import (
    InputError,
    check_choice,
    check_positive,
    check_probability,
    check_whole,
    unknown,
)
from jaxpeb.estimation.local import Precision
from jaxpeb.inference.forecasts.systems import PosteriorMethod
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.models.registry import ModelLike
from jaxpeb.reading.cells.decoding import decode
from jaxpeb.simulation.design import Design
from jaxpeb.simulation.scenario import MOST_REPLICATES, Sampling
from jaxpeb.studies.estimating.extras import TestName
from jaxpeb.studies.estimating.own import OwnEstimates, Statistic
from jaxpeb.studies.generating.drawing import Generator
from jaxpeb.studies.generating.scenario import GeneratedScenario
from jaxpeb.studies.grid import Cell, Grid, build_cells, check_limit

BUILT_IN = {"asfaw-lindqvist": Path(__file__).parent / "asfaw-lindqvist.toml"}
# Round limits, which catch a slip in the size of a study before it takes days or fills a disk.
MOST_FITS = 10**10
MOST_WINDOWS = 10**12
#: The columns that every table of replicates has.
RESERVED = {"scenario", "replicate", "model", "sampling", "systems", "status", "loglik", "failures"}
_PYTHON_ONLY = ("statistics", "estimators")

FitEntry = ModelLike | Mapping[str, object]


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study. It takes the keys of a study file, and a list is a factor of the grid.

    Args:
        truth: The true `model` and the values of its parameters.
        design: A `Design`, a list of them, or a dict of a design's arguments. A study with a
            generator needs none.
        fit: The models to fit; the true one by default. Each uses all the design's covariates,
            unless it is given as {"model": ..., "covariates": [...], "fixed": {...}}.
        sampling: "exact" or "first-failure".
        intervals: A method of `Fit.summary`, for coverage, width and rejection.
        risk: Also measure the squared error of shrunken and of classical per-system rates.
        precision: "float32" fits in single precision. Sampling is always in float64.
        statistics: By name, functions from one `Replicate` to one number.
        estimators: By name, functions from one `Replicate` to a dict that has, for each parameter,
            an estimate, or (estimate, se), or (estimate, lower, upper).
        derived: Also summarise derived quantities, such as `scale`.
        rates: Also measure how often the intervals of per-system rates cover.
        horizon: The same for forecasts over this much more time.
        system_intervals: The methods of those two; by default, the default.
        tests: Measure how often these tests reject, at 1 - `level`.
        selection: Measure how often each model has the least AIC.
        generator: A function that draws one fleet, in place of the true model. Keys of the truth
            that the model lacks are then factors too. `docs/methods.md` says what it returns.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"model": "power-law+gamma", "lambda": 2, "beta": 1.5, "delta": [0, 0.4]}
        >>> study = Study(truth, {"systems": 20, "end": 10}, replicates=1000)
        >>> len(peb.run_study(study).summary())
        8
    """

    truth: Mapping[str, object]
    design: Design | Sequence[Design] | Mapping[str, object] | None = None
    fit: FitEntry | Sequence[FitEntry] | None = None
    _: KW_ONLY
    replicates: int = 1000
    seed: int = 0
    sampling: Sampling | Sequence[Sampling] = "exact"
    intervals: IntervalMethod = "wald"
    level: float = 0.95
    risk: bool = False
    precision: Precision = "float64"
    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    estimators: Mapping[str, OwnEstimates] = field(default_factory=dict)
    derived: bool = False
    rates: bool = False
    horizon: float | None = None
    system_intervals: Sequence[PosteriorMethod] = ()
    tests: Sequence[TestName] = ()
    selection: bool = False
    generator: Generator | None = None
    _folder: Path = field(default=Path(), repr=False)

    def __post_init__(self) -> None:
        self._check_settings()
        self._check_candidates()
        self._check_size()
        self._check_column_names()

    @cached_property
    def _cells(self) -> list[Cell]:
        factors = (self.truth, self.design, self.fit, self.sampling)
        return build_cells(Grid(*factors, self.seed, self.generator, self._folder))

    def _set(self, name: str, value: object) -> None:
        """Replace a field of this frozen class by its checked form."""
        object.__setattr__(self, name, value)

    def _check_settings(self) -> None:
        self._set("replicates", check_whole("replicates", self.replicates))
        self._set("seed", check_whole("seed", self.seed, least=0))
        check_choice("interval method", self.intervals, get_args(IntervalMethod))
        check_choice("precision", self.precision, get_args(Precision))
        check_probability("level", self.level)
        for name in ("risk", "derived", "rates", "selection"):
            flag = getattr(self, name)
            if not isinstance(flag, bool):
                raise InputError(f"{name} must be true or false, not {flag!r}.")
        for name in _PYTHON_ONLY:
            functions = getattr(self, name)
            if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
                raise InputError(
                    f"{name} must map names to functions, so it can be set only in Python."
                )
        if not (self.generator is None or callable(self.generator)):
            raise InputError("generator must be a function, so it can be set only in Python.")
        if self.horizon is not None:
            self._set("horizon", check_positive("horizon", self.horizon))
        methods = _check_choices("method", self.system_intervals, get_args(PosteriorMethod))
        self._set("system_intervals", methods)
        self._set("tests", _check_choices("test", self.tests, get_args(TestName)))

    def _check_candidates(self) -> None:
        of_true_rates = [name for name in ("risk", "rates", "horizon") if getattr(self, name)]
        for cell in self._cells:
            if of_true_rates and isinstance(cell.scenario, GeneratedScenario):
                cell.scenario.check_follows_model(of_true_rates[0])
            for candidate in cell.candidates:
                if candidate.label in self.estimators:
                    raise InputError(
                        f"The estimator {candidate.label!r} has the name of a model. Rename it."
                    )
                if self.selection:
                    candidate.spec.model.require_density("ranked against other models")

    def _check_size(self) -> None:
        fits = self.replicates * sum(len(cell.candidates) for cell in self._cells)
        windows = self.replicates * sum(cell.windows for cell in self._cells)
        check_limit("replicates a scenario", self.replicates, MOST_REPLICATES)
        check_limit("fits", fits, MOST_FITS)
        check_limit("simulated windows", windows, MOST_WINDOWS)

    def _check_column_names(self) -> None:
        """A statistic or a covariate gets a column, whose name must be free."""
        taken = RESERVED | set(self._cells[0].labels)
        terms: set[str] = set()
        for cell in self._cells:
            terms.update(cell.scenario.coding.terms)
            for candidate in cell.candidates:
                taken.update(candidate.truth)
        clashes = (set(self.statistics) & taken) | (terms & RESERVED)
        if clashes:
            raise InputError(
                f"The statistic or covariate {min(clashes)!r} has the name of another column. "
                "Rename it."
            )


def _check_choices(kind: str, given: object, valid: Sequence[str]) -> tuple[str, ...]:
    """One valid name or a list of them, as a tuple without repeats."""
    listed = given if isinstance(given, list | tuple) else [given]
    names = [check_choice(kind, name, valid) for name in listed]
    return tuple(dict.fromkeys(names))


def cells_of(study: Study) -> list[Cell]:
    """The scenarios of `study`, with any code of the user's as it is at this moment."""
    cells = study._cells  # noqa: SLF001 (the one way in, which keeps it off the public class)
    for cell in cells:
        if study.generator or not all(model.built_in for model in cell.models):
            # The user may have changed it since, and a copy of the study freezes it again.
            return replace(study)._cells  # noqa: SLF001 (as above)
    return cells


def as_study(source: Study | str | os.PathLike[str]) -> Study:
    """The study that `source` is, names or holds as TOML."""
    if isinstance(source, Study):
        return source
    path = BUILT_IN.get(str(source), Path(str(source)))
    if not path.is_file():
        raise InputError(
            f"{unknown('study', str(source), BUILT_IN)} Or give the path of a TOML file."
        )
    try:
        return _read_toml(path)
    except (InputError, tomllib.TOMLDecodeError, UnicodeError, OSError) as error:
        raise InputError(f"In {path.name}: {error}") from error


def _read_toml(path: Path) -> Study:
    text, _ = decode(path.read_bytes(), None)
    content = tomllib.loads(text)
    not_in_files = (*_PYTHON_ONLY, "generator", "_folder")
    keys = [entry.name for entry in fields(Study) if entry.name not in not_in_files]
    for key in content:
        check_choice("key", key, keys)
    for key in ("truth", "design"):
        if key not in content:
            raise InputError(f"It has no [{key}] table.")
    return Study(**content, _folder=path.parent)
