"""Do the systems differ, and is there a trend?"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import chdtrc

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import check_choice, check_whole
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.bootstrap import check_usable, p_value, refits
from jaxpeb.inference.grids.joint import dispersion_of
from jaxpeb.inference.hypotheses.trends import ConditionalMethod, conditional_trend
from jaxpeb.inference.intervals.outer_profile import held_at
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.specification import Specification

TrendMethod = Literal["likelihood-ratio", ConditionalMethod]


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
    if spec == fitted.spec:
        return fitted
    key = spec.model, spec.restrictions  # The tests and the checks ask for the same few.
    return fitted.keep(key, lambda: fit_one(fitted.records, spec))


def heterogeneity_deviance(fitted: Fitted) -> np.ndarray:
    """Twice the log-likelihood ratio against delta = 0; it is 0 for fleets without an estimate."""
    solution, deviance = fitted.solution, np.zeros(len(fitted.valid))
    dispersion, i = dispersion_of(fitted)
    inside = np.flatnonzero(fitted.valid & (solution.theta[i] > 0))
    if len(inside):
        null = held_at(fitted, inside, dispersion.name, 0.0)
        deviance[inside] = 2 * (solution.loglik[inside] - null.loglik)
    return np.maximum(deviance, 0)


def boundary_p(deviance: np.ndarray) -> np.ndarray:
    """The null deviance is 0 or chi-square on 1, half the time each (Self and Liang 1987)."""
    return np.where(deviance > 0, chdtrc(1, deviance) / 2, 1.0)


def with_dispersion(spec: Specification) -> Specification:
    """What the heterogeneity test fits: a free delta, under gamma frailty if there was none."""
    model = variants_of(spec.model, "The heterogeneity test").with_frailty()
    return spec.under(model, *model.parameters().named("dispersion"))


def trend_pair(spec: Specification, fleet: Fleet) -> tuple[Specification, Specification]:
    """What the likelihood ratio of trend compares. Nothing of their baselines is fixed."""
    variants = variants_of(spec.model, "The likelihood-ratio test of trend")
    full, null = variants.trend_pair(fleet)
    freed = spec.parameters.named("level", "shape", "repair")
    return spec.under(full, *freed), spec.under(null, *freed)


def heterogeneity(fitted: Fitted, replicates: int, seed: int) -> Hypothesis:
    """The likelihood-ratio test of delta = 0."""
    fitted = refit(fitted, with_dispersion(fitted.spec))
    return boundary_test(
        fitted,
        heterogeneity_deviance(fitted),
        lambda: held_at(fitted, np.array([0]), dispersion_of(fitted)[0].name, 0.0),
        lambda fits: heterogeneity_deviance(fits)[fits.valid],
        replicates,
        seed,
    )


def boundary_test(
    fitted: Fitted,
    deviance: np.ndarray,
    null: Callable[[], Solution],
    deviances: Callable[[Fitted], np.ndarray],
    replicates: int,
    seed: int,
) -> Hypothesis:
    """The test of one fleet's `deviance`. Its bootstrap refits draws from the `null` fit."""
    asymptotic = p = float(boundary_p(deviance)[0])
    simulated = np.zeros(0)
    if check_whole("replicates", replicates, least=0) and deviance[0] > 0:
        batches = refits(fitted, null().linked[:, 0], replicates, seed)
        simulated = np.concatenate([deviances(fits) for _, fits in batches])
        check_usable(len(simulated), replicates)
        p = p_value(deviance[0], simulated)
    return Hypothesis("likelihood-ratio", float(deviance[0]), p, asymptotic, len(simulated))


def trend(fitted: Fitted, method: TrendMethod) -> Hypothesis:
    """A two-sided test of a constant rate. Each holds however much the systems differ, but for
    the likelihood ratio of a model without frailty."""
    if check_choice("trend test", method, get_args(TrendMethod)) != "likelihood-ratio":
        return without_a_fit(fitted.records, fitted.spec, method)
    with_trend, without = trend_pair(fitted.spec, fitted.records)
    freedom = len(with_trend.parameters) - len(without.parameters)
    shapes = with_trend.parameters.named("shape")
    flat = {name: x for name, x in with_trend.parameters.nulls.items() if name in shapes}
    if without != fitted.spec and len(flat) == freedom:  # Holding the shape needs no new program.
        without = replace(with_trend, fixed={**with_trend.fixed, **flat})
    full, null = refit(fitted, with_trend), refit(fitted, without)
    statistic, p = likelihood_ratio(full.solution.loglik[0], null.solution.loglik[0], freedom)
    return Hypothesis(method, float(statistic), float(p), float(p))


def likelihood_ratio(
    full: np.ndarray, null: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray]:
    """The deviance between two log-likelihoods, and its chi-square p-value."""
    statistic = np.maximum(2 * (full - null), 0)
    return statistic, chdtrc(freedom, statistic)


def without_a_fit(fleet: Fleet, spec: Specification, method: TrendMethod) -> Hypothesis:
    """Laplace's or MIL-HDBK-189's test of trend."""
    statistic, p = conditional_trend(fleet, spec, method)
    return Hypothesis(method, statistic, p, p)
