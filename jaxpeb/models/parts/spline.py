"""A smooth rate: a power law whose beta changes with age."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError, check_positive
from jaxpeb.models.parts.baselines import Baseline
from jaxpeb.models.parts.part import computed_attribute
from jaxpeb.models.parts.spline_curve import SplineCurve
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array

MOST_KNOTS = 8  # A round limit. The default intervals have a fixed number of nodes for all betas.


@dataclass(frozen=True)
class Spline(Baseline):
    """log w(t) is a natural cubic spline in log t, so the rate is smooth and never negative.

    With x = log(t / last), for the last boundary, and m knots,

        log w(t) = log lambda + (beta_(m+1) - 1) x + sum_k (beta_(k+1) - beta_k) E[max(T_k - x, 0)],

    where T_k is triangular in x, with its peak at knot k and its ends at the ages on either side.
    So lambda is the rate at the last boundary, and each beta is a local beta of the power law:
    beta_1 holds before the first boundary, beta_(m+1) after the last, and the others in between.
    Equal betas give the power law, and so does `Spline(knots=[])`.

    Args:
        knots: Rising ages. Without them, a fit places one to four at quantiles of the failures.
        boundary: The two ages beyond which the rate is a power law. A fit takes an age among the
            first failures, or the earliest entry if all are late, and the latest observed age.

    Example:
        >>> bathtub = Spline(knots=[2, 5], boundary=[0.1, 10])
        >>> bathtub.parameters
        ('lambda', 'beta_1', 'beta_2', 'beta_3')
        >>> rates = jnp.exp(bathtub.log_rate((2.0, 0.5, 1.0, 3.0), jnp.array([0.1, 2.0, 10.0])))
        >>> [round(float(rate), 2) for rate in rates]
        [1.36, 0.45, 2.0]
    """

    knots: Sequence[float] | None = None
    boundary: Sequence[float] | None = None

    name = "spline"
    positive = ("lambda",)
    scalable = False  # Its knots are in the user's units.
    _kernel_values = ("knots", "boundary")  # Any knots of one number share their programs.

    def __post_init__(self) -> None:
        knots = _rising_ages("knots", self.knots)
        boundary = _rising_ages("boundary", self.boundary)
        vars(self).update(knots=knots, boundary=boundary)
        if knots and len(knots) > MOST_KNOTS:
            raise InputError(f"{len(knots)} knots exceed a spline's limit of {MOST_KNOTS}.")
        if boundary is None:
            return
        if len(boundary) != 2:
            raise InputError(f"A spline's boundary is two ages, not {list(boundary)}.")
        if knots and not (boundary[0] < knots[0] and knots[-1] < boundary[1]):
            raise InputError(
                f"The knots {list(knots)} must lie inside the boundary {list(boundary)}."
            )

    @computed_attribute
    def parameters(self) -> tuple[str, ...]:
        if self.knots is None:
            raise _not_placed()
        return ("lambda", *(f"beta_{k + 1}" for k in range(len(self.knots) + 1)))

    def log_rate(self, params: Params, t: Array) -> Array:
        return curve_of(self).log_rate(params, t)

    def cumulative(self, params: Params, t: Array) -> Array:
        return curve_of(self).between(None, t)(params)

    def inverse(self, params: Params, expected: Array) -> Array:
        return curve_of(self).inverse(params, expected)

    def guess(self, rate: Array, horizon: Array) -> Params:
        return rate, *(jnp.ones_like(rate) for _ in self.parameters[1:])

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        """Only the factor applies, since a fit keeps the user's unit of time."""
        return linked[0] + log_factor, *linked[1:]


def curve_of(spline: Spline) -> SplineCurve:
    """The formulas of a spline that has its knots and its boundary."""
    if spline.knots is None or spline.boundary is None:
        raise _not_placed()
    first, last = spline.boundary
    return SplineCurve((first, *spline.knots, last))


def _not_placed() -> InputError:
    return InputError(
        "Without data, spline needs its knots and boundary, as in spline(2,5;0.1,10)."
    )


def _rising_ages(name: str, ages: Sequence[float] | None) -> tuple[float, ...] | None:
    if ages is None:
        return None
    if isinstance(ages, str) or not np.iterable(ages):
        raise InputError(f"Give a spline's {name} as a list of ages, not {ages!r}.")
    checked = tuple(check_positive(f"An age in the {name}", age) for age in ages)
    if (np.diff(checked) <= 0).any():
        raise InputError(f"Give a spline's {name} in rising order, not {list(checked)}.")
    return checked
