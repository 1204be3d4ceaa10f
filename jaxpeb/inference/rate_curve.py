"""A typical system's rate against age, with pointwise limits from the default posterior."""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.errors import InputError, check_positive, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.parameter_draws import draw_parameters
from jaxpeb.models.interface.fleet_model import common_baseline_of

# Round choices, which decide only how smooth a plot looks.
_AGES = 200
_DRAWS = 2000


class RateCurve(NamedTuple):
    """Four arrays of one length. Under imperfect repair the ages are virtual ones."""

    age: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def rate_curve(fitted: Fitted, level: float, until: float | None = None) -> RateCurve:
    """w(t) exp(g . x) at the fleet's mean x, which is the rate of a system whose factor is 1.

    The ages run from the earliest that was observed to the latest, or to `until`.
    """
    baseline = common_baseline_of(fitted.model, "The rate against age")
    tail = (1 - check_probability("level", level)) / 2
    ages = _ages(fitted, until)
    terms = _mean_terms(fitted, len(ages))

    _, estimate = baseline.expected(fitted.linked, ages, ages, terms)
    _, drawn = baseline.expected(_draws(fitted), ages, ages, terms)
    lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=0)
    # An estimate at a bound lies outside the middle of its posterior.
    return RateCurve(ages, estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))


def _ages(fitted: Fitted, until: float | None) -> np.ndarray:
    """Even steps that leave out the first age, since at 0 a rate may be infinite."""
    observed = common_baseline_of(fitted.model).at_risk(fitted.records, fitted.linked)
    first = observed.start.min()
    last = observed.stop.max() if until is None else check_positive("until", until)
    if last <= first:
        raise InputError(f"until must be after the first observed age, {first:g}, not {last:g}.")
    return np.linspace(first, last, _AGES + 1)[1:]


def _mean_terms(fitted: Fitted, rows: int) -> DesignMatrix:
    """Each covariate term at its mean over the fleet's exposure, in every row."""
    fleet = fitted.records
    length = fleet.stop - fleet.start
    means = fitted.spec.coding.matrix(fleet).weighted_sum(length / length.sum())
    return DesignMatrix(
        numbers=np.repeat(means[:, None], rows, axis=1),
        dense=tuple(range(len(means))),
        codes=np.zeros((0, rows), np.int32),
        factors=(),
        size=len(means),
    )


def _draws(fitted: Fitted) -> np.ndarray:
    """The (p, draws) linked parameters.

    A piece's rate that is estimated as 0 has no variance at any node, yet is not known to be 0.
    Under Jeffreys's prior and the exposure T, its posterior is gamma(1/2, T), as in forecasts.
    """
    generator = np.random.default_rng(0)  # The same fit gives the same picture.
    linked = draw_parameters(fitted, _DRAWS, generator).linked[..., 0]
    parameters = fitted.parameters
    for name in parameters.additive_rates:
        position = parameters.position[name]
        if name in parameters.free and fitted.linked[position] == 0:
            linked[position] = generator.gamma(0.5, 1 / _exposure_of_piece(fitted, name), _DRAWS)
    return linked


def _exposure_of_piece(fitted: Fitted, name: str) -> float:
    """The failures that the fleet expects if this piece has the rate 1, and the others 0."""
    fleet = fitted.records
    parameters = fitted.parameters
    linked = np.where(parameters.mask(*parameters.additive_rates)[:, 0], 0, fitted.linked)
    linked[parameters.position[name]] = 1
    matrix = fitted.spec.coding.matrix(fleet)
    expected, _ = common_baseline_of(fitted.model).expected(linked, fleet.start, fleet.stop, matrix)
    return float(expected.sum())
