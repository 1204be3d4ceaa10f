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
from jaxpeb.simulation.schedule import Observation
from jaxpeb.studies.designs import DESIGN_KEYS, Entries, Unchecked, build_design
from jaxpeb.studies.estimating.estimators import TrueValues
from jaxpeb.studies.labels import Labels, distinct_labels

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
        scenario: Draws its fleets.
        truth: The natural values of the true model's parameters.
        labels: The columns that name it in a summary.
    """

    scenario: Scenario
    design: Design
    truth: dict[str, float]
    labels: Labels
    candidates: list[Candidate]

    @property
    def key(self) -> str:
        """What tells it from the other scenarios of its study."""
        return repr((self.labels, self.scenario.design.digest))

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
        return self.scenario.expected * self.design.systems

    @property
    def poolings(self) -> set[Pooling | None]:
        """The forms in which the fitted models need failure times; see `Scenario.pooling_for`."""
        return {self.scenario.pooling_for(each.spec.model.needs) for each in self.candidates}


class _FitEntry(NamedTuple):
    """One entry of a study's `fit`. With None for `covariates`, it uses all of the design's."""

    model: FleetModel
    covariates: Sequence[str] | str | None
    fixed: Fixed


def build_cells(
    truth: Unchecked,
    design: Unchecked,
    fit: Unchecked,
    sampling: Unchecked,
    seed: int,
    folder: Path,
) -> list[Cell]:
    """Every combination of the factors, as `Study` takes them.

    The sampling varies slowest, then the design, and the last key of the truth fastest.
    """
    if not isinstance(truth, Mapping) or "model" not in truth:
        raise InputError('The truth needs a `model`, such as "power-law+gamma", and its values.')
    design_levels = _design_levels(design)
    # Each of the user's own models is frozen once, not in every scenario.
    models = [resolve(model) for model in _levels("model", truth["model"])]
    truths = _combinations({**truth, "model": models})
    fits = None
    if fit is not None:
        fits = [_fit_entry(entry) for entry in _levels("fit", fit)]
    samplings = _levels("sampling", sampling)
    check_limit("scenarios", len(design_levels) * len(truths) * len(samplings), MOST_SCENARIOS)

    designs = _built(design_levels, folder)
    labelled = zip(designs, distinct_labels(designs), strict=True)
    cells = []
    for way, (each, labels), values in itertools.product(samplings, labelled, truths):
        cells.append(_cell(way, each, labels, values, fits, seed))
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
    return _FitEntry(resolve(model), covariates, entry.get("fixed", {}))


def _cell(
    sampling: Sampling,
    design: Design,
    design_labels: Labels,
    truth: Entries,
    fits: list[_FitEntry] | None,
    seed: int,
) -> Cell:
    observation = observation_of(design)
    model: FleetModel = truth["model"].suited_to((), observation.maintained)
    parameters = model.parameters(observation.coding.terms)
    given = {name: value for name, value in truth.items() if name != "model"}
    scenario = Scenario(model, parameters.link_values(given), observation, seed, sampling)
    values = {name: float(given[name]) for name in parameters.links}

    entries = fits or [_FitEntry(model, covariates=None, fixed={})]
    candidates = [_candidate(entry, scenario, values) for entry in entries]
    if len({candidate.label for candidate in candidates}) < len(candidates):
        raise InputError("fit names a model twice; name each once.")

    labels: Labels = {"data_model": model.full_name, "sampling": sampling, **design_labels}
    for name, value in values.items():
        labels[f"true_{name}"] = value
    return Cell(scenario, design, values, labels, candidates)


def _candidate(entry: _FitEntry, scenario: Scenario, values: dict[str, float]) -> Candidate:
    observation = scenario.design
    model = entry.model.suited_to((), observation.maintained)
    label = entry.model.full_name
    coding = observation.coding
    if entry.covariates is not None:
        coding = coding.subset(entry.covariates)
        label += f" with {', '.join(coding.terms) or 'no covariates'}"
    spec = Specification(model, coding, entry.fixed)
    if spec.fixed:
        label += f" at {spec.restrictions}"

    model.check(observation.outline(), coding.terms)
    if _has_only_equal_totals(observation) and needs_ages(spec):
        raise InputError(f"{model.name} cannot identify a trend from totals of equal exposure.")
    known = model.true_values(scenario.model, values)
    truth = {name: known.get(name) for name in spec.parameters.links}
    return Candidate(label, spec, truth)


def _has_only_equal_totals(observation: Observation) -> bool:
    """Whether each system gives one count, and all over the same time."""
    schedule = observation.schedule
    one_end = schedule.stop.size == 1 and schedule.end is None
    return one_end and not observation.template and not observation.exact
