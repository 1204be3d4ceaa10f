"""The engine's form of a `Study`."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.inference.quantities import estimates
from jaxpeb.models.packed.blocks import block_width
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.studies.designs import design_to_json
from jaxpeb.studies.estimating.estimators import BlockFit, Estimator, MaximumLikelihood, Work
from jaxpeb.studies.estimating.own import OwnEstimator, OwnFunction
from jaxpeb.studies.estimating.performance import RISKS, Performance
from jaxpeb.studies.execution.sizing import shapes_of
from jaxpeb.studies.grid import Candidate, Cell
from jaxpeb.studies.storage.fingerprints import settings_hash, source_hash
from jaxpeb.studies.study import RESERVED, Study, cells_of

#: A study's identity, as its folder's manifest holds it in JSON.
Definition = dict[str, Any]

# The expected failures of a fleet up to which `simulations/float32.py` finds every model's float32
# estimates within 0.05 standard errors of float64's, and the most that it tries.
FLOAT32_SAFE, FLOAT32_USELESS = 30_000, 1_000_000


class Run:
    """A study, with the user's code frozen as it is when the run begins."""

    def __init__(self, study: Study) -> None:
        self.study, self.cells, z = study, cells_of(study), normal_quantile(study.level)
        self._statistics = [OwnFunction(name, f) for name, f in study.statistics.items()]
        self._own = [OwnFunction(name, f, z) for name, f in study.estimators.items()]
        methods = study.system_intervals
        self._performance = Performance(
            study.level,
            study.risk,
            study.rates,
            study.horizon,
            methods or [None],
            study.tests,
            study.selection,
        )
        self._shapes = shapes_of(self.cells, study.replicates)
        self._estimators: dict[str, list[Estimator]] = {}

    @cached_property
    def definition(self) -> Definition:
        """All that decides the replicates. A setting that a study does not use has no key."""
        study, designs = (
            self.study,
            {cell.scenario.design.digest: cell.design for cell in self.cells},
        )
        optional = {
            "estimators": {name: source_hash(f) for name, f in study.estimators.items()},
            "measures": self._performance.columns,
            "horizon": study.horizon,
        }
        return {
            **{
                key: getattr(study, key)
                for key in ("seed", "intervals", "level", "risk", "precision")
            },
            "statistics": {name: source_hash(f) for name, f in study.statistics.items()},
            **{key: value for key, value in optional.items() if value},
            "designs": [design_to_json(design) for design in designs.values()],
            "scenarios": [
                {
                    "labels": cell.labels,
                    "design": list(designs).index(cell.scenario.design.digest),
                    "truth": cell.truth,
                    "fits": [
                        {"model": x.label, "truth": x.truth, "nulls": x.nulls}
                        for x in self.estimators(cell)
                    ],
                }
                for cell in self.cells
            ],
        }

    @cached_property
    def own_code(self) -> dict[str, str]:
        """A hash of the settings of each function and model that is the user's."""
        models = {model for cell in self.cells for model in cell.models if not model.built_in}
        functions = {x.name: settings_hash(x.function) for x in (*self._statistics, *self._own)}
        return functions | {
            f"the model {model.name}": settings_hash(tuple(vars(model.given).values()))
            for model in models
        }

    def renumber(self, order: list[int]) -> None:
        """Put the scenarios in the order of a folder that already holds some of them."""
        self.cells = [self.cells[i] for i in order]
        vars(self).pop("definition", None)

    def check_precision(self) -> None:
        """Warn of float32 beyond the counts at which it was measured to be right, or refuse it."""
        most = max(cell.scenario.expected * cell.design.systems for cell in self.cells)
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

    def blocks(self, cell: Cell, first: int, stop: int) -> Iterator[Work]:
        """These replicates, a block at a time."""
        shape, whole = self._shapes[cell.key], self._needs_truth(cell)
        scenario, lanes = shape.scenarios[cell.key], shape.lanes
        for start in range(first, stop, block_width(lanes)):
            count = min(stop - start, block_width(lanes))
            fleets = Replicates(scenario, start, count, whole=whole, lanes=lanes, room=shape.room)
            yield Work(fleets, cell.truth)

    def is_plain(self, cell: Cell) -> bool:
        """Whether its replicates need only their estimates, with Wald's intervals."""
        study = self.study
        return study.intervals == "wald" and not study.derived and not self._needs_truth(cell)

    def shape_of(self, cell: Cell) -> Hashable:
        """Scenarios that differ in this need different programs."""
        shape = self._shapes[cell.key]
        return cell.scenario.model, shape.scenarios[cell.key].design.padded_systems, shape.lanes

    def _needs_truth(self, cell: Cell) -> bool:
        """Whether it reads the hidden values of a draw, or failure times, which come from them."""
        poolings = {cell.scenario.pooling_for(x.spec.model.needs) for x in cell.candidates}
        hidden = self.study.risk or self._statistics or self._own or self._performance.columns
        return bool(hidden or poolings - {None, "any"})

    @engines.using("xla")
    def estimators(self, cell: Cell) -> list[Estimator]:
        """Maximum likelihood for each model, and then the user's own."""
        if cell.key not in self._estimators:
            fits: list[Estimator] = [
                self._likelihood(cell, candidate) for candidate in cell.candidates
            ]
            self._estimators[cell.key] = fits + [
                self._own_estimator(cell, fits[0], x) for x in self._own
            ]
        return self._estimators[cell.key]

    def extras(self, work: Work, fit: BlockFit) -> Mapping[str, Array]:
        """A fitted model's other columns, by name."""
        return self._performance.of(fit, work.fits) | {
            x.name: x.of(fit, work.truth) for x in self._statistics
        }

    def _likelihood(self, cell: Cell, candidate: Candidate) -> MaximumLikelihood:
        study, (label, spec, truth) = self.study, candidate
        truth = _with_derived(spec, truth) if study.derived else truth
        return MaximumLikelihood(label, spec, truth, study.intervals, study.level, study.precision)

    def _own_estimator(self, cell: Cell, first: Estimator, function: OwnFunction) -> OwnEstimator:
        if function.quantities is None:  # Only its answer tells what it estimates.
            work = next(self.blocks(cell, 0, 1))
            first.estimate(work)
            function.of(work.fits[0], work.truth)
        spec = Specification(cell.scenario.model, cell.scenario.design.coding)
        names, known = function.quantities or (), dict[str, float | None](cell.truth)
        if set(names) - set(known):
            known = {"delta": 0.0 if spec.model.offers.common_baseline else None} | _with_derived(
                spec, known
            )
        for name in set(names) & {
            *extras_of({"risk": True, "statistics": self.study.statistics}),
            *RESERVED,
        }:
            raise InputError(
                f"The estimator {function.name!r} returns {name!r}, the name of another column."
            )
        nulls = {name: null for name, null in spec.parameters.nulls.items() if name in names}
        return OwnEstimator(
            function.name, function, {name: known.get(name) for name in names}, nulls
        )


def extras_of(definition: Definition, fit: Mapping[str, Any] | None = None) -> list[str]:
    """The columns that a `fit` has besides its estimates and the failures."""
    if fit and fit["model"] in definition.get("estimators", ()):
        return []
    return [*RISKS * definition["risk"], *definition.get("measures", ()), *definition["statistics"]]


def _with_derived(
    spec: Specification, truth: Mapping[str, float | None]
) -> dict[str, float | None]:
    """`truth`, followed by the true values of what derives from it."""
    parameters = spec.parameters
    linked = np.array(
        [np.nan if x is None else parameters.link_value(k, x) for k, x in truth.items()]
    )
    found = estimates(spec, linked, np.zeros((len(linked), len(linked))))
    derived = {name: float(x) if np.isfinite(x) else None for name, (x, _) in found.items()}
    return derived | dict(truth)
