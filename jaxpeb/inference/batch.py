"""The fits of many fleets. Results are arrays, with NaN where a fleet has no estimate."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_many, fit_one
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.solvers import SolverName, choose_solver
from jaxpeb.inference.forecasts.prediction import COUNT_COLUMNS, Request, Tables, forecast
from jaxpeb.inference.forecasts.seasons import through_the_seasons
from jaxpeb.inference.forecasts.systems import (
    RATE_COLUMNS,
    as_mtbf,
    choose_method,
    rounds,
    system_columns,
)
from jaxpeb.inference.hypotheses.goodness import goodness_of_fit
from jaxpeb.inference.hypotheses.heterogeneity import heterogeneity_test, sites_test
from jaxpeb.inference.hypotheses.outcome import Hypothesis, stacked
from jaxpeb.inference.hypotheses.repair import RepairNull, repair_test
from jaxpeb.inference.hypotheses.trends import TrendMethod, trend_test
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.source import FleetSource

Result = TypeVar("Result")


@dataclass(frozen=True)
class Batch:
    """The fits of one specification to many fleets. For the tests, it is a `FittedFleets`.

    Attributes:
        source: The fleets, as arrays of one shape or as a list.
        groups: Fleets of one shape are fitted together. Each group has their positions in the
            batch, and their fits. A fleet that the model cannot describe is in no group.
    """

    source: FleetSource | list[Fleet]
    spec: Specification
    groups: Sequence[tuple[np.ndarray, Fitted]]

    nests_by_holding = False

    @classmethod
    def fit(
        cls, source: FleetSource | list[Fleet], spec: Specification, solver: SolverName = "newton"
    ) -> "Batch":
        """Fit every fleet."""
        if isinstance(source, list):
            source = list(map(spec.coding.prepared, source))
            return cls(source, spec, fit_many(source, spec, solver))
        problem = Problem(spec, source.blocks(spec), solver=choose_solver(solver, spec))
        return cls(source, spec, [(np.arange(source.count), problem.solve())])

    # The fleets and their fits.

    @property
    def count(self) -> int:
        """The number of fleets."""
        if isinstance(self.source, list):
            return len(self.source)
        return self.source.count

    @property
    def plain_source(self) -> FleetSource | None:
        """The fleets as arrays, if each system has exact times in one window from age 0."""
        if isinstance(self.source, list) or not self.source.plain:
            return None
        return self.source

    def fleet(self, index: int) -> Fleet:
        """One of the fleets."""
        if isinstance(self.source, list):
            return self.source[index]
        return self.source.fleet(index)

    def suited(self, model: FleetModel) -> FleetModel:
        """`model` with the knots and the parameters that these fleets call for."""
        if isinstance(self.source, list):
            return resolve(model, self.source)
        return self.source.suited(model)

    def under(self, spec: Specification) -> "Batch":
        """The same fleets, fitted under `spec`."""
        if spec == self.spec:
            return self
        return Batch.fit(self.source, spec)

    def collect(self, part: Callable[[Fitted], np.ndarray], *shape: int) -> np.ndarray:
        """The (*shape, fleets) array that `part` gives for each group, as one for all."""
        if len(self.groups) == 1:
            positions, fitted = self.groups[0]
            if len(positions) == self.count:  # Spare a large batch the copies.
                return _where_valid(fitted, part(fitted))
        whole = np.full((*shape, self.count), np.nan)
        for positions, fitted in self.groups:
            whole[..., positions] = _where_valid(fitted, part(fitted))
        return whole

    def each(self, work: Callable[[Fleet], Result]) -> list[Result | None]:
        """`work` on each fleet, or None where the batch or `work` finds no estimate."""
        loglik = self.collect(lambda fitted: fitted.solution.loglik)

        def on_fleet(index: int) -> Result | None:
            if np.isnan(loglik[index]):
                return None
            try:
                return work(self.fleet(index))
            except NoEstimateError:
                return None

        return list(in_parallel(on_fleet, range(self.count)))

    def each_fit(
        self, spec: Specification, work: Callable[[Fitted], Result]
    ) -> list[Result | None]:
        """The same on each fleet's own fit of `spec`."""
        return self.each(lambda fleet: work(fit_one(fleet, spec)))

    # Tests.

    def heterogeneity(self, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
        """The likelihood-ratio test of delta = 0."""
        return heterogeneity_test(self, replicates, seed)

    def sites_differ(self, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
        """The same for site_delta = 0."""
        return sites_test(self, replicates, seed)

    def trend(self, method: TrendMethod) -> Hypothesis[np.ndarray]:
        """A two-sided test of a constant rate."""
        return trend_test(self, method)

    def repair(self, null: RepairNull, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
        """The likelihood-ratio test of q = 1 or q = 0."""
        return repair_test(self, null, replicates, seed)

    def goodness(self, method: str | None, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
        """The bootstrap test of fit."""
        tests = self.each_fit(
            self.spec, lambda fitted: goodness_of_fit(fitted, method, replicates, seed)
        )
        return stacked(tests)

    # Rates and forecasts.

    def systems(self, level: float, method: str | None) -> Columns:
        """Each system's rate and its limits, shaped (fleets, systems)."""
        chosen = choose_method(self.spec, method)
        stopped = self._by_system(lambda x: x.stopped, lambda x: x.failure_truncated)
        failures = self._by_system(lambda x: x.failures, lambda x: x.failures)
        exposure = self._by_system(lambda x: x.exposure, lambda x: x.exposure)
        exists = ~np.isnan(failures)

        def columns(fitted: Fitted, fleets: np.ndarray, positions: np.ndarray) -> Columns:
            ends_at_failure = stopped[positions][exists[positions]] > 0
            return system_columns(fitted, fleets, ends_at_failure, level, chosen)

        rates = _scattered(self._in_rounds(columns), exists, RATE_COLUMNS)
        return {"failures": failures, "exposure": exposure} | rates | as_mtbf(rates)

    def forecast(self, request: Request) -> Tables:
        """Each system's, a new system's and each fleet's failures. Retired systems have none."""
        usage = self._usage()

        def tables(fitted: Fitted, fleets: np.ndarray, positions: np.ndarray) -> Tables:
            own_usage = None if usage is None else usage[positions]
            future = request.future._replace(usage=own_usage)
            if self.spec.coding.seasons:  # A round then has one fleet, with its own calendar.
                future = through_the_seasons(future, self.spec, self.fleet(positions[0]))
            return forecast(fitted, fleets, request._replace(future=future))

        parts = self._in_rounds(tables)
        systems = [(positions, part.systems) for positions, part in parts]
        new_systems = [(positions, part.new_system) for positions, part in parts if part.new_system]
        totals = [(positions, part.fleet) for positions, part in parts]

        exists = ~np.isnan(self._by_system(lambda x: x.failures, lambda x: x.failures))
        every_fleet = np.ones(self.count, bool)
        return Tables(
            systems=_scattered(systems, exists, COUNT_COLUMNS),
            new_system=_scattered(new_systems, every_fleet, COUNT_COLUMNS) if new_systems else None,
            fleet=_scattered(totals, every_fleet, COUNT_COLUMNS),
        )

    def _usage(self) -> np.ndarray | None:
        """`Future.usage`: 0 for retired systems and for padding; None where none is retired."""
        if not isinstance(self.source, list):
            return None
        if not any(fleet.retired.any() for fleet in self.source):
            return None
        return np.nan_to_num(_padded([~fleet.retired for fleet in self.source]))

    def _by_system(
        self,
        of_source: Callable[[FleetSource], np.ndarray],
        of_fleet: Callable[[Fleet], np.ndarray],
    ) -> np.ndarray:
        """A (fleets, systems) fact of the data, from whichever form they have."""
        if isinstance(self.source, list):
            return _padded([of_fleet(fleet) for fleet in self.source])
        return np.array(of_source(self.source), float)

    def _in_rounds(
        self, work: Callable[[Fitted, np.ndarray, np.ndarray], Result]
    ) -> list[tuple[np.ndarray, Result]]:
        """`work(a group's fits, some of its fleets, their positions in the batch)`, on all cores.

        Each result comes with those positions. Fleets without an estimate are left out.
        """
        jobs = []
        for positions, fitted in self.groups:
            groups = rounds(fitted, np.flatnonzero(fitted.valid))
            jobs += [(fitted, fleets, positions[fleets]) for fleets in groups]

        def run(job: tuple[Fitted, np.ndarray, np.ndarray]) -> tuple[np.ndarray, Result]:
            fitted, fleets, positions = job
            return positions, work(fitted, fleets, positions)

        return list(in_parallel(run, jobs))


def _where_valid(fitted: Fitted, values: np.ndarray) -> np.ndarray:
    if fitted.valid.all():
        return values
    return np.where(fitted.valid, values, np.nan)


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one table, padded with NaN."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _scattered(
    parts: Iterable[tuple[np.ndarray, Columns]], exists: np.ndarray, names: Sequence[str]
) -> Columns:
    """Columns whose entries are listed fleet by fleet, as arrays shaped like `exists`.

    Args:
        parts: The positions of some fleets in the batch, each time with their columns.
        exists: (fleets, ...): which entries are no padding.
        names: The columns that the result has even if no fleet has an estimate.
    """
    whole = {name: np.full(exists.shape, np.nan) for name in names}
    for positions, columns in parts:
        filled = exists[positions]
        for name, values in columns.items():
            if name not in whole:
                whole[name] = np.full(exists.shape, np.nan)
            rows = np.full(filled.shape, np.nan)
            rows[filled] = values
            whole[name][positions] = rows
    return whole
