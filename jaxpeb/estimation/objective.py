"""What a solver maximises: a model's likelihood, with fixed values and any penalty."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.numerics.calculus.autodiff import Surface, Vector, join, rowwise, stacked
from jaxpeb.numerics.functions.elementary import barrier, total
from jaxpeb.numerics.types import Array

_DEPTH = 3  # No working value depends on a longer chain of others.


class Penalty(NamedTuple):
    """weight / 2 x (quantity - target)^2, which draws one quantity along its profile.

    Attributes:
        quantity: For each lane, a position among the linked parameters and derived quantities.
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
    """The likelihood of `arrays` as a function of theta.

    `fixed` has the (p, 1) linked values to hold, and NaN for the others. They are in the user's
    units, so the working value of one may change as the free ones move. The solver holds its place
    in theta all the same, and `resolved` puts the right value there.
    """

    model: FleetModel
    arrays: FleetArrays
    fixed: Array | None = None

    @functools.cached_property
    def parameters(self) -> Parameters:
        """The parameters, whose effects have no names here."""
        return self.model.parameters(self.arrays.windows.covariates.size)

    @property
    def held(self) -> Array:
        """True for the fixed parameters, shaped (p, 1)."""
        free = jnp.zeros((len(self.parameters), 1), bool)
        return free if self.fixed is None else ~jnp.isnan(self.fixed)

    def linked(self, theta: Vector) -> Vector:
        """The linked parameters."""
        linked = self.model.to_linked(theta, self.arrays.scaling)
        if self.fixed is None:
            return linked
        return rowwise(lambda x, given: jnp.where(jnp.isnan(given), x, given), linked, self.fixed)

    def resolved(self, theta: Vector) -> Vector:
        """`theta` with the fixed values in force."""
        if self.fixed is None:
            return theta
        there_and_back = self.model.to_working(self.linked(theta), self.arrays.scaling)
        # Where nothing is fixed, that trip would only add rounding.
        any_fixed = self.held.any()
        return rowwise(lambda new, old: jnp.where(any_fixed, new, old), there_and_back, theta)

    def starting_point(self, given: Array) -> Array:
        """The (p, lanes) `given`, with the model's own start in place of NaN."""
        start = lax.cond(
            jnp.isnan(given).any(),
            lambda: jnp.where(
                jnp.isnan(given), stacked(self.model.start(self.arrays)), given
            ).astype(given.dtype),
            lambda: given,
        )

        def resolve(_: Array, theta: Array) -> Array:
            resolved = stacked(self.resolved(self.arrays.vector(theta)))
            return jnp.where(self.held, resolved, theta).astype(theta.dtype)

        if self.fixed is not None:
            start = lax.fori_loop(0, jnp.where(self.held.any(), _DEPTH, 0), resolve, start)
        return barrier(start.astype(self.arrays.failures.dtype))

    def surface(self, penalty: Penalty | None = None, *, any_order: bool = False) -> Surface:
        """The log-likelihood, less the `penalty`."""

        def change(theta: Vector) -> tuple[Vector, Array | float]:
            if penalty is None:
                return self.resolved(theta), 0.0
            distance = self._quantity(theta, penalty.quantity) - penalty.target
            return self.resolved(theta), -penalty.weight / 2 * distance**2

        plain = self.model.likelihood(self.arrays, any_order=any_order)
        return plain if self.fixed is None and penalty is None else plain.after(change)

    def _quantity(self, theta: Vector, position: Array) -> Array:
        linked = self.linked(theta)
        # Some derived quantities are infinite on a bound of 0.
        inside = rowwise(jnp.add, linked, 1e-100 * (self.parameters.bounds[0] == 0))
        values = stacked(join(linked, self.model.derived.values(inside)))
        return total(jnp.where(jnp.arange(len(values))[:, None] == position, values, 0))
