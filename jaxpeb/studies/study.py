"""A study: a grid of scenarios, and the models to fit to each."""

from __future__ import annotations

import hashlib
import inspect
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from jaxpeb.errors import InputError, check_choice, check_probability, check_whole, unknown
from jaxpeb.estimation.climb import Precision
from jaxpeb.inference.intervals import BatchMethod
from jaxpeb.models.registry import ModelLike
from jaxpeb.simulation.design import Design
from jaxpeb.simulation.scenario import MOST_REPLICATES, Sampling
from jaxpeb.studies.designs import design_to_json
from jaxpeb.studies.grid import Cell, build_cells, check_limit
from jaxpeb.studies.statistics import Statistic, Statistics

BUILT_IN = {"asfaw-lindqvist": Path(__file__).parent / "asfaw-lindqvist.toml"}
MOST_FITS = 10**10
MOST_WINDOWS = 10**12
_COLUMNS = {"scenario", "replicate", "model", "sampling", "systems", "status", "loglik", "failures"}

FitEntry = ModelLike | Mapping[str, object]
#: A study's identity, as its folder's manifest holds it in JSON.
Definition = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study. It takes the keys of a study file, and a list is a factor of the grid.

    Args:
        truth: The true `model` and the values of its parameters.
        design: A `Design`, a list of them, or a dict of a design's arguments.
        fit: The models to fit; the true one by default. Each uses all the design's covariates,
            unless it is given as {"model": ..., "covariates": [...], "fixed": {...}}.
        sampling: "exact" or "first-failure".
        intervals: "wald", "profile" or "integrated", for coverage, width and rejection.
        risk: Also measure the squared error of shrunken and of classical per-system rates.
        precision: "float32" fits in single precision. Sampling is always in float64.
        statistics: By name, JAX functions from one replicate to one number. A replicate has
            `failures`, `end` and `frailty` by system, and `params`, `se` and `truth` by name.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"model": "power-law+gamma", "lambda": 2, "beta": 1.5, "delta": [0, 0.4]}
        >>> study = Study(truth, {"systems": 20, "end": 10}, replicates=1000)
        >>> len(peb.run_study(study).summary())
        8
    """

    truth: Mapping[str, object]
    design: Design | Sequence[Design] | Mapping[str, object]
    fit: FitEntry | Sequence[FitEntry] | None = None
    _: KW_ONLY
    replicates: int = 1000
    seed: int = 0
    sampling: Sampling | Sequence[Sampling] = "exact"
    intervals: BatchMethod = "wald"
    level: float = 0.95
    risk: bool = False
    precision: Precision = "float64"
    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    _folder: Path = field(default=Path(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", check_whole("replicates", self.replicates))
        object.__setattr__(self, "seed", check_whole("seed", self.seed, least=0))
        check_choice("interval method", self.intervals, get_args(BatchMethod))
        check_choice("precision", self.precision, get_args(Precision))
        check_probability("level", self.level)
        if not isinstance(self.risk, bool):
            raise InputError(f"risk must be true or false, not {self.risk!r}.")
        if not isinstance(self.statistics, Mapping) or not all(
            map(callable, self.statistics.values())
        ):
            raise InputError(
                "statistics must map names to functions, so it can be set only in Python."
            )
        fits = self.replicates * sum(len(cell.candidates) for cell in self._cells)
        windows = self.replicates * sum(cell.scenario.cells for cell in self._cells)
        check_limit("replicates a scenario", self.replicates, MOST_REPLICATES)
        check_limit("fits", fits, MOST_FITS)
        check_limit("simulated windows", windows, MOST_WINDOWS)
        taken = {name for cell in self._cells for c in cell.candidates for name in c.truth}
        taken |= set(self._cells[0].labels)
        terms = {term for cell in self._cells for term in cell.scenario.design.coding.terms}
        for name in (taken | _COLUMNS) & set(self.statistics) | _COLUMNS & terms:
            raise InputError(
                f"The statistic or covariate {name!r} has the name of another column. Rename it."
            )

    @cached_property
    def _cells(self) -> list[Cell]:
        return build_cells(
            self.truth, self.design, self.fit, self.sampling, self.seed, self._folder
        )


class Run:
    """A study with the user's code frozen as it is when the run begins."""

    def __init__(self, study: Study) -> None:
        self.study, self.statistics = study, Statistics(study.statistics)
        self.cells = study._cells  # noqa: SLF001 (the one way in, which keeps it off the public class)
        models = [cell.scenario.model for cell in self.cells]
        models += [candidate.spec.model for cell in self.cells for candidate in cell.candidates]
        if not all(model.built_in for model in models):
            self.cells = replace(study)._cells  # noqa: SLF001 (as above)

    @cached_property
    def definition(self) -> Definition:
        """All that decides the replicates."""
        designs = {cell.scenario.design.digest: cell.design for cell in self.cells}
        settings = ("seed", "intervals", "level", "risk", "precision")
        return {
            **{key: getattr(self.study, key) for key in settings},
            "statistics": {k: _fingerprint(x) for k, x in self.study.statistics.items()},
            "designs": [design_to_json(design) for design in designs.values()],
            "scenarios": [
                {
                    "labels": cell.labels,
                    "design": list(designs).index(cell.scenario.design.digest),
                    "truth": cell.truth,
                    "fits": [
                        {"model": c.label, "truth": c.truth, "nulls": c.spec.parameters.nulls}
                        for c in cell.candidates
                    ],
                }
                for cell in self.cells
            ],
        }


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
        content = tomllib.loads(path.read_text("utf-8-sig"))
        keys = [
            entry.name for entry in fields(Study) if entry.name not in ("statistics", "_folder")
        ]
        for key in content:
            check_choice("key", key, keys)
        if missing := [key for key in ("truth", "design") if key not in content]:
            raise InputError(f"It has no [{missing[0]}] table.")
        return Study(**content, _folder=path.parent)
    except (InputError, tomllib.TOMLDecodeError, UnicodeError, OSError) as error:
        raise InputError(f"In {path.name}: {error}") from error


def _fingerprint(function: Callable[..., object]) -> str:
    """A hash of the function's source, or of its name where the source is out of reach."""
    try:
        text = "".join(inspect.getsource(function).split())
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__name__)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
