"""What a study can record of each fit besides its parameters: rates, forecasts, tests and AIC.

Each is one more column of the replicates, so the summary gives its mean with a Monte Carlo error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxpeb.inference.batch import Batch
from jaxpeb.inference.forecasts.systems import PosteriorMethod
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.hypotheses.trends import TrendMethod
from jaxpeb.numerics.types import Array
from jaxpeb.studies.estimating.block_fit import BlockFit
from jaxpeb.studies.estimating.bootstrap_tests import (
    REFITS,
    can_share_refits,
    rejects_alike_systems,
    rejects_fit,
)
from jaxpeb.studies.estimating.coverage import COUNT_COLUMNS, RATE_COLUMNS, Coverage
from jaxpeb.studies.estimating.risks import risks_of

TestName = Literal[
    "heterogeneity",
    "heterogeneity-bootstrap",
    "sites",
    "fit",
    "minimal-repair",
    "perfect-repair",
    TrendMethod,
]

# A bootstrap's p-value can equal 1 - level, and must then reject however that was rounded.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ExtraMeasures:
    """The settings of a `Study` that ask for these columns. None is the default system interval.

    Attributes:
        shared_refits: False keeps the bootstrap fleets of formats 1 and 2, which were drawn for one
            replicate at a time.
    """

    level: float
    risk: bool
    rates: bool
    horizon: float | None
    system_intervals: Sequence[PosteriorMethod | None]
    tests: Sequence[TestName]
    selection: bool
    shared_refits: bool = True

    @property
    def names(self) -> list[str]:
        """The columns in their stored order, but for the risks, which a manifest has as a flag."""
        names = []
        for method in self.system_intervals:
            if self.rates:
                names += [_labelled(name, method) for name in RATE_COLUMNS]
            if self.horizon is not None:
                names += [_labelled(name, method) for name in COUNT_COLUMNS]
        names += [_labelled("rejects", test) for test in self.tests]
        if self.selection:
            names.append("aic_best")
        return names

    def of(self, fit: BlockFit, rivals: Sequence[BlockFit]) -> dict[str, Array]:
        """Each (lanes,) column for one block. `rivals` are the fits of all models, `fit` too."""
        on_host = {}
        for test in self.tests:
            on_host[_labelled("rejects", test)] = self._rejects(fit, test)
        if self.rates or self.horizon is not None:
            for method in self.system_intervals:
                found = Coverage(fit, method, self.level, self.rates, self.horizon).columns()
                for name, values in found.items():
                    on_host[_labelled(name, method)] = values
        if self.selection:
            on_host["aic_best"] = _has_least_aic(fit, rivals)

        columns: dict[str, Array] = {name: fit.padded(values) for name, values in on_host.items()}
        if self.risk:
            columns.update(risks_of(fit))
        return columns

    def _rejects(self, fit: BlockFit, test: TestName) -> np.ndarray:
        """For each replicate: 1 if p <= 1 - level, else 0, or NaN where there is no p-value."""
        size = 1 - self.level + _ROUNDING
        if self.shared_refits and can_share_refits(fit, test):
            return rejects_fit(fit, size) if test == "fit" else rejects_alike_systems(fit, size)
        p_value = _run_test(fit.batch, test).p_value
        return np.where(np.isnan(p_value), np.nan, p_value <= size)


def _labelled(name: str, method: str | None) -> str:
    return f"{name}[{method}]" if method else name


def _run_test(batch: Batch, test: TestName) -> Hypothesis:
    match test:
        case "heterogeneity":
            return batch.heterogeneity(replicates=0, seed=0)
        case "heterogeneity-bootstrap":
            return batch.heterogeneity(replicates=REFITS, seed=0)
        case "sites":
            return batch.sites_differ(replicates=0, seed=0)
        case "fit":
            return batch.goodness(None, replicates=REFITS, seed=0)
        case "minimal-repair":
            return batch.repair("minimal", replicates=0, seed=0)
        case "perfect-repair":
            return batch.repair("perfect", replicates=0, seed=0)
        case _:
            return batch.trend(test)


def _has_least_aic(fit: BlockFit, rivals: Sequence[BlockFit]) -> np.ndarray:
    """For each replicate: 1 if `fit` has the least AIC / 2 = free parameters - loglik, else 0.

    A failed fit loses, and of equal ones the first wins.
    """
    half_aic = [len(x.spec.parameters.free) - np.asarray(x.estimates.loglik) for x in rivals]
    best = np.nan_to_num(np.array(half_aic), nan=np.inf).argmin(axis=0)
    wins = best[: fit.fleets.count] == rivals.index(fit)
    return wins.astype(float)
