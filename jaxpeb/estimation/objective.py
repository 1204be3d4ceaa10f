"""What a solver maximises: a model's log-likelihood, with fixed values and any penalty."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.numerics.calculus.autodiff import Surface, Vector, join, rowwise, stacked
from jaxpeb.numerics.execution.hints import barrier, total, without_hints
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

# One working value may depend on another, as the level's does on the shape. Each pass puts one
# more link of such a chain right, and no model has a longer chain than this.
_SUBSTITUTION_PASSES = 3
_JUST_ABOVE_ZERO = 1e-100  # It changes no other value, and its reciprocal's cube is still finite.


class Penalty(NamedTuple):
    """weight / 2 x (quantity - target)^2, which draws one quantity along its profile.

    Each field is shaped (lanes,).

    Attributes:
        quantity: A position among the linked parameters, followed by the derived quantities.
    """

    quantity: Array
    target: Array
    weight: Array

    @classmethod
    def none(cls, lanes: int) -> "Penalty":
        """A penalty of 0, at a position that no quantity has."""
        return cls(np.full(lanes, -1, np.int32), np.zeros(lanes), np.zeros(lanes))


@dataclass(frozen=True, eq=False)
class Objective:
    """The log-likelihood of `arrays` as a function of the (p, lanes) theta.

    A fixed value is in the user's units, so its working value may change as the free parameters
    move: with lambda fixed, the level in scaled time still depends on beta. The solver holds that
    entry of theta all the same, and `with_fixed_values` puts the right value there before each
    evaluation.

    Attributes:
        fixed: The (p, 1) linked values of the fixed parameters, and NaN for the free ones.
        loglik: What stands for the model's likelihood, if some of its work is done already.
    """

    model: FleetModel
    arrays: FleetArrays
    fixed: Array | None = None
    loglik: Surface | None = None

    @functools.cached_property
    def parameters(self) -> Parameters:
        """The parameters, whose effects have no names here."""
        return self.model.parameters(self.arrays.windows.covariates.size)

    @property
    def held(self) -> Array:
        """True for the fixed parameters, shaped (p, 1)."""
        if self.fixed is None:
            return jnp.zeros((len(self.parameters), 1), bool)
        return ~jnp.isnan(self.fixed)

    def at_dispersion(self, theta: Array) -> "Objective":
        """The same, and cheaper, for runs that hold the dispersion where `theta` has it."""
        at_dispersion = self.model.offers.at_dispersion
        if at_dispersion is None or self.arrays.windows.covariates.many:
            return self
        return replace(self, loglik=at_dispersion(self.arrays, tuple(theta)))

    def linked(self, theta: Vector) -> Vector:
        """The linked parameters, with the fixed ones as they were given."""
        linked = self.model.to_linked(theta, self.arrays.scaling)
        if self.fixed is None:
            return linked
        return rowwise(lambda x, given: jnp.where(jnp.isnan(given), x, given), linked, self.fixed)

    def with_fixed_values(self, theta: Vector) -> Vector:
        """`theta` with the fixed values in force."""
        if self.fixed is None:
            return theta
        round_trip = self.model.to_working(self.linked(theta), self.arrays.scaling)
        # Where nothing is fixed, that trip would only add rounding.
        any_fixed = self.held.any()
        return rowwise(lambda new, old: jnp.where(any_fixed, new, old), round_trip, theta)

    def starting_point(self, given: Array) -> Array:
        """The (p, lanes) `given`, with the model's own start for NaN, and with the fixed values."""

        def filled_in() -> Array:
            own = stacked(self.model.start(self.arrays))
            return jnp.where(jnp.isnan(given), own, given).astype(given.dtype)

        def substitute(_: Array, theta: Array) -> Array:
            with without_hints():
                in_force = stacked(self.with_fixed_values(self.arrays.vector(theta)))
            return jnp.where(self.held, in_force, theta).astype(theta.dtype)

        # The model's start costs passes over the data, which most calls can skip.
        start = lax.cond(jnp.isnan(given).any(), filled_in, lambda: given)
        if self.fixed is not None:
            passes = jnp.where(self.held.any(), _SUBSTITUTION_PASSES, 0)
            start = lax.fori_loop(0, passes, substitute, start)
        return barrier(start.astype(self.arrays.failures.dtype))

    def surface(
        self, penalty: Penalty | None = None, *, any_order: bool = False, held: Array | None = None
    ) -> Surface:
        """The log-likelihood, less the `penalty`. `FleetModel.likelihood` explains the others."""
        loglik = self.loglik or self.model.likelihood(self.arrays, any_order=any_order, held=held)
        if self.fixed is None and penalty is None:
            return loglik

        def point_and_penalty(theta: Vector) -> tuple[Vector, Array | float]:
            if penalty is None:
                return self.with_fixed_values(theta), 0.0
            distance = self.quantity(theta, penalty.quantity) - penalty.target
            return self.with_fixed_values(theta), -penalty.weight / 2 * distance**2

        return loglik.after(point_and_penalty)

    def quantity(self, theta: Vector, position: Array) -> Array:
        """In each lane, the linked parameter or derived quantity at that lane's `position`."""
        linked = self.linked(theta)
        # Some derived quantities are infinite on a bound of 0.
        lower, _ = self.parameters.bounds
        inside = rowwise(jnp.add, linked, np.where(lower == 0, _JUST_ABOVE_ZERO, 0.0))
        values = stacked(join(linked, self.model.derived.values(inside)))
        chosen = jnp.arange(len(values))[:, None] == position
        return total(jnp.where(chosen, values, 0))


def rounding_error(failures: Array) -> Array:
    """The rounding error of a log-likelihood of N failures, whose terms add up to about N log N.

    The factor of 8 is a round margin, and the 8 in the logarithm keeps that above 2 for any N.
    """
    return 8 * jnp.finfo(failures.dtype).eps * failures * log(failures + 8)
