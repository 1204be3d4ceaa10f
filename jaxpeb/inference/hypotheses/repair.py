"""Is repair minimal, or perfect?"""

from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis, boundary_test, refit
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.parts.repairs import KijimaI
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification

RepairNull = Literal["minimal", "perfect"]
_NULL_Q = {"minimal": 1.0, "perfect": 0.0}


def with_free_q(spec: Specification) -> Specification:
    """What the tests of repair fit: a free q, under Kijima I if there was none."""
    variants = variants_of(spec.model, "The test of repair")
    has_q = spec.parameters.named("repair")
    return spec.under(spec.model if has_q else variants.with_repair(KijimaI()), "q")


def repair_null(fitted: Fitted, fleets: np.ndarray, null: str) -> Solution:
    """The maxima of these fleets with q held at the value of this null hypothesis."""
    parameters, q = fitted.parameters, _NULL_Q[check_choice("repair", null, get_args(RepairNull))]
    fresh = parameters.mask(*parameters.named("level", "shape", "dispersion"))
    start = np.where(fresh, np.nan, fitted.solution.theta[:, fleets])
    return fitted.problem.maximise(
        fleets, np.where(parameters.mask("q"), q, start), parameters.mask("q")
    )


def repair_deviance(fitted: Fitted, null: str) -> np.ndarray:
    """Twice the log-likelihood ratio against it; NaN where either fit has no estimate."""
    held = repair_null(fitted, np.arange(len(fitted.valid)), null)
    with np.errstate(invalid="ignore"):
        deviance = 2 * (fitted.solution.loglik - held.loglik)
    return np.where(fitted.valid & held.valid, np.where(deviance > 1e-7, deviance, 0), np.nan)


def repair_test(fitted: Fitted, null: str, replicates: int, seed: int) -> Hypothesis:
    """The likelihood-ratio test of q = 1 or q = 0."""
    spec = with_free_q(fitted.spec)
    fitted = refit(fitted, spec.under(resolve(spec.model, [fitted.records])))
    deviance = repair_deviance(fitted, null)
    if np.isnan(deviance[0]):
        raise InputError(
            f"The likelihood has no maximum under {null} repair. Two failures of a system at one "
            "time, for one, rule out perfect repair."
        )

    def usable(fits: Fitted) -> np.ndarray:
        each = repair_deviance(fits, null)
        return each[~np.isnan(each)]

    return boundary_test(
        fitted, deviance, lambda: repair_null(fitted, np.array([0]), null), usable, replicates, seed
    )
