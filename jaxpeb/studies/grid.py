"""A study's scenarios, and the models to fit in each."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.diagnosis import needs_ages
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.scenario import Sampling, Scenario
from jaxpeb.studies.designs import DESIGN_KEYS, build_design, distinct_labels

MOST_SCENARIOS = 10_000

Label = str | float


class Candidate(NamedTuple):
    """A model to fit in one scenario."""

    label: str
    spec: Specification
    truth: dict[str, float | None]  # of its parameters; None where a wrong model has none


class Cell(NamedTuple):
    """One scenario of the grid."""

    scenario: Scenario
    design: Design
    truth: dict[str, float]
    labels: dict[str, Label]
    candidates: list[Candidate]

    @property
    def models(self) -> list[FleetModel]:
        """The true model, and the fitted ones."""
        return [self.scenario.model, *(candidate.spec.model for candidate in self.candidates)]

    @property
    def key(self) -> str:
        """What tells it from the other scenarios of its study."""
        return repr((self.labels, self.scenario.design.digest))


def build_cells(
    truth: Mapping[str, object],
    design: object,
    fit: object,
    sampling: object,
    seed: int,
    folder: Path,
) -> list[Cell]:
    """Every combination of the factors, as `Study` takes them."""
    if not isinstance(truth, Mapping) or "model" not in truth:
        raise InputError('The truth needs a `model`, such as "power-law+gamma", and its values.')
    if isinstance(design, Mapping):
        for key in design:
            check_choice("key in [design]", key, DESIGN_KEYS)
        designs = _grid({k: [v] if k == "covariates" else v for k, v in design.items()})
    else:
        designs = _levels("design", design)
    # Each of the user's own models is frozen once, not in every scenario.
    truths = _grid({**truth, "model": [resolve(x) for x in _levels("model", truth["model"])]})
    fits = None if fit is None else [_entry(x) for x in _levels("fit", fit)]
    samplings = _levels("sampling", sampling)
    check_limit("scenarios", len(designs) * len(truths) * len(samplings), MOST_SCENARIOS)
    designs = [build_design(x, folder) if isinstance(x, Mapping) else x for x in designs]
    if not all(isinstance(each, Design) for each in designs):
        raise InputError(
            "The design must be a Design, a list of them, or a table of its arguments."
        )
    labelled = list(zip(designs, distinct_labels(designs), strict=True))
    return [
        _cell(a, b, c, fits, seed) for a, b, c in itertools.product(samplings, labelled, truths)
    ]


def check_limit(what: str, size: int, limit: int) -> None:
    """Refuse a study that is too large."""
    if size > limit:
        raise InputError(
            f"The study has {size:,} {what}, and the limit is {limit:,}. Make it smaller."
        )


def _cell(
    sampling: Sampling,
    labelled: tuple[Design, dict],
    truth: dict,
    fits: list[dict] | None,
    seed: int,
) -> Cell:
    model, values = truth["model"], {k: v for k, v in truth.items() if k != "model"}
    design, described = labelled
    observation = observation_of(design)
    model = model.suited_to((), observation.maintained)
    parameters = model.parameters(observation.coding.terms)
    scenario = Scenario(model, parameters.link_values(values), observation, seed, sampling)
    values = {name: float(values[name]) for name in parameters.links}
    labels = {"data_model": model.full_name, "sampling": sampling, **described}
    candidates = [_candidate(entry, scenario, values) for entry in fits or [{"model": model}]]
    if len({candidate.label for candidate in candidates}) < len(candidates):
        raise InputError("fit names a model twice; name each once.")
    labels |= {f"true_{name}": value for name, value in values.items()}
    return Cell(scenario, design, values, labels, candidates)


def _entry(given: object) -> dict:
    entry = dict(given) if isinstance(given, Mapping) else {"model": given}
    if "reference" in entry:
        raise InputError(
            "In a study, the true effects need the reference levels too. Give `reference` to the "
            "design, beside `like`."
        )
    for key in entry:
        check_choice("key in fit", key, ("model", "covariates", "fixed"))
    return entry | {"model": resolve(entry.get("model"))}  # type: ignore[arg-type]


def _candidate(entry: dict, scenario: Scenario, values: dict[str, float]) -> Candidate:
    design, label = scenario.design, entry["model"].full_name
    model = entry["model"].suited_to((), design.maintained)
    coding = design.coding.subset(entry["covariates"]) if "covariates" in entry else design.coding
    spec = Specification(model, coding, entry.get("fixed", {}))
    if "covariates" in entry:
        label += f" with {', '.join(coding.terms) or 'no covariates'}"
    model.check(design.outline(), coding.terms)
    equal = design.schedule.stop.size == 1 and design.schedule.end is None and not design.template
    if equal and not design.exact and needs_ages(spec):
        raise InputError(f"{model.name} cannot identify a trend from totals of equal exposure.")
    known = model.true_values(scenario.model, values)
    truth = {name: known.get(name) for name in spec.parameters.links}
    return Candidate(label + f" at {spec.restrictions}" * bool(spec.fixed), spec, truth)


def _levels(name: str, value: object) -> list:
    levels = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not levels:
        raise InputError(f"{name} is an empty list; give it at least one value.")
    return levels


def _grid(entries: Mapping[str, object]) -> list:
    levels = [_levels(name, value) for name, value in entries.items()]
    check_limit("scenarios", math.prod(map(len, levels)), MOST_SCENARIOS)
    return [dict(zip(entries, chosen, strict=True)) for chosen in itertools.product(*levels)]
