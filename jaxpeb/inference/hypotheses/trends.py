"""Is there a trend?"""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import check_choice
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.conditional_trends import (
    ConditionalMethod,
    conditional_trend,
    pooled_trend,
)
from jaxpeb.inference.hypotheses.deviances import likelihood_ratio
from jaxpeb.inference.hypotheses.fits import FittedFleets, OneFit
from jaxpeb.inference.hypotheses.outcome import Hypothesis, only_entry, stacked
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.specification import Specification

TrendMethod = Literal["likelihood-ratio", ConditionalMethod]


def trend_test(fits: FittedFleets, method: TrendMethod) -> Hypothesis[np.ndarray]:
    """A two-sided test of a constant rate.

    Each holds however much the systems differ, but for the likelihood ratio of a model without
    frailty.
    """
    check_choice("trend test", method, get_args(TrendMethod))
    if method == "likelihood-ratio":
        return _likelihood_ratio_test(fits)
    return _conditional_test(fits, method)


def trend(fitted: Fitted, method: TrendMethod) -> Hypothesis[float]:
    """`trend_test` for one fit."""
    return only_entry(trend_test(OneFit(fitted), method))


def _conditional_test(fits: FittedFleets, method: ConditionalMethod) -> Hypothesis[np.ndarray]:
    if fits.plain_source is not None:
        statistic, p = pooled_trend(fits.plain_source, method)
        return Hypothesis(method, statistic, p, p)

    def on_fleet(fleet: Fleet) -> Hypothesis[float]:
        statistic, p = conditional_trend(fleet, fits.spec, method)
        return Hypothesis(method, statistic, p, p)

    return stacked(fits.each(on_fleet))


def _likelihood_ratio_test(fits: FittedFleets) -> Hypothesis[np.ndarray]:
    with_trend, constant = _trend_pair(fits.spec, fits.fleet(0))
    freedom = len(with_trend.parameters) - len(constant.parameters)
    if fits.nests_by_holding and constant != fits.spec:
        null_shapes = _null_shapes(with_trend)
        if len(null_shapes) == freedom:
            constant = replace(with_trend, fixed={**with_trend.fixed, **null_shapes})

    full = fits.under(with_trend).collect(_loglik)
    null = fits.under(constant).collect(_loglik)
    deviance, p = likelihood_ratio(full, null, freedom)
    return Hypothesis("likelihood-ratio", deviance, p, p)


def _trend_pair(spec: Specification, fleet: Fleet) -> tuple[Specification, Specification]:
    """A specification with a trend and one without. Nothing of their baselines is fixed."""
    variants = variants_of(spec.model, "The likelihood-ratio test of trend")
    with_trend, constant = variants.trend_pair(fleet)
    freed = spec.parameters.named("level", "shape", "repair")
    return spec.under(with_trend, *freed), spec.under(constant, *freed)


def _null_shapes(spec: Specification) -> dict[str, float]:
    """The values of the shapes at which the rate is constant, such as beta = 1."""
    shapes = spec.parameters.named("shape")
    return {name: value for name, value in spec.parameters.nulls.items() if name in shapes}


def _loglik(fitted: Fitted) -> np.ndarray:
    return fitted.solution.loglik
