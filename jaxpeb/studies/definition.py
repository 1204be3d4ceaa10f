"""A study as plain values: all that decides its replicates.

A folder's manifest stores it as JSON, so the keys and their order are part of the format. It is
enough to read and summarise stored pieces, without the `Study` or any code of the user's.
"""

from typing import NotRequired, TypedDict

from jaxpeb.estimation.local import Precision
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.studies.designs import Entries
from jaxpeb.studies.estimating.estimators import TrueValues
from jaxpeb.studies.estimating.risks import RISKS
from jaxpeb.studies.labels import Labels

#: That of the format `jaxpeb-study`.
VERSION = 3


class FitDefinition(TypedDict):
    """One `Estimator` in one scenario, with its label as `model`."""

    model: str
    truth: TrueValues
    nulls: dict[str, float]


class ScenarioDefinition(TypedDict):
    """One `Cell` of the grid. `design` is a position in the study's `designs`.

    Attributes:
        choices: The keys of a generator's truth whose levels are texts.
        first_totals: `GeneratedScenario.first_totals`.
    """

    labels: Labels
    design: int
    truth: dict[str, float]
    fits: list[FitDefinition]
    choices: NotRequired[dict[str, str]]
    first_totals: NotRequired[list[int]]


class Settings(TypedDict):
    """What all scenarios share. An optional setting that a study does not use has no key.

    Attributes:
        statistics, estimators: The `source_hash` of each of the user's functions, by name.
        generator: The same of the generator.
        measures: `ExtraMeasures.names`.
    """

    seed: int
    intervals: IntervalMethod
    level: float
    risk: bool
    precision: Precision
    statistics: dict[str, str]
    estimators: NotRequired[dict[str, str]]
    measures: NotRequired[list[str]]
    horizon: NotRequired[float]
    generator: NotRequired[str]


class Definition(Settings):
    """The settings and the grid. The number of replicates is left out, so that it can grow."""

    designs: list[Entries]
    scenarios: list[ScenarioDefinition]


def fits_of(definition: Definition, scenario: int) -> list[FitDefinition]:
    """The estimators of this scenario, in the order of their columns and moments."""
    return definition["scenarios"][scenario]["fits"]


def is_own_estimator(definition: Definition, fit: FitDefinition) -> bool:
    """Whether `fit` is a function of the user's, and not maximum likelihood."""
    return fit["model"] in definition.get("estimators", {})


def extra_names(definition: Definition) -> list[str]:
    """The columns that a fitted model has besides its estimates and the failures."""
    risks = RISKS if definition["risk"] else ()
    return [*risks, *definition.get("measures", []), *definition["statistics"]]


def extra_names_of(definition: Definition, fit: FitDefinition) -> list[str]:
    """Those that this estimator has: a user's own has none."""
    if is_own_estimator(definition, fit):
        return []
    return extra_names(definition)
