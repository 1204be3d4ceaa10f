"""Do the systems differ, and is there a trend?"""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from jaxpeb.errors import NoEstimateError, check_choice, check_whole
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.bootstrap import check_usable, p_value, refits
from jaxpeb.inference.exact import free_failures
from jaxpeb.inference.hyperposterior import dispersion_of, held_at
from jaxpeb.models.specification import Specification

TrendMethod = Literal["likelihood-ratio", "laplace", "mil-hdbk-189"]


class Hypothesis(NamedTuple):
    """The outcome of a test.

    Attributes:
        p_value: From the bootstrap where one was run, and otherwise `asymptotic_p`.
        asymptotic_p: From the statistic's reference distribution; NaN where it has none.
        replicates: The bootstrap fleets behind `p_value`.
    """

    method: str
    statistic: float
    p_value: float
    asymptotic_p: float
    replicates: int = 0


def refit(fitted: Fitted, spec: Specification) -> Fitted:
    """The same records under another specification."""
    return fitted if spec == fitted.spec else fit_one(fitted.records, spec)


def heterogeneity_deviance(fitted: Fitted) -> np.ndarray:
    """Twice the log-likelihood ratio against delta = 0; it is 0 for fleets without an estimate."""
    solution, deviance = fitted.solution, np.zeros(len(fitted.valid))
    inside = np.flatnonzero(fitted.valid & (solution.theta[dispersion_of(fitted)[1]] > 0))
    if len(inside):
        null = held_at(fitted, inside, inside * 0.0)
        deviance[inside] = 2 * (solution.loglik[inside] - null.loglik)
    return np.maximum(deviance, 0)


def boundary_p(deviance: np.ndarray) -> np.ndarray:
    """The null deviance is 0 or chi-square on 1, half the time each (Self and Liang 1987)."""
    return np.where(deviance > 0, chdtrc(1, deviance) / 2, 1.0)


def heterogeneity(fitted: Fitted, replicates: int, seed: int) -> Hypothesis:
    """The likelihood-ratio test of delta = 0; a model without frailty is tested against gamma."""
    fitted.model.require_common_shape("The heterogeneity test")
    model = fitted.model.with_frailty()
    fitted = refit(fitted, fitted.spec.under(model, *model.parameters().named("dispersion")))
    deviance = heterogeneity_deviance(fitted)
    asymptotic = p = float(boundary_p(deviance)[0])
    simulated = np.zeros(0)
    if check_whole("replicates", replicates, least=0) and deviance[0] > 0:
        null = held_at(fitted, np.array([0]), np.zeros(1))
        batches = refits(fitted, null.linked[:, 0], replicates, seed)
        simulated = np.concatenate(
            [heterogeneity_deviance(fits)[fits.valid] for _, fits in batches]
        )
        check_usable(len(simulated), replicates)
        p = p_value(deviance[0], simulated)
    return Hypothesis("likelihood-ratio", float(deviance[0]), p, asymptotic, len(simulated))


def trend(fitted: Fitted, method: TrendMethod) -> Hypothesis:
    """A two-sided test of a constant rate. Each holds however much the systems differ, but for
    the likelihood ratio of a model without frailty. That frees any fixed part of the baseline."""
    if check_choice("trend test", method, get_args(TrendMethod)) == "likelihood-ratio":
        fitted.model.require_common_shape("The likelihood-ratio test of trend")
        freed = fitted.parameters.named("level", "shape")
        pair = fitted.model.trend_pair(fitted.records)
        full, null = (refit(fitted, fitted.spec.under(model, *freed)) for model in pair)
        statistic = max(2 * (full.solution.loglik[0] - null.solution.loglik[0]), 0)
        p = chdtrc(len(full.parameters) - len(null.parameters), statistic)
        return Hypothesis(method, float(statistic), float(p), float(p))
    free = free_failures(fitted.records, fitted.spec.coding.columns)
    if not len(free.time):
        raise NoEstimateError("Every failure ends its system's observation, so none shows a trend.")
    start = free.fleet.start[free.window]
    length, since = free.fleet.stop[free.window] - start, free.time - start
    if method == "laplace":
        statistic = (since - length / 2).sum() / math.sqrt((length**2).sum() / 12)
        p = 2 * ndtr(-abs(statistic))
    else:
        with np.errstate(divide="ignore"):
            statistic = 2 * np.log(length / since).sum()
        p = 2 * min(chdtr(2 * len(since), statistic), chdtrc(2 * len(since), statistic))
    return Hypothesis(method, float(statistic), float(p), float(p))
