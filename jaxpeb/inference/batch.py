"""Inference for many fleets at once. Results are arrays, with NaN where a fleet has none."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, NoEstimateError, check_choice, check_whole
from jaxpeb.estimation.fitting import fit_many, fit_one
from jaxpeb.estimation.problem import Fitted, Problem
from jaxpeb.estimation.solvers import SolverName, choose_solver
from jaxpeb.inference.forecasts.prediction import Request, Tables, forecast
from jaxpeb.inference.forecasts.systems import as_mtbf, choose_method, rounds, system_columns
from jaxpeb.inference.hypotheses import likelihood_ratio as hypotheses
from jaxpeb.inference.hypotheses import trends
from jaxpeb.inference.hypotheses.goodness import goodness_of_fit
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis, TrendMethod
from jaxpeb.inference.hypotheses.repair import RepairNull, repair_deviance, repair_test, with_free_q
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.simulation.source import FleetSource

Result = TypeVar("Result")


@dataclass(frozen=True)
class Batch:
    """The fits of a `source` of fleets, in `groups` of one shape, each with its positions."""

    source: FleetSource | list[Fleet]
    spec: Specification
    groups: Sequence[tuple[np.ndarray, Fitted]]

    @classmethod
    def fit(
        cls, source: FleetSource | list[Fleet], spec: Specification, solver: SolverName = "newton"
    ) -> "Batch":
        """Fit every fleet."""
        if isinstance(source, list):
            return cls(source, spec, fit_many(source, spec, solver))
        problem = Problem(spec, source.blocks(spec), solver=choose_solver(solver, spec))
        return cls(source, spec, [(np.arange(source.count), problem.solve())])

    @property
    def count(self) -> int:
        """The number of fleets."""
        return len(self.source) if isinstance(self.source, list) else self.source.count

    def collect(self, part: Callable[[Fitted], np.ndarray], *shape: int) -> np.ndarray:
        """One (..., fleets) array of each group, as one for all."""
        if len(self.groups) == 1 and len(self.groups[0][0]) == self.count:
            fitted = self.groups[0][1]
            return (
                part(fitted) if fitted.valid.all() else np.where(fitted.valid, part(fitted), np.nan)
            )
        whole = np.full((*shape, self.count), np.nan)
        for positions, fitted in self.groups:
            whole[..., positions] = np.where(fitted.valid, part(fitted), np.nan)
        return whole

    def systems(self, level: float, method: str | None) -> Columns:
        """Each system's rate and its limits."""
        chosen, stopped = (
            choose_method(self.spec, method),
            self._table("stopped", "failure_truncated"),
        )

        def columns(fitted: Fitted, fleets: np.ndarray, positions: np.ndarray) -> Columns:
            flags = stopped[positions]
            return system_columns(fitted, fleets, flags[~np.isnan(flags)] > 0, level, chosen)

        counted = {name: self._table(name, name) for name in ("failures", "exposure")}
        found = self._spread(
            self._in_rounds(columns), ~np.isnan(stopped), ("estimate", "sd", "lower", "upper")
        )
        return counted | found | as_mtbf(found)

    def forecast(self, request: Request) -> Tables:
        """Each system's, a new system's and each fleet's failures. Retired systems have none."""
        usage = None
        if isinstance(self.source, list) and any(fleet.retired.any() for fleet in self.source):
            usage = np.nan_to_num(1 - self._table("", "retired"))

        def tables(fitted: Fitted, fleets: np.ndarray, positions: np.ndarray) -> Tables:
            future = request.future._replace(usage=None if usage is None else usage[positions])
            return forecast(fitted, fleets, request._replace(future=future))

        parts = self._in_rounds(tables)
        real, one = ~np.isnan(self._table("failures", "failures")), np.ones(self.count, bool)
        names = ("expected", "lower", "upper", "p_none", "spares")
        new = [(positions, x.new_system) for positions, x in parts if x.new_system]
        return Tables(
            self._spread([(positions, x.systems) for positions, x in parts], real, names),
            self._spread(new, one, names) if new else None,
            self._spread([(positions, x.fleet) for positions, x in parts], one, names),
        )

    def heterogeneity(self, replicates: int, seed: int) -> Hypothesis:
        """The likelihood-ratio test of delta = 0."""
        spec = hypotheses.with_dispersion(self.spec)
        if check_whole("replicates", replicates, least=0):
            return self.one_by_one(
                lambda x: hypotheses.heterogeneity(fit_one(x, spec), replicates, seed)
            )
        deviance = self._under(spec).collect(hypotheses.heterogeneity_deviance)
        p = np.where(np.isnan(deviance), np.nan, hypotheses.boundary_p(deviance))
        return Hypothesis("likelihood-ratio", deviance, p, p)  # type: ignore[arg-type]

    def trend(self, method: TrendMethod) -> Hypothesis:
        """A two-sided test of a constant rate."""
        if check_choice("trend test", method, get_args(TrendMethod)) == "likelihood-ratio":
            full, null = hypotheses.trend_pair(self.spec, self.fleet(0))
            heights = [
                self._under(x).collect(lambda fitted: fitted.solution.loglik) for x in (full, null)
            ]
            freedom = len(full.parameters) - len(null.parameters)
            statistic, p = hypotheses.likelihood_ratio(heights[0], heights[1], freedom)
        elif isinstance(self.source, list) or not self.source.plain:
            return self.one_by_one(lambda x: hypotheses.without_a_fit(x, self.spec, method))
        else:
            statistic, p = _plain_trend(self.source, method)
        return Hypothesis(method, statistic, p, p)  # type: ignore[arg-type]

    def repair(self, null: RepairNull, replicates: int, seed: int) -> Hypothesis:
        """The likelihood-ratio test of q = 1 or q = 0."""
        if check_whole("replicates", replicates, least=0):
            return self.one_by_one(
                lambda x: repair_test(fit_one(x, self.spec), null, replicates, seed)
            )
        spec = with_free_q(self.spec)
        model = (
            resolve(spec.model, self.source)
            if isinstance(self.source, list)
            else self.source.suited(spec.model)
        )
        deviance = self._under(spec.under(model)).collect(lambda x: repair_deviance(x, null))
        p = np.where(np.isnan(deviance), np.nan, hypotheses.boundary_p(deviance))
        return Hypothesis("likelihood-ratio", deviance, p, p)  # type: ignore[arg-type]

    def goodness(self, method: str | None, replicates: int, seed: int) -> Hypothesis:
        """The bootstrap test of fit."""
        return self.one_by_one(
            lambda x: goodness_of_fit(fit_one(x, self.spec), method, replicates, seed)
        )

    def fleet(self, index: int) -> Fleet:
        """One of the fleets."""
        return self.source[index] if isinstance(self.source, list) else self.source.fleet(index)

    def each(self, work: Callable[[Fleet], Result]) -> list[Result | None]:
        """`work` on each fleet that has an estimate, and None for the others."""
        valid = ~np.isnan(self.collect(lambda fitted: fitted.solution.loglik))

        def one(index: int) -> Result | None:
            with contextlib.suppress(NoEstimateError):
                return work(self.fleet(index)) if valid[index] else None
            return None

        return list(in_parallel(one, range(self.count)))

    def one_by_one(self, test: Callable[[Fleet], Hypothesis]) -> Hypothesis:
        """A test that cannot be vectorised, with its fields as arrays."""
        found = self.each(test)
        fields = np.array([x[1:] if x else (np.nan, np.nan, np.nan, 0) for x in found]).T
        method = next((x.method for x in found if x), "")
        return Hypothesis(method, fields[0], fields[1], fields[2], fields[3].astype(int))

    def _under(self, spec: Specification) -> "Batch":
        return self if spec == self.spec else Batch.fit(self.source, spec)

    def _table(self, of_source: str, of_fleet: str) -> np.ndarray:
        """A (fleets, systems) fact of the data, padded with NaN."""
        if not isinstance(self.source, list):
            return np.array(getattr(self.source, of_source), float)
        table = np.full((self.count, max(map(len, self.source))), np.nan)
        for row, fleet in zip(table, self.source, strict=True):
            row[: len(fleet)] = getattr(fleet, of_fleet)
        return table

    def _in_rounds(
        self, work: Callable[[Fitted, np.ndarray, np.ndarray], Result]
    ) -> list[tuple[np.ndarray, Result]]:
        jobs = [
            (fitted, fleets, positions[fleets])
            for positions, fitted in self.groups
            for fleets in rounds(fitted)
        ]
        return list(in_parallel(lambda job: (job[2], work(*job)), jobs))

    @staticmethod
    def _spread(
        parts: Iterable[tuple[np.ndarray, Columns]], real: np.ndarray, names: Sequence[str]
    ) -> Columns:
        """Columns whose entries are listed fleet by fleet, as arrays shaped like `real`."""
        whole = {name: np.full(real.shape, np.nan) for name in names}
        for positions, columns in parts:
            for name, values in columns.items():
                part = np.full(real[positions].shape, np.nan)
                part[real[positions]] = values
                whole.setdefault(name, np.full(real.shape, np.nan))[positions] = part
        return whole


def _plain_trend(source: FleetSource, method: TrendMethod) -> tuple[np.ndarray, np.ndarray]:
    """With one window from age 0, each test needs only a mean of the times that a model pools."""
    try:
        blocks = source.blocks(Specification(resolve(trends.ALTERNATIVE[method])))
    except InputError as error:
        raise InputError(f"The {method} test cannot be made. {error}") from error
    mean = blocks.collect(lambda x: x.times)[0] * np.exp(
        blocks.collect(lambda x: x.scaling.log_unit)
    )
    n, end = source.failures, source.exposure
    free = np.where((n - source.stopped).any(axis=1, keepdims=True), n - source.stopped, np.nan)
    if method == "laplace":
        centred = n.sum(axis=1) * mean - ((n - free / 2) * end).sum(axis=1)
        return trends.laplace(centred, (free * end**2).sum(axis=1))
    depth = (n * np.log(np.where(n > 0, end, 1))).sum(axis=1) - n.sum(axis=1) * np.log(mean)
    return trends.military(depth, free.sum(axis=1))
