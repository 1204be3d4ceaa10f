"""A `Study` made ready to compute: each scenario's blocks, estimators and extra columns."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.inference.quantities import estimates
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.design import observation_of
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.studies.definition import (
    VERSION,
    Definition,
    FitDefinition,
    ScenarioDefinition,
    Settings,
)
from jaxpeb.studies.designs import design_to_json
from jaxpeb.studies.estimating.block_fit import BlockFit, FitOptions
from jaxpeb.studies.estimating.estimators import Block, Estimator, MaximumLikelihood, TrueValues
from jaxpeb.studies.estimating.extras import ExtraMeasures
from jaxpeb.studies.estimating.own import EstimatorFunction, OwnEstimator, StatisticFunction
from jaxpeb.studies.estimating.risks import RISKS
from jaxpeb.studies.execution.cost import replicate_cost
from jaxpeb.studies.execution.schedule import piece_size, short_piece_size
from jaxpeb.studies.execution.sizing import Shape, shapes_of
from jaxpeb.studies.generating.scenario import GeneratedScenario
from jaxpeb.studies.grid import Candidate, Cell
from jaxpeb.studies.own_code.calls import code_hashes
from jaxpeb.studies.own_code.fingerprints import settings_hash, source_hash
from jaxpeb.studies.own_code.trust import CHECKED_REPLICATES
from jaxpeb.studies.study import RESERVED, Study, cells_of

# The expected failures of a fleet up to which `simulations/float32.py` finds every model's float32
# estimates within 0.05 standard errors of float64's.
FLOAT32_SAFE = 30_000
# The most that it tries. There the errors are 0.1 standard errors or more, and some fits fail.
FLOAT32_USELESS = 1_000_000


class PreparedStudy:
    """The engine's form of a `Study`, with the user's code frozen as it is when the run begins.

    Threads share it, and a cluster's workers get a copy. It holds no results.

    Attributes:
        cells: The scenarios. A scenario's number is its position here.
        first_version: The format in which its folder was begun, which decides some draws.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.cells = cells_of(study)
        self.first_version = VERSION
        z = normal_quantile(study.level)
        self._statistics = [StatisticFunction(name, f) for name, f in study.statistics.items()]
        self._own = [EstimatorFunction(name, f, z) for name, f in study.estimators.items()]
        self._measures = ExtraMeasures(
            level=study.level,
            risk=study.risk,
            rates=study.rates,
            horizon=study.horizon,
            system_intervals=study.system_intervals or [None],
            tests=study.tests,
            selection=study.selection,
        )
        self._shapes = shapes_of(self.cells, study)
        self._estimators: dict[int, list[Estimator]] = {}

    def check_precision(self) -> None:
        """Warn of float32 beyond the counts at which it was measured to be right, or refuse it."""
        most = max(cell.expected_failures for cell in self.cells)
        if self.study.precision == "float64" or most <= FLOAT32_SAFE:
            return
        problem = f"A fleet of this study expects about {most:,.0f} failures, and float32"
        if most > FLOAT32_USELESS:
            raise InputError(
                f"{problem} gives wrong estimates beyond {FLOAT32_USELESS:,}. Use float64."
            )
        message = (
            f"{problem} begins to lose accuracy beyond {FLOAT32_SAFE:,}. Check it against float64."
        )
        warnings.warn(message, JaxpebWarning, stacklevel=3)

    # What a folder stores of the study.

    @cached_property
    def definition(self) -> Definition:
        """All that decides the replicates."""
        designs = {_design_digest(cell): cell.design for cell in self.cells}
        digests = list(designs)
        return {
            **self._settings(),
            "designs": [design_to_json(design) if design else {} for design in designs.values()],
            "scenarios": [self._scenario_definition(cell, digests) for cell in self.cells],
        }

    def _settings(self) -> Settings:
        study = self.study
        settings = Settings(
            seed=study.seed,
            intervals=study.intervals,
            level=study.level,
            risk=study.risk,
            precision=study.precision,
            statistics={name: source_hash(f) for name, f in study.statistics.items()},
        )
        if study.estimators:
            settings["estimators"] = {name: source_hash(f) for name, f in study.estimators.items()}
        if self._measures.names:
            settings["measures"] = self._measures.names
        if study.horizon is not None:
            settings["horizon"] = study.horizon
        if study.generator:
            settings["generator"] = source_hash(study.generator)
        return settings

    def _scenario_definition(self, cell: Cell, digests: list[str]) -> ScenarioDefinition:
        fits = [
            FitDefinition(model=estimator.label, truth=estimator.truth, nulls=estimator.nulls)
            for estimator in self.estimators(cell)
        ]
        design = digests.index(_design_digest(cell))
        stored = ScenarioDefinition(labels=cell.labels, design=design, truth=cell.truth, fits=fits)
        if isinstance(cell.scenario, GeneratedScenario):
            stored["choices"] = cell.scenario.choices
            stored["first_totals"] = cell.scenario.first_totals
        return stored

    @property
    def own_things(self) -> dict[str, object]:
        """Each function that is the user's, and the parts of each such model, by their keys."""
        study = self.study
        things: dict[str, object] = {**study.statistics, **study.estimators}
        if study.generator:
            things["the generator"] = study.generator
        own_models = [model for cell in self.cells for model in cell.models if not model.built_in]
        namesakes: dict[str, list[FleetModel]] = {}
        for model in dict.fromkeys(own_models):
            namesakes.setdefault(model.name, []).append(model)
            key = own_model_key(model.name, variant=len(namesakes[model.name]) - 1)
            things[key] = tuple(vars(model.given).values())
        return things

    @cached_property
    def own_code(self) -> dict[str, str]:
        """The `settings_hash` of each of `own_things`."""
        return {key: settings_hash(thing) for key, thing in self.own_things.items()}

    @cached_property
    def called_code(self) -> dict[str, dict[str, str]]:
        """Their `code_hashes`."""
        return {key: code_hashes(thing) for key, thing in self.own_things.items()}

    def continue_folder(self, order: list[int], first_version: int) -> None:
        """Take the order of a folder's scenarios, and the random streams of its first format."""
        self.first_version = first_version
        self._measures = replace(self._measures, shared_refits=first_version >= 3)
        if order != sorted(order):
            self.cells = [self.cells[i] for i in order]
            for name in ("definition", "own_code", "called_code", "costs"):
                vars(self).pop(name, None)  # The cached ones have the order before.

    # The fleets.

    def piece_sizes(self) -> list[int]:
        """The replicates of a full piece, for each scenario."""
        pairs = zip(self.cells, self.costs, strict=True)
        return [piece_size(cell.windows, cost) for cell, cost in pairs]

    def sizes_of_run(self, full: list[int]) -> list[int]:
        """Those `full` sizes, or smaller ones where the study would have too few pieces."""
        replicates = self.study.replicates * len(self.cells)
        pairs = zip(full, self.costs, strict=True)
        return [min(size, short_piece_size(replicates, cost)) for size, cost in pairs]

    @cached_property
    @engines.using("xla")
    def costs(self) -> list[float]:
        """Each scenario's `replicate_cost`. The user's functions are tried on the first."""
        first = self.cells[0]
        seconds = []
        if self._own or self._statistics:
            block = next(self.blocks(first, 0, CHECKED_REPLICATES))
            for estimator in self.estimators(first):
                block.apply(estimator)
            for statistic in self._statistics:
                statistic.of(block.fits[0], block)
            seconds = [function.host_seconds for function in (*self._own, *self._statistics)]
        if isinstance(first.scenario, GeneratedScenario):
            seconds.append(first.scenario.host_seconds)
        return [replicate_cost(self.study, cell, seconds) for cell in self.cells]

    def blocks(self, cell: Cell, first: int, stop: int) -> Iterator[Block]:
        """Draw the replicates first <= r < stop, a block at a time."""
        draw: Callable[[int, int], DrawnFleets]
        if isinstance(cell.scenario, GeneratedScenario):
            draw = cell.scenario.fleets
            width = cell.scenario.width
        else:
            shape = self._shapes[cell.place]
            draw = partial(shape.fleets, cell, whole=self._needs_hidden_values(cell))
            width = shape.width
        for start in range(first, stop, width):
            yield Block(draw(start, min(stop - start, width)), cell.truth)

    def shape(self, scenario: int) -> Shape:
        """That of a scenario whose fleets a model draws."""
        return self._shapes[self.cells[scenario].place]

    def program_key(self, cell: Cell) -> Hashable:
        """Scenarios that differ in this need different programs."""
        if isinstance(cell.scenario, GeneratedScenario):
            return cell.scenario.model, cell.scenario.systems
        return self._shapes[cell.place].program_key(cell)

    def needs_only_wald(self, cell: Cell) -> bool:
        """Whether its replicates need only their estimates, with Wald's intervals."""
        study = self.study
        if study.intervals != "wald" or study.derived or study.generator:
            return False
        return not self._needs_hidden_values(cell)

    def _needs_hidden_values(self, cell: Cell) -> bool:
        """Whether it reads a draw's `Truth`, or failure times, which are drawn from that."""
        if self.study.risk or self._statistics or self._own or self._measures.names:
            return True
        return not cell.poolings <= {None, "any"}

    # What is computed from them.

    @engines.using("xla")
    def estimators(self, cell: Cell) -> list[Estimator]:
        """Maximum likelihood for each model, and then the user's own."""
        if cell.place not in self._estimators:
            listed: list[Estimator] = [self._maximum_likelihood(x) for x in cell.candidates]
            for function in self._own:
                listed.append(self._own_estimator(cell, function, listed))
            self._estimators[cell.place] = listed
        return self._estimators[cell.place]

    def extras(self, block: Block, fit: BlockFit) -> dict[str, Array]:
        """A fitted model's other columns, by name: the extra measures and the user's statistics."""
        columns = self._measures.of(fit, rivals=block.fits)
        for statistic in self._statistics:
            columns[statistic.name] = statistic.of(fit, block)
        return columns

    def _maximum_likelihood(self, candidate: Candidate) -> MaximumLikelihood:
        study = self.study
        label, spec, truth = candidate
        if study.derived:
            truth = _with_derived(spec, truth)
        options = FitOptions(study.intervals, study.level, study.precision)
        return MaximumLikelihood(label, truth, spec.parameters.nulls, spec, options)

    def _own_estimator(
        self, cell: Cell, function: EstimatorFunction, earlier: list[Estimator]
    ) -> OwnEstimator:
        """The user's estimator, with the true and null values that the true model gives it."""
        if not function.quantities:  # Only its answer tells what it estimates, so call it once.
            block = next(self.blocks(cell, 0, CHECKED_REPLICATES))
            for estimator in earlier:
                block.apply(estimator)
            function.of(block.fits[0], block)
        names = function.quantities

        spec = Specification(cell.scenario.model, cell.scenario.coding)
        known: TrueValues = dict(cell.truth)
        if set(names) - set(known):
            of_model = {name: known.get(name) for name in spec.parameters.links}
            known = _with_derived(spec, of_model) | known
            if spec.model.offers.common_baseline:
                known.setdefault("delta", 0.0)  # Without a frailty, the systems do not differ.

        if clashes := set(names) & {*RISKS, *self.study.statistics, *RESERVED}:
            raise InputError(
                f"The estimator {function.name!r} returns {min(clashes)!r}, the name of another "
                "column."
            )
        truth = {name: known.get(name) for name in names}
        nulls = {name: null for name, null in spec.parameters.nulls.items() if name in names}
        return OwnEstimator(function.name, truth, nulls, function)


def own_model_key(name: str, variant: int = 0) -> str:
    """What stands in `own_code` for the user's model of this name, or for a later namesake."""
    return f"the model {name}, variant {variant}" if variant else f"the model {name}"


def _design_digest(cell: Cell) -> str:
    return observation_of(cell.design).digest if cell.design else ""


def _with_derived(spec: Specification, truth: TrueValues) -> TrueValues:
    """The parameters' `truth`, followed by the true values of what derives from them."""
    linked = np.full(len(truth), np.nan)
    for i, (name, value) in enumerate(truth.items()):
        if value is not None:
            linked[i] = spec.parameters.link_value(name, value)
    no_covariance = np.zeros((len(linked), len(linked)))
    derived: TrueValues = {}
    for name, (estimate, _) in estimates(spec, linked, no_covariance).items():
        derived[name] = float(estimate) if np.isfinite(estimate) else None
    return derived | truth  # The parameters keep their exact values.
