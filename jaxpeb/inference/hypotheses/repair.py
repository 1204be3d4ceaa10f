"""Is repair minimal, or perfect?"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import InputError, check_choice, check_whole
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.hypotheses.deviances import asymptotic_test, bootstrap_test
from jaxpeb.inference.hypotheses.fits import FittedFleets, OneFit, refit
from jaxpeb.inference.hypotheses.outcome import Hypothesis, stacked
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.parameters.named import DISPERSIONS
from jaxpeb.models.parts.repairs import KijimaI
from jaxpeb.models.specification import Specification

RepairNull = Literal["minimal", "perfect"]

_NULL_Q = {"minimal": 1.0, "perfect": 0.0}
# A smaller deviance is rounding between two fits at the same bound. Taken as positive, it would
# turn a p-value of 1 into one half.
_LEAST_DEVIANCE = 1e-7


def repair_test(
    fits: FittedFleets, null: RepairNull, replicates: int, seed: int
) -> Hypothesis[np.ndarray]:
    """The likelihood-ratio test of q = 1 or q = 0, by bootstrap unless `replicates` is 0.

    Where the null hypothesis has no maximum the statistic is NaN, and a bootstrap is refused.
    """
    held = _HeldRepair(null)
    if check_whole("replicates", replicates, least=0) == 0:
        return asymptotic_test(fits.under(_with_free_q(fits)), held)

    def bootstrapped(fitted: Fitted) -> Hypothesis[float]:
        alternative = refit(fitted, _with_free_q(OneFit(fitted)))
        return require_maximum(bootstrap_test(alternative, held, replicates, seed), null)

    return stacked(fits.each_fit(fits.spec, bootstrapped))


def require_maximum(test: Hypothesis[float], null: RepairNull) -> Hypothesis[float]:
    """One fleet's `test`, if its null hypothesis has a maximum."""
    if math.isnan(test.statistic):
        raise InputError(
            f"The likelihood has no maximum under {null} repair. Two failures of a system at one "
            "time, for one, rule out perfect repair."
        )
    return test


def _with_free_q(fits: FittedFleets) -> Specification:
    """What the tests of repair fit: a free q, under Kijima I if there was none."""
    model = fits.spec.model
    variants = variants_of(model, "The test of repair")
    if not fits.spec.parameters.named("repair"):
        model = variants.with_repair(KijimaI())
    return fits.spec.under(model, "q").under(fits.suited(model))


@dataclass(frozen=True)
class _HeldRepair:
    """The `BoundaryNull` that repair is minimal, or perfect."""

    null: RepairNull

    def maxima(self, fitted: Fitted, fleets: np.ndarray) -> Solution:
        q = _NULL_Q[check_choice("repair", self.null, get_args(RepairNull))]
        parameters = fitted.parameters
        is_q = parameters.mask("q")
        # These depend much on q, so they begin afresh: NaN asks for the model's own start.
        restarted = parameters.mask(*parameters.named("level", "shape", *DISPERSIONS))
        start = np.where(restarted, np.nan, fitted.solution.theta[:, fleets])
        return fitted.problem.maximise(fleets, np.where(is_q, q, start), is_q)

    def deviance(self, fitted: Fitted) -> np.ndarray:
        null = self.maxima(fitted, np.arange(len(fitted.valid)))
        with np.errstate(invalid="ignore"):
            deviance = 2 * (fitted.solution.loglik - null.loglik)
        deviance = np.where(deviance > _LEAST_DEVIANCE, deviance, 0)
        return np.where(fitted.valid & null.valid, deviance, np.nan)
