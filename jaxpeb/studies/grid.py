"""A study's scenarios, and the models to fit in each."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.diagnosis import needs_ages
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.pooling import Pooling
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.scenario import Sampling, Scenario
from jaxpeb.studies.designs import DESIGN_KEYS, Entries, Unchecked, build_design
from jaxpeb.studies.estimating.estimators import TrueValues
from jaxpeb.studies.generating.drawing import Generator, Level
from jaxpeb.studies.generating.scenario import GeneratedScenario
from jaxpeb.studies.labels import Labels, distinct_labels, model_labels

# A round limit. All scenarios are built before a study runs, and its manifest lists each.
MOST_SCENARIOS = 10_000


class Candidate(NamedTuple):
    """A model to fit in one scenario."""

    label: str
    spec: Specification
    truth: TrueValues


class Cell(NamedTuple):
    """One scenario of the grid, with what is fitted to it.

    Attributes:
        place: Its position in the grid. Its labels need not tell it from the others.
        scenario: Draws its fleets.
        design: None for a generator that needs none.
        truth: The natural values of the true parameters, and a generator's other numbers.
        labels: The columns that name it in a summary.
    """

    place: int
    scenario: Scenario | GeneratedScenario
    design: Design | None
    truth: dict[str, float]
    labels: Labels
    candidates: list[Candidate]

    @property
    def models(self) -> list[FleetModel]:
        """The true model, and the fitted ones."""
        return [self.scenario.model, *(candidate.spec.model for candidate in self.candidates)]

    @property
    def windows(self) -> int:
        """The number of windows in a fleet."""
        return self.scenario.cells

    @property
    def expected_failures(self) -> float:
        """Roughly those of a fleet."""
        return self.scenario.expected * self.scenario.systems

    @property
    def poolings(self) -> set[Pooling | None]:
        """The forms in which the fitted models need failure times; see `Scenario.pooling_for`."""
        return {self.scenario.pooling_for(each.spec.model.needs) for each in self.candidates}


class Grid(NamedTuple):
    """The arguments of a `Study` that make its scenarios. Files are taken from `folder`."""

    truth: Unchecked
    design: Unchecked
    fit: Unchecked
    sampling: Unchecked
    seed: int
    generator: Generator | None
    folder: Path


class _FitEntry(NamedTuple):
    """One entry of a study's `fit`. With None for `covariates`, it uses all of the design's.

    It has the design's sites unless `sites` is False.
    """

    model: FleetModel
    covariates: Sequence[str] | str | None
    fixed: Fixed
    sites: bool = True


def build_cells(grid: Grid) -> list[Cell]:
    """Every combination of the factors.

    The sampling varies slowest, then the design, and the last key of the truth fastest.
    """
    if not isinstance(grid.truth, Mapping) or "model" not in grid.truth:
        raise InputError('The truth needs a `model`, such as "power-law+gamma", and its values.')
    if grid.design is None and grid.generator is None:
        raise InputError("A study needs a design, or a generator.")
    design_levels = [] if grid.design is None else _design_levels(grid.design)
    # Each of the user's own models is frozen once, not in every scenario.
    models = [resolve(model) for model in _levels("model", grid.truth["model"])]
    truths = _combinations({**grid.truth, "model": models})
    fits = None
    if grid.fit is not None:
        fits = [_fit_entry(entry) for entry in _levels("fit", grid.fit)]
    samplings = _levels("sampling", grid.sampling)
    check_limit(
        "scenarios", (len(design_levels) or 1) * len(truths) * len(samplings), MOST_SCENARIOS
    )

    designs = _built(design_levels, grid.folder)
    labelled: list[tuple[Design | None, Labels]] = [(None, {})]
    if designs:
        labelled = list(zip(designs, distinct_labels(designs), strict=True))
    cells: list[Cell] = []
    for sampling, (design, of_design), truth in itertools.product(samplings, labelled, truths):
        scenario, levels = _scenario(grid, sampling, design, truth)
        labels = {**model_labels(truth["model"], models), "sampling": sampling, **of_design}
        labels["systems"] = scenario.systems
        labels.update({f"true_{name}": level for name, level in levels.items()})
        values = {name: float(x) for name, x in levels.items() if not isinstance(x, str)}
        candidates = _candidates(fits, scenario, values)
        cells.append(Cell(len(cells), scenario, design, values, labels, candidates))
    return cells


def check_limit(what: str, size: int, limit: int) -> None:
    """Refuse a study that is too large."""
    if size > limit:
        raise InputError(
            f"The study has {size:,} {what}, and the limit is {limit:,}. Make it smaller."
        )


def _levels(name: str, value: Unchecked) -> list[Unchecked]:
    """The levels of a factor: the entries of a list, or else the one value."""
    levels = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not levels:
        raise InputError(f"{name} is an empty list; give it at least one value.")
    return levels


def _combinations(factors: Entries) -> list[Entries]:
    """Every way to choose one level for each key."""
    levels = [_levels(name, value) for name, value in factors.items()]
    check_limit("scenarios", math.prod(map(len, levels)), MOST_SCENARIOS)
    return [dict(zip(factors, chosen, strict=True)) for chosen in itertools.product(*levels)]


def _design_levels(design: Unchecked) -> Sequence[Design | Entries]:
    if not isinstance(design, Mapping):
        return _levels("design", design)
    for key in design:
        check_choice("key in [design]", key, DESIGN_KEYS)
    factors = dict(design)
    if "covariates" in factors:  # A list of their names is one value, and no factor.
        factors["covariates"] = [factors["covariates"]]
    return _combinations(factors)


def _built(levels: Sequence[Design | Entries], folder: Path) -> list[Design]:
    designs = [build_design(x, folder) if isinstance(x, Mapping) else x for x in levels]
    if not all(isinstance(design, Design) for design in designs):
        raise InputError(
            "The design must be a Design, a list of them, or a table of its arguments."
        )
    return designs


def _fit_entry(given: Unchecked) -> _FitEntry:
    entry: Entries = given if isinstance(given, Mapping) else {"model": given}
    if "reference" in entry:
        raise InputError(
            "In a study, the true effects need the reference levels too. Give `reference` to the "
            "design, beside `like`."
        )
    for key in entry:
        check_choice("key in fit", key, _FitEntry._fields)
    covariates = entry.get("covariates")
    if covariates is None and "covariates" in entry:
        covariates = ()
    model: Unchecked = entry.get("model")
    return _FitEntry(
        resolve(model), covariates, entry.get("fixed", {}), bool(entry.get("sites", 1))
    )


def _scenario(
    grid: Grid, sampling: Sampling, design: Design | None, truth: Entries
) -> tuple[Scenario | GeneratedScenario, dict[str, Level]]:
    """The source of one cell's fleets, and the checked levels of its truth."""
    given = {name: value for name, value in truth.items() if name != "model"}
    if grid.generator is None:
        assert design is not None
        observation = observation_of(design)
        model: FleetModel = truth["model"].suited_to((), observation.maintained)
        model = model.with_sites(observation.coding.sites is not None)
        parameters = model.parameters(observation.coding.terms)
        scenario = Scenario(model, parameters.link_values(given), observation, grid.seed, sampling)
        return scenario, {name: float(given[name]) for name in parameters.links}

    if sampling != "exact":
        raise InputError("A generator does its own sampling, so leave `sampling` out.")
    model = truth["model"].suited_to((), False)
    levels = {name: _level(name, value, model) for name, value in given.items()}
    return GeneratedScenario(grid.generator, model, levels, design, grid.seed), levels


def _level(name: str, value: Unchecked, model: FleetModel) -> Level:
    """A value of a generator's truth. One that is no parameter keeps its type."""
    parameters = model.parameters()
    if name in parameters.links:
        parameters.link_value(name, value)
        return float(value)
    level = value.item() if isinstance(value, np.generic) else value
    if not isinstance(level, int | float | str):
        raise InputError(f"{name} must be a number, a text or a list of them, not {value!r}.")
    return level


def _candidates(
    fits: list[_FitEntry] | None, scenario: Scenario | GeneratedScenario, values: dict[str, float]
) -> list[Candidate]:
    entries = fits or [_FitEntry(scenario.model, covariates=None, fixed={})]
    candidates = [_candidate(entry, scenario, values) for entry in entries]
    if len({candidate.label for candidate in candidates}) < len(candidates):
        raise InputError("fit names a model twice; name each once.")
    return candidates


def _candidate(
    entry: _FitEntry, scenario: Scenario | GeneratedScenario, values: dict[str, float]
) -> Candidate:
    maintained = isinstance(scenario, Scenario) and scenario.design.maintained
    model = entry.model.suited_to((), maintained)
    label = entry.model.full_name
    coding = scenario.coding
    if entry.covariates is not None:
        coding = coding.subset(entry.covariates)
        label += f" with {', '.join(coding.terms) or 'no covariates'}"
    if coding.sites and not (entry.sites and model.offers.common_baseline):
        coding = coding.with_sites(None)
        label += " without sites"
    spec = Specification(model, coding, entry.fixed)
    model = spec.model
    if spec.fixed:
        label += f" at {spec.restrictions}"

    model.check(scenario.outline(), coding.terms)
    if scenario.equal_totals and needs_ages(spec):
        raise InputError(f"{model.name} cannot identify a trend from totals of equal exposure.")
    known = _true_values(model, scenario, values)
    truth = {name: known.get(name) for name in spec.parameters.links}
    return Candidate(label, spec, truth)


def _true_values(
    model: FleetModel, scenario: Scenario | GeneratedScenario, values: dict[str, float]
) -> dict[str, float]:
    """Those of `model`'s parameters that have one. A generator's truth may leave some out."""
    terms = scenario.coding.terms
    stated = {name: values.get(name, math.nan) for name in scenario.model.parameters(terms).links}
    if isinstance(scenario, GeneratedScenario) and not stated.keys() <= values.keys():
        same = model == scenario.model
        return {name: values[name] for name in values.keys() & (stated if same else terms)}
    return model.true_values(scenario.model, stated)
