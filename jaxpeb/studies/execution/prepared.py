"""A `Study` made ready to compute: each scenario's blocks, estimators and extra columns."""

import warnings
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np

from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.inference.quantities import estimates
from jaxpeb.models.packed.block_sizes import block_width
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.studies.definition import Definition, FitDefinition, ScenarioDefinition, Settings
from jaxpeb.studies.designs import design_to_json
from jaxpeb.studies.estimating.block_fit import BlockFit, FitOptions
from jaxpeb.studies.estimating.estimators import Block, Estimator, MaximumLikelihood, TrueValues
from jaxpeb.studies.estimating.extras import ExtraMeasures
from jaxpeb.studies.estimating.own import EstimatorFunction, OwnEstimator, StatisticFunction
from jaxpeb.studies.estimating.risks import RISKS
from jaxpeb.studies.execution.schedule import piece_size
from jaxpeb.studies.execution.sizing import shapes_of
from jaxpeb.studies.fingerprints import settings_hash, source_hash
from jaxpeb.studies.grid import Candidate, Cell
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
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.cells = cells_of(study)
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
        self._shapes = shapes_of(self.cells, study.replicates)
        self._estimators: dict[str, list[Estimator]] = {}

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
        designs = {cell.scenario.design.digest: cell.design for cell in self.cells}
        digests = list(designs)
        return {
            **self._settings(),
            "designs": [design_to_json(design) for design in designs.values()],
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
        return settings

    def _scenario_definition(self, cell: Cell, digests: list[str]) -> ScenarioDefinition:
        fits = [
            FitDefinition(model=estimator.label, truth=estimator.truth, nulls=estimator.nulls)
            for estimator in self.estimators(cell)
        ]
        design = digests.index(cell.scenario.design.digest)
        return ScenarioDefinition(labels=cell.labels, design=design, truth=cell.truth, fits=fits)

    @cached_property
    def own_code(self) -> dict[str, str]:
        """The `settings_hash` of each function and model that is the user's."""
        functions = [*self.study.statistics.items(), *self.study.estimators.items()]
        hashes = {name: settings_hash(function) for name, function in functions}
        own_models = set()
        for cell in self.cells:
            own_models |= {model for model in cell.models if not model.built_in}
        for model in own_models:
            parts = tuple(vars(model.given).values())
            hashes[own_model_key(model.name)] = settings_hash(parts)
        return hashes

    def renumber(self, order: list[int]) -> None:
        """Put the scenarios in the order of a folder that already holds some of them."""
        self.cells = [self.cells[i] for i in order]
        vars(self).pop("definition", None)  # The cached one has the order before.

    # The fleets.

    def piece_sizes(self) -> list[int]:
        """The replicates of a full piece, for each scenario."""
        return [piece_size(cell.windows) for cell in self.cells]

    def blocks(self, cell: Cell, first: int, stop: int) -> Iterator[Block]:
        """Draw the replicates first <= r < stop, a block at a time."""
        shape = self._shapes[cell.key]
        scenario = shape.scenarios[cell.key]
        whole = self._needs_hidden_values(cell)
        width = block_width(shape.lanes)
        for start in range(first, stop, width):
            count = min(stop - start, width)
            fleets = Replicates(
                scenario, start, count, whole=whole, lanes=shape.lanes, room=shape.room
            )
            yield Block(fleets, cell.truth)

    def program_key(self, cell: Cell) -> Hashable:
        """Scenarios that differ in this need different programs."""
        shape = self._shapes[cell.key]
        rows = shape.scenarios[cell.key].design.padded_systems
        return cell.scenario.model, rows, shape.lanes

    def needs_only_wald(self, cell: Cell) -> bool:
        """Whether its replicates need only their estimates, with Wald's intervals."""
        study = self.study
        if study.intervals != "wald" or study.derived:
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
        if cell.key not in self._estimators:
            models = [self._maximum_likelihood(candidate) for candidate in cell.candidates]
            own = [self._own_estimator(cell, function, models[0]) for function in self._own]
            self._estimators[cell.key] = [*models, *own]
        return self._estimators[cell.key]

    def extras(self, block: Block, fit: BlockFit) -> dict[str, Array]:
        """A fitted model's other columns, by name: the extra measures and the user's statistics."""
        columns = self._measures.of(fit, rivals=block.fits)
        for statistic in self._statistics:
            columns[statistic.name] = statistic.of(fit, block.truth)
        return columns

    def _maximum_likelihood(self, candidate: Candidate) -> MaximumLikelihood:
        study = self.study
        label, spec, truth = candidate
        if study.derived:
            truth = _with_derived(spec, truth)
        options = FitOptions(study.intervals, study.level, study.precision)
        return MaximumLikelihood(label, truth, spec.parameters.nulls, spec, options)

    def _own_estimator(
        self, cell: Cell, function: EstimatorFunction, first_model: Estimator
    ) -> OwnEstimator:
        """The user's estimator, with the true and null values that the true model gives it."""
        if not function.quantities:  # Only its answer tells what it estimates, so call it once.
            block = next(self.blocks(cell, 0, 1))
            first_model.estimate(block)
            function.of(block.fits[0], block.truth)
        names = function.quantities

        spec = Specification(cell.scenario.model, cell.scenario.design.coding)
        known: TrueValues = dict(cell.truth)
        if set(names) - set(known):
            known = _with_derived(spec, known)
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


def own_model_key(name: str) -> str:
    """What stands for the user's model of this name in `own_code`."""
    return f"the model {name}"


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
