"""What a study can measure of each fit besides its parameters: rates, forecasts, tests and AIC."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.forecasts.prediction import newcomers
from jaxpeb.inference.forecasts.systems import PosteriorMethod, choose_method, posteriors, rounds
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.inference.hypotheses.likelihood_ratio import TrendMethod
from jaxpeb.models.interface.fleet_model import FleetModel, common_baseline_of
from jaxpeb.models.interface.posterior import Counts, Future
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.sampling import Setting, Truth, sample_future, true_rates
from jaxpeb.studies.estimating.estimators import BlockFit

TestName = Literal[
    "heterogeneity",
    "heterogeneity-bootstrap",
    "fit",
    "minimal-repair",
    "perfect-repair",
    TrendMethod,
]

RISKS = ("risk_shrunken", "risk_classical", "risk_difference")
_RATES = ("rate_coverage", "rate_too_low", "rate_too_high")
_COUNTS = ("count_coverage", "new_count_coverage", "fleet_count_coverage", "spares_suffice")
_TEST_REFITS = 199  # (199 + 1) x 5% is whole, so that the test's size is exact.


@dataclass(frozen=True)
class Performance:
    """The settings of a `Study` that ask for these measures. Each is a column of the replicates."""

    level: float
    risk: bool
    rates: bool
    horizon: float | None
    system_intervals: Sequence[PosteriorMethod | None]
    tests: Sequence[TestName]
    selection: bool

    @property
    def columns(self) -> list[str]:
        """Their names, but for the risks."""
        names = [*_RATES * self.rates, *_COUNTS * (self.horizon is not None)]
        by_method = [_labelled(name, method) for method in self.system_intervals for name in names]
        return [
            *by_method,
            *(f"rejects[{name}]" for name in self.tests),
            *["aic_best"] * self.selection,
        ]

    def of(self, fit: BlockFit, rivals: Sequence[BlockFit]) -> dict[str, Array]:
        """Each column for one block, as wide as it is."""
        columns = {f"rejects[{name}]": self._rejects(fit, name) for name in self.tests}
        if self.rates or self.horizon is not None:
            for method in self.system_intervals:
                found = self._coverage(fit, method)
                columns |= {_labelled(name, method): values for name, values in found.items()}
        if self.selection:
            scores = np.array(
                [len(x.spec.parameters.free) - np.asarray(x.estimates.loglik) for x in rivals]
            )
            best = np.nan_to_num(scores, nan=np.inf).argmin(axis=0)[: fit.fleets.count]
            columns["aic_best"] = (best == rivals.index(fit)) * 1.0
        wide: dict[str, Array] = {name: fit.padded(values) for name, values in columns.items()}
        return wide | (dict(zip(RISKS, _risks_of(fit), strict=True)) if self.risk else {})

    def _rejects(self, fit: BlockFit, name: TestName) -> np.ndarray:
        if name in get_args(TrendMethod):
            test = fit.batch.trend(name)  # type: ignore[arg-type]
        elif name.endswith("-repair"):
            test = fit.batch.repair(name.removesuffix("-repair"), 0, 0)  # type: ignore[arg-type]
        elif name == "fit":
            test = fit.batch.goodness(None, _TEST_REFITS, 0)
        else:
            test = fit.batch.heterogeneity(_TEST_REFITS * (name != "heterogeneity"), 0)
        return np.where(np.isnan(test.p_value), np.nan, test.p_value <= 1 - self.level + 1e-12)

    def _coverage(self, fit: BlockFit, method: PosteriorMethod | None) -> dict[str, np.ndarray]:
        """An equal-tailed interval covers when the truth's own probability is between its tails."""
        scenario, draw, fitted = fit.fleets.scenario, fit.fleets.whole[0], fit.fitted
        inputs = (
            scenario.setting,
            draw.arrays,
            draw.truth,
            np.uint32(draw.first),
            np.array(self.horizon or 0.0),
        )
        truths = np.asarray(sample_future(scenario.model, *inputs))[:, : scenario.design.systems]
        columns = {name: np.full(draw.used, np.nan) for name in (*_RATES, *_COUNTS)}
        tail, future = (
            (1 - self.level) / 2,
            Future(self.horizon or 0.0, fit.spec.coding.given_terms({})),
        )
        for fleets in rounds(fitted):
            chosen = choose_method(fit.spec, method)
            each = posteriors(fitted, chosen, fleets)
            future = future._replace(seeds=draw.first + fleets)
            rate, count, new = (x[:, fleets].T for x in truths)
            found = {}
            if self.rates:
                with np.errstate(divide="ignore"):
                    below = _at(each.rates(), np.log(rate), counts=False)
                low, high = below > 1 - tail, below < tail
                found = dict(zip(_RATES, (~low & ~high, low, high), strict=True))
            if self.horizon is not None:
                outlook, together = each.counts(future), count.sum(axis=1, keepdims=True)
                whole = [fleet_totals(outlook, np.full(len(fleets), count.shape[1]), future.seeds)]
                found["count_coverage"] = _covers(list(outlook.mixtures), count, tail)
                found["fleet_count_coverage"] = _covers(whole, together, tail)
                found["spares_suffice"] = _at(whole, together - 1, counts=True) < self.level
                if each.has_new_system and not scenario.design.coding.terms:
                    newcomer = newcomers(
                        fitted, fleets, each.counts(future._replace(new=True)), chosen
                    )
                    found["new_count_coverage"] = _covers(newcomer, new[:, :1], tail)
            for name, hits in found.items():
                columns[name][fleets] = hits.mean(axis=1)
        return columns


def _labelled(name: str, method: str | None) -> str:
    return f"{name}[{method}]" if method else name


def _at(mixtures: Iterable[Counts], values: np.ndarray, *, counts: bool) -> np.ndarray:
    """The distribution functions at the (fleets, systems) counts, or logarithms of rates."""
    flat, found, first = values.ravel(), [], 0
    for mixture in mixtures:
        systems = np.arange(mixture.systems)
        x, first = flat[first + systems], first + len(systems)
        found.append(
            mixture.count_cdf(np.maximum(x, 0), systems) * (x >= 0)
            if counts
            else mixture.cdf(x, systems)  # type: ignore[union-attr]
        )
    return np.concatenate(found).reshape(values.shape)


def _covers(mixtures: Sequence[Counts], count: np.ndarray, tail: float) -> np.ndarray:
    return (_at(mixtures, count, counts=True) >= tail) & (
        _at(mixtures, count - 1, counts=True) < 1 - tail
    )


def _risks_of(fit: BlockFit) -> Sequence[Array]:
    scenario, draw = fit.fleets.scenario, fit.fleets.whole[0]
    if not (scenario.model.offers.common_baseline and fit.spec.model.offers.common_baseline):
        return list(np.full((len(RISKS), fit.fleets.width), np.nan))
    static = scenario.model, fit.spec.model, fit.problem.plan.lanes
    return _risks(
        static, scenario.setting, draw.arrays, draw.truth, fit.arrays, fit.rows, np.int32(draw.used)
    )


@Kernel
def _risks(
    static: tuple[FleetModel, FleetModel, int],
    setting: Setting,
    drawn: FleetArrays,
    truth: Truth,
    fitted: FleetArrays,
    rows: Array,
    used: Array,
) -> tuple[Array, ...]:
    """The mean over systems of (estimate - true rate at the end)^2.

    The classical estimate is the system's own n / W on the fitted shape.
    """
    true_model, model, lanes = static
    size = len(model.parameters(len(fitted.covariate_sums)))

    def one_slice(first: Array) -> tuple[Array, ...]:
        arrays, hidden, seen, stacked = cut((drawn, truth, fitted, rows), first, lanes)
        rate, watched = (
            true_rates(true_model, setting, arrays, hidden),
            arrays.real & (arrays.ends.age > 0),
        )
        terms = common_baseline_of(model).system_terms(seen, Solution.unstack(stacked, size).linked)
        shrunken, classical = (
            total(jnp.where(watched, (factor * terms.target - rate) ** 2, 0)) / total(watched * 1.0)
            for factor in (terms.factor, terms.n / terms.expected)
        )
        return shrunken, classical, shrunken - classical

    return by_slices(one_slice, rows.shape[-1], lanes, used)
